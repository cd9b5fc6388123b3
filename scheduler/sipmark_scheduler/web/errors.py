"""Every error of a request, converted to one JSON form with an HTTP status."""

import logging
from http import HTTPStatus

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from sipmark.app.logs import printable
from sipmark.errors import NotYetError, SipmarkError, UnavailableError
from sipmark.ledger.queue.requests import BatchKeyConflictError, KeyConflictError
from sipmark.records import Json
from sipmark_scheduler.operations.delivery import NoFileError
from sipmark_scheduler.operations.titles import NotYoursError

log = logging.getLogger(__name__)

# Python's own names for these change between its releases.
_CODES = {
    400: "bad_request",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    409: "conflict",
    410: "expired",
    412: "precondition_failed",
    413: "too_large",
    416: "range_not_satisfiable",
    422: "refused",
    429: "too_many_requests",
    500: "internal",
    503: "unavailable",
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "5"}}


class HttpError(HTTPException):
    """As an HTTPException it passes through FastAPI's reading of a body unchanged."""

    def __init__(
        self, status: int, cause: str, remedy: str = "", headers: dict[str, str] | None = None
    ) -> None:
        detail = printable(cause).rstrip(".") + "."
        super().__init__(status, detail, headers or _HEADERS.get(status))
        self.remedy = printable(remedy)

    def as_json(self) -> Json:
        code = _CODES.get(self.status_code, "bad_request")
        return {"error": code, "cause": self.detail, "remedy": self.remedy}


def as_http_error(error: Exception, *, with_paths: bool) -> HttpError:
    match error:
        case HttpError():
            return error
        case KeyConflictError():
            cause = f"This Idempotency-Key was used for another request, job {error.job}"
            return HttpError(409, cause, error.remedy)
        case UnavailableError():
            log.warning("%s", error)
            if with_paths or isinstance(error, NotYetError):
                return HttpError(503, error.cause, error.remedy)
            return HttpError(
                503, "The ledger, store or key is unavailable", "Try again in a moment."
            )
        case NoFileError() | BatchKeyConflictError():
            return HttpError(409, error.cause, error.remedy)
        case NotYoursError():
            return HttpError(403, error.cause, error.remedy)
        case SipmarkError():
            return HttpError(422, error.cause, error.remedy)
        case RequestValidationError():
            cause = "; ".join(map(_invalid, error.errors()[:5]))
            return HttpError(422, cause, "Correct the request.")
        case HTTPException():
            return _of_framework(error)
        case ClientDisconnect():
            return HttpError(400, "The request ended before its body did", "Send it again.")
    log.error("A request failed with an unexpected error", exc_info=error)
    return HttpError(500, f"Unexpected error: {type(error).__name__}", "See the server's log.")


def _invalid(problem: Json) -> str:
    if problem["type"] == "json_invalid":
        return f"The body is not JSON: {problem['ctx']['error']}"
    if isinstance(problem.get("input"), bytes):
        return "The body must be JSON, sent with Content-Type: application/json"
    where, *names = problem["loc"]
    return f"{'.'.join(map(str, names))[:80] or where}: {problem['msg']}"


def _of_framework(error: HTTPException) -> HttpError:
    causes: dict[int, str] = {
        HTTPStatus.NOT_FOUND: "There is nothing at this address",
        HTTPStatus.METHOD_NOT_ALLOWED: "This address does not accept this method",
    }
    converted = HttpError(error.status_code, causes.get(error.status_code, error.detail))
    converted.headers = error.headers
    return converted

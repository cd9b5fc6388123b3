"""Running the checks, so that one fault is told once and hides no other."""

from collections.abc import Callable, Iterator

from sipmark.errors import SipmarkError, UsageError
from sipmark.installation.system import System
from sipmark.jobs.contracts import Json
from sipmark.runtime.settings import Settings
from sipmark_scheduler.operations.doctor import parts, work
from sipmark_scheduler.operations.doctor.check import Verdict, failed

Check = Callable[[System], Verdict]

_PARTS: dict[str, Check] = {
    "home": parts.home,
    "ledger": parts.ledger,
    "key": parts.key,
    "store": parts.store,
    "broker": parts.broker,
}
_CHECKS: dict[str | None, dict[str, Check]] = {
    "worker": _PARTS,
    "scheduler": _PARTS | {"scheduler": work.own_scheduler},
    None: _PARTS
    | {"scheduler": work.scheduler, "workers": work.workers, "jobs": work.jobs}
    | {"audits": work.audits, "streams": work.streams},
}


def examine(load: Callable[[], Settings], role: str | None) -> Iterator[Json]:
    """With a role, only what such a process on this host needs."""
    try:
        system = System.at(load())
    except SipmarkError as error:
        subject = "settings" if isinstance(error, UsageError) else "home"
        yield {"check": subject, **failed(error.cause, error.remedy)._asdict()}
        return
    told: dict[str, str] = {}
    for name, check in _CHECKS[role].items():
        try:
            verdict = check(system)
        except SipmarkError as error:
            first = told.setdefault(error.cause, name)
            verdict = failed(error.cause, error.remedy)
            if first != name:
                verdict = Verdict("skipped", f"It needs the {first}")
        except OSError as error:
            verdict = failed(
                f"Cannot use {error.filename}: {error.strerror}", "Check its permissions."
            )
        yield {"check": name, **verdict._asdict()}

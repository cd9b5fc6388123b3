"""For the programs that watch the service."""

from fastapi import APIRouter, Depends, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from sipmark.ledger.access.tokens import Scope
from sipmark.ledger.provenance import keys
from sipmark_scheduler.web.access import require_scope
from sipmark_scheduler.web.metrics import LedgerMetrics
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter(tags=["monitoring"])


@router.get("/healthz", openapi_extra={"security": []})
def health(site: CurrentSite) -> dict[str, str]:
    """OK while the ledger responds: orders are accepted even if Redis is down. No token."""
    with site.ledger.read() as db:
        keys.current(db)
    return {"status": "ok"}


@router.get(
    "/metrics",
    dependencies=[Depends(require_scope(Scope.METRICS))],
    response_class=Response,
    responses={200: {"content": {"text/plain": {}}, "description": "Prometheus's text format."}},
)
def metrics(site: CurrentSite) -> Response:
    """Scope: `metrics`."""
    return Response(generate_latest(LedgerMetrics(site)), media_type=CONTENT_TYPE_PLAIN_0_0_4)

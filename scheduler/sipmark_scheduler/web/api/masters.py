"""Uploading masters."""

from fastapi import APIRouter

from sipmark.jobs.contracts import Json
from sipmark_scheduler.web import uploads
from sipmark_scheduler.web.access import Orderer
from sipmark_scheduler.web.api import shapes
from sipmark_scheduler.web.faults import Fault
from sipmark_scheduler.web.site import Here

router = APIRouter(tags=["masters"])

_HEADER_WITHIN = 4096


@router.post(
    "/v1/masters",
    status_code=201,
    response_model=shapes.Master,
    openapi_extra=uploads.described(several=False),
)
def upload_master(site: Here, _: Orderer, form: uploads.Upload) -> Json:
    """Keep an unmarked PDF. The same bytes give the same id. Scope: `order`."""
    file, *more = uploads.files_in(form)
    if more:
        raise Fault(422, "More than one file came", "Upload one master at a time.")
    # A server does not parse strangers' PDFs: any deeper fault is for a confined worker to find.
    if not (head := file.file.read(_HEADER_WITHIN)):
        raise Fault(422, "The file is empty", "Export or fetch it again.")
    if b"%PDF-" not in head:
        raise Fault(422, "The file is not a PDF", "Export it as one.")
    file.file.seek(0)
    return {"id": site.service.add_master(file.file, uploads.name_of(file))}

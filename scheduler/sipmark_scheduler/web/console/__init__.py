"""The console: HTML pages, rendered on the server."""

from fastapi import APIRouter, Depends

from sipmark_scheduler.web.console import pages, sign_in

router = APIRouter(dependencies=[Depends(sign_in.refuse_other_sites)])
router.include_router(sign_in.router)
router.include_router(pages.router)

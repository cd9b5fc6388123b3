"""Health checks of an installation. Each fault is reported once, with its remedy."""

from collections.abc import Callable, Iterator

from sipmark.errors import SipmarkError, UsageError
from sipmark.installation.system import System
from sipmark.jobs.contracts import Json
from sipmark.runtime.settings import Settings
from sipmark_scheduler.operations.doctor import activity, components
from sipmark_scheduler.operations.doctor.components import CheckResult, failed

Check = Callable[[System], CheckResult]

_COMPONENTS: dict[str, Check] = {
    "home": components.home,
    "ledger": components.ledger,
    "key": components.key,
    "store": components.store,
    "broker": components.broker,
}
_CHECKS: dict[str | None, dict[str, Check]] = {
    "worker": _COMPONENTS,
    "scheduler": _COMPONENTS | {"scheduler": activity.own_scheduler},
    None: _COMPONENTS
    | {"scheduler": activity.scheduler, "workers": activity.workers, "jobs": activity.jobs}
    | {"seals": components.sealed_records}
    | {"audits": activity.audits, "streams": activity.streams},
}


def run_checks(load: Callable[[], Settings], role: str | None) -> Iterator[Json]:
    """With a role, only what such a process on this host needs."""
    try:
        system = System.at(load())
    except SipmarkError as error:
        subject = "settings" if isinstance(error, UsageError) else "home"
        yield {"check": subject, **failed(error.cause, error.remedy)._asdict()}
        return
    reported: dict[str, str] = {}
    for name, check in _CHECKS[role].items():
        try:
            result = check(system)
        except SipmarkError as error:
            first = reported.setdefault(error.cause, name)
            result = failed(error.cause, error.remedy)
            if first != name:
                result = CheckResult("skipped", f"It needs the {first}")
        except OSError as error:
            result = failed(
                f"Cannot use {error.filename}: {error.strerror}", "Check its permissions."
            )
        yield {"check": name, **result._asdict()}

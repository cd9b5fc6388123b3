"""The `sipmark` command.

Each module here that has a function `register(app)` adds its commands. They import what is slow
inside their functions, so that `--help` comes at once.
"""

import gc
import os
import signal
import sys

from sipmark.app.process_limits import unexpected_error, use_one_thread
from sipmark.errors import SipmarkError


def _will_need_own_workers(words: list[str]) -> bool:
    """A guess, made before any option is read. A wrong one costs only time."""
    works = bool(words) and words[0] in ("mark", "audit", "retry", "serve", "scheduler", "worker")
    works = works or words[:2] == ["titles", "add"]
    works = works and not {"-h", "--help", "--no-wait"} & set(words)
    return works and not os.environ.get("SIPMARK_BROKER_URL")


class _Terminated(BaseException):
    """SIGTERM or SIGHUP, raised so that the command removes its drafts as it does on Ctrl-C."""


def _unwind(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_DFL)  # a second one does not wait
    raise _Terminated(number)


def main() -> None:
    use_one_thread()
    gc.set_threshold(100_000)  # loading libraries makes many objects, and no garbage
    from sipmark_scheduler.cli.output import complain

    try:
        try:
            if _will_need_own_workers(sys.argv[1:]):
                from sipmark_scheduler.service.child_processes import prestart_worker

                prestart_worker()
            for number in (signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) == signal.SIG_DFL:  # `nohup` ignores SIGHUP
                    signal.signal(number, _unwind)
            from sipmark_scheduler.cli.app import build

            build()(prog_name="sipmark")
        finally:
            gc.freeze()  # spares the interpreter a last search for garbage
            sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except _Terminated as stop:
        os.kill(os.getpid(), stop.args[0])
    except SipmarkError as error:
        complain(error)
        sys.exit(error.exit_code)
    except BrokenPipeError:
        os._exit(128 + signal.SIGPIPE)
    except Exception as error:
        if os.environ.get("SIPMARK_LOG_LEVEL", "").lower() == "debug":
            raise
        complain(f"{error}." if isinstance(error, OSError) else unexpected_error(error))
        sys.exit(1)

"""`python -m sipmark_worker`, which `sipmark worker` and the embedded mode both run."""

import gc
import json
import os
import sys
from contextlib import suppress

from sipmark.app.logs import printable, start_logging
from sipmark.app.process_limits import use_one_thread
from sipmark.errors import SipmarkError, UnavailableError, UsageError
from sipmark.jobs.retry import START_SECONDS


def main() -> int:
    # Embedded: it serves the command that holds its stdin, has its settings from there, and ends
    # when the command does.
    embedded = "--embedded" in sys.argv
    use_one_thread()
    gc.disable()  # importing makes no garbage, and looking for some takes a fifth of the time
    from sipmark.app.settings import Settings
    from sipmark.app.system import System
    from sipmark.jobs.broker import Broker
    from sipmark_worker.supervisor import Supervisor

    keeps_room = True
    if embedded:
        if not (line := sys.stdin.buffer.readline()).endswith(b"\n"):
            return 0
        variables, keeps_room = json.loads(line)
        os.environ.update(variables)
    try:
        settings = Settings.load().with_passwords_read()
        if settings.broker_url is None:
            raise UsageError("A worker needs a broker", "Set SIPMARK_BROKER_URL.")
        start_logging(settings.log_level, settings.log_format)
        system = System.open(settings, wait_seconds=0 if embedded else START_SECONDS)
        with suppress(UnavailableError):  # Celery waits for it, but would retry a cluster for ever
            Broker(settings.broker_url).ping()
        supervisor = Supervisor(
            system, settings.broker_url, embedded=embedded, keeps_room=keeps_room
        )
    except SipmarkError as error:
        if not embedded:  # the command meets the same error, and says so itself
            print(f"sipmark: {printable(error)}", file=sys.stderr)
        return error.exit_code
    gc.freeze()
    gc.set_threshold(20_000)  # jobs make many short-lived objects, and few cycles
    gc.enable()
    supervisor.run()
    return 0


if __name__ == "__main__":
    os._exit(main())  # the command is waiting, and taking the interpreter apart is slow

"""What a trace by this process has to go on. A verdict can change only if some of it does."""

import hashlib
from contextlib import suppress
from functools import cache
from importlib.metadata import version

from sipmark.app.system import System
from sipmark.errors import UnavailableError
from sipmark.ledger import found_files, keys
from sipmark.ledger.found_files import Circumstances


def circumstances_of(system: System) -> Circumstances:
    with system.ledger.read() as db:
        catalogue, key_ids = found_files.catalogue_state(db), keys.all_ids(db)
    at_hand = []
    for key_id in key_ids:
        with suppress(UnavailableError):
            at_hand.append(system.keyring.get(key_id))
    texts = (password.encode(errors="replace") for password in system.settings.passwords())
    # Keyed, or a reader of the ledger could test guesses at a password.
    passwords = [
        key.draw(f"tried password {hashlib.sha256(text).hexdigest()}", 0, 8).hex()
        for text in texts
        for key in at_hand[:1]
    ]
    secrets = sorted([*(key.id for key in at_hand), *passwords])
    return Circumstances(_release(), catalogue, secrets, system.settings.render_budget)


@cache
def _release() -> str:
    return version("sipmark")

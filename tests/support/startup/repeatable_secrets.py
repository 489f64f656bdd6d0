"""Gives a test the same keys and seeds in every run, in its own process and in those that it starts.

So no test passes or fails by chance. Set SECRETS_SALT to anything to run the tests under other keys.
"""

import hashlib
import os
import secrets
import sys
from pathlib import Path

FOLDER = "SECRETS_FOLDER"  # its name picks the secrets, and its files count those that were drawn

_token_bytes = secrets.token_bytes


def _next_secret(size=None):
    """Each caller of `keyed.new_secret` has a sequence of its own, as threads may call in any order."""
    if sys._getframe(1).f_code.co_name != "new_secret" or FOLDER not in os.environ:
        return _token_bytes(size)
    folder, caller = Path(os.environ[FOLDER]), sys._getframe(2).f_code.co_qualname
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / caller).open("ab", buffering=0) as drawn:
        drawn.write(b".")
        labels = os.environ.get("SECRETS_SALT"), folder.name, caller, drawn.tell()
    return hashlib.sha256(repr(labels).encode()).digest()


def install():
    secrets.token_bytes = _next_secret

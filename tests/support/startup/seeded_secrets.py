"""Gives tests the same keys and seeds in every run, in their own process and in those that they start.

A secret depends on what it is for, on how many were drawn for that purpose, and on SECRETS_SALT. It does not depend on
the name or the place of any test or function, so moving code redraws nothing.
"""

import hashlib
import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tabularmark_core import entropy

SALT = os.environ.get("SECRETS_SALT", "")

# A folder with a file for each purpose, which grows by a byte at each draw. So processes can share the count.
_COUNTS = "SECRETS_COUNTS"
_SCOPE = "SECRETS_SCOPE"


def start_afresh(parent, scope):
    """Starts all sequences again. Each `scope` has its own, so a test never draws the keys of a shared fixture."""
    os.environ[_COUNTS], os.environ[_SCOPE] = tempfile.mkdtemp(prefix="secrets-", dir=parent), scope
    install()


@contextmanager
def set_aside(parent):
    """Work inside this draws secrets of its own, so the secrets after it are the same whether or not it was done."""
    before = {name: os.environ[name] for name in (_COUNTS, _SCOPE)}
    start_afresh(parent, "aside")
    try:
        yield
    finally:
        os.environ.update(before)


def _next_secret(purpose):
    name = hashlib.sha256(repr(purpose).encode()).hexdigest()
    with Path(os.environ[_COUNTS], name).open("ab", buffering=0) as count:
        count.write(b".")
        return hashlib.sha256(repr((SALT, os.environ[_SCOPE], purpose, count.tell())).encode()).digest()


def install():
    if _COUNTS in os.environ:
        entropy.draw_secrets_from(_next_secret)

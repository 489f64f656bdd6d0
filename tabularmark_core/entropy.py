"""Where new secrets come from: the operating system, unless a test or a benchmark has put a seeded source in its place.

Only code can replace the source. No setting or variable does, so a workspace cannot be given weak keys by mistake.
"""

import secrets
from collections.abc import Callable

SECRET_BYTES = 32

SecretSource = Callable[[tuple[str, ...]], bytes]  # is told what the secret is for, such as ("buyer", "acme")


def system_secrets(_purpose: tuple[str, ...]) -> bytes:
    return secrets.token_bytes(SECRET_BYTES)


_source: SecretSource = system_secrets


def draw_secrets_from(source: SecretSource) -> None:
    """Makes `source` give all of this process's new secrets from now on."""
    global _source
    _source = source


def new_secret(*purpose: str) -> bytes:
    """Returns 32 bytes that were never drawn before.

    The system's source ignores the purpose. A seeded one keeps a sequence for each purpose, so that its secrets do not
    depend on the order in which threads ask, or on what else the code draws.
    """
    return _source(purpose)

"""Keeps freed memory from piling up. Only glibc has these calls, and elsewhere they do nothing."""

import ctypes
from contextlib import suppress

_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """Otherwise each thread has its own, and keeps what it has freed for itself. This lasts as long as the process."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def release_memory() -> None:
    """Gives it back to the system. After a large step that is up to a gigabyte."""
    import pyarrow as pa  # it reads its settings on import, and the command sets those after importing this module

    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)

"""Gives freed memory back to the system."""

import ctypes
from contextlib import suppress

import pyarrow as pa


def release_memory() -> None:
    """The C library keeps what each thread has freed for that thread, and after a large step that is a gigabyte."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)

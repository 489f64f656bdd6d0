"""Streams work through a few threads. NumPy and pyarrow release the interpreter's lock, so they run side by side.

Keeps freed memory from piling up. Only glibc has these calls, and elsewhere they do nothing.
"""

import ctypes
import os
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from typing import TypeVar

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


Item = TypeVar("Item")
Result = TypeVar("Result")

THREADS = min(os.cpu_count() or 1, 6)  # each holds a block of the file, so this also bounds memory
_TABLES_AT_ONCE = 2  # of a product. One leaves cores idle between its stages, and each further one takes as much memory


def in_order(work: Callable[[Item], Result], items: Iterable[Item], threads: int = THREADS) -> Iterator[Result]:
    """Like `map`, with only a few items taken ahead. An error comes after the results of all items before it."""
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for future in _submitted(pool, work, items):
            pending.append(future)
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def each_table(work: Callable[[Item], Result], tables: Collection[Item]) -> Iterator[Result]:
    """A single one is worked on by the caller, so that Ctrl-C stops it at once."""

    def tidily(table: Item) -> Result:
        result = work(table)
        release_memory()
        return result

    return in_order(tidily, tables, _TABLES_AT_ONCE) if len(tables) > 1 else map(work, tables)


def _submitted(
    pool: ThreadPoolExecutor, work: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Future[Result]]:
    try:
        for item in items:
            yield pool.submit(copy_context().run, work, item)
    except Exception as error:
        failed: Future[Result] = Future()
        failed.set_exception(error)
        yield failed

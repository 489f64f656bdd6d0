"""Streams work through a few threads, and keeps the memory that they free from piling up.

NumPy and pyarrow release the interpreter's lock, so the threads run side by side. Only glibc has the calls that
tidy the heap, and elsewhere they do nothing.
"""

import ctypes
import gc
import os
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

THREADS = min(os.cpu_count() or 1, 6)  # each holds a block of the file, so this also bounds memory
_TABLES_AT_ONCE = 2  # of a product. One leaves cores idle between its stages, and each further one takes as much memory
_M_ARENA_MAX = -8  # from glibc's malloc.h


def share_one_heap() -> None:
    """Makes all threads share a heap, for as long as the process lasts. Otherwise each keeps what it has freed."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def release_memory() -> None:
    """Gives freed memory back to the system. After a large step that is up to a gigabyte."""
    import pyarrow as pa  # it reads its settings on import, and the command sets those after importing this module

    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


_collector = threading.local()  # `is_at_work` says whether the garbage collector has interrupted this thread
gc.callbacks.append(lambda phase, _: setattr(_collector, "is_at_work", phase == "start"))


def shut_down(pool: ThreadPoolExecutor) -> None:
    """Cancels the jobs that have not begun, and waits for the others, unless the garbage collector is the caller.

    That closes the generators which an error has left behind. It does so in any thread and under any lock, so waiting
    there could be for ever.
    """
    pool.shutdown(wait=not getattr(_collector, "is_at_work", False), cancel_futures=True)


def in_order(work: Callable[[Item], Result], items: Iterable[Item], threads: int = THREADS) -> Iterator[Result]:
    """Yields as `map` does, with only a few items taken ahead. An error comes after the results before it."""
    pool = ThreadPoolExecutor(threads)
    try:
        pending: deque[Future[Result]] = deque()
        for future in _submitted(pool, work, items):
            pending.append(future)
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        shut_down(pool)


def each_table(work: Callable[[Item], Result], tables: Collection[Item]) -> Iterator[Result]:
    """Yields the work's result for each table. The caller's thread does a single one, so Ctrl-C stops it at once."""

    def work_and_release(table: Item) -> Result:
        result = work(table)
        release_memory()
        return result

    if len(tables) > 1:
        return in_order(work_and_release, tables, _TABLES_AT_ONCE)
    return map(work, tables)


def _submitted(
    pool: ThreadPoolExecutor, work: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Future[Result]]:
    """Yields a future for each item. An error in getting the next item becomes a last future, which has failed."""
    try:
        for item in items:
            yield pool.submit(copy_context().run, work, item)
    except Exception as error:
        failed: Future[Result] = Future()
        failed.set_exception(error)
        yield failed

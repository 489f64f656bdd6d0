"""Lets long steps tell whoever is watching how far they are.

Shows in the vault that long work is still alive.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from tabularmark_core.errors import TabularMarkError

Listener = Callable[[str, int, int | None], None]

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


def report_progress(step: str, done: int = 0, total: int | None = None) -> None:
    for listener in _listeners.get():
        listener(step, done, total)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


@contextmanager
def beating(beat: Callable[[], None], seconds: float) -> Iterator[None]:
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            with suppress(TabularMarkError):
                beat()

    threading.Thread(target=repeat, daemon=True).start()
    try:
        yield
    finally:
        done.set()

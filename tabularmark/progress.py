"""Lets long work show that it goes on: by its progress to whoever is watching, and by a heartbeat to the vault."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from tabularmark_core.errors import TabularMarkError

Listener = Callable[[str, int, int | None], None]  # is told the step, its jobs that are done, and their total if known

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


def report_progress(step: str, done: int = 0, total: int | None = None) -> None:
    """Tells every listener of the current context how far a step is."""
    for listener in _listeners.get():
        listener(step, done, total)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Passes the progress that is reported in the block to `listener`, as well as to any outer ones."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


@contextmanager
def beating(beat: Callable[[], None], seconds: float) -> Iterator[None]:
    """Calls `beat` from a thread every so many `seconds` until the block ends. A beat that fails is skipped."""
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

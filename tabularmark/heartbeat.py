"""Shows in the vault that long work is still alive."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from tabularmark_core.errors import TabularMarkError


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

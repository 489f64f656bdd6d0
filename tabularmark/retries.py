"""Tries work again after a fault that may pass, as Prefect does for a task."""

import time
from collections.abc import Callable
from typing import TypeVar

from tabularmark.errors import without_cells
from tabularmark_core.errors import RetryableError

R = TypeVar("R")

RETRY_DELAYS: list[float] = [1, 4]  # seconds


def with_retries(work: Callable[[bool], R]) -> R:
    """Returns what `work` does, and calls it again after each `RetryableError`. It is told if it is the last try."""
    for seconds in RETRY_DELAYS:
        try:
            return without_cells(work)(False)
        except RetryableError:
            time.sleep(seconds)
    return work(True)

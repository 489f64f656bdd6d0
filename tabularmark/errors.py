"""The publisher's own errors, and the boundary past which no other library's error may go."""

import time
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from tabularmark_core.errors import RetryableError, TabularMarkError, explain

if TYPE_CHECKING:
    from tabularmark.publishing.shipment import Published
    from tabularmark.validation.validator import Outcome

P = ParamSpec("P")
R = TypeVar("R")

RETRY_DELAYS: list[float] = [1, 4]  # seconds


class ValidationError(TabularMarkError):
    """The source fails its suite. Nothing was committed or delivered."""

    def __init__(self, message: str, outcomes: Sequence["Outcome"] = ()) -> None:
        super().__init__(message)
        self.outcomes = outcomes


class DeliveryError(TabularMarkError):
    """Some buyers have no copy. The others have theirs, and publishing the same source again makes the rest."""

    def __init__(self, message: str, published: "Published | None" = None) -> None:
        super().__init__(message)
        self.published = published


def without_cells(function: Callable[P, R]) -> Callable[P, R]:
    """Raises only our errors, without their causes. Logs and Prefect keep those, and they may quote a cell."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            safe = explain(error)
        safe.__cause__ = safe.__context__ = None
        raise safe

    return guarded


def with_retries(work: Callable[[bool], R]) -> R:
    """Tries again after a fault that may pass, as Prefect does for a task. `work` is told if it is the last try."""
    for seconds in RETRY_DELAYS:
        try:
            return without_cells(work)(False)
        except RetryableError:
            time.sleep(seconds)
    return work(True)

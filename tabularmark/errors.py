"""The publisher's own errors, and the boundary past which no other library's error may go."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from tabularmark_core.errors import TabularMarkError, explain

P = ParamSpec("P")
R = TypeVar("R")


class ValidationError(TabularMarkError):
    """The source fails its suite. Nothing was committed or delivered."""

    def __init__(self, message: str, outcomes: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.outcomes = outcomes  # of each expectation


class DeliveryError(TabularMarkError):
    """Some buyers have no copy. The others have theirs, and publishing the same source again makes the rest."""

    def __init__(self, message: str, published: Any = None) -> None:
        super().__init__(message)
        self.published = published  # the Release, with its failures


def without_cells(function: Callable[P, R]) -> Callable[P, R]:
    """Wraps a function so that it raises only our errors, without their causes.

    Logs and Prefect keep an error's causes, and those may quote a cell.
    """

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            safe = explain(error)
        # Inside the `except` block, raising would make the original error its context again.
        safe.__cause__ = safe.__context__ = None
        raise safe

    return guarded

"""What all our tasks have in common. Prefect stores exceptions with their causes, so none may quote a cell."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State, TaskRun
from prefect.utilities.annotations import quote

from tabularmark.errors import without_cells
from tabularmark.retries import RETRY_DELAYS
from tabularmark_core.errors import RetryableError

P = ParamSpec("P")
R = TypeVar("R")


def _is_retryable(task: Task[..., Any], run: TaskRun, state: State[Any]) -> bool:
    return isinstance(state.data, RetryableError)


def _as_task(function: Callable[P, R], run_name: str | None, retry: bool) -> Task[P, R]:
    """Returns a task that caches and persists nothing. With `retry`, faults that may pass are tried again."""
    name = function.__name__.replace("_", " ")
    return Task(
        without_cells(function),
        name=name,
        task_run_name=run_name or name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_DELAYS) if retry else 0,
        retry_delay_seconds=RETRY_DELAYS,
        retry_condition_fn=_is_retryable,
    )


def step(run_name: str | None = None, retry: bool = False) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Returns a decorator that runs each call of a function as a Prefect task.

    The arguments are quoted, or Prefect would walk through every table in them.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        task: Callable[..., R] = _as_task(function, run_name, retry)

        @wraps(function)
        def run(*args: P.args, **kwargs: P.kwargs) -> R:
            return task(*map(quote, args), **{name: quote(value) for name, value in kwargs.items()})

        return run

    return decorate

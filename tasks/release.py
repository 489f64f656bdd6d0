"""Runs the steps of a release as Prefect tasks, and shows their results in its UI."""

from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

from prefect import get_run_logger

from tabularmark.publishing.pipeline import Host
from tabularmark.results.published import Outcome, Published
from tasks import artifacts, boundary

P = ParamSpec("P")
R = TypeVar("R")


class PrefectHost(Host):
    def step(self, function: Callable[P, R], retry: bool = True) -> Callable[P, R]:
        return boundary.step(retry=retry)(function)

    def show_validation(self, file: str, outcomes: Sequence[Outcome]) -> None:
        artifacts.validation(file, outcomes)

    def show_warnings(self, warnings: Sequence[str]) -> None:
        for warning in warnings:
            get_run_logger().warning("%s", warning)

    def show_deliveries(self, published: Published) -> None:
        artifacts.deliveries(published)

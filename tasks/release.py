"""Runs the steps of a release as Prefect tasks, and shows their results in its UI."""

import logging
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

from tabularmark.publishing.pipeline import Host
from tabularmark.reports import markdown
from tabularmark.results.releases import Copy, Outcome, Release
from tasks import artifacts, boundary, this_run

P = ParamSpec("P")
R = TypeVar("R")


class PrefectHost(Host):
    """The host of a release that runs inside a flow run."""

    def run_id(self) -> str:
        return this_run.run_id()

    def step(self, function: Callable[P, R], retry: bool = True) -> Callable[P, R]:
        return boundary.step(retry=retry)(function)

    def show_validation(self, file: str, outcomes: Sequence[Outcome]) -> None:
        this_run.log(f"{markdown.validation_summary(file, outcomes)}.")
        artifacts.validation(file, outcomes)

    def show_warnings(self, warnings: Sequence[str]) -> None:
        for warning in warnings:
            this_run.log(warning, logging.WARNING)

    def show_copy(self, copy: Copy) -> None:
        this_run.log(f"Delivered to {copy.buyer}: {copy.uri}")

    def show_deliveries(self, published: Release) -> None:
        for buyer, why in published.failures:
            this_run.log(f"Not delivered to {buyer}: {why}", logging.ERROR)
        this_run.log(f"Release {published.summary}. {len(published.copies):,} buyer(s) have it.")
        this_run.rename(f"release {published.dataset}: {published.summary}")
        artifacts.deliveries(published)

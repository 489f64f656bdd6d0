"""Shows each stage of a run in the Prefect UI: as a line in its log, and as a progress bar."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast
from uuid import UUID

from prefect.artifacts import create_progress_artifact, update_progress_artifact

from tabularmark.progress import listening
from tasks import this_run

_SECONDS_BETWEEN_UPDATES = 10


@contextmanager
def shown_in_prefect() -> Iterator[None]:
    """Only stages with more than one job get a bar."""
    logged: set[str] = set()
    bars: dict[str, tuple[UUID, float]] = {}

    def show(stage: str, done: int, total: int | None) -> None:
        if stage not in logged:
            logged.add(stage)
            this_run.log(f"{stage}...")
        if total is None or total < 2:
            return
        with suppress(Exception):  # a bar is not worth a release
            if stage not in bars:
                bar = cast(UUID, create_progress_artifact(100 * done / total, description=stage))
                bars[stage] = bar, time.monotonic()
            elif done == total or time.monotonic() > bars[stage][1] + _SECONDS_BETWEEN_UPDATES:
                update_progress_artifact(bars[stage][0], 100 * done / total, description=stage)
                bars[stage] = bars[stage][0], time.monotonic()

    with listening(show):
        yield

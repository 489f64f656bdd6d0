"""Shows each stage of a run as a progress bar in the Prefect UI."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast
from uuid import UUID

from prefect.artifacts import create_progress_artifact, update_progress_artifact

from tabularmark.progress import listening

_SECONDS_BETWEEN_UPDATES = 10


@contextmanager
def shown_in_prefect() -> Iterator[None]:
    """Of the stages with more than one job."""
    bars: dict[str, tuple[UUID, float]] = {}

    def show(stage: str, done: int, total: int | None) -> None:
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

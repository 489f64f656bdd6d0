"""A figure of the paper's beside ours, and when the two agree."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from tabularmark_core.arrays import Floats

Unit = Literal["z", "score", "mse", "claim"]


def agree(unit: Unit, expected: float, ours: float) -> bool:
    """1.2 in z; 0.02 in accuracy, F1 or a share; 10% in mean squared error. A claim is 1 or 0."""
    return abs(ours - expected) <= {"z": 1.2, "score": 0.02, "mse": 0.1 * abs(expected), "claim": 0}[unit]


@dataclass(frozen=True)
class Cause:
    """Why a figure may differ from the paper's. It counts only if the consequence that it predicts `holds`."""

    name: str
    holds: bool


@dataclass(frozen=True)
class Figure:
    name: str
    unit: Unit
    paper: float
    ours: float
    cause: Cause | None = None

    @property
    def result(self) -> str:
        if agree(self.unit, self.paper, self.ours):
            return "agrees"
        return f"explained: {self.cause.name}" if self.cause and self.cause.holds else "UNEXPLAINED"


def series(
    name: str,
    unit: Unit,
    labels: Sequence[object],
    paper: Sequence[float],
    ours: Iterable[float],
    causes: Sequence[Cause | None] = (),
) -> Iterator[Figure]:
    """`name` has a {} for each label."""
    for label, theirs, value, cause in zip(labels, paper, ours, causes or [None] * len(paper), strict=True):
        yield Figure(name.format(label), unit, theirs, float(value), cause)


def runs(name: str, unit: Unit, labels: Sequence[object], paper: Sequence[float], ours: Floats) -> Iterator[Figure]:
    """`ours` has a row for each seed. The paper fixes its seed, so its figure may be any one of such runs."""
    means, spreads = ours.mean(axis=0), ours.std(axis=0, ddof=1)
    causes = [Cause("within the scatter of single runs", bool(near)) for near in abs(means - paper) < 2.5 * spreads]
    return series(name, unit, labels, paper, means, causes)

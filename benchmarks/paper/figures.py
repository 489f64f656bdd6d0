"""A figure of the paper's beside ours, and when the two agree."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from tabularmark_core.arrays import Floats

_SCATTER = 2.5  # standard deviations of our single runs, within which the paper's figure may be one of them

Unit = Literal["z", "score", "mse", "claim"]


def agree(unit: Unit, expected: float, ours: float) -> bool:
    """Says whether two figures are within tolerance. A score is an accuracy, an F1 or a share; a claim is 1 or 0."""
    tolerances = {"z": 1.2, "score": 0.02, "mse": 0.1 * abs(expected), "claim": 0}
    return abs(ours - expected) <= tolerances[unit]


@dataclass(frozen=True)
class Cause:
    """Why a figure may differ from the paper's. It counts only if the consequence that it predicts `holds`."""

    name: str
    holds: bool


@dataclass(frozen=True)
class Figure:
    """A figure of the paper's and ours, with the cause that may explain a miss."""

    name: str
    unit: Unit
    paper: float
    ours: float
    cause: Cause | None = None

    @property
    def result(self) -> str:
        if agree(self.unit, self.paper, self.ours):
            return "agrees"
        if self.cause and self.cause.holds:
            return f"explained: {self.cause.name}"
        return "UNEXPLAINED"


def series(
    name: str,
    unit: Unit,
    labels: Sequence[object],
    paper: Sequence[float],
    ours: Iterable[float],
    causes: Sequence[Cause | None] = (),
) -> Iterator[Figure]:
    """Yields a figure for each label, which takes the place of the {} in `name`."""
    causes = causes or [None] * len(paper)
    for label, paper_value, our_value, cause in zip(labels, paper, ours, causes, strict=True):
        yield Figure(name.format(label), unit, paper_value, float(our_value), cause)


def runs(name: str, unit: Unit, labels: Sequence[object], paper: Sequence[float], ours: Floats) -> Iterator[Figure]:
    """Yields a `series` of the means of `ours`, which has the shape (seeds, labels).

    The paper fixes its seed, so its figure may be any one of such runs, and their scatter may explain a miss.
    """
    means = ours.mean(axis=0)
    is_near = abs(means - paper) < _SCATTER * ours.std(axis=0, ddof=1)
    causes = [Cause("within the scatter of single runs", bool(holds)) for holds in is_near]
    return series(name, unit, labels, paper, means, causes)

"""Rules that leave a number some room: order between columns, order down the rows, and bands."""

from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.marking.rules.base import Bounds, Columns, spelled
from tabularmark_core.tables.cells.values import numbers_only


def strictly_between(low: Floats, values: Floats, high: Floats) -> Bounds:
    """A side that is empty, or that the value is already past, sets no bound. A mark makes no new tie."""
    low, high = np.where(low <= values, low, -np.inf), np.where(high >= values, high, np.inf)
    return np.minimum(np.nextafter(low, np.inf), values), np.maximum(np.nextafter(high, -np.inf), values)


@dataclass(frozen=True)
class AtMost:
    lesser: str
    greater: str

    @property
    def columns(self) -> list[str]:
        return [self.lesser, self.greater]

    def __str__(self) -> str:
        return f"{spelled(self.lesser)} is at most {spelled(self.greater)}"

    def gaps(self, columns: Columns) -> Floats:
        return numbers_only(columns[self.greater]) - numbers_only(columns[self.lesser])

    def bounds(self, name: str, columns: Columns) -> Bounds:
        nothing = np.full(len(columns[name]), np.nan)
        if name == self.lesser:
            return strictly_between(nothing, columns[name], numbers_only(columns[self.greater]))
        return strictly_between(numbers_only(columns[self.lesser]), columns[name], nothing)


@dataclass(frozen=True)
class Sorted:
    column: str
    rising: bool

    @property
    def columns(self) -> list[str]:
        return [self.column]

    def __str__(self) -> str:
        return f"{spelled(self.column)} never {'falls' if self.rising else 'rises'} down the rows"

    def gaps(self, columns: Columns) -> Floats:
        """Of rows that stand in the source's order."""
        return np.diff(numbers_only(columns[self.column])) * (1 if self.rising else -1)

    def repaired(self, columns: Columns) -> Floats:
        """The column with each cell put back between the ones above and below it."""
        cells = np.pad(columns[self.column], 1, mode="edge")
        middle = np.median([cells[:-2], cells[1:-1], cells[2:]], axis=0)
        return np.where(np.isnan(middle), cells[1:-1], middle)

    def bounds(self, before: Floats, values: Floats, after: Floats) -> Bounds:
        before, after = numbers_only(before), numbers_only(after)
        return strictly_between(before, values, after) if self.rising else strictly_between(after, values, before)


@dataclass(frozen=True)
class Band:
    """A label or a flag that changes only where a number passes a border."""

    label: str
    number: str

    @property
    def columns(self) -> list[str]:
        return [self.label, self.number]

    def __str__(self) -> str:
        return f"{spelled(self.label)} is a band of {spelled(self.number)}"

    def fit(self, sample: Columns) -> "FittedBand":
        numbers, labels = numbers_only(sample[self.number]), np.fmin(sample[self.label], np.inf)
        order = np.lexsort((labels, numbers))[: np.isfinite(numbers).sum()]
        numbers, labels = numbers[order], labels[order]
        # A row or two amid a band are exceptions, and no bands of their own.
        starts, ends = _runs(labels)
        is_stray = np.zeros(len(starts), bool)
        is_stray[1:-1] = (ends - starts <= 2)[1:-1] & (labels[starts[:-2]] == labels[starts[2:]])
        usual = ~np.repeat(is_stray, ends - starts)
        numbers, labels = numbers[usual], labels[usual]
        starts, ends = _runs(labels)
        return FittedBand(self, numbers[starts], numbers[ends - 1], labels[starts])


def _runs(labels: Floats) -> tuple[np.typing.NDArray[np.int64], np.typing.NDArray[np.int64]]:
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1])[: len(labels)])
    return starts, np.append(starts[1:], len(labels))[: len(starts)]


@dataclass(frozen=True, repr=False)
class FittedBand:
    """Each band as far as the sample shows it. The true border lies somewhere between two of them."""

    rule: Band
    lows: Floats
    highs: Floats
    labels: Floats

    def _place(self, columns: Columns) -> tuple[np.typing.NDArray[np.int64], Bools]:
        numbers = numbers_only(columns[self.rule.number])
        at = np.maximum(np.searchsorted(self.lows, numbers, "right") - 1, 0)
        return at, (numbers >= self.lows[at]) & (numbers <= self.highs[at])

    def tally(self, columns: Columns) -> tuple[int, int]:
        """The rows that keep the rule, and those that fall into a band."""
        if not len(self.lows):
            return 0, 0
        inside = int(self._place(columns)[1].sum())
        return inside - int(self.is_broken(columns).sum()), inside

    def is_broken(self, columns: Columns) -> Bools:
        if not len(self.lows):
            return np.zeros(len(columns[self.rule.number]), bool)
        at, inside = self._place(columns)
        return np.asarray(inside & (self.labels[at] != np.fmin(columns[self.rule.label], np.inf)))

    def bounds(self, columns: Columns) -> Bounds:
        numbers = columns[self.rule.number]
        if not len(self.lows):
            return numbers, numbers
        at, inside = self._place(columns)
        return np.where(inside, self.lows[at], numbers), np.where(inside, self.highs[at], numbers)

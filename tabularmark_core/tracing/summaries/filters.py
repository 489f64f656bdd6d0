"""The filters on one column that a summary may have gone through without showing it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.tables.cells.values import is_text, numbers_only
from tabularmark_core.tracing.summaries.dimensions import DAY, Dimension, are_times, spelled_time
from tabularmark_core.tracing.summaries.unmarked import Spelling

_MOST_BORDERS = 1500  # of a column with more distinct values, only round ones are tried
_SIGNS = ("=", "!=", "<", "<=", ">=", ">")
_COMPARE = (np.equal, np.not_equal, np.less, np.less_equal, np.greater_equal, np.greater)


@dataclass(frozen=True, repr=False)
class HiddenFilter:
    dimension: Dimension
    sign: int
    borders: tuple[float, ...]  # several only under "=", which then admits any of them

    @property
    def is_one_label(self) -> bool:
        return _SIGNS[self.sign] == "=" and len(self.borders) == 1

    def admits(self, cells: Floats) -> Bools:
        labels = self.dimension.labels(cells)
        labels = labels if self.sign < 2 else numbers_only(labels)
        return np.asarray(np.any([_COMPARE[self.sign](labels, own) for own in self.borders], axis=0))

    def spelled(self, spelling: Spelling) -> str:
        def text(border: float) -> str:
            if is_text(np.array([border]))[0]:
                return spelling(self.dimension.column, border) or "one value"
            return spelled_time(border) if are_times(np.array([border])) else f"{border:.12g}"

        return f"{self.dimension} {_SIGNS[self.sign]} {', '.join(sorted(map(text, self.borders)))}"


def _rounded(values: Floats, digits: int) -> Floats:
    places = digits - 1 - np.floor(np.log10(np.maximum(np.abs(values), 1e-9)))
    up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)  # both are exact
    return np.asarray(np.rint(values * up / down) * down / up)


def _borders(labels: Floats) -> Iterator[Floats]:
    """Ever fewer."""
    yield (distinct := np.unique(labels[~np.isnan(labels)]))
    numbers = distinct[~is_text(distinct)]
    if are_times(numbers):
        yield np.unique(numbers // DAY) * DAY
    yield from (np.unique(_rounded(numbers, digits)) for digits in (3, 2, 1))


class Filters:
    """All those on one dimension, whose `labels` some rows have. One pass over those rows sums them all up."""

    def __init__(self, dimension: Dimension, labels: Floats) -> None:
        self._dimension = dimension
        self._borders = next((own for own in _borders(labels) if len(own) <= _MOST_BORDERS), np.empty(0))
        self._signs = 2 if 2 * is_text(self._borders).sum() > len(self._borders) else len(_SIGNS)
        # A bin for each border and each stretch between two, and one for what has no place among them.
        at = np.searchsorted(self._borders, labels)
        self._width = 2 * len(self._borders) + 2
        self._bins = 2 * at + (np.append(self._borders, np.nan)[at] == labels)
        self._bins[np.isnan(labels if self._signs == 2 else numbers_only(labels))] = self._width - 1

    def __getitem__(self, number: int) -> HiddenFilter:
        sign, border = divmod(number, len(self._borders))
        return HiddenFilter(self._dimension, sign, (float(self._borders[border]),))

    @property
    def label_count(self) -> int:
        """The first so many filters each admit one label."""
        return len(self._borders)

    def any_of(self, chosen: Bools) -> HiddenFilter:
        return HiddenFilter(self._dimension, 0, tuple(self._borders[chosen].tolist()))

    def totals(self, groups: Ints, count: int, values: Floats) -> Floats:
        """Of the rows' values: a row for each of `count` groups, and a column for each filter."""
        binned = np.bincount(groups * self._width + self._bins, values, count * self._width).reshape(count, -1)
        equal, up_to = binned[:, 1:-1:2], binned[:, :-1].cumsum(axis=1)
        under, at_most, everything = up_to[:, 0:-1:2], up_to[:, 1::2], up_to[:, -1:]
        by_sign = equal, everything + binned[:, -1:] - equal, under, at_most, everything - under, everything - at_most
        return np.hstack([np.empty((count, 0)), *by_sign[: self._signs]])

"""The filters on one column that a summary may have gone through without showing it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.tables.cells.values import is_text, numbers_only
from tabularmark_core.tracing.summaries.dimensions import DAY, Dimension, are_times, spelled_time
from tabularmark_core.tracing.summaries.unmarked import Spelling

_MOST_BORDERS = 1500  # of a column with more distinct values, only round ones are tried
# In the order in which `Filters` numbers them.
_COMPARISONS = {
    "=": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    ">": np.greater,
}
_SIGNS_FOR_TEXT = ("=", "!=")


@dataclass(frozen=True, repr=False)
class HiddenFilter:
    """One comparison of a dimension with a value, such as `miles > 2`."""

    dimension: Dimension
    sign: str
    borders: tuple[float, ...]  # several only under "=", which then admits any of them

    @property
    def is_one_label(self) -> bool:
        return self.sign == "=" and len(self.borders) == 1

    def admits(self, cells: Floats) -> Bools:
        """Says of each cell of the dimension's column whether its row passes."""
        labels = self.dimension.labels(cells)
        if self.sign not in _SIGNS_FOR_TEXT:
            labels = numbers_only(labels)
        compare = _COMPARISONS[self.sign]
        return np.asarray(np.any([compare(labels, border) for border in self.borders], axis=0))

    def spelled(self, spelling: Spelling) -> str:
        """Writes the filter as a finding shows it."""

        def text(border: float) -> str:
            if is_text(np.array([border]))[0]:
                return spelling(self.dimension.column, border) or "one value"
            return spelled_time(border) if are_times(np.array([border])) else f"{border:.12g}"

        return f"{self.dimension} {self.sign} {', '.join(sorted(map(text, self.borders)))}"


class Filters:
    """All the filters on one dimension, each sign with each border, for some rows that have these `labels`.

    They are numbered by sign, and then by border. One pass over the rows sums them all up.
    """

    def __init__(self, dimension: Dimension, labels: Floats) -> None:
        self._dimension = dimension
        few_enough = (borders for borders in _ever_fewer_borders(labels) if len(borders) <= _MOST_BORDERS)
        self._borders = next(few_enough, np.empty(0))
        is_mostly_text = 2 * is_text(self._borders).sum() > len(self._borders)
        self._signs = list(_SIGNS_FOR_TEXT if is_mostly_text else _COMPARISONS)
        # Bin 2i has the labels under border i and over the one before, and bin 2i + 1 those that equal border i. The
        # last bin has what has no place among them: empty cells, and words among numbers.
        self._bin_count = 2 * len(self._borders) + 2
        places = np.searchsorted(self._borders, labels)
        is_on_border = np.append(self._borders, np.nan)[places] == labels
        self._bins = 2 * places + is_on_border
        self._bins[np.isnan(labels if is_mostly_text else numbers_only(labels))] = self._bin_count - 1

    def __getitem__(self, number: int) -> HiddenFilter:
        sign, border = divmod(number, len(self._borders))
        return HiddenFilter(self._dimension, self._signs[sign], (float(self._borders[border]),))

    @property
    def label_count(self) -> int:
        """The number of borders. The first so many filters each admit one of them."""
        return len(self._borders)

    def any_of(self, chosen: Bools) -> HiddenFilter:
        """Returns the filter that admits the chosen labels. `chosen` has the shape (label_count,)."""
        return HiddenFilter(self._dimension, "=", tuple(self._borders[chosen].tolist()))

    def totals(self, groups: Ints, group_count: int, values: Floats | Ints) -> Floats:
        """Sums the rows' `values` in each of their `groups` under each filter. The shape is (groups, filters)."""
        binned = np.bincount(groups * self._bin_count + self._bins, values, group_count * self._bin_count)
        by_bin = binned.reshape(group_count, -1)
        equal = by_bin[:, 1:-1:2]
        unplaced = by_bin[:, -1:]
        running = by_bin[:, :-1].cumsum(axis=1)
        under = running[:, 0:-1:2]
        at_most = running[:, 1::2]
        placed = running[:, -1:]
        by_sign = {
            "=": equal,
            "!=": placed + unplaced - equal,
            "<": under,
            "<=": at_most,
            ">=": placed - under,
            ">": placed - at_most,
        }
        return np.hstack([np.empty((group_count, 0)), *(by_sign[sign] for sign in self._signs)])


def _ever_fewer_borders(labels: Floats) -> Iterator[Floats]:
    """Yields sorted sets of borders: all the labels, their days if they are times, then ever rounder numbers."""
    distinct = np.unique(labels[~np.isnan(labels)])
    yield distinct
    numbers = distinct[~is_text(distinct)]
    if are_times(numbers):
        yield np.unique(numbers // DAY) * DAY
    for digits in (3, 2, 1):
        yield np.unique(_rounded(numbers, digits))


def _rounded(values: Floats, digits: int) -> Floats:
    """Rounds each value to so many significant digits."""
    places = digits - 1 - np.floor(np.log10(np.maximum(np.abs(values), 1e-9)))
    # Only powers of ten from 1 upwards are exact as doubles.
    up = 10.0 ** np.maximum(places, 0)
    down = 10.0 ** np.maximum(-places, 0)
    return np.asarray(np.rint(values * up / down) * down / up)

"""A column's domain: the grid and the range of its values, and the sentinels among them.

A mark must be a number that could stand in its column. That includes columns that were computed or stored as float32
and written as doubles, where 12.4 would stand out beside 12.300000190734863.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly
from tabularmark_core.tables.cells.values import numbers_only

# The ways in which a float32 ("single") is written as a double. "widened": its exact value, rounded as the column's
# writer does. "shortest": the fewest digits that give it back.
Single = Literal["widened", "shortest"]

_MOST_DECIMALS = 15  # a double keeps no more digits
_VALUES_SAMPLED = 1000  # enough to show how a column is written, as formatting numbers is slow
_FEWEST_FOR_A_STEP = 5  # distinct values. Fewer may have a common divisor by chance

_FEWEST_CLOCK_TIMES = 20  # other numbers end in 60 to 99 too, so this many of them are not taken for times
_LATEST_SMALL_NUMBER = 300  # a column that stays under it may lack 60 to 99 just because its numbers are small

_FEWEST_FOR_SINGLE = 20  # distinct values. Fewer may all be float32 by chance
_JUDGED_FOR_SINGLE = 200  # values
_SINGLE_STEPS = 1e7  # a float32 holds every number of fewer steps, so those cannot tell it from a double
# This share of the numbers next to a column's values must be no float32. Short numbers, such as prices, all pass for
# one.
_NEIGHBOURS_NOT_SINGLE = 0.2

_SENTINELS_AT_EACH_END = 3  # a survey may have -97, -98 and -99
_FEWEST_FOR_A_SENTINEL = 5  # distinct values. Fewer show no usual gap
_SENTINEL_GAP = 20  # times the median gap between distinct values, by which a sentinel stands apart
# A value is common, unlike an outlier, if it fills this many cells and this share of them.
_COMMON_CELLS = 3
_COMMON_SHARE = 0.002
# Zero is a sentinel in a column of over so many distinct values, if it fills over this share of the cells, and over so
# many times as many as the median value does.
_SPIKE_VALUES = 20
_SPIKE_SHARE = 0.05
_SPIKE_HEIGHT = 10


def decimals_of(values: Floats) -> Ints:
    """Returns the fewest decimals that spell each value, or 16 for a double that needs all its digits."""
    places = np.full(values.shape, _MOST_DECIMALS + 1)
    is_open = np.ones(values.shape, bool)
    for count in range(_MOST_DECIMALS + 1):
        is_spelled = (np.round(values, count) == values) & ((np.abs(values) < 10.0 ** (15 - count)) | (count == 0))
        places[is_open & is_spelled] = count
        is_open &= ~is_spelled
        if not is_open.any():
            break
    return places


def plain_number(value: float, digits: int = 12) -> str:
    """Writes a number to so many significant digits as people do, without an exponent."""
    return np.format_float_positional(float(f"{value:.{digits}g}"), trim="-")


def is_clock(values: Floats) -> bool:
    """Says whether the values are times of day, written as 1730 for half past five."""
    values = values[np.isfinite(values)]
    is_valid = (values >= 0) & (values <= 2400) & (values % 100 < 60) & (values % 1 == 0)
    return bool(len(values) >= _FEWEST_CLOCK_TIMES and is_valid.all() and values.max() > _LATEST_SMALL_NUMBER)


def _to_digits(values: Floats, digits: int) -> Floats:
    return np.strings.mod(f"%.{digits - 1}e", values).astype(np.float64)


def _significant_digits(values: Floats, decimals: int) -> int | None:
    """Returns the significant digits of a column that is written like 1.2345E+02 or with %g.

    Returns None for any other column, whose largest values have all their decimals.
    """
    sample = values[evenly(len(values), _VALUES_SAMPLED)]
    if decimals > _MOST_DECIMALS:
        most = _MOST_DECIMALS
    else:
        whole_digits = int(np.log10(np.quantile(np.abs(sample), 0.95) + 1e-300) // 1) + 1 if len(sample) else 0
        most = min(decimals + whole_digits - 1, _MOST_DECIMALS)
    if not decimals or most < 2 or (_to_digits(sample, most) != sample).any():
        return None
    return next(digits for digits in range(2, most + 1) if (_to_digits(sample, digits) == sample).all())


def _ends_in_sentinel(distinct: Floats, end: int, is_common: bool) -> bool:
    """Says whether the least (`end` 0) or the greatest (`end` -1) of a column's sorted values stands for "missing".

    It does if it lies far from the others, and is common or all nines. So does the only negative value of a column, if
    it is all nines or a common -1.
    """
    value = distinct[end]
    neighbour = distinct[1 if end == 0 else -2]
    gap = abs(value - neighbour)
    is_apart = gap > _SENTINEL_GAP * np.median(np.diff(distinct)) and gap > abs(neighbour - np.median(distinct)) / 2
    is_nines = re.fullmatch(r"-?9{2,}[0-9]?(\.9+)?", f"{value:.12g}") is not None
    if is_apart and (is_nines or is_common):
        return True
    is_only_negative = value < 0 <= distinct[1]
    return bool(is_only_negative and (is_nines or (value == -1 and is_common)))


def _sentinels(values: Floats) -> Floats:
    """Returns a column's codes for "missing": values such as -999 at either end, and a spike at zero."""
    distinct, counts = np.unique(values, return_counts=True)
    sentinels = []
    for _ in range(_SENTINELS_AT_EACH_END):
        for end in (0, -1):
            if len(distinct) < _FEWEST_FOR_A_SENTINEL:
                break
            is_common = counts[end] >= max(_COMMON_CELLS, _COMMON_SHARE * len(values))
            if _ends_in_sentinel(distinct, end, is_common):
                sentinels.append(distinct[end])
                distinct, counts = np.delete(distinct, end), np.delete(counts, end)
    if len(distinct) > _SPIKE_VALUES:
        spike = max(_SPIKE_SHARE * len(values), _SPIKE_HEIGHT * np.median(counts))
        if (values == 0).sum() > spike:
            sentinels.append(0.0)
    return np.array(sentinels)


def _to_float32(values: Floats) -> np.typing.NDArray[np.float32]:
    """Rounds to float32. The code of a text, such as "inf" among numbers, is too large, and becomes infinite."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def shortest(values: Floats) -> Floats:
    """Returns the nearest float32 of each value, in the fewest digits that give it back."""
    return _to_float32(values).astype(str).astype(np.float64)


def _as_single(values: Floats, how: Single, written: Callable[[Floats], Floats]) -> Floats:
    """Returns the nearest float32 of each value, as it would stand in the column."""
    return written(shortest(values) if how == "shortest" else _to_float32(values).astype(np.float64))


def _how_single(values: Floats, neighbours: Floats, written: Callable[[Floats], Floats]) -> Single | None:
    """Returns how all these values are float32, if their `neighbours` on the column's grid show that is no chance."""
    if len(values) < _FEWEST_FOR_SINGLE or np.abs(values).max() > np.finfo(np.float32).max / 2:
        return None
    ways: tuple[Single, ...] = ("widened", "shortest")
    for how in ways:
        neighbours_differ = (_as_single(neighbours, how, written) != neighbours).mean() > _NEIGHBOURS_NOT_SINGLE
        if neighbours_differ and (_as_single(values, how, written) == values).all():
            return how
    return None


@dataclass(frozen=True, repr=False)
class Domain:
    """The numbers that a column has, and those that it could have."""

    values: Floats  # sorted, without sentinels
    sentinels: Floats
    decimals: int
    step: float  # the values are its multiples; 0 for doubles in full
    digits: int | None = None  # significant ones, where those and not decimals are what the writer keeps
    single: Single | None = None  # how its values are all float32, if they are
    beneath: "Domain | None" = None  # of a widened float32, the numbers that it was made from: 12.3 for 12.30000019

    @classmethod
    def of(cls, column: Floats) -> "Domain":
        """Learns the domain from a column's encoded cells, passing over texts and empty cells."""
        numbers = numbers_only(column)
        numbers = numbers[~np.isnan(numbers)]
        sentinels = _sentinels(numbers)
        values = np.sort(numbers[~np.isin(numbers, sentinels)])
        places = decimals_of(values)
        # A stray 0.30000000000000004 does not make a column precise.
        decimals = int(np.quantile(places, 0.99, method="higher")) if len(values) else 0
        scaled = np.round(values[places <= decimals] * 10.0**decimals)
        if decimals > _MOST_DECIMALS or np.abs(scaled).max(initial=0) > 2**62:
            step = 0.0
        else:
            divisor = int(np.gcd.reduce(scaled.astype(np.int64))) if len(np.unique(scaled)) >= _FEWEST_FOR_A_STEP else 1
            step = divisor / 10**decimals
        return cls(values, sentinels, decimals, step, _significant_digits(values, decimals))._with_single()

    def _with_single(self) -> "Domain":
        """Returns the domain with `single` and `beneath` filled in, if its values are all float32."""
        if not len(self.values) or np.abs(self.values[[0, -1]]).max() < _SINGLE_STEPS * self.step:
            return self
        sample = np.unique(self.values[evenly(len(self.values), _JUDGED_FOR_SINGLE)])
        last_place = np.maximum(self.step, np.abs(sample) * 10.0 ** (1 - (self.digits or 12)))
        single = _how_single(sample, self._on_grid(sample + last_place), self._written)
        if single is None:
            return self
        beneath = None
        if single == "widened" and (shortest(sample) != sample).any():
            beneath = Domain.of(shortest(self.values[evenly(len(self.values), _VALUES_SAMPLED)]))
        return replace(self, single=single, beneath=beneath)

    def is_ordinary(self, column: Floats) -> Bools:
        """Says for each cell whether it is a number, and no sentinel."""
        return ~np.isnan(numbers_only(column)) & ~np.isin(column, self.sentinels)

    def is_within(self, low: float, high: float) -> bool:
        """Says whether the column has values, and all lie from `low` to `high`."""
        return bool(len(self.values) and low <= self.values[0] and self.values[-1] <= high)

    @property
    def is_like_epochs(self) -> bool:
        """Says whether the values could be times from 1989 to 2049, in seconds or in milliseconds."""
        return self.is_within(6e8, 2.5e9) or self.is_within(6e11, 2.5e12)

    def spans(self, values: Floats) -> Bools:
        """Says for each value whether it lies within the column's range."""
        low, high = self.values[[0, -1]] if len(self.values) else (np.inf, -np.inf)
        return np.asarray((values >= low) & (values <= high))

    def rounded(self, values: Floats) -> Floats:
        """Rounds as the column's writer would. Unlike `snap`, this does not keep to the values' common divisor."""
        if self.single is None:
            return self._written(values)
        return _as_single(self.beneath.rounded(values) if self.beneath else values, self.single, self._written)

    def snap(self, values: Floats) -> Floats:
        """Returns the nearest numbers that could stand in the column."""
        if self.single is None:
            return self._on_grid(values)
        return _as_single(self.beneath.snap(values) if self.beneath else values, self.single, self._on_grid)

    def _written(self, values: Floats) -> Floats:
        """Rounds to the column's digits and decimals. Adding 0.0 turns -0.0 into 0.0."""
        values = _to_digits(values, self.digits) if self.digits and values.size else values
        return np.round(values, self.decimals) + 0.0 if self.step else values

    def _on_grid(self, values: Floats) -> Floats:
        """Rounds to the column's digits, and to multiples of its step."""
        values = _to_digits(values, self.digits) if self.digits and values.size else values
        return np.round(np.round(values / self.step) * self.step, self.decimals) if self.step else values

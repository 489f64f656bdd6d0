"""A column's domain: the grid and the range of its values, and the sentinels among them.

Recognises numbers that were computed or stored as float32, and written as doubles.

A mark that is not such a number would stand out among them, as 12.5 does beside 12.300000190734863.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly
from tabularmark_core.tables.cells.values import numbers_only

# "widened": a float32's exact value, rounded as the column's writer does. "shortest": the fewest digits that give it.
Single = Literal["widened", "shortest"]

_FEWEST_VALUES = 20
_TELLING = 0.2  # of the numbers next to its values must be no float32. Short numbers, such as prices, all pass for one


def _nearest(values: Floats) -> np.typing.NDArray[np.float32]:
    """The code of a text, such as "inf" in a column of numbers, is too large for a float32, and becomes infinite."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def shortest(values: Floats) -> Floats:
    """Returns the nearest float32 of each value, in the fewest digits that give it back."""
    return _nearest(values).astype(str).astype(np.float64)


def as_single(values: Floats, how: Single, written: Callable[[Floats], Floats]) -> Floats:
    """Returns the nearest float32 of each value, as it would stand in the column."""
    return written(shortest(values) if how == "shortest" else _nearest(values).astype(np.float64))


def how_single(values: Floats, neighbours: Floats, written: Callable[[Floats], Floats]) -> Single | None:
    """Returns how all these values are float32, if their `neighbours` on the column's grid show that is no chance."""
    if len(values) < _FEWEST_VALUES or np.abs(values).max() > np.finfo(np.float32).max / 2:
        return None
    ways: tuple[Single, ...] = ("widened", "shortest")
    for how in ways:
        is_telling = (as_single(neighbours, how, written) != neighbours).mean() > _TELLING
        if is_telling and (as_single(values, how, written) == values).all():
            return how
    return None


_MOST_DECIMALS = 15
_SINGLE_STEPS = 1e7  # a float32 holds every number of fewer steps, so those cannot tell it from a double
_JUDGED_FOR_SINGLE = 200


def decimals_of(values: Floats) -> Ints:
    """The fewest decimals that spell each value; one past the most for a double in full."""
    places = np.full(values.shape, _MOST_DECIMALS + 1)
    for count in range(_MOST_DECIMALS, -1, -1):
        places[(np.round(values, count) == values) & ((np.abs(values) < 10.0 ** (15 - count)) | (count == 0))] = count
    return places


def plain_number(value: float, digits: int = 12) -> str:
    """As people write it, without an exponent."""
    return np.format_float_positional(float(f"{value:.{digits}g}"), trim="-")


def is_clock(values: Floats) -> bool:
    """As 1730 for half past five. Other numbers end in 60 to 99 too, so twenty of them are not taken for one."""
    values = values[np.isfinite(values)]
    is_valid = (values >= 0) & (values <= 2400) & (values % 100 < 60) & (values % 1 == 0)
    return bool(len(values) >= 20 and is_valid.all() and values.max() > 300)


def _to_digits(values: Floats, digits: int) -> Floats:
    return np.strings.mod(f"%.{digits - 1}e", values).astype(np.float64)


def _significant_digits(values: Floats, decimals: int) -> int | None:
    """None if the largest values have all their decimals, as they do unless written like 1.2345E+02 or with %g."""
    some = values[evenly(len(values), 1000)]
    whole_digits = int(np.log10(np.quantile(np.abs(some), 0.95) + 1e-300) // 1) + 1 if len(some) else 0
    most = _MOST_DECIMALS if decimals > _MOST_DECIMALS else min(decimals + whole_digits - 1, _MOST_DECIMALS)
    if not decimals or most < 2 or (_to_digits(some, most) != some).any():
        return None
    return next(digits for digits in range(2, most + 1) if (_to_digits(some, digits) == some).all())


def _sentinels(values: Floats) -> Floats:
    """Codes for "missing": a value far out at one end that is common or all nines, and a spike at zero."""
    distinct, counts = np.unique(values, return_counts=True)
    found = []
    for _ in range(3):
        for end, next_in in ((0, 1), (-1, -2)):
            if len(distinct) < 5:
                break
            value, gap = distinct[end], abs(distinct[end] - distinct[next_in])
            apart = gap > 20 * np.median(np.diff(distinct)) and gap > abs(distinct[next_in] - np.median(distinct)) / 2
            nines = re.fullmatch(r"-?9{2,}[0-9]?(\.9+)?", f"{value:.12g}") is not None
            common = counts[end] >= max(3, 0.002 * len(values))
            if (apart and (nines or common)) or (value < 0 <= distinct[1] and (nines or (value == -1 and common))):
                found.append(value)
                distinct, counts = np.delete(distinct, end), np.delete(counts, end)
    if len(distinct) > 20 and (values == 0).sum() > max(0.05 * len(values), 10 * np.median(counts)):
        found.append(0.0)
    return np.array(found)


@dataclass(frozen=True, repr=False)
class Domain:
    values: Floats  # sorted, without sentinels
    sentinels: Floats
    decimals: int
    step: float  # the values are its multiples; 0 for doubles in full
    digits: int | None = None  # significant ones, where those and not decimals are what the writer keeps
    single: Single | None = None  # how its values are all float32, if they are
    beneath: "Domain | None" = None  # of a widened float32, the numbers that it was made from: 12.3 for 12.30000019

    @classmethod
    def of(cls, column: Floats) -> "Domain":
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
            step = (int(np.gcd.reduce(scaled.astype(np.int64))) if len(np.unique(scaled)) > 4 else 1) / 10**decimals
        return cls(values, sentinels, decimals, step, _significant_digits(values, decimals))._with_single()

    def _with_single(self) -> "Domain":
        if not len(self.values) or np.abs(self.values[[0, -1]]).max() < _SINGLE_STEPS * self.step:
            return self
        some = np.unique(self.values[evenly(len(self.values), _JUDGED_FOR_SINGLE)])
        neighbours = self._on_grid(some + np.maximum(self.step, np.abs(some) * 10.0 ** (1 - (self.digits or 12))))
        if (single := how_single(some, neighbours, self._written)) is None:
            return self
        is_widened = single == "widened" and (shortest(some) != some).any()
        beneath = Domain.of(shortest(self.values[evenly(len(self.values), 1000)])) if is_widened else None
        return replace(self, single=single, beneath=beneath)

    def is_ordinary(self, column: Floats) -> Bools:
        return ~np.isnan(numbers_only(column)) & ~np.isin(column, self.sentinels)

    def is_within(self, low: float, high: float) -> bool:
        return bool(len(self.values) and low <= self.values[0] and self.values[-1] <= high)

    @property
    def is_like_epochs(self) -> bool:
        """Whether the values could be times from 1989 to 2049, in seconds or in milliseconds."""
        return self.is_within(6e8, 2.5e9) or self.is_within(6e11, 2.5e12)

    def spans(self, values: Floats) -> Bools:
        low, high = self.values[[0, -1]] if len(self.values) else (np.inf, -np.inf)
        return np.asarray((values >= low) & (values <= high))

    def rounded(self, values: Floats) -> Floats:
        """As the column's writer would. Unlike `snap`, this takes no common divisor of the values for a rule."""
        if self.single is None:
            return self._written(values)
        return as_single(self.beneath.rounded(values) if self.beneath else values, self.single, self._written)

    def snap(self, values: Floats) -> Floats:
        """Returns the nearest numbers that could stand in the column."""
        if self.single is None:
            return self._on_grid(values)
        return as_single(self.beneath.snap(values) if self.beneath else values, self.single, self._on_grid)

    def _written(self, values: Floats) -> Floats:
        values = _to_digits(values, self.digits) if self.digits and values.size else values
        return np.round(values, self.decimals) + 0.0 if self.step else values

    def _on_grid(self, values: Floats) -> Floats:
        values = _to_digits(values, self.digits) if self.digits and values.size else values
        return np.round(np.round(values / self.step) * self.step, self.decimals) if self.step else values

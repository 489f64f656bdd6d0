"""The limit that suits what a column holds."""

import math
from dataclasses import dataclass

import numpy as np

from tabularmark_core.constraints.domain import Domain, decimals_of, plain_number
from tabularmark_core.constraints.plan import Limit
from tabularmark_core.embedding.proposing.meaning import MARKABLE, Meaning

_METRES_IN_A_DEGREE = 111_000
_DEGREES = (0.00005, 0.0001)  # about the error of a satellite fix; the second for columns with only four decimals
_GRID_UNITS = (2, 10)  # metres or feet
_SECONDS = (10, 60)  # the second for times without seconds
_MOST_OF_SIZE, _MOST_OF_SPREAD = 0.01, 0.02  # what a measurement may lose
_STEPS, _LEAST_OF_SPREAD = 20, 0.005  # a precise column moves by fewer steps, but not so little that rounding undoes it
_COARSE_OF_SIZE, _COARSE_OF_SPREAD = 0.02, 0.6  # past these, even one step is too much
# A limit, in deviations of the noise. At a third of this, a whole copy may only just be traced.
_OF_THE_NOISE = 0.7
_BEARABLE = 0.05  # the share of a measurement that one step may be
_WIDE = 3  # the ninth decile over the first, past which a limit is a share of each value


class Unfit(Exception):  # noqa: N818
    """A column is passed over. The message says why, to follow its name."""


@dataclass(frozen=True)
class Allowance:
    limit: Limit
    why: str
    cost: float  # the share of the column's spread that a usual mark takes, beyond what noise was asked for


def round_down(size: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size))
    return float(f"{max(m for m in (1, 2, 5) if m * power <= size * (1 + 1e-9)) * power:.1g}")


@dataclass(frozen=True)
class _Scale:
    step: float  # of most values; a few may have more decimals
    small: float  # the first decile, without signs
    size: float  # the median
    spread: float
    is_wide: bool

    @classmethod
    def of(cls, domain: Domain) -> "_Scale":
        low, high = np.quantile(domain.values, [0.1, 0.9]).tolist()
        decimals = float(np.quantile(decimals_of(domain.values), 0.7, method="higher"))
        small, size, large = np.quantile(np.abs(domain.values), [0.1, 0.5, 0.9]).tolist()
        is_wide = large > _WIDE * (small if low >= 0 else size * _WIDE)
        return cls(max(domain.step, 10.0**-decimals), small, size, (high - low) / 2.56, is_wide)

    def allowance(self, limit: Limit, why: str) -> Allowance:
        return Allowance(limit, why, float(limit.allowed(np.array([self.size]))[0]) / self.spread)

    def first_that_fits(self, sizes: tuple[float, ...], otherwise: str) -> float:
        if not (fitting := [size for size in sizes if size >= self.step * (1 - 1e-9)]):
            raise Unfit(otherwise)
        return fitting[0]


def _for_amount(scale: _Scale, meaning: Meaning) -> Allowance:
    meaning = Meaning.MEASUREMENT if meaning is Meaning.DOUBTFUL else meaning
    # The last decimal of a measurement is uncertain anyway. A count is exact.
    is_uncertain = meaning is Meaning.MEASUREMENT and scale.step < 1
    if scale.step > min(
        (_BEARABLE if is_uncertain else _COARSE_OF_SIZE) * scale.size, _COARSE_OF_SPREAD * scale.spread
    ):
        raise Unfit("too coarse: one step would be a large change")
    # Where a share is less than a step, small values take no marks. One step for all is better, if they can bear it.
    is_one_step = meaning is Meaning.MEASUREMENT and _MOST_OF_SIZE * scale.small < scale.step <= _BEARABLE * scale.small
    if scale.is_wide and not is_one_step and scale.step <= _COARSE_OF_SIZE * scale.size:
        share = _MOST_OF_SIZE if scale.step <= _MOST_OF_SIZE * scale.size else _COARSE_OF_SIZE
        why = f"{meaning.value} of all sizes, so each value moves by a share of itself"
        return scale.allowance(Limit(100 * share, percent=True), why)
    precise = max(_STEPS * scale.step, _LEAST_OF_SPREAD * scale.spread)
    size = max(round_down(min(_MOST_OF_SPREAD * scale.spread, _MOST_OF_SIZE * scale.size, precise)), scale.step)
    return scale.allowance(
        Limit(size), f"{meaning.value}; {plain_number(size)} is {size / scale.spread:.1%} of its spread"
    )


def limit_for_noise(domain: Domain, noise: float) -> float:
    """The amount by which marks must move to show under noise of this share of the column's spread or of its values."""
    return _OF_THE_NOISE * noise * max(float(domain.values.std()), float(np.median(np.abs(domain.values))))


def _against_noise(scale: _Scale, domain: Domain, noise: float) -> Allowance:
    size = max(float(f"{limit_for_noise(domain, noise):.2g}"), scale.step)
    if size > _COARSE_OF_SPREAD * (spread := float(domain.values.std())):
        raise Unfit("a mark that outlasts the noise would be most of its spread")
    why = f"{plain_number(size)} is {size / spread:.0%} of its spread, to outlast the noise"
    return Allowance(Limit(size), why, size / spread - _OF_THE_NOISE * noise)


def allowance_for(meaning: Meaning, domain: Domain, noise: float = 0) -> Allowance:
    """Places and times keep their small limits under any `noise`, since a large one would make them wrong."""
    if meaning not in MARKABLE:
        raise Unfit(meaning.value)
    if not (scale := _Scale.of(domain)).spread or not scale.size:
        raise Unfit("nearly always the same")
    if meaning is Meaning.DEGREES:
        size = scale.first_that_fits(_DEGREES, "coordinates so coarse that one step is over 100 m")
        return scale.allowance(Limit(size), f"a coordinate, which moves by {size * _METRES_IN_A_DEGREE:.0f} m at most")
    if meaning is Meaning.GRID:
        size = scale.first_that_fits(_GRID_UNITS, "coordinates so coarse that one step is over 10 units")
        return scale.allowance(Limit(size), "a coordinate on a grid, which moves by a few of its units")
    if meaning is Meaning.TIME:
        ticks = 1000 if scale.size > 1e11 else 1  # some numbers count milliseconds
        size = scale.first_that_fits(tuple(ticks * seconds for seconds in _SECONDS), "dates, or whole hours") / ticks
        return scale.allowance(Limit(size, is_time=True), "a time, which stays in its hour")
    return _against_noise(scale, domain, noise) if noise else _for_amount(scale, meaning)

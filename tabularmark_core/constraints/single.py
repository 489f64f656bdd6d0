"""Recognises numbers that were computed or stored as float32, and written as doubles.

A mark that is not such a number would stand out among them, as 12.5 does beside 12.300000190734863.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from tabularmark_core.arrays import Floats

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

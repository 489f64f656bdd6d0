"""How much matched rows have in common, in nats: log(rows) of them single out one of that many rows."""

import numpy as np

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.tables.cells.values import numbers_only
from tabularmark_core.tracing.columns import Alignment
from tabularmark_core.tracing.noise import Noise
from tabularmark_core.tracing.reference import Reference

_WORST_CELL = -2.0  # nats; a few wild cells do not undo what the others in their column show
_ORDERED_ROWS = 20_000
_IN_STEP = 0.98  # the share of rows in which a column that follows from that number rises, or falls, with it


def _gain(noise: Noise, original: Floats, marked: Floats, seen: Floats) -> tuple[float, float]:
    """The mean log-density of the seen cells, and the nats by which that beats the column's other values."""
    seen = seen if noise.column.nominal else numbers_only(seen)
    known = ~np.isnan(original) & ~np.isnan(seen)
    if not known.any():
        return 0.0, 0.0
    original, marked, theirs = original[known], marked[known], seen[known]
    density = np.maximum(noise.density(original, theirs), noise.density(marked, theirs))
    # A value that many rows have exactly, such as a zero, is no surprise however precise its column is.
    repeated = noise.column.share_near(theirs, noise.column.step / 2) - 1.5 / len(noise.column.values)
    chance = np.maximum(noise.by_chance(theirs), repeated * noise.density(theirs, theirs))
    gains = np.log(density / chance).clip(_WORST_CELL, None)
    return float(np.log(density).mean()), max(float(gains.sum() / len(seen)), 0)


def _gains(reference: Reference, alignment: Alignment, rows: Ints, theirs: Floats) -> list[tuple[float, float]]:
    parts = zip(alignment.used, alignment.noises, strict=True)
    return [_gain(noise, *reference.cells(rows, column.source), column.read(theirs)) for column, noise in parts]


def information(reference: Reference, alignment: Alignment, rows: Ints, theirs: Floats) -> float:
    """Of a typical pair of these kept rows and suspect rows, were the columns independent."""
    return sum(gain for _, gain in _gains(reference, alignment, rows, theirs))


def own_information(reference: Reference, alignment: Alignment, rows: Ints, theirs: Floats) -> Floats:
    """The same for each column, without what follows from the most telling number.

    Any two tables of hourly readings share their times, and with them the row number, year, month and day. So a column
    counts only as far as it tells a row from its neighbours in the order of that number.
    """
    densities, gains = np.array(_gains(reference, alignment, rows, theirs)).T
    numeric = [not noise.column.nominal for noise in alignment.noises]
    if not any(numeric):
        return np.asarray(gains)
    lead, some = int(np.argmax(np.where(numeric, gains, -1))), reference.pick(_ORDERED_ROWS)
    ordered = some[np.argsort(reference.original[some, alignment.used[lead].source], kind="stable")]
    for index, (column, noise) in enumerate(zip(alignment.used, alignment.noises, strict=True)):
        cells = reference.cells(ordered, column.source)[0]
        if index != lead and len(cells := cells[~np.isnan(cells)]) > 1:
            neighbouring = np.log(noise.density(cells[:-1], cells[1:]).mean())
            in_step = max((cells[1:] >= cells[:-1]).mean(), (cells[1:] <= cells[:-1]).mean()) > _IN_STEP
            gains[index] = 0 if in_step else np.clip(densities[index] - neighbouring, 0, gains[index])
    return np.asarray(gains)

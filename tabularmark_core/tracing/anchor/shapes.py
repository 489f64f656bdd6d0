"""First guesses at how columns line up, from their names and distributions alone.

A guess need only be good enough to match some rows. Those rows then settle the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.optimize import linear_sum_assignment

from tabularmark_core.arrays import Floats
from tabularmark_core.tables.cells import is_text
from tabularmark_core.tables.grid import Grid
from tabularmark_core.tracing.anchor.lattice import Lattice
from tabularmark_core.tracing.columns import AlignedColumn, same_names
from tabularmark_core.tracing.reference import Reference

_LEVELS = np.linspace(0.02, 0.98, 49)
_SPECTRUM = 24
# How unlike two columns are runs from 0 to 1. Under the first of these they are taken to hold the same values, and no
# conversion is tried. Over the second they are never paired; lower, and a slice's columns would not be.
_AS_IT_IS, _HOPELESS = 0.06, 0.8
_MOST_PAIRS_OF_COLUMNS = 50_000


@dataclass(frozen=True, repr=False)
class _Shape:
    text: bool
    distinct: Floats  # commonest first
    spectrum: Floats  # the shares of the commonest values
    quantiles: Floats
    lattice: Lattice | None

    @classmethod
    def of(cls, column: Floats) -> "_Shape":
        values = np.sort(column[~np.isnan(column)])
        numbers = values[~is_text(values)]
        distinct, counts = np.unique(values, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        spectrum = np.append(counts[order] / max(len(values), 1), np.zeros(_SPECTRUM))[:_SPECTRUM]
        if len(numbers) < max(len(values) / 2, 1):
            return cls(True, distinct[order], spectrum, np.full(len(_LEVELS), np.nan), None)
        quantiles = np.interp(_LEVELS * (len(numbers) - 1), np.arange(len(numbers)), numbers)
        return cls(False, distinct[order], spectrum, quantiles, Lattice.of(numbers))

    @cached_property
    def middle(self) -> float:
        return float(self.quantiles[5:-5].mean())

    @cached_property
    def width(self) -> float:
        return float(self.quantiles[5:-5].std())


def _value_distances(ours: list[_Shape], theirs: list[_Shape], columns: Floats) -> Floats:
    """From 0, where a suspect column has a source column's values as they are, to 1."""
    distances = np.ones((len(ours), len(theirs)))
    quantiles = np.array([shape.quantiles for shape in theirs])
    texts = [index for index, shape in enumerate(theirs) if shape.text and len(shape.distinct)]
    for index, shape in enumerate(ours):
        if shape.text:
            for other in texts:
                common = np.isin(columns[:, other], shape.distinct).mean()
                unlike = np.abs(shape.spectrum - theirs[other].spectrum).sum() / 2
                # Identifiers overlap only as far as two samples of them do.
                distances[index, other] = 0.4 * (1 - common) + 0.2 * unlike if common else 1
        else:
            width = np.maximum(np.abs(shape.quantiles - np.median(shape.quantiles)).mean(), 1e-9)
            low, high = shape.quantiles[[0, -1]]
            outside = ((quantiles < low - width / 4) | (quantiles > high + width / 4)).mean(axis=1)
            gap = np.abs(quantiles - shape.quantiles).mean(axis=1) / width
            # A filter moves the quantiles, but keeps them inside the source's range.
            distances[index] = np.nan_to_num(0.6 * gap / (1 + gap) + 0.6 * outside, nan=1)
            if shape.lattice:  # ... and on the source's grid
                gaps = np.array([other.lattice.gap if other.lattice else np.inf for other in theirs])
                distances[index] *= np.where(np.abs(gaps / shape.lattice.gap - 1) < 0.02, 0.6, 1.3)
            if low == high:  # nearly constant columns, such as flags, differ only in their rare values
                distances[index] += [np.abs(shape.spectrum - other.spectrum).sum() for other in theirs]
    return distances.clip(0, 1)


def _reshape(source: int, suspect: int, ours: _Shape, theirs: _Shape) -> tuple[float, AlignedColumn]:
    """The best way to align two columns whose values differ, and how unlike their shapes are."""
    options = [(1.0, AlignedColumn(source, suspect))]
    if not ours.text and not theirs.text and ours.width > 0 and theirs.width > 0:
        scale = ours.width / theirs.width
        shift = ours.middle - scale * theirs.middle
        if abs(shift) < 0.05 * abs(ours.middle) and theirs.middle:
            scale, shift = ours.middle / theirs.middle, 0.0
        misfit = np.abs(theirs.quantiles * scale + shift - ours.quantiles).mean() / ours.width
        options.append((0.03 + 2 * float(misfit), AlignedColumn(source, suspect, scale, shift)))
        if ours.lattice and theirs.lattice and 1 / 3 < ours.lattice.gap / theirs.lattice.gap / scale < 3:
            unlike, *line = theirs.lattice.onto(ours.lattice)
            # It is exact where the quantiles are rough, so it stands in for them when the two agree.
            if abs(line[0] / scale - 1) < 0.15:
                options[-1] = min(options[-1][0], unlike) / 2, AlignedColumn(source, suspect, line[0], line[1])
            else:
                options.append((0.03 + unlike, AlignedColumn(source, suspect, line[0], line[1])))
    count = min(len(ours.distinct), len(theirs.distinct), _SPECTRUM)
    if count > 1 and ours.spectrum.sum() > 0.8:
        misfit = np.abs(ours.spectrum - theirs.spectrum).sum()
        recoding = theirs.distinct[:count], ours.distinct[:count]
        options.append((0.05 + 2 * float(misfit), AlignedColumn(source, suspect, recoding=recoding)))
    return min(options, key=lambda option: option[0])


def _assign(costs: Floats) -> list[tuple[int, int]]:
    pairs = zip(*linear_sum_assignment(np.minimum(costs, _HOPELESS)), strict=True)
    return [(int(source), int(suspect)) for source, suspect in pairs if costs[source, suspect] < _HOPELESS]


@lru_cache(maxsize=4)  # every dataset is compared with the same suspect
def _shapes_of(table: Grid, most: int) -> list[_Shape]:
    return [_Shape.of(cells) for cells in table.pick(most).T]


class Guesses:
    """At how a table's columns line up with a dataset's, from this many `rows` of each."""

    def __init__(self, reference: Reference, table: Grid, rows: int) -> None:
        self._reference, self._table, self._rows = reference, table, rows
        self._named = same_names(reference.names, table.names)

    @cached_property
    def _shapes(self) -> tuple[list[_Shape], list[_Shape]]:
        some = self._reference.pick(self._rows)
        return [_Shape.of(cells[some]) for cells in self._reference.original.T], _shapes_of(self._table, self._rows)

    @cached_property
    def _distances(self) -> Floats:
        return _value_distances(*self._shapes, self._table.pick(self._rows))

    def _best_way(self, source: int, suspect: int) -> tuple[float, AlignedColumn]:
        plain = float(self._distances[source, suspect])
        if plain < _AS_IT_IS:
            return plain / 3, AlignedColumn(source, suspect)
        cost, column = _reshape(source, suspect, self._shapes[0][source], self._shapes[1][suspect])
        return (cost, column) if cost < plain else (plain, AlignedColumn(source, suspect))

    def _by_values(self) -> list[AlignedColumn]:
        return [AlignedColumn(*pair) for pair in _assign(self._distances)]

    def _by_names_and_shapes(self) -> list[AlignedColumn]:
        return [self._best_way(column.source, column.suspect)[1] for column in self._named]

    def _by_shapes(self) -> list[AlignedColumn]:
        sources, suspects = map(range, self._distances.shape)
        if len(sources) * len(suspects) > _MOST_PAIRS_OF_COLUMNS:
            return self._by_values()
        ways = [[self._best_way(source, suspect) for suspect in suspects] for source in sources]
        costs = np.array([[cost for cost, _ in row] for row in ways])
        return [ways[source][suspect][1] for source, suspect in _assign(costs)]

    def all(self) -> Iterator[list[AlignedColumn]]:
        """From the cheapest to the boldest."""
        yield self._named
        yield self._by_values()
        yield self._by_names_and_shapes()
        yield self._by_shapes()

    def likeliest(self) -> list[AlignedColumn]:
        is_named = len(self._named) > min(len(self._reference.names), len(self._table.names)) / 2
        return self._by_names_and_shapes() if is_named else self._by_shapes()

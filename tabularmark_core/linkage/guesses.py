"""First guesses at how columns line up, from their names, distributions and spacing alone.

A guess need only be good enough to match some rows. Those rows then settle the rest.

Guesses at the filter that a suspect's rows went through, where its numbers were rescaled afterwards.

A filter changes every column's outline, so the units that the outlines suggest are wrong. Kept rows that go through the
same filter have the suspect's outlines again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.optimize import linear_sum_assignment

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.linkage.conversions import Lattice
from tabularmark_core.linkage.mapping import MappedColumn, same_names
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import is_text, numbers_only

_ROWS, _FEWEST_ROWS, _MOST_COLUMNS, _MOST_CATEGORIES = 2500, 40, 16, 8
_CUTS, _FINE_CUTS = np.linspace(0.1, 0.9, 9), np.linspace(-0.08, 0.08, 9)
_LEVELS = np.linspace(0.02, 0.98, 33)


def _outlines(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column's middle and width, and its quantiles in those terms."""
    places = (_LEVELS[:, None] * (np.isfinite(rows).sum(axis=0) - 1).clip(0)).round().astype(int)
    quantiles = np.nan_to_num(np.take_along_axis(np.sort(rows, axis=0), places, axis=0))
    middles, widths = quantiles.mean(axis=0), quantiles.std(axis=0)
    return middles, widths, (quantiles - middles) / np.maximum(widths, 1e-300)


def _cut(cells: Floats, shares: Floats) -> Iterator[tuple[float, Bools]]:
    borders = np.sort(cells)[(shares.clip(0, 0.99) * np.isfinite(cells).sum()).astype(int)]
    for share, border in zip(shares.tolist(), borders, strict=True):
        yield from ((share, cells >= border), (share, cells <= border))


def under_best_filter(reference: Reference, theirs: Floats, columns: Sequence[MappedColumn]) -> list[MappedColumn]:
    """These columns, with the units that fit under the likeliest filter on one column. `theirs` are suspect rows."""
    numeric = [own for own in columns if not reference.columns[own.source].nominal][:_MOST_COLUMNS]
    kept = reference.original[reference.pick(_ROWS)]
    ours = numbers_only(kept[:, [own.source for own in numeric]])
    their_middles, their_widths, outlines = _outlines(numbers_only(theirs[:, [own.suspect for own in numeric]]))

    def misfit(rows: Bools) -> float:
        return float(np.abs(_outlines(ours[rows])[2] - outlines).sum()) if rows.sum() >= _FEWEST_ROWS else np.inf

    filters = [np.ones(len(kept), bool)]
    for cells, column in list(zip(kept.T, reference.columns, strict=True))[: 2 * _MOST_COLUMNS]:
        if not column.nominal:
            share, _ = min(_cut(cells, _CUTS), key=lambda cut: misfit(cut[1]))
            filters.append(min((rows for _, rows in _cut(cells, share + _FINE_CUTS)), key=misfit))
        values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
        filters += [cells == value for value in values[np.argsort(-counts)[:_MOST_CATEGORIES]]]
    middles, widths, _ = _outlines(ours[min(filters, key=misfit)])
    varies = widths * their_widths > 0
    scales = widths / np.where(varies, their_widths, 1)
    lines = zip(numeric, scales.tolist(), (middles - scales * their_middles).tolist(), varies, strict=True)
    fitted = {own.source: replace(own, scale=scale, shift=shift) for own, scale, shift, is_fit in lines if is_fit}
    return [
        fitted.get(own.source, own) for own in columns if own.source in fitted or reference.columns[own.source].nominal
    ]


_LEVELS_OF_GUESSES = np.linspace(0.02, 0.98, 49)
_SPECTRUM = 24
# How unlike two columns are runs from 0 to 1. Under the first of these they are taken to hold the same values, and no
# conversion is tried. Over the second they are never paired; lower, and a slice's columns would not be.
_AS_IT_IS, _HOPELESS = 0.06, 0.8
_EACH_SIGN = (
    0.6  # what moved quantiles can add to that, and so can quantiles outside the range; neither alone is hopeless
)
_SAME_GAP, _SAME_LATTICE, _OTHER_LATTICE = (
    0.02,
    0.6,
    1.3,
)  # gaps this near count as equal; the factors if so, and if not
# What a freer reading costs. Lower, and columns that are as they were get converted; higher, and converted ones do not.
_CONVERSION_COST, _RECODING_COST = 0.03, 0.05
_OTHER_UNIT = 0.4  # two columns that are more unlike do not hold the same values, even after a filter
_NO_SHIFT = 0.05  # most units only scale, so a shift under this share of the middle is taken for sampling error
_SCALES_AGREE = 0.15
_FEW_VALUES = 0.8  # only a column whose commonest values fill this share can be recoded by their order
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
            return cls(True, distinct[order], spectrum, np.full(len(_LEVELS_OF_GUESSES), np.nan), None)
        quantiles = np.interp(_LEVELS_OF_GUESSES * (len(numbers) - 1), np.arange(len(numbers)), numbers)
        return cls(False, distinct[order], spectrum, quantiles, Lattice.of(numbers))

    @cached_property
    def middle(self) -> float:
        return float(self.quantiles[5:-5].mean())

    @cached_property
    def width(self) -> float:
        return float(self.quantiles[5:-5].std())


def _text_distance(ours: _Shape, theirs: _Shape, cells: Floats) -> float:
    common = float(np.isin(cells, ours.distinct).mean())
    # Identifiers overlap only as far as two samples of them do, so any overlap brings two columns fairly near.
    return 0.4 * (1 - common) + 0.2 * float(np.abs(ours.spectrum - theirs.spectrum).sum()) / 2 if common else 1


def _number_distances(ours: _Shape, theirs: list[_Shape]) -> Floats:
    """A filter moves a column's quantiles, but keeps them inside the source's range and on its lattice."""
    quantiles = np.array([shape.quantiles for shape in theirs])
    width = np.maximum(np.abs(ours.quantiles - np.median(ours.quantiles)).mean(), 1e-9)
    low, high = ours.quantiles[[0, -1]]
    outside = ((quantiles < low - width / 4) | (quantiles > high + width / 4)).mean(axis=1)
    moved = np.abs(quantiles - ours.quantiles).mean(axis=1) / width
    distances: Floats = np.nan_to_num(_EACH_SIGN * (moved / (1 + moved) + outside), nan=1)
    if ours.lattice:
        gaps = np.array([other.lattice.gap if other.lattice else np.inf for other in theirs])
        distances *= np.where(np.isclose(gaps, ours.lattice.gap, _SAME_GAP, 0), _SAME_LATTICE, _OTHER_LATTICE)
    if low == high:  # nearly constant columns, such as flags, differ only in their rare values
        distances += [np.abs(ours.spectrum - other.spectrum).sum() for other in theirs]
    return distances


def _value_distances(ours: list[_Shape], theirs: list[_Shape], rows: Floats) -> Floats:
    """From 0, where a suspect column has a source column's values as they are, to 1."""
    distances = np.ones((len(ours), len(theirs)))
    texts = [index for index, shape in enumerate(theirs) if shape.text and len(shape.distinct)]
    for index, shape in enumerate(ours):
        if shape.text:
            distances[index, texts] = [_text_distance(shape, theirs[other], rows[:, other]) for other in texts]
        else:
            distances[index] = _number_distances(shape, theirs)
    return distances.clip(0, 1)


def _converted(source: int, suspect: int, ours: _Shape, theirs: _Shape) -> list[tuple[float, MappedColumn]]:
    """Changes of unit that would give one shape from the other, each after how unlike it leaves them."""
    scale = ours.width / theirs.width
    shift = ours.middle - scale * theirs.middle
    if abs(shift) < _NO_SHIFT * abs(ours.middle) and theirs.middle:
        scale, shift = ours.middle / theirs.middle, 0.0
    misfit = float(np.abs(theirs.quantiles * scale + shift - ours.quantiles).mean()) / ours.width
    rough = _CONVERSION_COST + 2 * misfit, MappedColumn(source, suspect, scale, shift)
    if not (ours.lattice and theirs.lattice and 1 / 3 < ours.lattice.gap / theirs.lattice.gap / scale < 3):
        return [rough]
    unlike, exact_scale, exact_shift = theirs.lattice.onto(ours.lattice)
    exact = MappedColumn(source, suspect, exact_scale, exact_shift)
    # The lattice is exact where the quantiles are rough, so it stands in for them when the two agree.
    if abs(exact_scale / scale - 1) < _SCALES_AGREE:
        return [(min(rough[0], unlike) / 2, exact)]
    return [rough, (_CONVERSION_COST + unlike, exact)]


def _reshape(source: int, suspect: int, ours: _Shape, theirs: _Shape) -> tuple[float, MappedColumn]:
    """How unlike two columns with different values are at best, and the conversion or recoding that makes them so."""
    options = [(1.0, MappedColumn(source, suspect))]
    if not ours.text and not theirs.text and ours.width > 0 and theirs.width > 0:
        options += _converted(source, suspect, ours, theirs)
    count = min(len(ours.distinct), len(theirs.distinct), _SPECTRUM)
    if count > 1 and ours.spectrum.sum() > _FEW_VALUES:
        misfit = float(np.abs(ours.spectrum - theirs.spectrum).sum())
        recoding = theirs.distinct[:count], ours.distinct[:count]
        options.append((_RECODING_COST + 2 * misfit, MappedColumn(source, suspect, recoding=recoding)))
    return min(options, key=lambda option: option[0])


def _assign(costs: Floats) -> list[tuple[int, int]]:
    pairs = zip(*linear_sum_assignment(np.minimum(costs, _HOPELESS)), strict=True)
    return [(int(source), int(suspect)) for source, suspect in pairs if costs[source, suspect] < _HOPELESS]


# Every dataset is compared with the same suspect, so its shapes are kept for as long as it is.
_known_shapes: WeakKeyDictionary[Grid, dict[int, list[_Shape]]] = WeakKeyDictionary()


def _shapes_of(table: Grid, rows: int) -> list[_Shape]:
    if rows not in (known := _known_shapes.setdefault(table, {})):
        known[rows] = [_Shape.of(cells) for cells in table.pick(rows).T]
    return known[rows]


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

    def _best_way(self, source: int, suspect: int) -> tuple[float, MappedColumn]:
        plain = float(self._distances[source, suspect])
        if plain < _AS_IT_IS:
            return plain / 3, MappedColumn(source, suspect)
        cost, column = _reshape(source, suspect, self._shapes[0][source], self._shapes[1][suspect])
        return (cost, column) if cost < plain else (plain, MappedColumn(source, suspect))

    def _by_values(self) -> list[MappedColumn]:
        return [MappedColumn(*pair) for pair in _assign(self._distances)]

    def _by_names_and_shapes(self) -> list[MappedColumn]:
        return [self._best_way(column.source, column.suspect)[1] for column in self._named]

    @cached_property
    def _by_shapes(self) -> list[MappedColumn]:
        sources, suspects = map(range, self._distances.shape)
        if len(sources) * len(suspects) > _MOST_PAIRS_OF_COLUMNS:
            return self._by_values()
        ways = [[self._best_way(source, suspect) for suspect in suspects] for source in sources]
        costs = np.array([[cost for cost, _ in row] for row in ways])
        return [ways[source][suspect][1] for source, suspect in _assign(costs)]

    def plain(self) -> Iterator[list[MappedColumn]]:
        """Those that convert no column."""
        yield self._named
        yield self._by_values()

    def all(self) -> Iterator[list[MappedColumn]]:
        """From the cheapest to the boldest."""
        yield from self.plain()
        yield self._by_names_and_shapes()
        yield self._by_shapes

    @property
    def _is_named(self) -> bool:
        return len(self._named) > min(len(self._reference.names), len(self._table.names)) / 2

    @property
    def likeliest(self) -> list[MappedColumn]:
        return self._by_names_and_shapes() if self._is_named else self._by_shapes

    @cached_property
    def filtered(self) -> list[MappedColumn]:
        """For columns that have kept their names, and mostly not their units. Otherwise there are none."""
        if not self._is_named:
            return []
        numeric = [own for own in self._named if not self._reference.columns[own.source].nominal]
        if sum(self._distances[own.source, own.suspect] > _OTHER_UNIT for own in numeric) <= len(numeric) / 2:
            return []
        return under_best_filter(self._reference, self._table.pick(self._rows), self._named)

"""First guesses at how columns line up, from their names, distributions and spacing alone.

A guess need only be good enough to match some rows. Those rows then settle the rest. Most guesses give each pair of a
source column and a suspect column a distance from 0 to 1, and pair the columns off by a linear assignment.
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

_SHAPE_LEVELS = np.linspace(0.02, 0.98, 49)  # the quantiles by which two columns are compared
_WITHOUT_TAILS = slice(5, -5)  # those that give a column's middle and width
_COMMONEST = 24  # the values whose shares are compared
_MOST_PAIRS_OF_COLUMNS = 50_000  # with more, conversions are not tried for every pair

# Distances between two columns.
_AS_IT_IS = 0.06  # under this, they are taken to hold the same values, and no conversion is tried
_OTHER_UNIT = 0.4  # over this, they do not hold the same values, even after a filter
_HOPELESS = 0.8  # over this, they are never paired. Lower, and a slice's columns would not be
_EACH_SIGN = 0.6  # the most that moved quantiles add, and that quantiles out of range do. Neither alone is hopeless
# What a conversion adds. Lower, and columns that are as they were get converted; higher, and converted ones do not.
_CONVERSION_COST = 0.03
_SAME_GAP = 0.02  # two lattices whose gaps differ by less than this share are taken for the same
_SAME_LATTICE, _OTHER_LATTICE = 0.6, 1.3  # the factors on the distance if they are, and if not

_NO_SHIFT = 0.05  # most units only scale, so a shift under this share of the middle is taken for sampling error
_SCALES_AGREE = 0.15  # a lattice's scale that is within this share of the quantiles' stands in for it
_SCALES_CLASH = 3  # one that is so many times larger or smaller is not tried

# The search for a filter.
_ROWS_TO_FILTER = 2500  # of the kept ones
_FEWEST_FILTERED_ROWS = 40  # a filter that leaves fewer is not judged
_MOST_COMPARED_COLUMNS = 16
_MOST_FILTERED_COLUMNS = 32
_MOST_CATEGORIES = 8  # the commonest values of a column that a filter may ask for
_CUTS = np.linspace(0.1, 0.9, 9)  # the quantiles at which a numeric column is cut first
_FINE_CUTS = np.linspace(-0.08, 0.08, 9)  # and then, around the best of those
_OUTLINE_LEVELS = np.linspace(0.02, 0.98, 33)


@dataclass(frozen=True, repr=False)
class _Shape:
    """The distribution of one column, on either side."""

    text: bool
    distinct: Floats  # its values, commonest first
    shares: Floats  # of its `_COMMONEST` values, padded with zeros
    quantiles: Floats  # at `_SHAPE_LEVELS`; NaN for text
    lattice: Lattice | None

    @classmethod
    def of(cls, column: Floats) -> "_Shape":
        values = np.sort(column[~np.isnan(column)])
        numbers = values[~is_text(values)]
        distinct, counts = np.unique(values, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        shares = np.append(counts[order] / max(len(values), 1), np.zeros(_COMMONEST))[:_COMMONEST]
        if len(numbers) < max(len(values) / 2, 1):
            return cls(True, distinct[order], shares, np.full(len(_SHAPE_LEVELS), np.nan), None)
        quantiles = np.interp(_SHAPE_LEVELS * (len(numbers) - 1), np.arange(len(numbers)), numbers)
        return cls(False, distinct[order], shares, quantiles, Lattice.of(numbers))

    @cached_property
    def middle(self) -> float:
        return float(self.quantiles[_WITHOUT_TAILS].mean())

    @cached_property
    def width(self) -> float:
        return float(self.quantiles[_WITHOUT_TAILS].std())


# Every dataset is compared with the same suspect, so its shapes are kept for as long as it is.
_known_shapes: WeakKeyDictionary[Grid, dict[int, list[_Shape]]] = WeakKeyDictionary()


def _shapes_of(table: Grid, row_count: int) -> list[_Shape]:
    by_row_count = _known_shapes.setdefault(table, {})
    if row_count not in by_row_count:
        by_row_count[row_count] = [_Shape.of(cells) for cells in table.pick(row_count).T]
    return by_row_count[row_count]


class Guesses:
    """The guesses at how a table's columns line up with a dataset's, from `row_count` rows of each.

    Each guess is a list of mapped columns, and is worked out only when it is asked for.
    """

    def __init__(self, reference: Reference, table: Grid, row_count: int) -> None:
        self._reference = reference
        self._table = table
        self._row_count = row_count
        self._named = same_names(reference.names, table.names)

    def plain(self) -> Iterator[list[MappedColumn]]:
        """Yields the guesses that convert no column: by names, and by values."""
        yield self._named
        yield self._by_values()

    def all(self) -> Iterator[list[MappedColumn]]:
        """Yields the guesses from the cheapest to the boldest."""
        yield from self.plain()
        yield self._by_names_and_shapes()
        yield self._by_shapes

    @property
    def likeliest(self) -> list[MappedColumn]:
        """The guess that may convert columns, and goes by their names if most have kept them."""
        return self._by_names_and_shapes() if self._is_named else self._by_shapes

    @cached_property
    def filtered(self) -> list[MappedColumn]:
        """The guess for rows that were filtered and then rescaled.

        It is empty unless most columns have kept their names, and most numeric ones seem to have other units.
        """
        if not self._is_named:
            return []
        numeric = [column for column in self._named if not self._reference.columns[column.source].nominal]
        rescaled = [column for column in numeric if self._distances[column.source, column.suspect] > _OTHER_UNIT]
        if len(rescaled) <= len(numeric) / 2:
            return []
        return _under_best_filter(self._reference, self._table.pick(self._row_count), self._named)

    @property
    def _is_named(self) -> bool:
        return len(self._named) > min(len(self._reference.names), len(self._table.names)) / 2

    @cached_property
    def _source_shapes(self) -> list[_Shape]:
        rows = self._reference.pick(self._row_count)
        return [_Shape.of(cells[rows]) for cells in self._reference.original.T]

    @cached_property
    def _suspect_shapes(self) -> list[_Shape]:
        return _shapes_of(self._table, self._row_count)

    @cached_property
    def _distances(self) -> Floats:
        return _value_distances(self._source_shapes, self._suspect_shapes, self._table.pick(self._row_count))

    def _by_values(self) -> list[MappedColumn]:
        """Pairs the columns by their values as they are."""
        return [MappedColumn(source, suspect) for source, suspect in _assign(self._distances)]

    def _by_names_and_shapes(self) -> list[MappedColumn]:
        """Pairs the columns by their names, each under the conversion that suits it best."""
        readings = [self._best_reading(column.source, column.suspect) for column in self._named]
        return [column for _, column in readings]

    @cached_property
    def _by_shapes(self) -> list[MappedColumn]:
        """The pairing by distributions, with every pair of columns under the conversion that suits it best."""
        source_count, suspect_count = self._distances.shape
        if source_count * suspect_count > _MOST_PAIRS_OF_COLUMNS:
            return self._by_values()
        costs = np.empty((source_count, suspect_count))
        readings = {}
        for source in range(source_count):
            for suspect in range(suspect_count):
                costs[source, suspect], readings[source, suspect] = self._best_reading(source, suspect)
        return [readings[pair] for pair in _assign(costs)]

    def _best_reading(self, source: int, suspect: int) -> tuple[float, MappedColumn]:
        """Returns the least distance between two columns, and the reading that gives it."""
        unconverted = MappedColumn(source, suspect)
        distance = float(self._distances[source, suspect])
        if distance < _AS_IT_IS:
            return distance / 3, unconverted
        cost, converted = _best_conversion(unconverted, self._source_shapes[source], self._suspect_shapes[suspect])
        return (cost, converted) if cost < distance else (distance, unconverted)


def _assign(costs: Floats) -> list[tuple[int, int]]:
    """Pairs source and suspect columns one to one at the least total cost, and leaves hopeless pairs out."""
    pairs = zip(*linear_sum_assignment(np.minimum(costs, _HOPELESS)), strict=True)
    return [(int(source), int(suspect)) for source, suspect in pairs if costs[source, suspect] < _HOPELESS]


def _value_distances(sources: list[_Shape], suspects: list[_Shape], suspect_rows: Floats) -> Floats:
    """Returns distances of shape (sources, suspects): from 0, where two columns have the same values, to 1."""
    distances = np.ones((len(sources), len(suspects)))
    texts = [index for index, shape in enumerate(suspects) if shape.text and len(shape.distinct)]
    for index, source in enumerate(sources):
        if source.text:
            distances[index, texts] = [_text_distance(source, suspects[text], suspect_rows[:, text]) for text in texts]
        else:
            distances[index] = _number_distances(source, suspects)
    return distances.clip(0, 1)


def _text_distance(source: _Shape, suspect: _Shape, suspect_cells: Floats) -> float:
    """Compares two columns of text by the cells that they share, and by the shares of their commonest values."""
    overlap = float(np.isin(suspect_cells, source.distinct).mean())
    if not overlap:
        return 1
    # Identifiers overlap only as far as two samples of them do, so any overlap brings two columns fairly near.
    return 0.4 * (1 - overlap) + 0.2 * float(np.abs(source.shares - suspect.shares).sum()) / 2


def _number_distances(source: _Shape, suspects: list[_Shape]) -> Floats:
    """Returns a numeric column's distance to each suspect column, by how far its quantiles moved or left its range.

    A filter moves a column's quantiles, but keeps them inside the source's range and on its lattice.
    """
    quantiles = np.array([suspect.quantiles for suspect in suspects])
    width = np.maximum(np.abs(source.quantiles - np.median(source.quantiles)).mean(), 1e-9)
    low, high = source.quantiles[[0, -1]]
    outside = ((quantiles < low - width / 4) | (quantiles > high + width / 4)).mean(axis=1)
    moved = np.abs(quantiles - source.quantiles).mean(axis=1) / width
    distances: Floats = np.nan_to_num(_EACH_SIGN * (moved / (1 + moved) + outside), nan=1)
    if source.lattice:
        gaps = np.array([suspect.lattice.gap if suspect.lattice else np.inf for suspect in suspects])
        is_same = np.isclose(gaps, source.lattice.gap, rtol=_SAME_GAP, atol=0)
        distances *= np.where(is_same, _SAME_LATTICE, _OTHER_LATTICE)
    if low == high:  # nearly constant columns, such as flags, differ only in their rare values
        distances += [np.abs(source.shares - suspect.shares).sum() for suspect in suspects]
    return distances


def _best_conversion(unconverted: MappedColumn, source: _Shape, suspect: _Shape) -> tuple[float, MappedColumn]:
    """Returns the least distance of two columns with different values, and the unit that gives it."""
    options = [(1.0, unconverted)]
    if not source.text and not suspect.text and source.width > 0 and suspect.width > 0:
        options += _changes_of_unit(unconverted, source, suspect)
    return min(options, key=lambda option: option[0])


def _changes_of_unit(unconverted: MappedColumn, source: _Shape, suspect: _Shape) -> list[tuple[float, MappedColumn]]:
    """Returns the changes of unit that quantiles and lattices suggest, each after the distance that it leaves."""
    scale = source.width / suspect.width
    shift = source.middle - scale * suspect.middle
    if abs(shift) < _NO_SHIFT * abs(source.middle) and suspect.middle:
        scale = source.middle / suspect.middle
        shift = 0.0
    misfit = float(np.abs(suspect.quantiles * scale + shift - source.quantiles).mean()) / source.width
    rough_cost = _CONVERSION_COST + 2 * misfit
    rough = MappedColumn(unconverted.source, unconverted.suspect, scale, shift)
    if not (source.lattice and suspect.lattice):
        return [(rough_cost, rough)]
    if not 1 / _SCALES_CLASH < source.lattice.gap / suspect.lattice.gap / scale < _SCALES_CLASH:
        return [(rough_cost, rough)]

    lattice_distance, exact_scale, exact_shift = suspect.lattice.onto(source.lattice)
    exact = MappedColumn(unconverted.source, unconverted.suspect, exact_scale, exact_shift)
    # The lattice is exact where the quantiles are rough, so it stands in for them when the two agree.
    if abs(exact_scale / scale - 1) < _SCALES_AGREE:
        return [(min(rough_cost, lattice_distance) / 2, exact)]
    return [(rough_cost, rough), (_CONVERSION_COST + lattice_distance, exact)]


def _under_best_filter(
    reference: Reference, suspect_rows: Floats, columns: Sequence[MappedColumn]
) -> list[MappedColumn]:
    """Returns these columns, with the units that fit under the likeliest filter on one column.

    A filter changes every column's outline, so the units that the outlines suggest are wrong. Kept rows that go through
    the same filter have the suspect's outlines again. Numeric columns that get no unit in this way are left out.
    """
    numeric = [column for column in columns if not reference.columns[column.source].nominal][:_MOST_COMPARED_COLUMNS]
    kept_rows = reference.original[reference.pick(_ROWS_TO_FILTER)]
    kept_numbers = numbers_only(kept_rows[:, [column.source for column in numeric]])
    suspect_numbers = numbers_only(suspect_rows[:, [column.suspect for column in numeric]])
    suspect_middles, suspect_widths, suspect_outlines = _outlines(suspect_numbers)

    admitted = _best_filter(reference, kept_rows, kept_numbers, suspect_outlines)
    middles, widths, _ = _outlines(kept_numbers[admitted])
    varies = widths * suspect_widths > 0
    scales = widths / np.where(varies, suspect_widths, 1)
    shifts = middles - scales * suspect_middles
    fitted = {
        column.source: replace(column, scale=float(scales[index]), shift=float(shifts[index]))
        for index, column in enumerate(numeric)
        if varies[index]
    }
    return [
        fitted.get(column.source, column)
        for column in columns
        if column.source in fitted or reference.columns[column.source].nominal
    ]


def _best_filter(reference: Reference, kept_rows: Floats, kept_numbers: Floats, suspect_outlines: Floats) -> Bools:
    """Returns which of the kept rows pass the filter under which their `kept_numbers` have outlines like the suspect's.

    It tries no filter, a border on each numeric column, and each column's commonest values.
    """

    def misfit(admitted: Bools) -> float:
        if admitted.sum() < _FEWEST_FILTERED_ROWS:
            return np.inf
        _, _, outlines = _outlines(kept_numbers[admitted])
        return float(np.abs(outlines - suspect_outlines).sum())

    filters = [np.ones(len(kept_rows), bool)]
    for cells, column in list(zip(kept_rows.T, reference.columns, strict=True))[:_MOST_FILTERED_COLUMNS]:
        if not column.nominal:
            level, _ = min(_cuts(cells, _CUTS), key=lambda cut: misfit(cut[1]))
            filters.append(min((admitted for _, admitted in _cuts(cells, level + _FINE_CUTS)), key=misfit))
        values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
        filters += [cells == value for value in values[np.argsort(-counts)[:_MOST_CATEGORIES]]]
    return min(filters, key=misfit)


def _cuts(cells: Floats, levels: Floats) -> Iterator[tuple[float, Bools]]:
    """Yields each level twice: with the cells from its quantile upwards, and with those from there downwards."""
    borders = np.sort(cells)[(levels.clip(0, 0.99) * np.isfinite(cells).sum()).astype(int)]
    for level, border in zip(levels.tolist(), borders, strict=True):
        yield level, cells >= border
        yield level, cells <= border


def _outlines(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Returns each column's middle, its width, and its outline: its quantiles in those terms, which no unit changes.

    The outlines have the shape (levels, columns).
    """
    places = (_OUTLINE_LEVELS[:, None] * (np.isfinite(rows).sum(axis=0) - 1).clip(0)).round().astype(int)
    quantiles = np.nan_to_num(np.take_along_axis(np.sort(rows, axis=0), places, axis=0))
    middles = quantiles.mean(axis=0)
    widths = quantiles.std(axis=0)
    return middles, widths, (quantiles - middles) / np.maximum(widths, 1e-300)

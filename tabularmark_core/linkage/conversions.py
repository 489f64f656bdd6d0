"""Tells which suspect column holds each source column, in what unit or under which recoding.

`fit_columns` learns that from matched rows. Before any row is matched, a `Lattice` can still give a change of unit
away exactly, from the even spacing of a column's values.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import linear_sum_assignment

from tabularmark_core.arrays import HALVES, Floats, Ints
from tabularmark_core.linkage.mapping import MappedColumn
from tabularmark_core.linkage.reference import Column, Reference, is_key
from tabularmark_core.tables.cells.values import numbers_only

_SHORTLIST = 3  # suspect columns that are tried for a source column, by each of three signs
_FEWEST_CELLS = 6  # nothing is learnt from fewer
_ENOUGH_CONTROLS = 400  # with fewer, a marked column that was mostly overwritten is lost unless key cells count too
_INCUMBENCY = 1e-3  # of two equally good suspect columns, the one that was mapped before stays
# Standard errors by which two columns must agree in matched rows. Lower, and among hundreds of pairs of columns some
# agree by luck; higher, and a teaser's few rows align none that is noised.
_SIGNIFICANT = 3.5
_AS_IT_IS = 0.97  # over this share of equal cells, no conversion is tried for a pair of columns
_IDENTICAL = 0.995  # over this share, no other pair is tried

# A conversion's gain is multiplied by a factor and loses a cost. Without that, noise passes for a change of unit; with
# more, a change of unit by a few percent is missed.
_LINE_FACTOR, _LINE_COST = 0.95, 0.02
_RECODING_FACTOR, _RECODING_COST = 0.9, 0.05
_FEWEST_POINTS_OF_A_LINE = 8
_LINES_TO_TRY = 120
_POINTS_TO_JUDGE_A_LINE = 250
_REFITS = 4
_INLIER = 8  # a line is refitted on the points within so many times the error that a fifth of them stay under
_MOST_CODES = 0.7  # for each matched row. With more, most codes are seen once, and are of no use for other rows
_RECODED_NUMBERS = 0.6  # the share of a numeric column that a recoding must get right; noise explains less than that

_FEWEST_LATTICE_VALUES = 8
_MOST_LATTICE_POINTS = 100_000
_SINGLE_GAP = 1.4  # gaps under so many times the gaps' first decile are taken for one step
# Values lie on a lattice if at most the first share of their gaps miss a whole number of steps by over the second.
_MOST_OFF_GRID, _OFF_GRID = 0.2, 0.2
_OUTLINE_POINTS = 7  # a lattice's outline is the moving average of its heights over so many points
# Standard errors by which two lattices' bumps must agree. Lower, and one of their many overlaps does so by luck.
_SAME_BUMPS = 4.5
_CLEAR_LEAD = 1.2  # how many times as well as at any other overlap the bumps must agree


def fit_columns(
    reference: Reference, rows: Ints, suspect_rows: Floats, current: Sequence[MappedColumn]
) -> list[MappedColumn]:
    """Returns the one-to-one mapping of columns under which matched rows agree best.

    `suspect_rows`, of shape (rows, suspect columns), were matched to these kept `rows` under the `current` columns.
    Each source column gets a gain with a few suspect columns, and a linear assignment picks the pairs.
    """
    order = np.random.default_rng(0).permutation(len(rows))
    rows, suspect_rows = rows[order], suspect_rows[order]
    correlations = _unit_ranks(reference.original[rows]).T @ _unit_ranks(suspect_rows)
    incumbents = {mapped.source: mapped.suspect for mapped in current}
    gains = np.zeros(correlations.shape)
    readings = {}
    for source in range(len(reference.columns)):
        source_cells, matched_rows = _cells_to_go_by(reference, rows, source, suspect_rows)
        if len(source_cells) < _FEWEST_CELLS or (source_cells == source_cells[0]).all():
            # There is nothing to learn from, so what was not contradicted stands.
            for mapped in current:
                if mapped.source == source and not _is_contradicted(mapped, source_cells, matched_rows):
                    gains[source, mapped.suspect] = _INCUMBENCY
                    readings[source, mapped.suspect] = mapped
            continue
        identical = np.flatnonzero((matched_rows == source_cells[:, None]).mean(axis=0) > _IDENTICAL)
        suspects = identical if len(identical) else _shortlist(source_cells, matched_rows, correlations[source])
        for suspect in {*suspects.tolist(), incumbents.get(source, int(suspects[0]))}:
            unconverted = MappedColumn(source, suspect)
            gain, reading = _best_reading(reference, unconverted, source_cells, matched_rows[:, suspect])
            readings[source, suspect] = reading
            gains[source, suspect] = max(gain, 0)
            if incumbents.get(source) == suspect and (gain > 0 or suspect in identical):
                gains[source, suspect] += _INCUMBENCY
    # Squares let one true pair of columns outweigh two mere correlations.
    pairs = zip(*linear_sum_assignment(gains**2, maximize=True), strict=True)
    return [readings[int(source), int(suspect)] for source, suspect in pairs if gains[source, suspect] > 0]


def _is_contradicted(mapped: MappedColumn, source_cells: Floats, suspect_rows: Floats) -> bool:
    return len(source_cells) > 0 and bool((mapped.read(suspect_rows) == source_cells).mean() <= 0.5)


def _unit_ranks(rows: Floats) -> Floats:
    """Returns each column's ranks, centred and of length 1, so that the product of two is a rank correlation."""
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in rows.T]).astype(float)
    ranks -= ranks.mean(axis=0)
    return np.asarray(ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-9))


def _cells_to_go_by(reference: Reference, rows: Ints, source: int, suspect_rows: Floats) -> tuple[Floats, Floats]:
    """Returns a source column's control cells, and the suspect rows that were matched to them.

    Where those are few, key cells count too. One is taken as marked if the likeliest suspect column has that value.
    """
    original, marked = reference.cells(rows, source)
    is_filled = ~np.isnan(original)
    is_control = is_filled & ~is_key(original, marked)
    if is_control.sum() >= _ENOUGH_CONTROLS:
        return original[is_control], suspect_rows[is_control]
    agreeing = (suspect_rows == original[:, None]) | (suspect_rows == marked[:, None])
    likeliest = agreeing.sum(axis=0).argmax()
    as_copied = np.where(suspect_rows[:, likeliest] == marked, marked, original)
    return as_copied[is_filled], suspect_rows[is_filled]


def _shortlist(source_cells: Floats, suspect_rows: Floats, correlations: Floats) -> Ints:
    """Returns the suspect columns that equal this one, rise with it, or repeat where it repeats.

    The first and the last sign count only as far as they exceed what unrelated rows show.
    """
    equal = (suspect_rows == source_cells[:, None]).mean(axis=0)
    equal -= (suspect_rows == np.roll(source_cells, len(source_cells) // 2)[:, None]).mean(axis=0)

    order = np.argsort(source_cells, kind="stable")
    sorted_cells, sorted_rows = source_cells[order], suspect_rows[order]
    repeats = sorted_cells[1:] == sorted_cells[:-1]
    repeating = (sorted_rows[1:] == sorted_rows[:-1])[repeats].sum(axis=0) / max(repeats.sum(), 1)
    repeating -= (suspect_rows[1:] == suspect_rows[:-1]).mean(axis=0)

    return np.unique([np.argsort(-sign)[:_SHORTLIST] for sign in (equal, np.abs(correlations), repeating)])


def _best_reading(
    reference: Reference, unconverted: MappedColumn, source_cells: Floats, seen: Floats
) -> tuple[float, MappedColumn]:
    """Returns the gain of the best way to read a suspect column's `seen` cells, and that way."""
    column = reference.columns[unconverted.source]
    readings = list(_readings(column, unconverted, source_cells, seen))
    if reference.is_by_entity[unconverted.source] and not column.nominal:
        # A customer's name could be "recoded" into their credit limit, which would then seem to lack its marks.
        readings = [(gain, reading) for gain, reading in readings if reading.recoding is None]
    return max(readings, key=lambda scored: scored[0])


def _readings(
    column: Column, unconverted: MappedColumn, source_cells: Floats, seen: Floats
) -> Iterator[tuple[float, MappedColumn]]:
    """Yields each way to read a suspect column, after its gain: as it is, in another unit, or recoded.

    A freer one must do clearly better than a plainer one.
    """
    source, suspect = unconverted.source, unconverted.suspect
    plain_gain = _gain(column, source_cells, seen)
    yield plain_gain, unconverted
    if (source_cells == seen).mean() > _AS_IT_IS:
        return
    if not column.nominal and (line := _fit_line(source_cells, numbers_only(seen))):
        converted = MappedColumn(source, suspect, *line)
        yield _LINE_FACTOR * _gain(column, source_cells, converted.convert(seen)) - _LINE_COST, converted
    if _may_be_codes(source_cells, seen):
        decoded = _cross_decoded(source_cells, seen)
        if column.nominal or (decoded == source_cells).mean() > _RECODED_NUMBERS:
            recoded = MappedColumn(source, suspect, recoding=_fit_recoding(source_cells, seen))
            yield _RECODING_FACTOR * _gain(column, source_cells, decoded) - _RECODING_COST, recoded


def _closeness(column: Column, source_cells: Floats, seen: Floats) -> Floats:
    """Returns minus the logarithm of each pair's gap, so that exact, slightly noisy and far-off cells all count.

    The gap is a share of the column's spread, cut off at 1, plus a floor that keeps exact cells finite.
    """
    if column.nominal:
        gap = np.where(source_cells == seen, 0, np.inf)
        floor = 0.02
    else:
        gap = np.abs(source_cells - seen)
        floor = min(max(column.step / column.spread, 1e-4), 0.1)
    return -np.log(np.fmin(gap / column.spread, 1) + floor)


def _gain(column: Column, source_cells: Floats, seen: Floats) -> float:
    """Returns how much closer the cells are in matched rows than in any rows, or 0 if that could be chance.

    Unrelated rows are simulated by rotating the suspect's cells four times, and a paired z-test compares the two.
    """
    shifts = len(seen) * np.arange(1, 5) // 5 + 1
    rotations = seen[np.arange(len(seen)) - shifts[:, None]]  # shape (4, cells); a negative index counts from the end
    by_chance = _closeness(column, source_cells, rotations).mean(axis=0)
    gains = _closeness(column, source_cells, seen) - by_chance
    is_significant = gains.mean() * np.sqrt(len(gains)) > _SIGNIFICANT * gains.std()
    return float(gains.mean()) if is_significant else 0.0


def _fit_line(source_cells: Floats, seen: Floats) -> tuple[float, float] | None:
    """Returns the scale and shift of the line from seen cells to source cells, even when many points are wild.

    As in RANSAC, it starts from the best of many lines through two random points, and refits that by least squares on
    the points that are close to it.
    """
    known = ~np.isnan(source_cells + seen)
    source_cells, seen = source_cells[known], seen[known]
    if len(source_cells) < _FEWEST_POINTS_OF_A_LINE:
        return None
    first, second = np.random.default_rng(0).integers(len(source_cells), size=(2, _LINES_TO_TRY))
    are_apart = (seen[first] != seen[second]) & (source_cells[first] != source_cells[second])
    first, second = first[are_apart], second[are_apart]
    if not len(first):
        return None
    scales = (source_cells[first] - source_cells[second]) / (seen[first] - seen[second])
    shifts = source_cells[first] - scales * seen[first]
    judged = slice(_POINTS_TO_JUDGE_A_LINE)
    errors_by_line = np.abs(scales[:, None] * seen[judged] + shifts[:, None] - source_cells[judged])
    deviation = source_cells.std()
    best = np.argmin(np.log(errors_by_line + deviation * 1e-3).mean(axis=1))

    errors = np.abs(scales[best] * seen + shifts[best] - source_cells)
    line = None
    for _ in range(_REFITS):
        is_close = errors <= _INLIER * np.sort(errors)[len(errors) // 5] + deviation * 1e-9
        close_source, close_seen = source_cells[is_close], seen[is_close]
        if np.ptp(close_source) == 0 or np.ptp(close_seen) == 0:
            break
        # The noise is in the suspect, so that is the side to regress.
        centred = close_source - close_source.mean()
        slope = float(centred @ (close_seen - close_seen.mean()) / (centred @ centred))
        if slope == 0:
            break
        scale = 1 / slope
        shift = float(close_source.mean() - close_seen.mean() / slope)
        line = scale, shift
        errors = np.abs(seen * scale + shift - source_cells)
    return line


def _may_be_codes(source_cells: Floats, seen: Floats) -> bool:
    """Says whether the seen values stand for ours about one to one. Many more codes could be made to say anything."""
    return len(np.unique(seen)) < min(len(seen) * _MOST_CODES, 2 * len(np.unique(source_cells)) + 2)


def _fit_recoding(source_cells: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """Returns the distinct suspect values, and for each the source value that it most often stands for."""
    known = ~np.isnan(seen)
    # As a complex number, a pair of values can be sorted and counted like one.
    pairs, counts = np.unique(seen[known] + 1j * source_cells[known], return_counts=True)
    commonest_first = pairs[np.argsort(-counts, kind="stable")]
    _, first = np.unique(commonest_first.real, return_index=True)
    chosen = commonest_first[first]
    return chosen.real.copy(), chosen.imag.copy()


def _cross_decoded(source_cells: Floats, seen: Floats) -> Floats:
    """Reads each half of the seen cells with the recoding learnt from the other, or any column would seem to fit."""
    decoded = np.empty(len(source_cells))
    for half, other_half in HALVES:
        recoding = _fit_recoding(source_cells[other_half], seen[other_half])
        decoded[half] = MappedColumn(0, 0, recoding=recoding).convert(seen[half])
    return decoded


@dataclass(frozen=True, repr=False)
class Lattice:
    """The histogram of a column whose values are evenly spaced, as whole numbers or cents are in any unit.

    It gives the unit of rows that were filtered and renamed too, whose quantiles have moved and tell nothing.
    """

    origin: float  # the first point
    gap: float  # from one point to the next
    heights: Floats  # at each point, the square root of its share of the values

    @classmethod
    def of(cls, values: Floats) -> "Lattice | None":
        """Returns the lattice that these numbers lie on, or None if there is none."""
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < _FEWEST_LATTICE_VALUES:
            return None
        gaps = np.diff(distinct)
        small_gap = np.sort(gaps)[len(gaps) // 10]
        rough_gap = float(gaps[gaps < _SINGLE_GAP * small_gap].mean())
        steps = np.rint(gaps / rough_gap)
        if steps.sum() > _MOST_LATTICE_POINTS or (np.abs(gaps / rough_gap - steps) > _OFF_GRID).mean() > _MOST_OFF_GRID:
            return None
        points = np.append(0, steps.cumsum()).astype(int)
        gap, origin = np.polyfit(points, distinct, 1, w=np.sqrt(counts))
        return cls(float(origin), float(gap), np.sqrt(np.bincount(points, counts) / len(values)))

    @cached_property
    def _bumps(self) -> Floats:
        """The heights without their outline. A filter on the rows changes the outline, and leaves these."""
        return np.asarray(self.heights - uniform_filter1d(self.heights, _OUTLINE_POINTS, mode="nearest"))

    def onto(self, other: "Lattice") -> tuple[float, float, float]:
        """Slides this lattice along the other, point on point.

        Returns how unlike the two are at their best overlap, from 0 to 1, and the scale and shift that give it. The
        first is the squared Hellinger distance of the histograms, or 0 if their bumps plainly agree at one offset.
        """
        overlaps = _cross_correlation(self.heights, other.heights)
        bump_products = _cross_correlation(self._bumps, other._bumps)
        other_squares = _cross_correlation(np.ones(len(self.heights)), other._bumps**2).clip(0)
        padded_squares = other_squares + other_squares.max() / 50  # or an overlap of a few points could agree fully
        cosines = bump_products / np.sqrt(padded_squares * (self._bumps @ self._bumps) + 1e-30)
        is_significant = cosines.max() * np.sqrt(len(self.heights)) > _SAME_BUMPS
        if is_significant and cosines.max() > _CLEAR_LEAD * np.sort(cosines)[-2]:
            offset = int(np.argmax(cosines))
            distance = 0.0
        else:
            offset = int(np.argmax(overlaps))
            distance = 1 - float(overlaps.max())
        if offset >= len(other.heights):
            offset -= len(overlaps)
        scale = other.gap / self.gap
        return distance, scale, other.origin + offset * other.gap - self.origin * scale


def _cross_correlation(moving: Floats, fixed: Floats) -> Floats:
    """Returns the sum of moving[i] * fixed[i + offset] for each offset, by FFT. Negative offsets stand at the end."""
    size = 1 << (len(moving) + len(fixed)).bit_length()
    return np.fft.irfft(np.fft.rfft(fixed, size) * np.fft.rfft(moving, size).conj(), size)

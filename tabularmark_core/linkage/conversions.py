"""Tells from matched rows which suspect column holds each source column, in what unit or under which recoding.

The even spacing of a column's values, which gives a change of unit away exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import linear_sum_assignment

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.linkage.mapping import MappedColumn
from tabularmark_core.linkage.reference import Column, Reference, is_key
from tabularmark_core.tables.cells.values import numbers_only

_SHORTLIST = 3  # suspect columns that are tried for a source column, by each of three signs
_FEWEST_CELLS = 6
_ENOUGH_CONTROLS = 400  # with fewer, a marked column that was mostly overwritten is lost unless key cells count too
_POINTS_TO_JUDGE_A_LINE = 250
_INCUMBENCY = 1e-3  # of two equally good suspect columns, the one that was mapped before stays
# Standard errors by which two columns must agree in matched rows. Lower, and among hundreds of pairs of columns some
# agree by luck; higher, and a teaser's few rows align none that is noised.
_SIGNIFICANT = 3.5
# Shares of equal cells. Over the first, no conversion is tried for a pair of columns; over the second, no other pair.
_AS_IT_IS, _IDENTICAL = 0.97, 0.995
# A conversion's gain is multiplied by the first figure and loses the second. Without that, noise passes for a change
# of unit; with more, a change of unit by a few percent is missed.
_CONVERTED, _RECODED = (0.95, 0.02), (0.9, 0.05)
_MOST_CODES = (
    0.7  # for each matched row. With more, most codes are seen once, and a recoding is of no use for other rows
)
_SHIFTED = 0.4  # under a half, since summer time splits a year's rows between two differences
_RECODED_NUMBERS = 0.6  # the share of a numeric column that a recoding must get right; noise explains less than that


def _closeness(column: Column, ours: Floats, theirs: Floats) -> Floats:
    """The logarithm of how near two cells are, so that exact, slightly noisy and far-off cells all count."""
    gap = np.where(ours == theirs, 0, np.inf) if column.nominal else np.abs(ours - theirs)
    floor = 0.02 if column.nominal else min(max(column.step / column.spread, 1e-4), 0.1)
    return -np.log(np.fmin(gap / column.spread, 1) + floor)


def _gain(column: Column, ours: Floats, theirs: Floats) -> float:
    """How much nearer the cells are in matched rows than in any rows; 0 if that could be chance."""
    chance = np.mean([_closeness(column, ours, np.roll(theirs, len(ours) * k // 5 + 1)) for k in range(1, 5)], axis=0)
    gains = _closeness(column, ours, theirs) - chance
    return float(gains.mean()) if gains.mean() * np.sqrt(len(gains)) > _SIGNIFICANT * gains.std() else 0.0


def _fit_line(ours: Floats, theirs: Floats) -> tuple[float, float] | None:
    """The line through most points, even when many are wild."""
    known = ~np.isnan(ours + theirs)
    ours, theirs = ours[known], theirs[known]
    if len(ours) < 8:
        return None
    a, b = np.random.default_rng(0).integers(len(ours), size=(2, 120))
    a, b = (index[(theirs[a] != theirs[b]) & (ours[a] != ours[b])] for index in (a, b))
    if not len(a):
        return None
    scales = (ours[a] - ours[b]) / (theirs[a] - theirs[b])
    shifts, some = ours[a] - scales * theirs[a], slice(_POINTS_TO_JUDGE_A_LINE)
    errors = np.abs(scales[:, None] * theirs[some] + shifts[:, None] - ours[some])
    best = np.argmin(np.log(errors + ours.std() * 1e-3).mean(axis=1))
    error = np.abs(scales[best] * theirs + shifts[best] - ours)
    line = None
    for _ in range(4):
        close = error <= 8 * np.sort(error)[len(error) // 5] + ours.std() * 1e-9
        if np.ptp(ours[close]) == 0 or np.ptp(theirs[close]) == 0:
            break
        # The noise is in the suspect, so that is the side to regress.
        centred = ours[close] - ours[close].mean()
        slope = float(centred @ (theirs[close] - theirs[close].mean()) / (centred @ centred))
        if slope == 0:
            break
        line = 1 / slope, float(ours[close].mean() - theirs[close].mean() / slope)
        error = np.abs(theirs * line[0] + line[1] - ours)
    return line


def _common_shift(ours: Floats, theirs: Floats) -> float:
    """The very same difference in many rows that are not themselves the same; else 0."""
    shifts, counts = np.unique((ours - theirs)[~np.isnan(ours + theirs)], return_counts=True)
    if not len(counts) or counts.max() < max(_SHIFTED * len(ours), _FEWEST_CELLS):
        return 0
    shift = float(shifts[counts.argmax()])
    return shift if len(np.unique(ours[ours - theirs == shift])) > max(counts.max() / 2, _FEWEST_CELLS) else 0


def _fit_recoding(ours: Floats, theirs: Floats) -> tuple[Floats, Floats]:
    """For each suspect value, the source value that it most often stands for."""
    known = ~np.isnan(theirs)
    pairs, counts = np.unique(theirs[known] + 1j * ours[known], return_counts=True)
    pairs = pairs[np.argsort(-counts, kind="stable")]
    pairs = pairs[np.unique(pairs.real, return_index=True)[1]]
    return pairs.real.copy(), pairs.imag.copy()


def _options(
    column: Column, mapped: MappedColumn, ours: Floats, theirs: Floats
) -> Iterator[tuple[float, MappedColumn]]:
    """Each way to read a suspect column. A freer one must do clearly better than a plainer one."""
    yield (plain := _gain(column, ours, theirs)), mapped
    if (ours == theirs).mean() > _AS_IT_IS:
        return
    if not column.nominal and (shift := _common_shift(ours, numbers_only(theirs))):
        # Another time zone is a hair against years of times, so it cannot win by its gain.
        shifted = MappedColumn(mapped.source, mapped.suspect, shift=shift)
        yield max(_gain(column, ours, shifted.convert(theirs)), plain * (1 + _INCUMBENCY)), shifted
    if not column.nominal and (line := _fit_line(ours, numbers_only(theirs))):
        converted = MappedColumn(mapped.source, mapped.suspect, *line)
        yield _CONVERTED[0] * _gain(column, ours, converted.convert(theirs)) - _CONVERTED[1], converted
    # Codes stand for values about one to one. A column with many more could be made to say anything.
    if len(np.unique(theirs)) < min(len(theirs) * _MOST_CODES, 2 * len(np.unique(ours)) + 2):
        # Each half is read with the recoding learnt from the other, or any column would seem to fit.
        half = np.arange(len(ours)) % 2 == 0
        read = np.empty(len(ours))
        for part in (half, ~half):
            read[part] = MappedColumn(0, 0, recoding=_fit_recoding(ours[~part], theirs[~part])).convert(theirs[part])
        if column.nominal or (read == ours).mean() > _RECODED_NUMBERS:
            recoded = MappedColumn(mapped.source, mapped.suspect, recoding=_fit_recoding(ours, theirs))
            yield _RECODED[0] * _gain(column, ours, read) - _RECODED[1], recoded


def _ranks(rows: Floats) -> Floats:
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in rows.T]).astype(float)
    ranks -= ranks.mean(axis=0)
    return np.asarray(ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-9))


def _shortlist(ours: Floats, theirs: Floats, correlation: Floats) -> Ints:
    """Suspect columns that equal this one, rise with it, or repeat where it repeats."""
    equal = (theirs == ours[:, None]).mean(axis=0) - (theirs == np.roll(ours, len(ours) // 2)[:, None]).mean(axis=0)
    order = np.argsort(ours, kind="stable")
    repeats = ours[order][1:] == ours[order][:-1]
    together = (theirs[order][1:] == theirs[order][:-1])[repeats].sum(axis=0) / max(repeats.sum(), 1)
    together -= (theirs[1:] == theirs[:-1]).mean(axis=0)
    return np.unique([np.argsort(-measure)[:_SHORTLIST] for measure in (equal, np.abs(correlation), together)])


def _cells_to_go_by(reference: Reference, rows: Ints, source: int, theirs: Floats) -> tuple[Floats, Floats]:
    """Control cells, and their suspect rows. Where those are few, key cells too, as marked if any cell says so."""
    original, marked = reference.cells(rows, source)
    keys = is_key(original, marked)
    known = ~np.isnan(original)
    if (known & ~keys).sum() >= _ENOUGH_CONTROLS:
        known &= ~keys
    else:
        agreeing = (theirs == original[:, None]) | (theirs == marked[:, None])
        original = np.where(theirs[:, agreeing.sum(axis=0).argmax()] == marked, marked, original)
    return original[known], theirs[known]


def fit_columns(
    reference: Reference, rows: Ints, suspect_rows: Floats, current: Sequence[MappedColumn]
) -> list[MappedColumn]:
    """`suspect_rows` are the suspect's rows that were matched to these kept rows."""
    order = np.random.default_rng(0).permutation(len(rows))
    rows, suspect_rows = rows[order], suspect_rows[order]
    correlations = _ranks(reference.original[rows]).T @ _ranks(suspect_rows)
    held = {mapped.source: mapped.suspect for mapped in current}
    gains = np.zeros(correlations.shape)
    best = {}
    for source, column in enumerate(reference.columns):
        ours, theirs = _cells_to_go_by(reference, rows, source, suspect_rows)
        if len(ours) < _FEWEST_CELLS or (ours == ours[0]).all():
            # There is nothing to learn from, so what was not contradicted stands.
            for mapped in (mapped for mapped in current if mapped.source == source):
                if not len(ours) or (mapped.read(theirs) == ours).mean() > 0.5:
                    gains[source, mapped.suspect], best[source, mapped.suspect] = _INCUMBENCY, mapped
            continue
        exact = np.flatnonzero((theirs == ours[:, None]).mean(axis=0) > _IDENTICAL)
        suspects = exact if len(exact) else _shortlist(ours, theirs, correlations[source])
        for suspect in {*suspects.tolist(), held.get(source, int(suspects[0]))}:
            options = _options(column, MappedColumn(source, suspect), ours, theirs[:, suspect])
            if reference.is_by_entity[source] and not column.nominal:
                # A customer's name could be "recoded" into their credit limit, which would then seem to lack its marks.
                options = (option for option in options if option[1].recoding is None)
            gain, best[source, suspect] = max(options, key=lambda option: option[0])
            stays = held.get(source) == suspect and (gain > 0 or suspect in exact)
            gains[source, suspect] = max(gain, 0) + _INCUMBENCY * stays
    # Squares let one true pair of columns outweigh two mere correlations.
    pairs = zip(*linear_sum_assignment(gains**2, maximize=True), strict=True)
    return [best[int(source), int(suspect)] for source, suspect in pairs if gains[source, suspect] > 0]


_MOST_POINTS = 100_000
# Values lie on a lattice if at most this share of their gaps miss a whole number of steps by over this much.
_MOST_OFF_GRID, _OFF_GRID = 0.2, 0.2
_SMOOTHED = 7  # points
# Standard errors by which two lattices' bumps must agree. Lower, and one of their many overlaps does so by luck.
_SAME_BUMPS = 4.5


@dataclass(frozen=True, repr=False)
class Lattice:
    origin: float
    gap: float
    heights: Floats  # at each point, the square root of its share of the values

    @classmethod
    def of(cls, values: Floats) -> "Lattice | None":
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 8:
            return None
        gaps = np.diff(distinct)
        gap = float(gaps[gaps < 1.4 * np.sort(gaps)[len(gaps) // 10]].mean())
        steps = np.rint(gaps / gap)
        if steps.sum() > _MOST_POINTS or (np.abs(gaps / gap - steps) > _OFF_GRID).mean() > _MOST_OFF_GRID:
            return None
        points = np.append(0, steps.cumsum()).astype(int)
        gap, origin = np.polyfit(points, distinct, 1, w=np.sqrt(counts))
        return cls(float(origin), float(gap), np.sqrt(np.bincount(points, counts) / len(values)))

    @cached_property
    def _bumps(self) -> Floats:
        """What is left of the heights without their outline, which a filter changes."""
        return np.asarray(self.heights - uniform_filter1d(self.heights, _SMOOTHED, mode="nearest"))

    def _overlaps(self, own: Floats, others: Floats) -> Floats:
        """For each offset, their product where they overlap."""
        size = 1 << (len(own) + len(others)).bit_length()
        return np.fft.irfft(np.fft.rfft(others, size) * np.fft.rfft(own, size).conj(), size)

    def onto(self, other: "Lattice") -> tuple[float, float, float]:
        """How unlike the two are at their best overlap, from 0 to 1, and the scale and shift that give it."""
        overlaps, bumps = self._overlaps(self.heights, other.heights), self._overlaps(self._bumps, other._bumps)
        theirs = self._overlaps(np.ones(len(self.heights)), other._bumps**2).clip(0)
        cosines = bumps / np.sqrt((theirs + theirs.max() / 50) * (self._bumps @ self._bumps) + 1e-30)
        best, unlike = int(np.argmax(overlaps)), 1 - float(overlaps.max())
        if cosines.max() * np.sqrt(len(self.heights)) > _SAME_BUMPS and cosines.max() > 1.2 * np.sort(cosines)[-2]:
            best, unlike = int(np.argmax(cosines)), 0.0
        offset, scale = best - len(overlaps) * (best >= len(other.heights)), other.gap / self.gap
        return unlike, scale, other.origin + offset * other.gap - self.origin * scale

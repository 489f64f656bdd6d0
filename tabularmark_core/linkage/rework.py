"""Reads a marked column back where a leaker has reworked it: under a curve, with another column, or by group.

The rows are linked already, so control cells show what was done: there the suspect's cell came from the source's value.
Each kind of rework is fitted to them. One is taken if it reads them back well, and if key cells then show marks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from tabularmark_core.arrays import HALVES, Floats, Ints, evenly, lookup, row_hashes
from tabularmark_core.linkage.mapping import MappedColumn
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Reference, is_key
from tabularmark_core.tables.cells.values import numbers_only

# Cells have the shape (rows,), and the kept rows that they were linked to have the shape (rows, source columns).
Undo = Callable[[Floats, Floats], Floats]  # from a suspect's cells and their kept rows to the source's values
Fit = Callable[[Floats, Floats, Floats], Undo]  # from the source's values, the suspect's cells and their kept rows

_DISTURBED = 0.3  # a marked column with this share of its cells changed may have been reworked
_SURELY_LINKED = 0.9  # the confidence over which a pair is learnt from
_PLENTY = 1000  # key cells that can be read as they are. With so many, no other column is worth the search
_FEWEST_CONTROLS = 16
_CONTROLS_TO_TRY = 1200  # each rework is tried on so many, before it is fitted to all
_MOST_CONTROLS = 20_000
_MOST_CANDIDATES = 12  # the suspect's columns in which a marked column is sought
_MOST_OTHERS = 40  # our columns that it may be combined with or grouped by
_MOST_IN_PAIRS = 5  # our columns that it may be grouped by two at a time
_MOST_GROUPS = 500
_INLIERS = 0.9  # the share of rows on which a line is fitted again, without those that may be wrongly linked

_LEGIBLE = 4.0  # the most error that a reading may have, in sizes of a mark
_CLEARLY_BETTER = 0.5  # and at most this share of the error of the column as it is mapped, or of an earlier rework
# Standard errors by which key cells must lean to their marked side. What only predicts the source's value does not.
_SHOWS_MARKS = 3.0
_LEAST_LEAN = 0.05  # as a share of a mark, on average. A copy has 15% of the marks at least


@dataclass(frozen=True, repr=False)
class CellReader:
    """How one marked column is read from linked rows."""

    source: int
    suspect: int
    noise: Noise  # of the cells once they are read
    undo: Undo
    rework: str | None = None  # what the leaker did, in words; None if the column is read as it is mapped

    def read(self, cells: Floats, kept: Floats) -> Floats:
        """Returns the suspect's cells in the source's terms, or NaN. `kept` has the kept row that each is linked to."""
        with np.errstate(all="ignore"):
            return _finite(self.undo(cells, kept))


def cell_readers(linkage: Linkage) -> list[CellReader]:
    """Returns a reader for each marked column that can be read, as it is mapped or by undoing a rework.

    A rework is sought for each numeric marked column that is missing or disturbed.
    """
    reference, mapping = linkage.reference, linkage.mapping
    as_mapped = [
        CellReader(column.source, column.suspect, noise, partial(_convert, column))
        for column, noise in zip(mapping.used, mapping.noises, strict=True)
    ]
    readers = {reader.source: reader for reader in as_mapped if reference.has_keys[reader.source]}
    intact = [reader.source for reader in as_mapped if reader.noise.changed < _DISTURBED]
    marked = np.flatnonzero(reference.has_keys).tolist()
    wanted = [source for source in marked if source not in intact and not reference.columns[source].nominal]
    if not wanted:
        return list(readers.values())

    pairs = linkage.pairs[linkage.confidence > _SURELY_LINKED]
    linked_key_cells, _ = reference.kept.cells.find(pairs.rows)
    if np.isin(reference.kept.cells.columns[linked_key_cells], intact).sum() > _PLENTY:
        return list(readers.values())

    pairs = pairs[evenly(len(pairs), _MOST_CONTROLS)]
    doubtful = {reader.suspect for reader in as_mapped if reader.source not in intact and reader.noise.exact < 0.5}
    unmapped = sorted(set(range(len(linkage.suspect.names))) - {column.suspect for column in mapping.columns})
    for source in wanted:
        mapped = readers.get(source)
        candidates = [mapped.suspect, *unmapped] if mapped else [*unmapped, *doubtful]
        candidates = candidates[:_MOST_CANDIDATES]
        cells = dict(zip(candidates, linkage.suspect.take(pairs.numbers, candidates).T, strict=True))
        with np.errstate(all="ignore"):
            if reader := _best_rework(reference, source, pairs.rows, cells, mapped):
                readers[source] = reader
    return list(readers.values())


def _convert(column: MappedColumn, cells: Floats, kept: Floats) -> Floats:
    return column.convert(cells)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _best_rework(
    reference: Reference, source: int, rows: Ints, candidates: dict[int, Floats], mapped: CellReader | None
) -> CellReader | None:
    """Returns the reader that undoes the best rework of a marked column, or None if none reads it well enough.

    `rows` are kept rows that are surely linked, and `candidates` has the cells of some suspect columns in them.
    """
    original, marked = reference.cells(rows, source)
    kept = reference.original[rows]
    keys = is_key(original, marked)
    if not keys.any():
        return None
    error_to_beat = _LEGIBLE * float(np.median(np.abs(marked - original)[keys]))
    best = None
    for suspect, seen in candidates.items():
        controls = np.flatnonzero(~keys & ~np.isnan(original + seen))
        if len(controls) < _FEWEST_CONTROLS:
            continue
        tried = controls[evenly(len(controls), _CONTROLS_TO_TRY)]
        if mapped and suspect == mapped.suspect:
            mapped_error = _median_error(original[tried], mapped.undo(seen[tried], kept[tried]))
            error_to_beat = min(error_to_beat, _CLEARLY_BETTER * mapped_error)
        for rework, fit in _reworks(reference, source):
            read = _cross_fitted(fit, original[tried], seen[tried], kept[tried])
            if _median_error(original[tried], read) >= error_to_beat:
                continue
            values = original[controls]
            undo = fit(values, seen[controls], kept[controls])
            if _shows_marks(undo(seen[keys], kept[keys]), original[keys], marked[keys]):
                read = _finite(_cross_fitted(fit, values, seen[controls], kept[controls]))
                noise = Noise.fit(reference.columns[source], values, values, read, np.ones(len(read)))
                error_to_beat = _CLEARLY_BETTER * _median_error(values, read)
                best = CellReader(source, suspect, noise, undo, rework)
    return best


def _cross_fitted(fit: Fit, values: Floats, seen: Floats, kept: Floats) -> Floats:
    """Reads each half of the seen cells under a fit to the other half, or any column would seem to fit."""
    read = np.empty(len(values))
    for half, other_half in HALVES:
        undo = fit(values[other_half], seen[other_half], kept[other_half])
        read[half] = undo(seen[half], kept[half])
    return read


def _median_error(values: Floats, read: Floats) -> float:
    """Returns the median absolute error. A cell that could not be read counts as infinitely far off."""
    return float(np.median(np.fmin(np.abs(read - values), np.inf)))


def _shows_marks(read: Floats, original: Floats, marked: Floats) -> bool:
    """Tests whether key cells lean from their original values to their marked ones, by a one-sided z-test."""
    lean = np.nan_to_num((read - original) / (marked - original)).clip(-1, 1)
    return bool(lean.sum() > _SHOWS_MARKS * np.linalg.norm(lean) and lean.mean() > _LEAST_LEAN)


def _reworks(reference: Reference, source: int) -> Iterator[tuple[str, Fit]]:
    """Yields each rework that a marked column may have had, simplest first: its words in a finding, and its fit."""
    columns, names = reference.columns, reference.names
    others = [index for index, column in enumerate(columns) if index != source and column.collision < 1][:_MOST_OTHERS]

    for log_source, log_suspect in ((True, False), (False, True), (True, True)):
        yield "put through a curve", partial(_fit_line, log_source, log_suspect, None)

    for other in others:
        if not columns[other].nominal:
            for is_log in (False, True):
                yield f'combined with "{names[other]}"', partial(_fit_line, is_log, is_log, other)

    coarse = [other for other in others if columns[other].collision > 1 / _MOST_GROUPS]
    coarse.sort(key=lambda other: not columns[other].nominal)
    groupings = [[other] for other in coarse] + [list(pair) for pair in combinations(coarse[:_MOST_IN_PAIRS], 2)]
    for grouping in groupings:
        spelled = " and ".join(f'"{names[other]}"' for other in grouping)
        yield f"shifted by {spelled}", partial(_fit_groups, grouping, False)
        yield f"standardised by {spelled}", partial(_fit_groups, grouping, True)

    yield "put through a curve or respelled", _fit_table


def _on_scale(values: Floats, is_log: bool) -> Floats:
    values = numbers_only(values)
    return np.log(np.where(values > 0, values, np.nan)) if is_log else values


def _fit_line(
    log_source: bool, log_suspect: bool, other: int | None, values: Floats, seen: Floats, kept: Floats
) -> Undo:
    """Fits the seen cells, by least squares, as a weighted sum of the source's value, a constant and an `other` column.

    With logarithms on one side that is a curve, and on both sides a power or a ratio.
    """

    def further_inputs(kept: Floats) -> Floats:
        columns = [np.ones(len(kept))]
        if other is not None:
            columns.append(_on_scale(kept[:, other], log_source))
        return np.column_stack(columns)

    inputs = np.column_stack([_on_scale(values, log_source), further_inputs(kept)])
    outputs = _on_scale(seen, log_suspect)
    usable = np.isfinite(inputs.sum(axis=1) + outputs)
    weights = np.full(inputs.shape[1], np.nan)
    if usable.sum() > len(usable) / 2:
        for _ in range(2):
            weights = np.linalg.lstsq(inputs[usable], outputs[usable])[0]
            errors = np.abs(inputs @ weights - outputs)
            usable &= errors <= np.quantile(errors[usable], _INLIERS)

    def undo(cells: Floats, kept: Floats) -> Floats:
        solved = (_on_scale(cells, log_suspect) - further_inputs(kept) @ weights[1:]) / weights[0]
        return np.asarray(np.exp(solved) if log_source else solved)

    return undo


def _fit_groups(grouping: list[int], scale_by_group: bool, values: Floats, seen: Floats, kept: Floats) -> Undo:
    """Fits an offset for each group, as when its mean is taken off, and one slope: for all groups, or for each."""
    group_hashes, group = np.unique(row_hashes(kept[:, grouping]), return_inverse=True)
    counts = np.bincount(group)
    seen = numbers_only(seen)
    value_means = np.bincount(group, values) / counts
    seen_means = np.bincount(group, seen) / counts
    x = values - value_means[group]
    y = seen - seen_means[group]
    if scale_by_group:
        slopes = np.bincount(group, x * y) / np.bincount(group, x * x)
    else:
        slopes = np.full(len(group_hashes), x @ y / (x @ x))

    def undo(cells: Floats, kept: Floats) -> Floats:
        groups = lookup(group_hashes, row_hashes(kept[:, grouping]))
        solved = (numbers_only(cells) - seen_means[groups]) / slopes[groups] + value_means[groups]
        return np.where(groups >= 0, solved, np.nan)

    return undo


def _fit_table(values: Floats, seen: Floats, kept: Floats) -> Undo:
    """Fits any curve or respelling, as a table of the median source value that each distinct cell was seen with.

    A number that is not in the table is interpolated between two that are.
    """
    order = np.lexsort((values, seen))
    distinct, first, counts = np.unique(seen[order], return_index=True, return_counts=True)
    medians = values[order][first + counts // 2]
    is_number = np.isfinite(numbers_only(distinct))

    def undo(cells: Floats, kept: Floats) -> Floats:
        between: Floats | float = np.nan
        if is_number.any():
            between = np.interp(numbers_only(cells), distinct[is_number], medians[is_number], np.nan, np.nan)
        places = lookup(distinct, cells)
        return np.where(places >= 0, medians[places], between)

    return undo

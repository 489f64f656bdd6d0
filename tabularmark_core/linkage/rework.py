"""Reads a marked column back where a leaker has reworked it: under a curve, with another column, or by group.

The rows are linked already, so control cells show what was done: there the suspect's cell came from the source's value.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly, lookup, row_hashes
from tabularmark_core.linkage.mapping import MappedColumn
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import is_key
from tabularmark_core.tables.cells.values import numbers_only

Undo = Callable[[Floats, Floats], Floats]  # from a suspect's cells and their kept rows to the source's values
Fit = Callable[[Floats, Floats, Floats], Undo]  # from the source's values, the suspect's cells and their kept rows

_FEWEST_CONTROLS, _CONTROLS_TO_TRY, _MOST_CONTROLS = 16, 1200, 20_000
_MOST_CANDIDATES = 12  # of the suspect's columns
_MOST_OTHERS, _MOST_IN_PAIRS = 40, 5  # of ours, that it may be combined with, or grouped by two at a time
_MOST_GROUPS = 500
_PLENTY = 1000  # key cells that can be read as they are. With so many, no other column is worth the search
_DISTURBED = 0.3  # of a column's cells
_CLEARLY_BETTER = 0.5  # times the error of the column as it is mapped
_LEGIBLE = 4.0  # the most error, in sizes of a mark
# Standard errors by which key cells must lean to their marked side. What only predicts the source's value does not.
_SHOWS_MARKS = 3.0
_LEAST_LEAN = 0.1  # of a mark, on average. A copy has half of them


@dataclass(frozen=True, repr=False)
class CellReader:
    """How one marked column is read from linked rows."""

    source: int
    suspect: int
    noise: Noise
    undo: Undo
    rework: str | None = None  # None: it is read as it is mapped

    def read(self, cells: Floats, kept: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return _finite(self.undo(cells, kept))


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _as_mapped(column: MappedColumn, cells: Floats, kept: Floats) -> Floats:
    return column.convert(cells)


def _fit_table(ours: Floats, theirs: Floats, kept: Floats) -> Undo:
    """Any curve or respelling: each cell stands for the value that it was seen with, or lies between two that were."""
    order = np.lexsort((ours, theirs))
    cells, first, counts = np.unique(theirs[order], return_index=True, return_counts=True)
    values, known = ours[order][first + counts // 2], np.isfinite(numbers_only(cells))

    def undo(seen: Floats, kept: Floats) -> Floats:
        between = np.interp(numbers_only(seen), cells[known], values[known], np.nan, np.nan) if known.any() else np.nan
        return np.where((at := lookup(cells, seen)) >= 0, values[at], between)

    return undo


def _scaled(values: Floats, is_log: bool) -> Floats:
    values = numbers_only(values)
    return np.log(np.where(values > 0, values, np.nan)) if is_log else values


def _fit_line(logs: tuple[bool, bool], other: int | None, ours: Floats, theirs: Floats, kept: Floats) -> Undo:
    """A weighted sum of the value and another column. With `logs` of ours and of theirs, it is a ratio or a power."""

    def rest(kept: Floats) -> Floats:
        return np.column_stack([np.ones(len(kept)), *(() if other is None else [_scaled(kept[:, other], logs[0])])])

    inputs, seen = np.column_stack([_scaled(ours, logs[0]), rest(kept)]), _scaled(theirs, logs[1])
    good, weights = np.isfinite(inputs.sum(axis=1) + seen), np.full(inputs.shape[1], np.nan)
    for _ in range(2 if good.sum() > len(good) / 2 else 0):  # the second time, without rows that may be wrongly linked
        weights = np.linalg.lstsq(inputs[good], seen[good])[0]
        errors = np.abs(inputs @ weights - seen)
        good &= errors <= np.quantile(errors[good], 0.9)

    def undo(seen: Floats, kept: Floats) -> Floats:
        values = (_scaled(seen, logs[1]) - rest(kept) @ weights[1:]) / weights[0]
        return np.asarray(np.exp(values) if logs[0] else values)

    return undo


def _fit_groups(by: list[int], own_scale: bool, ours: Floats, theirs: Floats, kept: Floats) -> Undo:
    """An offset for each group, as when its mean is taken off. With `own_scale`, a factor too."""
    groups, group = np.unique(row_hashes(kept[:, by]), return_inverse=True)
    counts, theirs = np.bincount(group), numbers_only(theirs)
    our_means, their_means = (np.bincount(group, own) / counts for own in (ours, theirs))
    x, y = ours - our_means[group], theirs - their_means[group]
    slopes = (
        np.bincount(group, x * y) / np.bincount(group, x * x) if own_scale else np.full(len(groups), x @ y / (x @ x))
    )

    def undo(seen: Floats, kept: Floats) -> Floats:
        at = lookup(groups, row_hashes(kept[:, by]))
        return np.where(at >= 0, (numbers_only(seen) - their_means[at]) / slopes[at] + our_means[at], np.nan)

    return undo


def _reworks(linkage: Linkage, source: int) -> Iterator[tuple[str, Fit]]:
    reference = linkage.reference
    others = [at for at, column in enumerate(reference.columns) if at != source and column.collision < 1][:_MOST_OTHERS]
    for logs in ((True, False), (False, True), (True, True)):
        yield "put through a curve", partial(_fit_line, logs, None)
    for other in (other for other in others if not reference.columns[other].nominal):
        for is_log in (False, True):
            yield f'combined with "{reference.names[other]}"', partial(_fit_line, (is_log, is_log), other)
    coarse = [at for at in others if reference.columns[at].collision > 1 / _MOST_GROUPS]
    coarse.sort(key=lambda at: not reference.columns[at].nominal)
    for by in (*([at] for at in coarse), *map(list, combinations(coarse[:_MOST_IN_PAIRS], 2))):
        names = " and ".join(f'"{reference.names[at]}"' for at in by)
        yield f"shifted by {names}", partial(_fit_groups, by, False)
        yield f"standardised by {names}", partial(_fit_groups, by, True)
    yield "put through a curve or respelled", _fit_table


def _cross_fitted(fit: Fit, ours: Floats, theirs: Floats, kept: Floats) -> Floats:
    """Each half is read with what the other shows, or any column would seem to fit."""
    read, is_even = np.empty(len(ours)), np.arange(len(ours)) % 2 == 0
    for half in (is_even, ~is_even):
        read[half] = fit(ours[~half], theirs[~half], kept[~half])(theirs[half], kept[half])
    return read


def _error(ours: Floats, read: Floats) -> float:
    return float(np.median(np.fmin(np.abs(read - ours), np.inf)))


def _shows_marks(read: Floats, original: Floats, marked: Floats) -> bool:
    lean = np.nan_to_num((read - original) / (marked - original)).clip(-1, 1)
    return bool(lean.sum() > _SHOWS_MARKS * np.linalg.norm(lean) and lean.mean() > _LEAST_LEAN)


def _recovered(
    linkage: Linkage, source: int, rows: Ints, cells: dict[int, Floats], mapped: CellReader | None
) -> CellReader | None:
    """`rows` are kept rows that are surely linked, and `cells` what the candidate columns have in them."""
    reference = linkage.reference
    (original, marked), kept = reference.cells(rows, source), reference.original[rows]
    if not (keys := is_key(original, marked)).any():
        return None
    bar, best = _LEGIBLE * float(np.median(np.abs(marked - original)[keys])), None
    for suspect, theirs in cells.items():
        controls = np.flatnonzero(~keys & ~np.isnan(original + theirs))
        if len(controls) < _FEWEST_CONTROLS:
            continue
        some = controls[evenly(len(controls), _CONTROLS_TO_TRY)]
        if mapped and suspect == mapped.suspect:
            bar = min(bar, _CLEARLY_BETTER * _error(original[some], mapped.undo(theirs[some], kept[some])))
        for rework, fit in _reworks(linkage, source):
            if _error(original[some], _cross_fitted(fit, original[some], theirs[some], kept[some])) >= bar:
                continue
            known = original[controls], theirs[controls], kept[controls]
            if _shows_marks((undo := fit(*known))(theirs[keys], kept[keys]), original[keys], marked[keys]):
                ours, read = original[controls], _finite(_cross_fitted(fit, *known))
                noise = Noise.fit(reference.columns[source], ours, ours, read, np.ones(len(read)))
                bar, best = _CLEARLY_BETTER * _error(ours, read), CellReader(source, suspect, noise, undo, rework)
    return best


def cell_readers(linkage: Linkage) -> list[CellReader]:
    """One for each marked column that can be read."""
    reference, mapping = linkage.reference, linkage.mapping
    mapped = [
        CellReader(c.source, c.suspect, noise, partial(_as_mapped, c))
        for c, noise in zip(mapping.used, mapping.noises, strict=True)
    ]
    readers = {reader.source: reader for reader in mapped if reference.has_keys[reader.source]}
    intact = [reader.source for reader in mapped if reader.noise.changed < _DISTURBED]
    wanted = [at for at in np.flatnonzero(reference.has_keys).tolist() if at not in intact]
    wanted = [at for at in wanted if not reference.columns[at].nominal]
    if not wanted:
        return list(readers.values())
    pairs = linkage.pairs[linkage.confidence > 0.9]
    if np.isin(reference.kept.cells.columns[reference.kept.cells.find(pairs.rows)[0]], intact).sum() > _PLENTY:
        return list(readers.values())
    pairs = pairs[evenly(len(pairs), _MOST_CONTROLS)]
    doubtful = {reader.suspect for reader in mapped if reader.source not in intact and reader.noise.exact < 0.5}
    spare = sorted(set(range(len(linkage.suspect.names))) - {column.suspect for column in mapping.columns})
    for source in wanted:
        own = readers.get(source)
        columns = ([own.suspect, *spare] if own else [*spare, *doubtful])[:_MOST_CANDIDATES]
        cells = dict(zip(columns, linkage.suspect.take(pairs.numbers, columns).T, strict=True))
        with np.errstate(all="ignore"):
            if found := _recovered(linkage, source, pairs.rows, cells, own):
                readers[source] = found
    return list(readers.values())

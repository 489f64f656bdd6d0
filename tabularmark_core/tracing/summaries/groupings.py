"""Tells from the kept rows alone whether a table may be a summary, and of which groups. Most tables end here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product

import numpy as np

from tabularmark_core.arrays import Bools, Floats, lookup, place_in_run, row_hashes
from tabularmark_core.granting.grant import Condition
from tabularmark_core.linkage.mapping import same_names
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.base import column_names
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import is_text, numbers_only
from tabularmark_core.tables.reshape import melted, names_as_cells
from tabularmark_core.tracing.summaries.dimensions import Dimension, are_times, dimensions_of

FEWEST_GROUPS, _MOST_GROUPS = 5, 500_000
MOST_RENAMED = 12  # labels of one column that are not ours, such as "Newark" for EWR
_WIDEST = 12  # columns of a summary that is not pivoted
_MOST_KEYS = 4  # three columns, and a part of a time
_MOST_KEY_COLUMNS, _FOR_EACH, _MOST_GROUPINGS = 6, 8, 10  # of the suspect's; dimensions for each; and in all
# The share of a column's cells that must be among our labels. Text is not there by chance, and the kept rows lack some.
_OF_NUMBERS, _OF_TEXT = 0.6, 0.2
# Figures that look like cells, for few of our groups, are taken for rows. As means, they are too coarse to show marks.
_OF_CELLS, _FEW_OF_OURS = 0.8, 0.05
_MOST_REPEATED = 0.02  # of its groups
_OF_A_TIME = 0.9  # a column that has the month is likelier meant than the month of a time
_SAMPLE_ROWS, _JUDGED_ROWS, _MOST_JUDGED = 20_000, 3000, 60  # of ours; of the suspect's; and groupings
_CORRELATED = 3.0  # standard errors


@dataclass(frozen=True)
class Hints:
    """What the publisher knows of a summary, where the search fails."""

    where: tuple[Condition, ...] = ()
    by: tuple[str, ...] = ()  # columns, or parts of times as a finding writes them


@dataclass(frozen=True, repr=False)
class Grouping:
    dimensions: Sequence[Dimension]
    keys: Floats  # a row for each group, and a column for each dimension
    values: Floats  # the same rows, in each other column of numbers


def _are_enough(ours: Floats, share: float) -> bool:
    """Whether these labels of ours, as this share of a suspect's, show that all are ours."""
    return share >= (_OF_TEXT if is_text(ours).any() else _OF_NUMBERS)


class Labels:
    """Of each dimension, in a sample of the kept rows."""

    def __init__(self, reference: Reference, by: Sequence[str]) -> None:
        self._reference, self._by = reference, by
        self.rows = sum(own.source_rows for own in reference.history.metadata if own.append) or reference.source_rows

    @cached_property
    def sampled(self) -> dict[Dimension, Floats]:
        sample = self._reference.original.T.take(self._reference.pick(_SAMPLE_ROWS), axis=1)
        return {
            own: own.labels(cells)
            for name, cells in zip(self._reference.names, sample, strict=True)
            for own in dimensions_of(name, cells[:1000])
            if not self._by or name in self._by or str(own) in self._by
        }

    @cached_property
    def distinct(self) -> dict[Dimension, Floats]:
        return {own: np.unique(labels[~np.isnan(labels)]) for own, labels in self.sampled.items()}

    def among(self, dimension: Dimension, cells: Floats) -> Bools:
        known = np.append(self.distinct[dimension], np.nan)
        return np.asarray(known[np.searchsorted(known[:-1], cells)] == cells)

    def likeness(self, name: str, cells: Floats) -> dict[Dimension, float]:
        """The few dimensions that a suspect's column could be, each with how alike their sets of labels are."""
        (theirs, counts), found = np.unique(cells[~np.isnan(cells)], return_counts=True), {}
        for own, known in self.distinct.items() if len(theirs) else ():
            shared = theirs[is_shared := self.among(own, theirs)]
            if _are_enough(shared, counts[is_shared].sum() / counts.sum()):
                overlap = len(shared) / (len(theirs) + len(known) - len(shared)) * (_OF_A_TIME if own.part else 1)
                found[own] = overlap + bool(same_names([own.part or own.column], [name]))
        return {own: found[own] for own in sorted(found, key=found.__getitem__, reverse=True)[:_FOR_EACH]}

    def are_cells(self, figures: Floats) -> bool:
        """Whether they are just such values as one of our columns has."""
        figures = figures[~np.isnan(figures)]
        return any(self.among(own, figures).sum() >= _OF_CELLS * len(figures) for own in self.distinct if not own.part)

    def overlap(self, dimensions: Sequence[Dimension], keys: Floats) -> tuple[float, float]:
        """The shares of these groups and of the sample that meet. 0 unless the table's rows share such groups."""
        ours = np.column_stack([self.sampled[own] for own in dimensions])
        hashes = np.sort(row_hashes(ours[~np.isnan(ours).any(axis=1)]))
        others_in_its_group = 2 * place_in_run(hashes).sum() / max(len(hashes), 1) ** 2 * self.rows
        if others_in_its_group < 1 and not self._by:
            return 0, 0
        return float(np.isin(theirs := row_hashes(keys), hashes).mean()), float(np.isin(hashes, theirs).mean())

    def bear_out(self, grouping: Grouping, measures: Sequence[int]) -> bool:
        """Whether the sample's own sums or means go with any of the suspect's figures. A small sample's may not."""
        keys = np.column_stack([self.sampled[own] for own in grouping.dimensions])
        groups, sample = lookup(row_hashes(grouping.keys), row_hashes(keys)), self._reference.pick(_SAMPLE_ROWS)
        for values in numbers_only(self._reference.original[sample][:, measures]).T:
            own = (groups >= 0) & ~np.isnan(values)
            counts, sums = (np.bincount(groups[own], x, len(grouping.keys)) for x in (None, values[own]))
            for ours, theirs in product((sums, sums / np.maximum(counts, 1)), numbers_only(grouping.values).T):
                both = (counts > 0) & ~np.isnan(theirs)
                varies = both.sum() >= FEWEST_GROUPS and np.ptp(ours[both]) and np.ptp(theirs[both])
                if varies and np.corrcoef(ours[both], theirs[both])[0, 1] * np.sqrt(both.sum()) > _CORRELATED:
                    return True
        return False


def _is_numbers(cells: Floats) -> Bools:
    """For each column."""
    return np.asarray(is_text(cells).sum(axis=0) < np.isfinite(cells).sum(axis=0) / 2)


def _long_forms(labels: Labels, table: Grid) -> Iterator[Grid]:
    """A pivot has labels for its column names, and numbers under them. The kept rows lack its rarer labels."""
    some = table.pick(100)
    of_text = ~_is_numbers(some) & np.isfinite(some).any(axis=0)
    if len(table.names) > 2 and table.rows > 1 and of_text.sum() < _MOST_KEYS:
        # A header of numbers or dates is read as a row.
        has_header = list(table.names) != column_names([""] * len(table.names))
        names = names_as_cells(table) if has_header else table.take(np.zeros(1, np.int64))[0]
        is_label = max((labels.among(own, names) for own in labels.distinct), key=np.sum, default=names > names)
        is_key = ~is_label & (of_text | (np.arange(len(names)) < _MOST_KEYS - 1) & ~np.isnan(some).any(axis=0))
        if is_key.any() and is_label.sum() > 1 and _are_enough(names[is_label], is_label[~is_key].mean()):
            rows = table if has_header else Grid.of(table.names, table.take(np.arange(1, table.rows)))
            yield melted(rows, ~is_key, names=names)
    if len(table.names) <= _WIDEST:
        yield table


def _one_for_each_group(cells: Floats, keys: Sequence[int], is_numbers: Bools) -> Floats | None:
    """None unless these columns are its key. Margins are left out: they have a label such as "Total", or none."""
    cells = cells[~(np.isnan(cells[:, keys]) | (is_text(cells[:, keys]) & is_numbers[list(keys)])).any(axis=1)]
    first = np.sort(np.unique(row_hashes(cells[:, keys]), return_index=True)[1])
    distinct = len(np.unique(row_hashes(cells)))
    return cells[first] if len(first) >= max((1 - _MOST_REPEATED) * distinct, FEWEST_GROUPS) else None


def _in_seconds(labels: Labels, table: Grid) -> Grid:
    """JavaScript and pandas write times as milliseconds since 1970."""
    columns = zip(table.names, numbers_only(table.pick(_JUDGED_ROWS)).T, strict=True)
    is_milliseconds = [are_times(cells / 1000) and not labels.likeness(name, cells) for name, cells in columns]
    if not any(is_milliseconds):
        return table
    cells = table.pick(table.rows)
    return Grid.of(table.names, np.where(is_milliseconds & ~is_text(cells), cells / 1000, cells))


def _side_by_side(keys: Floats, renamed: Floats, figures: Floats) -> tuple[Floats, Floats]:
    """With a row for each key, and the figures in columns of their own for each row of `renamed` labels."""
    _, first, groups = np.unique(row_hashes(keys), return_index=True, return_inverse=True)
    distinct, which = np.unique(row_hashes(renamed), return_inverse=True)
    spread = np.full((len(first), len(distinct), figures.shape[1]), np.nan)
    spread[groups, which] = figures
    return keys[first], spread.reshape(len(first), -1)


def _of_long(labels: Labels, table: Grid) -> Iterator[tuple[float, Grouping]]:
    """Some of its rows rule most groupings out."""
    is_numbers = _is_numbers(some := table.pick(_JUDGED_ROWS))
    alike = {at: own for at, name in enumerate(table.names) if (own := labels.likeness(name, some[:, at]))}
    columns = sorted(alike, key=lambda at: -max(alike[at].values()))[:_MOST_KEY_COLUMNS]
    texts, found = set([at for at in columns if not is_numbers[at]][:_MOST_KEYS]), []
    strange = [at for at in np.flatnonzero(~is_numbers).tolist() if at not in alike]
    may_be_renamed = [(at,) for at in strange if 1 < len(np.unique(some[:, at])) <= MOST_RENAMED]
    for keys in (own for size in range(1, _MOST_KEYS + 1) for own in combinations(columns, size)):
        if not np.delete(is_numbers, keys).any() or not texts.issubset(keys):
            continue
        fitting = (
            own for own in [(), *may_be_renamed] if _one_for_each_group(some, keys + own, is_numbers) is not None
        )
        if (renamed := next(fitting, None)) is not None:
            for dimensions in (own for own in product(*(alike[at] for at in keys)) if len(set(own)) == len(keys)):
                likeness = float(np.mean([alike[at][own] for at, own in zip(keys, dimensions, strict=True)]))
                found.append(((0.1 + likeness) * 1.05 ** len(keys), keys, renamed, dimensions))
    in_all = cache(lambda keys: _one_for_each_group(table.pick(table.rows), keys, is_numbers))
    are_cells = cache(lambda at: labels.are_cells(some[:, at]))
    for likeness, keys, renamed, dimensions in sorted(found, key=lambda own: -own[0])[:_MOST_JUDGED]:
        of_theirs, of_ours = labels.overlap(dimensions, some[:, keys])
        figures = [at for at in np.flatnonzero(is_numbers) if at not in keys]
        are_rows = of_ours < _FEW_OF_OURS and all(map(are_cells, figures))
        if of_theirs and not are_rows and (rows := in_all(keys + renamed)) is not None:
            groups, values = rows[:, keys], rows[:, figures]
            if renamed:
                groups, values = _side_by_side(groups, rows[:, renamed], values)
            yield of_theirs * of_ours * likeness * len(groups), Grouping(dimensions, groups, values)


def groupings(labels: Labels, table: Grid) -> list[Grouping]:
    """The likeliest first."""
    if table.rows > min(_MOST_GROUPS, labels.rows) or not table.pieces:
        return []
    found = [own for long in _long_forms(labels, table) for own in _of_long(labels, _in_seconds(labels, long))]
    return [grouping for _, grouping in sorted(found, key=lambda own: -own[0])[:_MOST_GROUPINGS]]

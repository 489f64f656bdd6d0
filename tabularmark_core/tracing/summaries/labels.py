"""The labels that our rows could be grouped by, as far as a sample of the kept rows shows them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from tabularmark_core.arrays import Bools, Floats, lookup, place_in_run, row_hashes
from tabularmark_core.linkage.mapping import same_names
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.values import is_text, numbers_only
from tabularmark_core.tracing.summaries.dimensions import Dimension, are_times, dimensions_of

FEWEST_GROUPS = 5
_SAMPLE_ROWS = 20_000
_FOR_EACH = 8  # dimensions for a column of the suspect's
# The share of a column's cells that must be among our labels. Text and times are not there by chance.
_OF_NUMBERS, _OF_TEXT = 0.6, 0.2
_OF_CELLS = 0.8  # of a column's figures, for them to look like cells of ours
_OF_A_TIME = 0.9  # a column that has the month is likelier meant than the month of a time
_CORRELATED = 3.0  # standard errors


@dataclass(frozen=True, repr=False)
class Grouping:
    dimensions: Sequence[Dimension]
    keys: Floats  # a row for each group, and a column for each dimension
    values: Floats  # the same rows, in each other column of numbers


def are_enough(ours: Floats, share: float) -> bool:
    """Whether these labels of ours, as this share of a suspect's, show that all are ours."""
    return share >= _OF_NUMBERS or (share >= _OF_TEXT and (bool(is_text(ours).any()) or are_times(ours)))


def _are_among(ordered: Floats, cells: Floats) -> Bools:
    return np.asarray(np.append(ordered, np.nan)[np.searchsorted(ordered, cells)] == cells)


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
        return _are_among(self.distinct[dimension], cells)

    @cached_property
    def _all_distinct(self) -> Floats:
        return np.unique(np.concatenate([np.empty(0), *self.distinct.values()]))

    def are_known(self, cells: Floats) -> Bools:
        """Says of each cell whether it is a label of any dimension."""
        return _are_among(self._all_distinct, cells)

    def likeness(self, name: str, cells: Floats) -> dict[Dimension, float]:
        """The few dimensions that a suspect's column could be, each with how alike their sets of labels are."""
        (theirs, counts), found = np.unique(cells[~np.isnan(cells)], return_counts=True), {}
        for own, known in self.distinct.items() if len(theirs) else ():
            shared = theirs[is_shared := self.among(own, theirs)]
            if are_enough(shared, counts[is_shared].sum() / counts.sum()):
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

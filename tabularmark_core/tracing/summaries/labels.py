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
_ROWS_TO_TELL_TIMES = 1000
_MOST_DIMENSIONS = 8  # that one of the suspect's columns is tried as
# The share of a column's cells that must be among our labels. Text and times are not there by chance, so fewer do.
_SHARE_OF_NUMBERS = 0.6
_SHARE_OF_TEXT = 0.2
_SHARE_OF_CELLS = 0.8  # the share of a column's figures that one of our columns must have, for them to look like cells
_PART_OF_A_TIME = 0.9  # a factor on the likeness: a column that has the month is likelier meant than a time's month
_CORRELATED = 3.0  # the standard errors by which a correlation must be over zero


@dataclass(frozen=True, repr=False)
class Grouping:
    """A suspect's table, read as a summary by some dimensions of ours."""

    dimensions: Sequence[Dimension]
    keys: Floats  # the labels of its groups, shape (groups, dimensions)
    values: Floats  # its figures, shape (groups, other columns of numbers)


def are_enough(shared: Floats, share: float) -> bool:
    """Says whether all of a suspect's labels may be ours, if these `shared` ones are this `share` of them."""
    if share >= _SHARE_OF_NUMBERS:
        return True
    return share >= _SHARE_OF_TEXT and (bool(is_text(shared).any()) or are_times(shared))


class Labels:
    """The labels of each dimension, in a sample of the kept rows. `by` is the publisher's hint at the dimensions."""

    def __init__(self, reference: Reference, by: Sequence[str]) -> None:
        self._reference = reference
        self._by = by
        feed_rows = sum(metadata.source_rows for metadata in reference.history.metadata if metadata.append)
        self.rows = feed_rows or reference.source_rows  # of the table that a summary would be of

    @cached_property
    def sampled(self) -> dict[Dimension, Floats]:
        """For each dimension, the label of each sampled row."""
        sample = self._reference.original.T.take(self._reference.pick(_SAMPLE_ROWS), axis=1)
        sampled = {}
        for name, cells in zip(self._reference.names, sample, strict=True):
            for dimension in dimensions_of(name, cells[:_ROWS_TO_TELL_TIMES]):
                if not self._by or name in self._by or str(dimension) in self._by:
                    sampled[dimension] = dimension.labels(cells)
        return sampled

    @cached_property
    def distinct(self) -> dict[Dimension, Floats]:
        """For each dimension, its distinct labels in order."""
        return {dimension: np.unique(labels[~np.isnan(labels)]) for dimension, labels in self.sampled.items()}

    @cached_property
    def _all_distinct(self) -> Floats:
        return np.unique(np.concatenate([np.empty(0), *self.distinct.values()]))

    def among(self, dimension: Dimension, cells: Floats) -> Bools:
        """Says of each cell whether it is a label of this dimension."""
        return _are_among(self.distinct[dimension], cells)

    def are_known(self, cells: Floats) -> Bools:
        """Says of each cell whether it is a label of any dimension."""
        return _are_among(self._all_distinct, cells)

    def likeness(self, name: str, cells: Floats) -> dict[Dimension, float]:
        """Returns the few dimensions that a suspect's column could be, likeliest first, each with a score.

        The score is the Jaccard index of the two sets of labels, plus 1 if the column has the dimension's name.
        """
        suspect_labels, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
        if not len(suspect_labels):
            return {}
        scores = {}
        for dimension, known in self.distinct.items():
            is_shared = self.among(dimension, suspect_labels)
            shared = suspect_labels[is_shared]
            if not are_enough(shared, counts[is_shared].sum() / counts.sum()):
                continue
            score = len(shared) / (len(suspect_labels) + len(known) - len(shared))
            if dimension.part:
                score *= _PART_OF_A_TIME
            if same_names([dimension.part or dimension.column], [name]):
                score += 1
            scores[dimension] = score
        likeliest_first = sorted(scores.items(), key=lambda item: item[1], reverse=True)
        return dict(likeliest_first[:_MOST_DIMENSIONS])

    def are_cells(self, figures: Floats) -> bool:
        """Says whether these figures are just such values as one of our columns has."""
        figures = figures[~np.isnan(figures)]
        columns = (dimension for dimension in self.distinct if not dimension.part)
        return any(self.among(column, figures).sum() >= _SHARE_OF_CELLS * len(figures) for column in columns)

    def overlap(self, dimensions: Sequence[Dimension], keys: Floats) -> tuple[float, float]:
        """Returns the share of these groups that the sample has, and the share of the sample that is in them.

        `keys` has the shape (groups, dimensions). Both shares are 0 if our rows would mostly be alone in such groups,
        unless the publisher named the dimensions.
        """
        sampled_keys = self._sampled_keys(dimensions)
        sampled = np.sort(row_hashes(sampled_keys[~np.isnan(sampled_keys).any(axis=1)]))
        others_in_a_group = 2 * place_in_run(sampled).sum() / max(len(sampled), 1) ** 2 * self.rows
        if others_in_a_group < 1 and not self._by:
            return 0, 0
        groups = row_hashes(keys)
        return float(np.isin(groups, sampled).mean()), float(np.isin(sampled, groups).mean())

    def bear_out(self, grouping: Grouping, measures: Sequence[int]) -> bool:
        """Says whether the sample's sums or means of these columns correlate with any of the suspect's figures.

        Those of a small sample may not, even if the summary is of our rows.
        """
        groups = lookup(row_hashes(grouping.keys), row_hashes(self._sampled_keys(grouping.dimensions)))
        sample = self._reference.original[self._reference.pick(_SAMPLE_ROWS)]
        for values in numbers_only(sample[:, measures]).T:
            counted = (groups >= 0) & ~np.isnan(values)
            counts = np.bincount(groups[counted], minlength=len(grouping.keys))
            sums = np.bincount(groups[counted], values[counted], len(grouping.keys))
            means = sums / np.maximum(counts, 1)
            for statistic, figures in product((sums, means), numbers_only(grouping.values).T):
                both = (counts > 0) & ~np.isnan(figures)
                if _are_correlated(statistic[both], figures[both]):
                    return True
        return False

    def _sampled_keys(self, dimensions: Sequence[Dimension]) -> Floats:
        return np.column_stack([self.sampled[dimension] for dimension in dimensions])


def _are_among(ordered: Floats, cells: Floats) -> Bools:
    return np.asarray(np.append(ordered, np.nan)[np.searchsorted(ordered, cells)] == cells)


def _are_correlated(statistic: Floats, figures: Floats) -> bool:
    """Tests Pearson's correlation against zero, where its standard error in n groups is about 1 / sqrt(n)."""
    if len(figures) < FEWEST_GROUPS or not np.ptp(statistic) or not np.ptp(figures):
        return False
    return bool(np.corrcoef(statistic, figures)[0, 1] * np.sqrt(len(figures)) > _CORRELATED)

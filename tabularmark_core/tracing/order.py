"""Which datasets are tried first, and which are worth a thorough search."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import evenly, row_hashes
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.linkage.mapping import PROBE_ROWS, same_names
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.schema_matching import promise
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.cells.grid import Grid

# A thorough search takes seconds, so it is made only in the datasets that a glance ranks first. More makes a file that
# names nobody slower. Fewer loses more of the leaks that have no exact value left and that a glance misjudges.
_SEARCHED_THOROUGHLY = 3
_MOST_SEARCHED = 10  # each further table of a suspect adds one


def _likeness(kept: KeptRows, table: Grid) -> float:
    """Shared rows if names agree, else shared values."""
    rows = table.pick(PROBE_ROWS)
    columns = [column for column in same_names(kept.names, table.names) if column.source not in kept.cells.columns][:12]
    ours = row_hashes(kept.rows[:, [column.source for column in columns]])
    theirs = row_hashes(rows[:, [column.suspect for column in columns]])
    shared_rows = len(np.unique(ours[np.asarray(pc.is_in(ours, pa.array(theirs)))])) - 1
    some = kept.rows[evenly(len(kept.rows), 100)]
    return max(shared_rows, 0) + float(np.isin(some, rows[evenly(len(rows), 500)]).mean())


def likeliest_first(datasets: Sequence[ReleasedDataset], tables: Sequence[Grid]) -> list[tuple[ReleasedDataset, Grid]]:
    """A quick measure that only orders the work, dataset by dataset. No pair is left out for it."""
    pairs = [(dataset, table) for dataset in datasets for table in tables]
    if len(pairs) < 2:
        return pairs
    likeness = [-_likeness(kept, table) for kept in in_order(lambda d: d.some_rows(), datasets) for table in tables]
    best = np.repeat(np.reshape(likeness, (len(datasets), -1)).min(axis=1), len(tables))
    return [pairs[index] for index in np.lexsort((np.array(likeness), np.arange(len(pairs)) // len(tables), best))]


def references(datasets: Sequence[ReleasedDataset]) -> Iterator[Reference]:
    """The first is usually the answer. After it, each is loaded while the one before is searched."""

    def load(dataset: ReleasedDataset) -> Reference:
        reference = Reference(dataset.history())
        _ = reference.columns, reference.marked
        return reference

    return chain(map(load, datasets[:1]), in_order(load, datasets[1:], threads=1))


class Shortlist:
    """Of the pairs that showed no exact value, those worth a thorough search."""

    def __init__(self, pairs: int, tables: int) -> None:
        self._most = min(_SEARCHED_THOROUGHLY + tables - 1, _MOST_SEARCHED)
        self._must_choose = pairs > self._most
        self._considered: list[tuple[tuple[float, float], ReleasedDataset, Grid]] = []

    def consider(self, dataset: ReleasedDataset, reference: Reference, table: Grid) -> None:
        """The glance is taken now, while the reference is in memory."""
        self._considered.append((promise(reference, table) if self._must_choose else (0, 0), dataset, table))

    def best(self, without: Collection[Grid]) -> list[tuple[ReleasedDataset, Grid]]:
        best_first = sorted(self._considered, key=lambda entry: entry[0], reverse=True)
        return [(dataset, table) for _, dataset, table in best_first if table not in without][: self._most]

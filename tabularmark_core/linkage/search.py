"""Looks rows up among the kept ones: in memory, or in a large codebook a slab at a time, keeping only what matches.

The calibration's probes come from the segments that the suspect is looked up in, and go through the same ones.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tabularmark_core.arrays import Floats, Ints, at_random, place_in_run
from tabularmark_core.codebook.history import History, Lifetimes
from tabularmark_core.codebook.stored import PartialHistory, Slab
from tabularmark_core.linkage.blocking import Blocking, BlockingIndex, Columns, Effort, Pairs, leading
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.running.threads import THREADS, in_order
from tabularmark_core.tables.cells.grid import Found, Grid

# The most hashes for a verbatim suspect in a large codebook. It is as few as suffice in memory. A large codebook gives
# too few anchors for the planning to be sure of that, and each hash costs it more.
_VERBATIM_HASHES = 2


@dataclass(frozen=True, repr=False)
class Scope:
    """The kept rows that one search goes through."""

    near: Slab  # those in memory: all of them, or a sample if there are `slabs`
    lifetimes: Callable[[Ints], Lifetimes]  # gives the releases that have some rows, by their numbers
    slabs: Sequence[Callable[[], Slab]] = ()  # each reads one slab
    near_share: float = 1.0  # the share of its segments' rows that `near` has
    threads: int = THREADS  # 0 searches one slab after the other
    most_rows: float = np.inf  # the most that may be matched

    @classmethod
    def in_memory(cls, history: History) -> "Scope":
        """Returns the scope of all the rows of a history that is held whole."""
        return cls(Slab(history.lifetimes.rows, history.kept), history.lifetimes.__getitem__)

    @classmethod
    def of(cls, history: PartialHistory, segments: Ints, share: float, suspect_rows: int) -> "Scope":
        """Returns the scope of a share of these segments' rows, which are read at once if they fit in memory.

        Each slab costs a pass over the suspect, so a large suspect gets few large slabs.
        """
        stored = history.stored
        row_count = int(stored.segment_rows[segments].sum())
        if row_count * share <= stored.most_rows:
            return cls(stored.read(segments, share), stored.lifetimes, near_share=share)
        slab_rows = min(suspect_rows, stored.most_rows)
        near_share = stored.sample_share(row_count)
        return cls(
            near=history.uniform if row_count == stored.rows else stored.read(segments, near_share),
            lifetimes=stored.lifetimes,
            slabs=[partial(stored.read, run, share) for run in stored.runs(segments, slab_rows / share)],
            near_share=near_share,
            threads=THREADS if slab_rows * THREADS < stored.most_rows else 0,
            most_rows=2 * stored.most_rows,
        )


@dataclass(frozen=True, repr=False)
class Probes:
    """Rows that are looked up only to see what they find by chance."""

    columns: Columns
    origins: Lifetimes | None = None  # the kept rows that they were made from, which do not count, nor their versions


@dataclass(frozen=True, repr=False)
class Matches:
    """What a search has found. Its pairs name kept rows by their numbers in the scope."""

    of_suspect: Pairs
    rows: Slab  # those that the suspect's pairs name, and in memory all others too
    of_probes: list[Pairs]  # one for each set of probes


class Search:
    """Looks rows up under one mapping. Its blocking is planned for a suspect's size and a `share` of the reference."""

    def __init__(
        self,
        reference: Reference,
        mapping: ColumnMapping,
        suspect_rows: int,
        effort: Effort,
        scope: Scope,
        share: float = 1.0,
    ) -> None:
        self.scope = scope
        self.effort = effort
        self._mapping = mapping
        if scope.slabs and mapping.is_verbatim and not effort.doubts_mapping:
            effort = replace(effort, hashes=_VERBATIM_HASHES)
        self._blocking = Blocking(reference, mapping, suspect_rows, round(reference.size * share), effort)
        self.index = BlockingIndex(self._blocking, scope.near.kept)

    def pick(self, most: int) -> tuple[Ints, Lifetimes]:
        """Returns rows of `scope.near` to make probes of, and their lifetimes.

        They come from where the suspect's rows may be, as they have to be like those.
        """
        rows = np.sort(at_random(len(self.scope.near), most))
        return rows, self.scope.lifetimes(self.scope.near.numbers[rows])

    def run(self, suspect: Grid | None, probes: Sequence[Probes], floor: float) -> Matches | None:
        """Looks the suspect and the probes up in one pass, and keeps the pairs that score `floor` or more.

        Returns None if the suspect matches more rows than can be held.
        """
        scope = self.scope
        if not scope.slabs:
            return self._in_slab(scope.near, suspect, probes, floor)

        def in_slab(read: Callable[[], Slab]) -> Matches:
            return self._in_slab(read(), suspect, probes, floor)

        by_slab: Iterator[Matches] = (
            in_order(in_slab, scope.slabs, scope.threads) if scope.threads else map(in_slab, scope.slabs)
        )
        matches = next(by_slab)
        for further in by_slab:
            matches = self._merged(matches, further)
            if len(matches.rows) > scope.most_rows:
                return None
        return matches

    def by_chance(self, probes: Sequence[Probes], floor: float) -> list[Pairs]:
        """Returns the pairs that each set of probes finds."""
        matches = self.run(None, probes, floor)
        assert matches is not None
        return matches.of_probes

    def _in_slab(self, slab: Slab, suspect: Grid | None, probes: Sequence[Probes], floor: float) -> Matches:
        index = self.index if slab is self.scope.near else BlockingIndex(self._blocking, slab.kept)

        def renumbered(pairs: Pairs) -> Pairs:
            return replace(pairs, rows=slab.numbers[pairs.rows])

        def by_chance(probe_set: Probes) -> Pairs:
            numbers, rows = index.candidates(probe_set.columns)
            if probe_set.origins is not None:
                is_rival = probe_set.origins[numbers].are_rivals(self.scope.lifetimes(slab.numbers[rows]))
                numbers, rows = numbers[is_rival], rows[is_rival]
            return leading(index.compare(probe_set.columns, numbers, rows, floor))

        pieces = [Pairs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        if suspect:
            pieces += [Pairs(*found) for found in suspect.search(partial(_look_up, self._mapping, index, floor))]
        of_suspect = renumbered(Pairs.joined(pieces))
        of_probes = [renumbered(by_chance(probe_set)) for probe_set in probes]
        return Matches(of_suspect, slab.only(of_suspect.rows) if self.scope.slabs else slab, of_probes)

    def _merged(self, earlier: Matches, later: Matches) -> Matches:
        """Returns the leading pairs of both, with no more for a looked-up row than a bucket would yield."""

        def best_of(first: Pairs, second: Pairs) -> Pairs:
            pairs = leading(Pairs.joined([first, second]))
            return pairs[place_in_run(pairs.numbers) < self._blocking.bucket_size]

        of_suspect = best_of(earlier.of_suspect, later.of_suspect)
        rows = Slab.union([earlier.rows, later.rows]).only(of_suspect.rows)
        return Matches(of_suspect, rows, list(map(best_of, earlier.of_probes, later.of_probes)))


def _look_up(mapping: ColumnMapping, index: BlockingIndex, floor: float, cells: Floats) -> Found:
    """Returns the leading pairs of a piece of the suspect, whose `cells` have the shape (rows, suspect columns).

    All that a worker gets of the vault is in `index`: kept rows and marked values, and no id, bias or seed.
    """
    columns = mapping.read(cells)
    numbers, rows = index.candidates(columns)
    pairs = leading(index.compare(columns, numbers, rows, floor))
    return pairs.numbers, pairs.rows, pairs.scores

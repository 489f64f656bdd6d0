"""Looks rows up among the kept ones: in memory, or in a large codebook a slab at a time, keeping only what matches."""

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

# As few as suffice in memory. A large codebook gives too few anchors to be sure of that, and each hash costs it more.
_VERBATIM_HASHES = 2


@dataclass(frozen=True, repr=False)
class Scope:
    """The kept rows that one search goes through."""

    near: Slab  # all of them, or a sample if there are `slabs`
    lifetimes: Callable[[Ints], Lifetimes]
    slabs: Sequence[Callable[[], Slab]] = ()
    near_share: float = 1.0  # of its segments' rows
    threads: int = THREADS
    most_rows: float = np.inf  # that may be matched

    @classmethod
    def in_memory(cls, history: History) -> "Scope":
        return cls(Slab(history.lifetimes.rows, history.kept), history.lifetimes.__getitem__)

    @classmethod
    def of(cls, history: PartialHistory, segments: Ints, share: float, suspect_rows: int) -> "Scope":
        """This share of these segments' rows. Each slab costs a pass over the suspect, so a large one gets few."""
        stored, rows = history.stored, int(history.stored.segment_rows[segments].sum())
        if rows * share <= stored.most_rows:
            return cls(stored.read(segments, share), stored.lifetimes, near_share=share)
        slab_rows, near_share = min(suspect_rows, stored.most_rows), stored.sample_share(rows)
        return cls(
            near=history.uniform if rows == stored.rows else stored.read(segments, near_share),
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
    """Kept rows go by their numbers in the scope."""

    of_suspect: Pairs
    rows: Slab  # those that the suspect's pairs name, and in memory all others too
    of_probes: list[Pairs]


def _look_up(mapping: ColumnMapping, index: BlockingIndex, floor: float, cells: Floats) -> Found:
    """All that a worker gets of the vault is in `index`: kept rows and marked values, and no id, bias or seed."""
    columns = mapping.read(cells)
    pairs = leading(index.compare(columns, *index.candidates(columns), floor))
    return pairs.numbers, pairs.rows, pairs.scores


class Search:
    """Under one mapping, for a suspect of so many `rows`, among a `share` of the reference."""

    def __init__(
        self, reference: Reference, mapping: ColumnMapping, rows: int, effort: Effort, scope: Scope, share: float = 1.0
    ) -> None:
        self.scope, self.effort, self._mapping = scope, effort, mapping
        if scope.slabs and mapping.is_verbatim and not effort.doubts_mapping:
            effort = replace(effort, hashes=_VERBATIM_HASHES)
        self._blocking = Blocking(reference, mapping, rows, round(reference.size * share), effort)
        self.index = BlockingIndex(self._blocking, scope.near.kept)

    def pick(self, most: int) -> tuple[Ints, Lifetimes]:
        """Rows to make probes of. They come from where the suspect's rows may be, as they have to be like those."""
        rows = np.sort(at_random(len(self.scope.near), most))
        return rows, self.scope.lifetimes(self.scope.near.numbers[rows])

    def _in_slab(self, slab: Slab, suspect: Grid | None, probes: Sequence[Probes], floor: float) -> Matches:
        index = self.index if slab is self.scope.near else BlockingIndex(self._blocking, slab.kept)

        def by_chance(own: Probes) -> Pairs:
            numbers, rows = index.candidates(own.columns)
            if own.origins is not None:
                is_rival = own.origins[numbers].are_rivals(self.scope.lifetimes(slab.numbers[rows]))
                numbers, rows = numbers[is_rival], rows[is_rival]
            return leading(index.compare(own.columns, numbers, rows, floor))

        found = suspect.search(partial(_look_up, self._mapping, index, floor)) if suspect else ()
        none = Pairs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        pairs = [Pairs.joined([none, *(Pairs(*own) for own in found)]), *map(by_chance, probes)]
        of_suspect, *of_probes = (replace(own, rows=slab.numbers[own.rows]) for own in pairs)
        return Matches(of_suspect, slab.only(of_suspect.rows) if self.scope.slabs else slab, of_probes)

    def _merged(self, one: Matches, other: Matches) -> Matches:
        def best(*parts: Pairs) -> Pairs:
            pairs = leading(Pairs.joined(parts))
            return pairs[place_in_run(pairs.numbers) < self._blocking.bucket]

        of_suspect = best(one.of_suspect, other.of_suspect)
        rows = Slab.union([one.rows, other.rows]).only(of_suspect.rows)
        return Matches(of_suspect, rows, list(map(best, one.of_probes, other.of_probes)))

    def run(self, suspect: Grid | None, probes: Sequence[Probes], floor: float) -> Matches | None:
        """In one pass. None if the suspect matches more rows than can be held."""
        scope = self.scope

        def in_slab(read: Callable[[], Slab]) -> Matches:
            return self._in_slab(read(), suspect, probes, floor)

        if not scope.slabs:
            return self._in_slab(scope.near, suspect, probes, floor)
        each: Iterator[Matches] = (
            in_order(in_slab, scope.slabs, scope.threads) if scope.threads else map(in_slab, scope.slabs)
        )
        found = next(each)
        for further in each:
            if len((found := self._merged(found, further)).rows) > scope.most_rows:
                return None
        return found

    def by_chance(self, probes: Sequence[Probes], floor: float) -> list[Pairs]:
        found = self.run(None, probes, floor)
        assert found is not None
        return found.of_probes

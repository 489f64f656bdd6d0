"""Finds anchors: a few suspect rows that share rare values with kept rows, in whichever columns."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, tee

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.optimize import linear_sum_assignment

from tabularmark_core.arrays import Floats, Hashes, Ints, evenly, mix, spans
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.stored import PartialHistory, Slab
from tabularmark_core.linkage.calibration import FOOTHOLD, chance_rate, surprise
from tabularmark_core.linkage.mapping import PROBE_ROWS, MappedColumn, most_telling, same_names
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.skipping import by_shared_values
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import TEXT


@dataclass(frozen=True, repr=False)
class Anchors:
    reference: Reference
    rows: Ints  # kept rows ...
    theirs: Floats  # ... and the suspect rows that they seem to be
    columns: Sequence[MappedColumn]  # as far as they are known
    probe: Grid  # suspect rows to try a mapping on
    tried: int  # the rows that the probe stands for: more than it has, if it was picked from them for fitting well


_LOOKED_UP_ROWS, _LOOKED_UP_CELLS = 3000, 100_000
_VOTES = 200_000  # the rarest values are followed until they have led to this many kept rows
_VOTES_IN_A_SLAB = 50_000  # of a large codebook, which has many
_VOTING_IN_A_SLAB = 4  # of its rarest columns, unless the search is thorough
_COMPARED_FOR_A_VOTE = 3  # the pairs with most votes are compared cell by cell, up to this many comparisons
_SURE_PAIRS = (8, 100)  # how many of the best pairs to go by: few for a padded file, many for one with gaps
_AGREEING = 0.2  # the share of those pairs in which two columns must be equal; blanks and marks take their toll
_SAME_NAME = 1.1  # decides between columns that are equal in a slice, as month and day are on the first of January
_MOST_IN_KEY = 12
_SLOT_BITS = 18
_PARTING = 0.98  # a column parts twins if it leaves no more than this share of them
_MOST_TWINS = 0.1  # for each true pair. With more, the anchors would teach the mapping a noise that is not there
_ENOUGH_ANCHORS, _MOST_ANCHORS = 100, 1200
_ENOUGH_IN_SLABS = 16  # no further slab is opened for more. With fewer, too many columns would stay unknown


def _voted_pairs(kept: KeptRows, sources: Sequence[int], theirs: Floats, votes: int, most: int) -> tuple[Ints, Ints]:
    """Rows of `theirs` and kept rows, in the pairs whose shared rare values add up to most."""
    cells = pc.dictionary_encode(pa.array(theirs.ravel() + 0.0, from_pandas=True))
    values, count = cells.dictionary, len(cells.dictionary)
    their_values = np.asarray(cells.indices.fill_null(count))
    ours = pa.chunked_array([kept.rows[:, source] for source in sources])
    our_values = np.asarray(pc.index_in(ours, values).fill_null(count))
    holders = np.bincount(our_values, minlength=count + 1)
    holders[count] = 0
    # Following a value costs a vote for each pair of a suspect cell and a kept cell that have it.
    costs, by_rarity = holders * np.bincount(their_values, minlength=count + 1), np.argsort(holders)
    holders[by_rarity[costs[by_rarity].cumsum() > votes]] = 0

    entries = np.flatnonzero(holders[our_values])
    entries = np.sort(our_values[entries].astype(np.int64) << 32 | entries % len(kept.rows)) & 0xFFFFFFFF
    voters = np.flatnonzero(holders[their_values])
    counts = holders[their_values[voters]]
    rows = entries[spans((holders.cumsum() - holders)[their_values[voters]], counts)]
    # A vote is one number, so that one sort groups them: 24 bits of suspect row, 32 of kept row and 8 of weight.
    weights = np.rint(8 * np.log(len(kept.rows) / counts).clip(1, 30)).astype(np.int64)
    cast = np.sort(np.repeat(voters // theirs.shape[1] << 40 | weights, counts) | rows << 8)
    starts = np.flatnonzero(np.diff(cast >> 8, prepend=-1))
    if len(starts) > most:
        starts = starts[np.argpartition(-np.add.reduceat(cast & 0xFF, starts), most)[:most]]
    return cast[starts] >> 40, cast[starts] >> 8 & 0xFFFFFFFF


def _pairs_to_compare(votes: int, sources: Sequence[int], theirs: Floats) -> int:
    return max(_COMPARED_FOR_A_VOTE * votes // (len(sources) * theirs.shape[1]), 100)


def _shared_nats(reference: Reference, kept: KeptRows, sources: Sequence[int], rows: Ints, theirs: Floats) -> Floats:
    """For each source column, pair and suspect column: the rarity of the value where the two cells are equal."""
    shared = np.zeros((len(sources), *theirs.shape))
    for index, source in enumerate(sources):
        ours, marked = kept.rows[rows, source], kept.marked[source][rows]
        equal = theirs == ours[:, None]
        pairs, columns = np.nonzero(equal | (theirs == marked[:, None]) if kept.has_keys[source] else equal)
        shared[index, pairs, columns] = -np.log(reference.columns[source].share_near(ours[pairs], 0))
    return shared


def _columns_shown(sources: Sequence[int], shared: Floats, named: Sequence[MappedColumn]) -> list[MappedColumn]:
    """By these pairs. Those that tell most and fail least come first."""
    nats, agreeing = shared.mean(axis=1), (shared > 0).mean(axis=1)
    for column in (column for column in named if column.source in sources):
        nats[sources.index(column.source), column.suspect] *= _SAME_NAME
    ours, theirs = linear_sum_assignment(nats, maximize=True)
    worth = nats[ours, theirs] / (0.1 - np.log(agreeing[ours, theirs] + 1e-9))
    order = [at for at in np.argsort(-worth) if agreeing[ours[at], theirs[at]] > _AGREEING]
    return [MappedColumn(sources[ours[at]], int(theirs[at])) for at in order]


def _rate_of_twins(reference: Reference, twins: int, nats: float) -> float:
    """How often a row that is not ours would equal a kept row, if so many of the latest rows equal an earlier one."""
    tries, sampled = len(reference.latest), len(reference.history.sample)
    seen = (2 * twins + 2 * math.sqrt(2 * twins)) / tries * reference.size / tries
    return seen + float(chance_rate(0, tries * reference.size / sampled, reference.size, nats)) * sampled / tries


def _mixed(hashes: Hashes, cells: Floats) -> Hashes:
    """An empty cell of ours hashes as its place, so that it agrees with nothing."""
    empty = np.flatnonzero(np.isnan(cells := cells.copy()))
    cells[empty] = -TEXT * (empty + 1)
    return mix(hashes, cells)


def _keys(reference: Reference, columns: Sequence[MappedColumn]) -> Iterator[tuple[list[MappedColumn], float]]:
    """Ever more of these columns, once they single rows out, each time with their rate of twins.

    While rows still have twins, a column that parts none of them is passed over. It would only lose disturbed rows.
    """
    key, nats, rows = list[MappedColumn](), 0.0, reference.latest
    hashes, twins, most = np.zeros(len(rows), np.uint64), len(rows), _MOST_TWINS * reference.share
    for column in columns:
        own = _mixed(hashes, reference.original[rows, column.source])
        is_twin = np.flatnonzero(np.diff(ordered := np.sort(own)) == 0)
        if len(is_twin) > _PARTING * twins and _rate_of_twins(reference, twins, np.inf) > most:
            continue
        key, twins, hashes = [*key, column], len(is_twin), own
        if twins < len(rows) / 8:  # only rows that have a twin now can have one later
            is_left = np.asarray(pc.is_in(own, pa.array(ordered[is_twin])))
            rows, hashes = rows[is_left], own[is_left]
        nats -= np.log(reference.columns[column.source].collision)
        if (rate := _rate_of_twins(reference, twins, nats)) <= most:
            yield key, rate
        if len(key) == _MOST_IN_KEY:
            return


def _equal(ours: Hashes, others: Hashes) -> tuple[Ints, Ints]:
    """For each hash that both have, its first place on either side. Leading bits rule most out at one look."""
    slots, theirs = np.zeros(1 << _SLOT_BITS, bool), others >> np.uint64(64 - _SLOT_BITS)
    slots[ours >> np.uint64(64 - _SLOT_BITS)] = True
    near = np.flatnonzero(slots[theirs])
    at = np.asarray(pc.index_in(ours, pa.array(others[near])).fill_null(-1))
    rows = np.flatnonzero(at >= 0)
    rows = rows[np.sort(np.unique(at[rows], return_index=True)[1])]
    return rows, near[at[rows]]


def _join(
    reference: Reference, keys: Iterable[tuple[list[MappedColumn], float]], theirs: Floats
) -> Iterator[tuple[Ints, Ints]]:
    """Kept rows and rows of `theirs` that are equal on a few columns, where those are too many for chance."""
    ours, others, used = np.zeros(len(reference), np.uint64), np.zeros(len(theirs), np.uint64), 0
    for key, rate in keys:
        for column in key[used:]:
            ours = _mixed(ours, reference.original[:, column.source])
            others = mix(others, np.fmin(column.read(theirs), np.inf))
        rows, numbers = _equal(ours, others)
        used = len(key)
        if surprise(len(rows), 2 * rate * len(theirs)) > FOOTHOLD / 2:
            yield rows, numbers
        elif len(rows) < 2:
            return


def _nats_of(shared: Floats) -> Floats:
    """For each pair."""
    return np.asarray(shared.max(axis=2).sum(axis=0))


def _ever_nearer(
    reference: Reference, history: PartialHistory, sources: Sequence[int], theirs: Floats, thorough: bool
) -> Iterator[Reference]:
    """With the rows that share most with the suspect's, from ever more of a large codebook's slabs.

    Only a `thorough` search opens those whose synopses have none of its values, in case it lacks their rare columns.
    """
    stored = history.stored
    segments, likely = by_shared_values(stored, theirs)
    runs = stored.runs(segments if thorough else segments[:likely])

    voting = sources if thorough else sources[:_VOTING_IN_A_SLAB]
    most = _pairs_to_compare(_VOTES_IN_A_SLAB, sources, theirs)

    def nearest(run: Ints) -> tuple[Slab, Ints, Floats]:
        slab = stored.read(run)
        numbers, rows = _voted_pairs(slab.kept, voting, theirs, _VOTES_IN_A_SLAB, most)
        nats = _nats_of(_shared_nats(reference, slab.kept, sources, rows, theirs[numbers]))
        return slab.only(slab.numbers[rows]), slab.numbers[rows], nats

    slabs, numbers, nats, due = list[Slab](), np.empty(0, np.int64), np.empty(0), 1
    for done, (slab, own, own_nats) in enumerate(in_order(nearest, runs), 1):
        numbers, nats = np.append(numbers, own), np.append(nats, own_nats)
        best = np.argsort(-nats, kind="stable")[:_MOST_ANCHORS]
        numbers, nats = numbers[best], nats[best]
        slabs = [Slab.union([*slabs, slab]).only(numbers)]
        if done in (due, len(runs)):
            due = 2 * due
            yield reference.with_rows(PartialHistory(stored, history.uniform, slabs[0]))


def by_rare_values(reference: Reference, suspect: Grid, thorough: bool) -> Anchors | None:
    everything = [MappedColumn(source, 0) for source in range(len(reference.names))]
    sources, width = [column.source for column in most_telling(reference, everything)], len(suspect.names)
    if not sources:
        return None
    theirs = suspect.pick(min(_LOOKED_UP_ROWS, max(_LOOKED_UP_CELLS // width, 500)))
    if not isinstance(history := reference.history, PartialHistory):
        return _in_memory(reference, suspect, sources, theirs)
    found = None
    for nearer in _ever_nearer(reference, history, sources, theirs, thorough):
        found = _in_memory(nearer, suspect, sources, theirs) or found
        if found and len(found.rows) >= _ENOUGH_IN_SLABS:
            break
    return found


def _in_memory(reference: Reference, suspect: Grid, sources: Sequence[int], theirs: Floats) -> Anchors | None:
    numbers, rows = _voted_pairs(reference.kept, sources, theirs, _VOTES, _pairs_to_compare(_VOTES, sources, theirs))
    if not len(rows):
        return None
    shared = _shared_nats(reference, reference.kept, sources, rows, theirs[numbers])
    by_nats = np.argsort(-_nats_of(shared), kind="stable")
    named = same_names(reference.names, suspect.names)
    enough = _ENOUGH_ANCHORS if len(reference) == reference.size else _ENOUGH_IN_SLABS

    # A probe may hold too few of our rows to tell from chance, when they are a small part of the suspect.
    shown = [_columns_shown(sources, shared[:, by_nats[:count]], named) for count in _SURE_PAIRS]
    keys = [tee(_keys(reference, columns)) for columns in shown]  # they are worked out once, for both sizes
    for turn, size in enumerate(sorted({min(PROBE_ROWS, suspect.sample_rows), suspect.sample_rows})):
        for columns, its_keys in zip(shown, keys, strict=True):
            probe = suspect.pick(size)
            # Rows that were made up from a copy's cells share one column with ours, such as an id, but seldom more.
            if not (joins := list(islice(_join(reference, its_keys[turn], probe), 2))):
                continue
            rows, numbers = joins[-1]
            if len(rows) >= enough or size == suspect.sample_rows:
                some = evenly(len(rows), _MOST_ANCHORS)
                columns = _with_named(columns, named)
                anchored = probe[numbers[some]]
                rows = _closest_versions(reference, rows[some], anchored, columns)
                return Anchors(reference, rows, anchored, columns, Grid.of(suspect.names, probe), size)
    return None


def _closest_versions(reference: Reference, rows: Ints, theirs: Floats, columns: Sequence[MappedColumn]) -> Ints:
    """Returns, of each kept row's versions, the one that has most of the suspect's cells.

    A join on an id finds any version. From another, the seller's own corrections would be learnt as a leaker's noise.
    """
    words = reference.kept.identities[:, 0]
    versions = np.flatnonzero(np.isin(words, words[rows]))
    versions = versions[np.argsort(words[versions], kind="stable")]
    first, last = (np.searchsorted(words[versions], words[rows], side) for side in ("left", "right"))
    candidates, anchor = versions[spans(first, last - first)], np.repeat(np.arange(len(rows)), last - first)
    equal_cells = np.zeros(len(candidates))
    for column in columns:
        seen = column.read(theirs)[anchor]
        original, marked = reference.original[candidates, column.source], reference.marked[column.source][candidates]
        equal_cells += (seen == original) | (seen == marked)
    best_first = np.lexsort((candidates != rows[anchor], -equal_cells, anchor))
    return np.asarray(candidates[best_first[np.searchsorted(anchor, np.arange(len(rows)))]])


def _with_named(columns: list[MappedColumn], named: Sequence[MappedColumn]) -> list[MappedColumn]:
    """A few pairs cannot vouch for every column. Schema matching drops any of these that they contradict."""
    sources, suspects = {column.source for column in columns}, {column.suspect for column in columns}
    return columns + [c for c in named if c.source not in sources and c.suspect not in suspects]

"""Finds anchors: a few suspect rows that are surely kept rows, before it is known which column is which.

1. Up to 3,000 suspect rows are looked up by their rarer values, in whichever columns. Each shared value is a vote for a
   pair of a suspect row and a kept row.
2. The pairs with most votes are compared cell by cell, and the best of them show which columns are equal.
3. A few of those columns make a key that singles rows out. The anchors are the rows that are equal on that key, if they
   are too many for chance.

Of a large codebook, the segments that share most rare values with the suspect are searched first.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, tee

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.optimize import linear_sum_assignment

from tabularmark_core.arrays import Floats, Hashes, Ints, evenly, is_among, mix, spans
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.stored import PartialHistory, Slab
from tabularmark_core.linkage.calibration import FOOTHOLD, chance_rate, surprise
from tabularmark_core.linkage.mapping import PROBE_ROWS, MappedColumn, most_telling, same_names
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.skipping import by_shared_values
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import TEXT

# The suspect rows that vote. A wide table gives fewer, so as to have no more than so many cells.
_FEWEST_VOTING_ROWS = 500
_MOST_VOTING_ROWS = 3000
_VOTING_CELLS = 100_000
_VOTES = 200_000  # the rarest values are followed until they have led to this many kept rows
_VOTES_IN_A_SLAB = 50_000  # the same for each slab of a large codebook, which has many
_VOTING_COLUMNS_IN_A_SLAB = 4  # only the rarest columns of a slab are searched, unless the search is thorough
_COMPARED_FOR_A_VOTE = 3  # the pairs with most votes are compared cell by cell, with this many comparisons for a vote
_FEWEST_COMPARED_PAIRS = 100

_SURE_PAIRS = (8, 100)  # how many of the best pairs to go by: few for a padded file, many for one with gaps
_AGREEING = 0.2  # the share of those pairs in which two columns must be equal; blanks and marks take their toll
_SAME_NAME = 1.1  # decides between columns that are equal in a slice, as month and day are on the first of January

# A twin is a row that equals an earlier one in all the columns of a key.
_MOST_IN_KEY = 12
_PARTING = 0.98  # a column parts twins if it leaves no more than this share of them
_MOST_TWINS = 0.1  # for each true pair. With more, the anchors would teach the mapping a noise that is not there
_FEW_TWINS = 1 / 8  # under this share of the rows, those without a twin are set aside to save time
_SLOT_BITS = 18  # the leading bits of a hash by which most rows are ruled out of a join

_ENOUGH_ANCHORS = 100  # with fewer in the probe, a larger sample of the suspect is joined
_ENOUGH_IN_SLABS = 16  # no further slab is opened for more. With fewer, too many columns would stay unknown
_MOST_ANCHORS = 1200


@dataclass(frozen=True, repr=False)
class Anchors:
    """Pairs of a kept row and a suspect row that seem to be the same, from which schema matching starts."""

    reference: Reference
    rows: Ints  # the kept row of each pair
    suspect_rows: Floats  # shape (pairs, suspect columns)
    columns: Sequence[MappedColumn]  # as far as they are known
    probe: Grid  # suspect rows to try a mapping on
    tried: int  # the rows that the probe stands for: more than it has, if it was picked from them for fitting well


def by_rare_values(reference: Reference, suspect: Grid, thorough: bool) -> Anchors | None:
    """Returns the anchors that exact values give, or None. `thorough` opens every slab of a large codebook."""
    all_columns = [MappedColumn(source, 0) for source in range(len(reference.names))]
    sources = [column.source for column in most_telling(reference, all_columns)]
    if not sources:
        return None
    row_count = min(_MOST_VOTING_ROWS, max(_VOTING_CELLS // len(suspect.names), _FEWEST_VOTING_ROWS))
    voting_rows = suspect.pick(row_count)
    history = reference.history
    if not isinstance(history, PartialHistory):
        return _anchors_in_memory(reference, suspect, sources, voting_rows)
    anchors = None
    for nearer in _nearest_rows_by_slabs(reference, history, sources, voting_rows, thorough):
        anchors = _anchors_in_memory(nearer, suspect, sources, voting_rows) or anchors
        if anchors and len(anchors.rows) >= _ENOUGH_IN_SLABS:
            break
    return anchors


def _anchors_in_memory(
    reference: Reference, suspect: Grid, sources: Sequence[int], voting_rows: Floats
) -> Anchors | None:
    """Takes the module's three steps among the kept rows that are in memory."""
    most_pairs = _pairs_to_compare(_VOTES, sources, voting_rows)
    numbers, rows = _voted_pairs(reference.kept, sources, voting_rows, _VOTES, most_pairs)
    if not len(rows):
        return None

    shared = _shared_nats(reference, reference.kept, sources, rows, voting_rows[numbers])
    best_first = np.argsort(-_nats_by_pair(shared), kind="stable")
    named = same_names(reference.names, suspect.names)
    column_lists = [_equal_columns(sources, shared[:, best_first[:count]], named) for count in _SURE_PAIRS]

    enough = _ENOUGH_ANCHORS if len(reference) == reference.size else _ENOUGH_IN_SLABS
    # A probe may hold too few of our rows to tell from chance, when they are a small part of the suspect.
    sizes = sorted({min(PROBE_ROWS, suspect.sample_rows), suspect.sample_rows})
    key_lists = [tee(_growing_keys(reference, columns)) for columns in column_lists]  # worked out once for both sizes
    for turn, size in enumerate(sizes):
        for columns, keys_by_turn in zip(column_lists, key_lists, strict=True):
            probe = suspect.pick(size)
            # Rows that were made up from a copy's cells share one column with ours, such as an id, but seldom more.
            joins = list(islice(_join(reference, keys_by_turn[turn], probe), 2))
            if not joins:
                continue
            rows, numbers = joins[-1]
            if len(rows) >= enough or size == suspect.sample_rows:
                chosen = evenly(len(rows), _MOST_ANCHORS)
                columns = _with_named(columns, named)
                suspect_rows = probe[numbers[chosen]]
                rows = _closest_versions(reference, rows[chosen], suspect_rows, columns)
                return Anchors(reference, rows, suspect_rows, columns, Grid.of(suspect.names, probe), size)
    return None


def _nearest_rows_by_slabs(
    reference: Reference, history: PartialHistory, sources: Sequence[int], voting_rows: Floats, thorough: bool
) -> Iterator[Reference]:
    """Yields references that hold the rows which share most with the suspect's, after 1, 2, 4 and so on slabs.

    Only a `thorough` search opens slabs whose synopses have none of its values, in case it lacks their rare columns.
    """
    stored = history.stored
    segments, likely_count = by_shared_values(stored, voting_rows)
    runs = stored.runs(segments if thorough else segments[:likely_count])
    voting_sources = sources if thorough else sources[:_VOTING_COLUMNS_IN_A_SLAB]
    most_pairs = _pairs_to_compare(_VOTES_IN_A_SLAB, sources, voting_rows)

    def nearest_in(run: Ints) -> tuple[Slab, Ints, Floats]:
        slab = stored.read(run)
        voters, rows = _voted_pairs(slab.kept, voting_sources, voting_rows, _VOTES_IN_A_SLAB, most_pairs)
        nats = _nats_by_pair(_shared_nats(reference, slab.kept, sources, rows, voting_rows[voters]))
        return slab.only(slab.numbers[rows]), slab.numbers[rows], nats

    held: list[Slab] = []  # after the first slab, it has one: the nearest rows so far
    numbers = np.empty(0, np.int64)
    nats = np.empty(0)
    next_yield = 1
    for done, (slab, slab_numbers, slab_nats) in enumerate(in_order(nearest_in, runs), 1):
        numbers = np.append(numbers, slab_numbers)
        nats = np.append(nats, slab_nats)
        best = np.argsort(-nats, kind="stable")[:_MOST_ANCHORS]
        numbers, nats = numbers[best], nats[best]
        held = [Slab.union([*held, slab]).only(numbers)]
        if done in (next_yield, len(runs)):
            next_yield *= 2
            yield reference.with_rows(PartialHistory(stored, history.uniform, held[0]))


def _pairs_to_compare(votes: int, sources: Sequence[int], voting_rows: Floats) -> int:
    comparisons_for_a_pair = len(sources) * voting_rows.shape[1]
    return max(_COMPARED_FOR_A_VOTE * votes // comparisons_for_a_pair, _FEWEST_COMPARED_PAIRS)


def _voted_pairs(
    kept: KeptRows, sources: Sequence[int], suspect_rows: Floats, most_votes: int, most_pairs: int
) -> tuple[Ints, Ints]:
    """Returns the suspect rows and the kept rows of the pairs whose shared rare values add up to most.

    This is an inverted index with inverse-frequency weights: a value that n of N kept rows have counts for log(N / n).
    """
    # The suspect's distinct values get numbers. The number after the last is for empty cells and values that it lacks.
    encoded = pc.dictionary_encode(pa.array(suspect_rows.ravel() + 0.0, from_pandas=True))
    absent = len(encoded.dictionary)
    suspect_values = np.asarray(encoded.indices.fill_null(absent))
    kept_cells = pa.chunked_array([kept.rows[:, source] for source in sources])
    kept_values = np.asarray(pc.index_in(kept_cells, encoded.dictionary).fill_null(absent))

    # Following a value costs a vote for each pair of a suspect cell and a kept cell that have it.
    holders = np.bincount(kept_values, minlength=absent + 1)
    holders[absent] = 0
    costs = holders * np.bincount(suspect_values, minlength=absent + 1)
    rarest_first = np.argsort(holders)
    holders[rarest_first[costs[rarest_first].cumsum() > most_votes]] = 0

    # The index lists the kept rows that have each value that is followed, one value after the other.
    followed = np.flatnonzero(holders[kept_values])
    rows_by_value = np.sort(kept_values[followed].astype(np.int64) << 32 | followed % len(kept.rows)) & 0xFFFFFFFF
    value_starts = holders.cumsum() - holders
    voting_cells = np.flatnonzero(holders[suspect_values])
    counts = holders[suspect_values[voting_cells]]
    rows = rows_by_value[spans(value_starts[suspect_values[voting_cells]], counts)]

    # A vote is one number, so that one sort groups them: 24 bits of suspect row, 32 of kept row and 8 of weight.
    weights = np.rint(8 * np.log(len(kept.rows) / counts).clip(1, 30)).astype(np.int64)
    voters = voting_cells // suspect_rows.shape[1]
    votes = np.sort(np.repeat(voters << 40 | weights, counts) | rows << 8)
    pair_starts = np.flatnonzero(np.diff(votes >> 8, prepend=-1))
    if len(pair_starts) > most_pairs:
        totals = np.add.reduceat(votes & 0xFF, pair_starts)
        pair_starts = pair_starts[np.argpartition(-totals, most_pairs)[:most_pairs]]
    return votes[pair_starts] >> 40, votes[pair_starts] >> 8 & 0xFFFFFFFF


def _shared_nats(
    reference: Reference, kept: KeptRows, sources: Sequence[int], rows: Ints, suspect_rows: Floats
) -> Floats:
    """Returns the rarity of each value that a pair's two rows share, in nats, and 0 where the two cells differ.

    The shape is (sources, pairs, suspect columns). A key cell is shared if the suspect has either of its values.
    """
    shared = np.zeros((len(sources), *suspect_rows.shape))
    for index, source in enumerate(sources):
        original = kept.rows[rows, source]
        is_equal = suspect_rows == original[:, None]
        if kept.has_keys[source]:
            is_equal |= suspect_rows == kept.marked[source][rows][:, None]
        pairs, columns = np.nonzero(is_equal)
        shared[index, pairs, columns] = -np.log(reference.columns[source].share_near(original[pairs], 0))
    return shared


def _nats_by_pair(shared: Floats) -> Floats:
    """Sums `_shared_nats` up for each pair. A source column counts once, however many suspect cells equal it."""
    return np.asarray(shared.max(axis=2).sum(axis=0))


def _equal_columns(sources: Sequence[int], shared: Floats, named: Sequence[MappedColumn]) -> list[MappedColumn]:
    """Assigns suspect columns to source columns by the `_shared_nats` of some pairs, one to one.

    Those that tell most and fail least come first. `named` are the columns that have the same name on both sides.
    """
    nats = shared.mean(axis=1)
    agreeing = (shared > 0).mean(axis=1)
    for column in named:
        if column.source in sources:
            nats[sources.index(column.source), column.suspect] *= _SAME_NAME
    places, suspects = linear_sum_assignment(nats, maximize=True)
    agreement = agreeing[places, suspects]
    worth = nats[places, suspects] / (0.1 - np.log(agreement + 1e-9))
    return [
        MappedColumn(sources[places[index]], int(suspects[index]))
        for index in np.argsort(-worth)
        if agreement[index] > _AGREEING
    ]


def _growing_keys(reference: Reference, columns: Sequence[MappedColumn]) -> Iterator[tuple[list[MappedColumn], float]]:
    """Yields keys of ever more of these columns, once they single rows out, each with its `_rate_of_twins`.

    While rows still have twins, a column that parts none of them is passed over. It would only lose disturbed rows.
    """
    highest_rate = _MOST_TWINS * reference.share
    key: list[MappedColumn] = []
    nats = 0.0
    rows = reference.latest
    hashes = np.zeros(len(rows), np.uint64)
    twins = len(rows)
    for column in columns:
        with_column = _mix_kept_cells(hashes, reference.original[rows, column.source])
        ordered = np.sort(with_column)
        twin_places = np.flatnonzero(np.diff(ordered) == 0)
        if len(twin_places) > _PARTING * twins and _rate_of_twins(reference, twins, np.inf) > highest_rate:
            continue
        key = [*key, column]
        twins = len(twin_places)
        hashes = with_column
        if twins < _FEW_TWINS * len(rows):  # only rows that have a twin now can have one later
            has_twin = is_among(hashes, ordered[twin_places])
            rows, hashes = rows[has_twin], hashes[has_twin]
        nats -= np.log(reference.columns[column.source].collision)
        rate = _rate_of_twins(reference, twins, nats)
        if rate <= highest_rate:
            yield key, rate
        if len(key) == _MOST_IN_KEY:
            return


def _rate_of_twins(reference: Reference, twins: int, nats: float) -> float:
    """Estimates how often a row that is not ours would equal a kept row on a key whose columns tell so many `nats`.

    `twins` of the latest sampled rows equal an earlier one. That count is raised for its sampling error and scaled up
    to all kept rows. A second term allows for twins that are too rare for the sample to show.
    """
    tries = len(reference.latest)
    sampled = len(reference.history.sample)
    seen = (2 * twins + 2 * math.sqrt(2 * twins)) / tries * reference.size / tries
    unseen = float(chance_rate(0, tries * reference.size / sampled, reference.size, nats)) * sampled / tries
    return seen + unseen


def _mix_kept_cells(hashes: Hashes, cells: Floats) -> Hashes:
    """Folds a column of kept rows into their hashes. An empty cell hashes as its place, so it agrees with nothing."""
    cells = cells.copy()
    empty = np.flatnonzero(np.isnan(cells))
    cells[empty] = -TEXT * (empty + 1)
    return mix(hashes, cells)


def _join(
    reference: Reference, keys: Iterable[tuple[list[MappedColumn], float]], suspect_rows: Floats
) -> Iterator[tuple[Ints, Ints]]:
    """Yields the kept rows and the suspect rows that are equal on each key, where those are too many for chance.

    Each key must begin with the columns of the one before.
    """
    kept_hashes = np.zeros(len(reference), np.uint64)
    suspect_hashes = np.zeros(len(suspect_rows), np.uint64)
    hashed_columns = 0
    for key, rate in keys:
        for column in key[hashed_columns:]:
            kept_hashes = _mix_kept_cells(kept_hashes, reference.original[:, column.source])
            suspect_hashes = mix(suspect_hashes, np.fmin(column.read(suspect_rows), np.inf))
        hashed_columns = len(key)
        rows, numbers = _equal_hashes(kept_hashes, suspect_hashes)
        if surprise(len(rows), 2 * rate * len(suspect_rows)) > FOOTHOLD / 2:
            yield rows, numbers
        elif len(rows) < 2:
            return


def _equal_hashes(kept_hashes: Hashes, suspect_hashes: Hashes) -> tuple[Ints, Ints]:
    """Returns, for each hash that both sides have, its first place on either side."""
    shift = np.uint64(64 - _SLOT_BITS)
    is_taken = np.zeros(1 << _SLOT_BITS, bool)
    is_taken[kept_hashes >> shift] = True
    possible = np.flatnonzero(is_taken[suspect_hashes >> shift])
    places = np.asarray(pc.index_in(kept_hashes, pa.array(suspect_hashes[possible])).fill_null(-1))
    rows = np.flatnonzero(places >= 0)
    _, first = np.unique(places[rows], return_index=True)
    rows = rows[np.sort(first)]
    return rows, possible[places[rows]]


def _with_named(columns: list[MappedColumn], named: Sequence[MappedColumn]) -> list[MappedColumn]:
    """Adds the unpaired columns that have the same name on both sides, as a few pairs cannot vouch for every column.

    Schema matching drops any of these that the anchors contradict.
    """
    sources = {column.source for column in columns}
    suspects = {column.suspect for column in columns}
    return columns + [column for column in named if column.source not in sources and column.suspect not in suspects]


def _closest_versions(reference: Reference, rows: Ints, suspect_rows: Floats, columns: Sequence[MappedColumn]) -> Ints:
    """Returns, of each kept row's versions, the one that has most of the suspect's cells.

    A join on an id finds any version. From another, the seller's own corrections would be learnt as a leaker's noise.
    """
    identities = reference.kept.identities[:, 0]
    versions = np.flatnonzero(is_among(identities, identities[rows]))
    versions = versions[np.argsort(identities[versions], kind="stable")]
    starts = np.searchsorted(identities[versions], identities[rows], "left")
    counts = np.searchsorted(identities[versions], identities[rows], "right") - starts
    candidates = versions[spans(starts, counts)]
    anchors = np.repeat(np.arange(len(rows)), counts)  # the anchor that each candidate is for
    equal_cells = np.zeros(len(candidates))
    for column in columns:
        seen = column.read(suspect_rows)[anchors]
        original = reference.original[candidates, column.source]
        marked = reference.marked[column.source][candidates]
        equal_cells += (seen == original) | (seen == marked)
    best_first = np.lexsort((candidates != rows[anchors], -equal_cells, anchors))
    return np.asarray(candidates[best_first[np.searchsorted(anchors, np.arange(len(rows)))]])

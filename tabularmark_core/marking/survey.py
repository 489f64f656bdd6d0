"""One pass over a source, which learns its columns and keeps a sample of its rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Floats, Ints, lookup, row_hashes
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.profile import Profile
from tabularmark_core.marking.rules.base import by_name
from tabularmark_core.marking.rules.learning import Specimen
from tabularmark_core.marking.rules.tally import Tallies, Tally
from tabularmark_core.marking.rules.wording import Rule
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.cells.values import Reading, as_text, is_text
from tabularmark_core.tables.source import Source

_HEAD_ROWS = 20_000
_SAMPLE_CELLS, _SAMPLE_ROWS = 4_000_000, (20_000, 100_000)
_MOST_CATEGORIES = 100_000


def cell_ids(key: bytes, identities: Blocks, column: str) -> Blocks:
    return keyed.encrypt(keyed.derive(key, "cell", column), identities)


def row_identities(key: bytes, rows: Floats, names: Sequence[str], row_id: str | None) -> Blocks:
    """Of the declared id, or else of all cells in the order of their columns' names."""
    columns = sorted(range(len(names)), key=names.__getitem__) if row_id is None else [names.index(row_id)]
    return keyed.digest_rows(key, rows[:, columns])


@dataclass(frozen=True, repr=False)
class Batch:
    """Some of a source's rows."""

    rows: Floats
    identities: Blocks
    places: Ints  # their row numbers, ascending


@dataclass(frozen=True, repr=False)
class Survey:
    file: str
    names: list[str]
    types: list[ColumnType]
    rows: int
    part_rows: list[int]
    head: Floats  # the first rows, in order
    ranges: Floats  # two rows: each column's least and greatest value
    sample: Floats  # distinct rows in random order: all of them, or a keyed sample that favours no key row
    identities: Blocks
    positions: Ints  # the row numbers of all rows that equal a sample row ...
    position_rows: Ints  # ... and which one each equals
    labels: dict[int, dict[float, str]]  # the text of each category, by marked column
    clash: bool  # different rows share a row id
    index_names: list[str]  # columns that the file itself says label its rows
    tallies: dict[Rule, Tally]  # of the plan's rules, as far as the table has their columns

    @property
    def distinct_rows(self) -> int:
        """Exact when the sample is the whole table, else an estimate."""
        return self.rows * len(self.sample) // max(len(self.positions), 1)

    @cached_property
    def profiles(self) -> list[Profile]:
        return [Profile.of(column) for column in self.sample.T]

    @cached_property
    def repeats(self) -> Ints:
        """How often each sample row stands in the source."""
        return np.bincount(self.position_rows, minlength=len(self.sample))

    @cached_property
    def profile_of(self) -> dict[str, Profile]:
        return dict(zip(self.names, self.profiles, strict=True))

    def specimen(self) -> Specimen:
        times = [name for name, kind in zip(self.names, self.types, strict=True) if kind.reading.kind == "date"]
        sample = np.asfortranarray(self.sample)
        return Specimen(self.names, sample, self.profiles, times, self.head, len(self.sample) / self.distinct_rows)

    def sampled(self) -> Iterator[Batch]:
        """The sample's rows as they stand in the source."""
        yield Batch(self.sample[self.position_rows], self.identities[self.position_rows], self.positions)

    def all_rows(self, table: Source, key: bytes, plan: Plan) -> Iterator[Batch]:
        """Reads the surveyed table again, unless the sample is all of it."""
        if len(self.positions) == self.rows:
            yield from self.sampled()
            return
        first, row_id = 0, plan.in_terms_of(self.names, self.file).row_id
        for _, _, rows in encoded_batches(table):
            yield Batch(rows, row_identities(key, rows, self.names, row_id), np.arange(first, first + len(rows)))
            first += len(rows)


class _Sampler:
    """Keeps the `size` distinct rows of smallest rank. The outcome does not depend on how rows are batched."""

    def __init__(self, size: int, width: int) -> None:
        self.size, self.horizon = size, 1.0
        self.rows, self.identities, self.ranks = np.empty((0, width)), np.empty((0, 2), np.uint64), np.empty(0)
        self.seen = np.empty(0, np.uint64)
        self.positions = np.empty(0, np.int64)
        self.clash = False  # two different rows have one identity
        self._waiting: list[tuple[Floats, Blocks, Floats]] = []

    def add(self, rows: Floats, identities: Blocks, ranks: Floats, first_row: int) -> None:
        near = np.flatnonzero(ranks <= self.horizon)
        self.seen = np.append(self.seen, identities[near, 0])
        self.positions = np.append(self.positions, near + first_row)
        self._waiting.append((rows[near], identities[near], ranks[near]))
        if sum(len(waiting[0]) for waiting in self._waiting) > self.size:
            self.settle()

    def settle(self) -> None:
        held, self._waiting = [(self.rows, self.identities, self.ranks), *self._waiting], []
        rows, identities, ranks = (np.concatenate(parts) for parts in zip(*held, strict=True))
        _, first, group = np.unique(identities[:, 0], return_index=True, return_inverse=True)
        repeats = np.flatnonzero(first[group] != np.arange(len(rows)))
        self.clash |= bool((row_hashes(rows[repeats]) != row_hashes(rows[first[group[repeats]]])).any())
        if len(first) > self.size:
            self.horizon = np.partition(ranks[first], self.size - 1)[self.size - 1]
            first = first[ranks[first] <= self.horizon]
            still = np.isin(self.seen, identities[first, 0])
            self.seen, self.positions = self.seen[still], self.positions[still]
        self.rows, self.identities, self.ranks = rows[first], identities[first], ranks[first]


def _new_labels(column: pa.ChunkedArray, codes: Floats, known: dict[float, str]) -> Iterator[tuple[float, str]]:
    distinct, first = np.unique(codes, return_index=True)
    for code, text in zip(distinct.tolist(), as_text(column.take(first)).to_pylist(), strict=True):
        if code == code and code not in known and len(known) < _MOST_CATEGORIES:
            yield code, text


def survey(table: Source, key: bytes, plan: Plan) -> Survey:
    names, file = table.names, table.name
    marked = {find_column(name, names, file): limit for name, limit in plan.limits.items()}
    row_id = None if plan.row_id is None else names[find_column(plan.row_id, names, file)]
    size = int(np.clip(_SAMPLE_CELLS // len(names), *_SAMPLE_ROWS))
    sampler = _Sampler(size, len(names))
    tallies = Tallies([rule for rule in plan.rules or () if set(rule.columns) <= set(names)])
    labels: dict[int, dict[float, str]] = {column: {} for column, limit in marked.items() if limit.categorical}
    readings, head, ranges = [Reading()] * len(names), np.empty((0, len(names))), np.full((2, len(names)), np.nan)
    numeric, whole, gaps, count = np.ones(len(names), bool), np.ones(len(names), bool), np.zeros(len(names), bool), 0
    for batch, readings, rows in encoded_batches(table):  # noqa: B007
        identities = row_identities(key, rows, names, row_id)
        # Key rows go by an identity's first word, so the sample goes by its second.
        sampler.add(rows, identities, keyed.fraction(identities[:, ::-1]), count)
        ranges = np.array([np.fmin(ranges[0], np.fmin.reduce(rows)), np.fmax(ranges[1], np.fmax.reduce(rows))])
        head = np.concatenate([head, rows[: _HEAD_ROWS - len(head)]])
        numeric &= ~is_text(rows).any(axis=0)
        whole &= ~(np.abs(rows - np.rint(rows)) > 0).any(axis=0) & ~(np.abs(rows) > 2**53).any(axis=0)
        gaps |= np.isnan(rows).any(axis=0)
        for column, known in labels.items():
            known.update(_new_labels(batch.column(column), rows[:, column], known))
        tallies.add(by_name(names, rows))
        count += len(rows)
    sampler.settle()
    types = [
        ColumnType(reading, reading.kind == "number" and bool(numeric[index]), bool(whole[index]), bool(gaps[index]))
        for index, reading in enumerate(readings)
    ]
    return Survey(
        file=file,
        names=names,
        types=types,
        rows=count,
        part_rows=table.part_rows,
        head=head,
        ranges=ranges,
        sample=sampler.rows,
        identities=sampler.identities,
        positions=sampler.positions,
        position_rows=lookup(sampler.identities[:, 0], sampler.seen),
        labels=labels,
        clash=sampler.clash,
        index_names=table.parts[0].index_names,
        tallies=tallies.result(by_name(names, sampler.rows)) if count else {},
    )

"""One pass over a source, which learns its columns and keeps a sample of its rows.

Each piece is summarised apart, in a form that is small and adds up.

Guesses which columns identify a row, so that its marks stay when its other columns change.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Blocks, Floats, Ints, lookup, place_in_run, row_hashes
from tabularmark_core.constraints.domain import Domain
from tabularmark_core.constraints.learning import RuleSample
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.constraints.rules import by_name
from tabularmark_core.constraints.tally import Tallies, Tally
from tabularmark_core.constraints.wording import Rule
from tabularmark_core.profiling.sample import Batch, Identifier, Sampler, Twins
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.cells.values import Reading, as_text, is_text
from tabularmark_core.tables.source import Piece, Source

_HEAD_ROWS = 20_000
MOST_CATEGORIES = 100_000


def _labels(column: pa.ChunkedArray, codes: Floats) -> Iterator[tuple[float, str]]:
    distinct, first = np.unique(codes, return_index=True)
    return zip(distinct.tolist(), as_text(column.take(first)).to_pylist(), strict=True)


class Summary:
    def __init__(
        self, names: list[str], labelled: Collection[int], rules: Sequence[Rule], size: int, horizon: float = 1.0
    ) -> None:
        """`size` and `horizon` are the sample's."""
        self._names, self._labelled, self._rules, width = names, labelled, rules, len(names)
        self.sampler, self.tallies = Sampler(size, width, horizon), Tallies(rules)
        self.labels: dict[int, dict[float, str]] = {column: {} for column in labelled}
        self.head, self.head_rows, self.ranges = np.empty((0, width)), _HEAD_ROWS, np.full((2, width), np.nan)
        self._has_text, self._has_fraction, self._has_gaps = np.zeros((3, width), bool)
        self.part_rows: list[int] = []
        self.notes: dict[str, None] = {}
        self.totals, self.unexplained = 0, set[str]()

    def for_next_piece(self) -> "Summary":
        """An empty one, which keeps no rows that this one would throw away."""
        summary = Summary(self._names, self._labelled, self._rules, self.sampler.size, self.sampler.horizon)
        summary.head_rows = self.head_rows - len(self.head)
        return summary

    def _extend(self, rows: Floats, ranges: Floats) -> None:
        self.head = np.concatenate([self.head, rows[: self.head_rows - len(self.head)]])
        self.ranges = np.array([np.fmin(self.ranges[0], ranges[0]), np.fmax(self.ranges[1], ranges[1])])

    def _label(self, column: int, labels: Iterator[tuple[float, str]]) -> None:
        known = self.labels[column]
        new = ((code, text) for code, text in labels if code == code and code not in known)
        known.update(islice(new, MOST_CATEGORIES - len(known)))

    def add(self, texts: pa.Table, batch: Batch) -> None:
        rows = batch.rows
        self.sampler.add(batch)
        self._extend(rows, np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)]))
        self._has_text |= is_text(rows).any(axis=0)
        self._has_fraction |= (np.abs(rows - np.rint(rows)) > 0).any(axis=0) | (np.abs(rows) > 2**53).any(axis=0)
        self._has_gaps |= np.isnan(rows).any(axis=0)
        for column in self.labels:
            self._label(column, _labels(texts.column(column), rows[:, column]))
        self.tallies.add(by_name(self._names, rows), texts)

    def merge(self, later: "Summary") -> None:
        self.sampler.merge(later.sampler, sum(self.part_rows))
        self._extend(later.head, later.ranges)
        self._has_text |= later._has_text
        self._has_fraction |= later._has_fraction
        self._has_gaps |= later._has_gaps
        for column, labels in later.labels.items():
            self._label(column, iter(labels.items()))
        self.tallies.merge(later.tallies)
        self.part_rows += later.part_rows
        self.notes |= later.notes
        self.totals, self.unexplained = self.totals + later.totals, self.unexplained | later.unexplained

    def types(self, readings: Sequence[Reading]) -> list[ColumnType]:
        seen = zip(readings, self._has_text, self._has_fraction, self._has_gaps.tolist(), strict=True)
        return [ColumnType(how, how.kind == "number" and not text, not part, gaps) for how, text, part, gaps in seen]


def summarise(identifier: Identifier, piece: Piece, summary: Summary) -> Summary:
    """Fills an empty summary."""
    for texts, batch in identifier.with_texts(piece):
        summary.add(texts, batch)
    summary.sampler.settle()
    summary.tallies.compact()
    summary.part_rows, summary.notes = piece.part_rows, dict.fromkeys(piece.notes)
    summary.totals = sum(len(part.totals.rows) for part in piece.parts)
    summary.unexplained = {piece.names[column] for part in piece.parts for column in part.totals.unexplained}
    return summary


PROFILING = "Profiling"
_SAMPLE_CELLS, _SAMPLE_ROWS = 4_000_000, (20_000, 100_000)


@dataclass(frozen=True, repr=False)
class Profile:
    file: str
    names: list[str]
    types: list[ColumnType]
    rows: int
    part_rows: list[int]
    plan: Plan  # by which its rows are known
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
    notes: list[str]  # what reading passed over
    totals: int  # rows that are totals, and not among `rows`
    unexplained: set[str]  # columns with a total that does not follow from the rows
    earlier: Floats | None = None  # of a feed: some rows of its earlier days
    twins: Twins | None = None  # once rows are known to share a guessed key

    @property
    def distinct_rows(self) -> int:
        """Exact when the sample is the whole table, else an estimate."""
        return self.rows * len(self.sample) // max(len(self.positions), 1)

    @cached_property
    def examples(self) -> Floats:
        """The rows that show what values look like. A feed's day may be too small for that by itself."""
        return self.sample if self.earlier is None else np.concatenate([self.sample, self.earlier])

    @cached_property
    def domains(self) -> list[Domain]:
        return [Domain.of(column) for column in self.examples.T]

    @cached_property
    def repeats(self) -> Ints:
        """How often each sample row stands in the source."""
        return np.bincount(self.position_rows, minlength=len(self.sample))

    @cached_property
    def domain_of(self) -> dict[str, Domain]:
        return dict(zip(self.names, self.domains, strict=True))

    def rule_sample(self, opening: pa.Table | None = None) -> RuleSample:
        """`opening` is the first rows as they are written."""
        times = [name for name, kind in zip(self.names, self.types, strict=True) if kind.reading.kind == "date"]
        sample, share = np.asfortranarray(self.sample), len(self.sample) / self.distinct_rows
        return RuleSample(self.names, sample, self.domains, times, self.head, share, opening)

    def sampled(self) -> Iterator[Batch]:
        """The sample's rows as they stand in the source."""
        yield Batch(self.sample[self.position_rows], self.identities[self.position_rows], self.positions)

    def identifier(self, key: bytes) -> Identifier:
        return Identifier(key, self.names, [kind.reading for kind in self.types], self.plan, self.twins)


def profile_source(source: Source, key: bytes, plan: Plan, keep: SpillStore | None = None) -> Profile:
    """Each piece is summarised apart, or its summary taken from `keep`. The outcome is that of one pass over all."""
    profile = _profile(source, key, plan.in_terms_of(source.names, source.name), keep, None)
    if profile.clash and profile.plan.known_by:
        return _profile(source, key, profile.plan, None, profile.identifier(key).twins_in(source))
    return profile


def _profile(source: Source, key: bytes, plan: Plan, keep: SpillStore | None, twins: Twins | None) -> Profile:
    names, file = source.names, source.name
    marked = {find_column(name, names, file): limit for name, limit in plan.limits.items()}
    readings = source.readings
    whole = Summary(
        names,
        [column for column, limit in marked.items() if limit.categorical],
        [rule for rule in plan.rules or () if set(rule.columns) <= set(names)],
        int(np.clip(_SAMPLE_CELLS // len(names), *_SAMPLE_ROWS)),
    )
    work = partial(summarise, Identifier(key, names, readings, plan, twins))
    for summary in source.pieces.each(PROFILING, work, ((whole.for_next_piece(),) for _ in source.pieces.items), keep):
        whole.merge(summary)
    (sampler := whole.sampler).settle()
    return Profile(
        file=file,
        names=names,
        types=whole.types(readings),
        rows=sum(whole.part_rows),
        part_rows=whole.part_rows,
        plan=plan,
        head=whole.head,
        ranges=whole.ranges,
        sample=sampler.rows,
        identities=sampler.identities,
        positions=sampler.positions,
        position_rows=lookup(sampler.identities[:, 0], sampler.seen),
        labels=whole.labels,
        clash=sampler.clash,
        index_names=source.header.index_names,
        tallies=whole.tallies.result(by_name(names, sampler.rows)) if len(sampler.rows) else {},
        notes=list(whole.notes),
        totals=whole.totals,
        unexplained=whole.unexplained,
        twins=twins,
    )


_FEWEST_ROWS = 50  # in fewer, a column is unique or constant by chance
_MOST_COLUMNS = 8
_EXPECTED_REPEATS = 10  # rows that would repeat a key of several columns, if those had nothing to do with each other
_IN_STEP = 0.9  # of the rows


def _repeats(cells: Floats) -> int:
    return int(np.count_nonzero(place_in_run(np.sort(row_hashes(cells)))))


def _is_row_number(first_cells: Floats) -> bool:
    """One that counts the rows may name other rows in the next export, whatever it is called."""
    return bool((np.abs(np.diff(first_cells)) == 1).mean() > _IN_STEP)


def _is_label(cells: Floats) -> bool:
    """Text, times and whole numbers may name a row. Fractions are measurements."""
    numbers = cells[~np.isnan(cells) & ~is_text(cells)]
    return not (numbers % 1).any()


def _is_unique_by_design(cells: Floats) -> bool:
    shuffled = np.random.default_rng(0).permuted(cells, axis=0)
    return _repeats(shuffled) >= _EXPECTED_REPEATS


def _key_among(sample: Floats, labels: Sequence[int]) -> list[int]:
    """Keys mostly stand first. So it takes labels from the left until no row repeats, and drops those not needed."""
    key: list[int] = []
    for column in labels[:_MOST_COLUMNS]:
        key.append(column)
        if not _repeats(sample[:, key]):
            for spare in key[-2::-1]:
                if not _repeats(sample[:, [other for other in key if other != spare]]):
                    key.remove(spare)
            if len(key) == 1 or _is_unique_by_design(sample[:, key]):
                return key
            break
    return next(([column] for column in labels if not _repeats(sample[:, [column]])), [])


def guess_key(profile: Profile, changing: Collection[str]) -> tuple[str, ...]:
    """Returns the columns to know a row by, or none if that takes all. `changing` are those that marks change.

    Without a key it takes all but row numbers and constants. A stamp of the export is constant within one.
    """
    sample, names = profile.sample, profile.names
    if len(sample) < _FEWEST_ROWS:
        return ()
    varied = [at for at in range(len(names)) if _repeats(sample[:, [at]]) < len(sample) - 1]
    lasting = [at for at in varied if not _is_row_number(profile.head[:, at])]
    labels = [at for at in lasting if names[at] not in changing and _is_label(sample[:, at])]
    key = _key_among(sample, labels)
    if key and _repeats(profile.head[:, key]) > _repeats(profile.head):  # neighbours show what a thin sample misses
        key = []
    if not key and _repeats(sample[:, lasting or varied]) <= (1 - _IN_STEP) * len(sample):
        key = lasting or varied
    key = key or varied
    return () if len(key) == len(names) else tuple(names[at] for at in key)

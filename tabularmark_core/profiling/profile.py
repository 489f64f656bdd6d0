"""Learns a source in one pass: its columns, a sample of its rows, and from those the columns that identify a row.

Each piece is summarised apart, in a form that is small and adds up.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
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
from tabularmark_core.profiling.twins import find_twins
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.cells.values import Reading, as_text, is_text
from tabularmark_core.tables.source import Piece, Source

PROFILING = "Profiling"
MOST_CATEGORIES = 100_000  # in one column, whose texts are all held
_HEAD_ROWS = 20_000
_SAMPLE_CELLS = 4_000_000
_SAMPLE_ROWS = (20_000, 100_000)  # the fewest and the most, whatever the table's width
_LARGEST_WHOLE_NUMBER = 2**53  # past this, a double does not hold every whole number

# Guessing a key.
_FEWEST_ROWS = 50  # in fewer, a column is unique or constant by chance
_MOST_KEY_COLUMNS = 8
_EXPECTED_REPEATS = 10  # rows that would repeat a key of several columns, if those had nothing to do with each other
_MOST_ROWS = 0.9  # the share in which a row number goes in step, or which columns must tell apart


@dataclass(frozen=True, repr=False)
class Profile:
    """What is known of a source before it is marked. All arrays of rows have the shape (rows, columns)."""

    file: str
    names: list[str]
    types: list[ColumnType]
    rows: int
    part_rows: list[int]
    plan: Plan  # by which its rows are known
    head: Floats  # the first rows, in order
    ranges: Floats  # shape (2, columns): each column's least and greatest value
    sample: Floats  # distinct rows in random order: all of them, or a keyed sample that favours no key row
    identities: Blocks  # of the sample's rows
    positions: Ints  # the row numbers of all rows that equal a sample row ...
    position_rows: Ints  # ... and which one each equals
    labels: dict[int, dict[float, str]]  # by marked column, the text of each category's code
    clash: bool  # different rows share a row id
    index_names: list[str]  # columns that the file itself says label its rows
    tallies: dict[Rule, Tally]  # of the plan's rules, as far as the table has their columns
    notes: list[str]  # what reading passed over
    totals: int  # rows that are totals, and not among `rows`
    unexplained: set[str]  # columns with a total that does not follow from the rows
    earlier: Floats | None = None  # of a feed: some rows of its earlier days
    twins: Twins | None = None  # once different rows are known to share a guessed key

    @property
    def distinct_rows(self) -> int:
        """Estimates the distinct rows from how often the sampled ones repeat. It is exact if the sample has them all.

        If 20,000 sampled rows stand in 25,000 places, a table of a million rows has about 800,000 distinct ones.
        """
        return self.rows * len(self.sample) // max(len(self.positions), 1)

    @cached_property
    def examples(self) -> Floats:
        """Returns the rows that show what values look like. A feed's day may be too small for that by itself."""
        return self.sample if self.earlier is None else np.concatenate([self.sample, self.earlier])

    @cached_property
    def domains(self) -> list[Domain]:
        return [Domain.of(column) for column in self.examples.T]

    @cached_property
    def domain_of(self) -> dict[str, Domain]:
        return dict(zip(self.names, self.domains, strict=True))

    @cached_property
    def repeats(self) -> Ints:
        """Returns how often each sample row stands in the source."""
        return np.bincount(self.position_rows, minlength=len(self.sample))

    def rule_sample(self, opening: pa.Table | None = None) -> RuleSample:
        """Returns what rules are learnt from. `opening` is the first rows as they are written."""
        times = [name for name, kind in zip(self.names, self.types, strict=True) if kind.reading.kind == "date"]
        share = len(self.sample) / self.distinct_rows
        return RuleSample(self.names, np.asfortranarray(self.sample), self.domains, times, self.head, share, opening)

    def sampled(self) -> Iterator[Batch]:
        """Yields the sample's rows as they stand in the source, repeats and all, in one batch."""
        yield Batch(self.sample[self.position_rows], self.identities[self.position_rows], self.positions)

    def identifier(self, key: bytes) -> Identifier:
        return Identifier(key, self.names, [kind.reading for kind in self.types], self.plan, self.twins)


class Summary:
    """What some of a source's rows show. It is filled batch by batch, and takes in the summaries of later pieces.

    `labelled` are the columns whose categories' texts are kept. `size` and `horizon` are the sample's.
    """

    def __init__(
        self, names: list[str], labelled: Collection[int], rules: Sequence[Rule], size: int, horizon: float = 1.0
    ) -> None:
        width = len(names)
        self._names = names
        self._labelled = labelled
        self._rules = rules
        self.sampler = Sampler(size, width, horizon)
        self.tallies = Tallies(rules)
        self.labels: dict[int, dict[float, str]] = {column: {} for column in labelled}
        self.head = np.empty((0, width))
        self.head_rows = _HEAD_ROWS  # the most that `head` may hold
        self.ranges = np.full((2, width), np.nan)
        self._has_text = np.zeros(width, bool)
        self._has_fraction = np.zeros(width, bool)
        self._has_gaps = np.zeros(width, bool)
        self.part_rows: list[int] = []
        self.notes: dict[str, None] = {}  # a set that keeps its order
        self.totals = 0
        self.unexplained: set[str] = set()

    def for_next_piece(self) -> "Summary":
        """Returns an empty summary, which keeps no rows that this one would throw away."""
        summary = Summary(self._names, self._labelled, self._rules, self.sampler.size, self.sampler.horizon)
        summary.head_rows = self.head_rows - len(self.head)
        return summary

    def add(self, texts: pa.Table, batch: Batch) -> None:
        """Takes in a batch of rows. `texts` are the same rows as they are written."""
        rows = batch.rows
        self.sampler.add(batch)
        self._extend_head(rows)
        self._widen_ranges(np.fmin.reduce(rows), np.fmax.reduce(rows))
        self._has_text |= is_text(rows).any(axis=0)
        self._has_fraction |= (np.abs(rows - np.rint(rows)) > 0).any(axis=0)
        self._has_fraction |= (np.abs(rows) > _LARGEST_WHOLE_NUMBER).any(axis=0)
        self._has_gaps |= np.isnan(rows).any(axis=0)
        for column in self.labels:
            self._add_labels(column, _labels(texts.column(column), rows[:, column]))
        self.tallies.add(by_name(self._names, rows), texts)

    def merge(self, later: "Summary") -> None:
        """Takes in the summary of the piece that comes next."""
        self.sampler.merge(later.sampler, sum(self.part_rows))
        self._extend_head(later.head)
        self._widen_ranges(later.ranges[0], later.ranges[1])
        self._has_text |= later._has_text
        self._has_fraction |= later._has_fraction
        self._has_gaps |= later._has_gaps
        for column, labels in later.labels.items():
            self._add_labels(column, labels.items())
        self.tallies.merge(later.tallies)
        self.part_rows += later.part_rows
        self.notes |= later.notes
        self.totals += later.totals
        self.unexplained |= later.unexplained

    def types(self, readings: Sequence[Reading]) -> list[ColumnType]:
        types = []
        columns = zip(readings, self._has_text, self._has_fraction, self._has_gaps.tolist(), strict=True)
        for reading, has_text, has_fraction, has_gaps in columns:
            is_numeric = reading.kind == "number" and not has_text
            types.append(ColumnType(reading, is_numeric, not has_fraction, has_gaps))
        return types

    def _extend_head(self, rows: Floats) -> None:
        self.head = np.concatenate([self.head, rows[: self.head_rows - len(self.head)]])

    def _widen_ranges(self, lows: Floats, highs: Floats) -> None:
        self.ranges = np.array([np.fmin(self.ranges[0], lows), np.fmax(self.ranges[1], highs)])

    def _add_labels(self, column: int, labels: Iterable[tuple[float, str]]) -> None:
        known = self.labels[column]
        new = ((code, text) for code, text in labels if not math.isnan(code) and code not in known)
        known.update(islice(new, MOST_CATEGORIES - len(known)))


def _labels(texts: pa.ChunkedArray, codes: Floats) -> Iterator[tuple[float, str]]:
    """Yields each different code of a column, with the text of its first cell."""
    distinct, first = np.unique(codes, return_index=True)
    return zip(distinct.tolist(), as_text(texts.take(first)).to_pylist(), strict=True)


def summarise(identifier: Identifier, piece: Piece, summary: Summary) -> Summary:
    """Fills an empty summary from one piece, and returns it."""
    for texts, batch in identifier.with_texts(piece):
        summary.add(texts, batch)
    summary.sampler.settle()
    summary.tallies.compact()
    summary.part_rows = piece.part_rows
    summary.notes = dict.fromkeys(piece.notes)
    summary.totals = sum(len(part.totals.rows) for part in piece.parts)
    summary.unexplained = {piece.names[column] for part in piece.parts for column in part.totals.unexplained}
    return summary


def profile_source(source: Source, key: bytes, plan: Plan, keep: SpillStore | None = None) -> Profile:
    """Returns the profile of a source, which does not depend on how that is cut into pieces.

    A piece whose summary is in `keep` is not read again. If different rows share the guessed key, the source is read
    anew to tell them apart.
    """
    profile = _profile(source, key, plan.in_terms_of(source.names, source.name), keep, twins=None)
    if profile.clash and profile.plan.known_by:
        twins = find_twins(profile.identifier(key), source, profile.rows)
        return _profile(source, key, profile.plan, keep=None, twins=twins)
    return profile


def _profile(source: Source, key: bytes, plan: Plan, keep: SpillStore | None, twins: Twins | None) -> Profile:
    names = source.names
    limits = {find_column(name, names, source.name): limit for name, limit in plan.limits.items()}
    readings = source.readings
    whole = Summary(
        names,
        labelled=[column for column, limit in limits.items() if limit.categorical],
        rules=[rule for rule in plan.rules or () if set(rule.columns) <= set(names)],
        size=int(np.clip(_SAMPLE_CELLS // len(names), *_SAMPLE_ROWS)),
    )
    work = partial(summarise, Identifier(key, names, readings, plan, twins))
    # Each is made only when its piece starts, so that it gains from all that was merged until then.
    empty_summaries = ((whole.for_next_piece(),) for _ in source.pieces.items)
    for summary in source.pieces.each(PROFILING, work, empty_summaries, keep):
        whole.merge(summary)
    sampler = whole.sampler
    sampler.settle()
    return Profile(
        file=source.name,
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


def guess_key(profile: Profile, changing: Collection[str]) -> tuple[str, ...]:
    """Returns the columns to know a row by, so that its marks stay when others change; none if that takes them all.

    `changing` are the columns that marks change. Without a key it takes all but row numbers and constants. A stamp of
    the export is constant within one.
    """
    sample = profile.sample
    names = profile.names
    if len(sample) < _FEWEST_ROWS:
        return ()
    varied = [column for column in range(len(names)) if _repeated_rows(sample[:, [column]]) < len(sample) - 1]
    lasting = [column for column in varied if not _is_row_number(profile.head[:, column])]
    labels = [column for column in lasting if names[column] not in changing and _is_label(sample[:, column])]
    key = _key_among(sample, labels)
    # Rows that stand together show repeats of a key that a thin sample misses.
    if key and _repeated_rows(profile.head[:, key]) > _repeated_rows(profile.head):
        key = []
    if not key:
        tells_rows_apart = lasting and _repeated_rows(sample[:, lasting]) <= (1 - _MOST_ROWS) * len(sample)
        key = lasting if tells_rows_apart else varied
    return () if len(key) == len(names) else tuple(names[column] for column in key)


def _key_among(sample: Floats, labels: Sequence[int]) -> list[int]:
    """Returns some of the columns `labels` in which no row repeats, or none.

    Keys mostly stand first. So it takes labels from the left until no row repeats, and drops those that are not needed.
    Failing that, it takes any one label that is unique.
    """
    key: list[int] = []
    for column in labels[:_MOST_KEY_COLUMNS]:
        key.append(column)
        if not _repeated_rows(sample[:, key]):
            key = _without_spare_columns(sample, key)
            if len(key) == 1 or _is_unique_by_design(sample[:, key]):
                return key
            break
    for column in labels:
        if not _repeated_rows(sample[:, [column]]):
            return [column]
    return []


def _without_spare_columns(sample: Floats, key: list[int]) -> list[int]:
    """Drops, from right to left, each column without which the key is still unique. The last one is known to count."""
    for column in reversed(key[:-1]):
        shorter = [other for other in key if other != column]
        if not _repeated_rows(sample[:, shorter]):
            key = shorter
    return key


def _is_unique_by_design(cells: Floats) -> bool:
    """Says whether these columns would repeat rows if each were shuffled by itself, which is a permutation test."""
    shuffled = np.random.default_rng(0).permuted(cells, axis=0)
    return _repeated_rows(shuffled) >= _EXPECTED_REPEATS


def _repeated_rows(cells: Floats) -> int:
    """Counts the rows that equal an earlier one."""
    return int(np.count_nonzero(place_in_run(np.sort(row_hashes(cells)))))


def _is_row_number(first_cells: Floats) -> bool:
    """Says whether a column counts the rows. It may then name other rows in the next export, whatever it is called."""
    return bool((np.abs(np.diff(first_cells)) == 1).mean() > _MOST_ROWS)


def _is_label(cells: Floats) -> bool:
    """Says whether a column may name a row, as text, times and whole numbers do. Fractions are measurements."""
    numbers = cells[~np.isnan(cells) & ~is_text(cells)]
    return not (numbers % 1).any()

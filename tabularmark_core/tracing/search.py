"""Every way in which a table is searched for our marks. It reads no seed.

Suspects and new sources both go through this search. A source that hid a buyer's marks from it would pass them on to
other buyers' copies, so a new way of finding marks belongs here and nowhere else.

The ways in which one table of a suspect can be read. Only one is scored, so trying them all costs no test.

Which datasets are tried first, and which are worth a thorough search.
"""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import evenly, row_hashes
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.stored import PartialHistory
from tabularmark_core.linkage.joins import JoinKey, join_keys, rows_joined
from tabularmark_core.linkage.mapping import PROBE_ROWS, ColumnMapping, same_names
from tabularmark_core.linkage.reference import Reference, entity_lists
from tabularmark_core.linkage.schema_matching import Alignment, match_schemas, promise
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.cells.grid import Grid, sampling_under
from tabularmark_core.tables.cells.values import text_codes
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tables.reshape import melted, names_as_cells, pivoted
from tabularmark_core.tracing.evidence import Derived
from tabularmark_core.tracing.examination import Examination
from tabularmark_core.tracing.look_ups import LookUps, read_answers
from tabularmark_core.tracing.summaries.search import Question, SummarySearch, Unmarked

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


_MOST_TOKEN_TABLES = 3
_MUCH = 0.2  # of a file. With so much passed over, its tokens may show more than what was read


@dataclass(frozen=True, repr=False, eq=False)
class TableReading:
    table: Grid
    notes: tuple[str, ...] = ()  # how it came about


class Readings:
    def __init__(self, suspect: Suspect, table: Grid) -> None:
        self._suspect, self._table, self.went_unread = suspect, table, suspect.unread > _MUCH

    @cached_property
    def _wide(self) -> Grid | None:
        return pivoted(self._table)

    def reshaped(self, reference: Reference) -> Iterator[TableReading]:
        if wide := self._wide:
            note = f"its {self._table.rows:,} rows of one value each were pivoted into {wide.rows:,}"
            yield TableReading(wide, (note,))
        # A table was made wide if its names are the values of one of our columns.
        names = names_as_cells(self._table)
        is_value = max((own.share_near(names, 0) * len(own.values) > 1 for own in reference.columns), key=np.sum)
        if 1 < is_value.sum() < len(names):
            long = melted(self._table, is_value)
            yield TableReading(long, (f"{is_value.sum():,} of its columns were melted into {long.rows:,} rows",))

    def as_summary(self, shows_rows: bool) -> Iterator[Grid]:
        """A chart's figures may stand in nested lists, and a report's in sentences."""
        yield self._table
        if self.went_unread or not shows_rows:
            yield from (own.table for own in self.as_tokens())

    def as_tokens(self) -> Iterator[TableReading]:
        """They are of the whole suspect, so they stand in for its largest table alone."""
        is_largest = self._table is max(self._suspect.tables, key=lambda table: table.rows)
        if is_largest and self._suspect.as_tokens and (tokens := self._suspect.as_tokens()):
            thinned = [note for note in tokens.notes if "tokens" in note]
            for table in sorted(tokens.tables, key=lambda table: -table.rows)[:_MOST_TOKEN_TABLES]:
                yield TableReading(table, ("it was read as bare tokens, whatever stood between them", *thinned))


NEARLY_ALL_ROWS = 0.8  # of disturbed rows, of which some always escape matching
_PREFERRED = 1.1  # of readings that tell about as much, a verbatim one wins, and then the plain one
_TO_MATTER_TOO = 15  # anchors, where one dataset explains the table already. Fewer are chance, or tell of no buyer

Pair = tuple[ReleasedDataset, Grid]


@dataclass(frozen=True, repr=False)
class BeyondRows:
    """By dataset, what it takes to search a table that holds none of its rows."""

    sheets: Callable[[str], Sequence[LookUps]] = lambda _: ()
    unmarked: Callable[[str], Unmarked] = lambda _: Unmarked()


@dataclass(frozen=True, repr=False)
class RowMatch:
    """Rows of one table that were linked to a dataset's. They may only resemble those."""

    dataset: ReleasedDataset
    table: Grid
    examined: Examination
    notes: Sequence[str] = ()  # how the table was reshaped or taken apart, if it was


@dataclass(frozen=True, repr=False)
class DerivedMatch:
    """Summaries of a dataset, or answers to its look-ups."""

    dataset: ReleasedDataset
    derived: Derived


def secret_samples(datasets: Sequence[ReleasedDataset]) -> AbstractContextManager[None]:
    """Makes the samples of a search go by these datasets' codebooks.

    A leaker does not have those, and so cannot put filler where we look. A case opens them, so its checker draws the
    same samples each time; and they were committed before the leak, so the seller cannot choose the samples either.
    """
    identities = in_order(lambda dataset: dataset.some_rows().identities[:100].tobytes(), datasets)
    return sampling_under(int.from_bytes(hashlib.sha256(b"".join(identities)).digest()))


def _views(reference: Reference, table: Grid) -> Iterator[tuple[Reference, Grid]]:
    """Releases with row marks are compared without letter case, and others as they are."""
    caseless = [metadata.caseless for metadata in reference.history.metadata]
    if not all(caseless) or table.caseless is None:
        yield reference, table
    if any(caseless) and table.caseless is not None:
        yield Reference(reference.history.caseless()), table.caseless()


def _aligned(reference: Reference, table: Grid, thorough: bool, fewest_anchors: int) -> Alignment | None:
    """Lines a table up with the kept rows or with a list of entities."""
    found = match_schemas(reference, table, thorough, fewest_anchors)
    shown = {reference.names[column.source] for column in found.mapping.used} if found else set()
    for listed in entity_lists(reference, shown):
        if as_list := match_schemas(listed, table, thorough, fewest_anchors):
            return as_list
    return found


def is_large(reference: Reference) -> bool:
    return isinstance(reference.history, PartialHistory)


def is_exact(mapping: ColumnMapping) -> bool:
    """Says whether matching under it finds every verbatim row, so that a join would find no more."""
    return mapping.is_verbatim and not any(column.freedom for column in mapping.used)


def examine(
    reference: Reference, table: Grid, thorough: bool = True, fewest_anchors: int = 0, most_rows: int | None = None
) -> Examination | None:
    """Matches the columns, links the rows and weighs the marks. Returns None if the table shows no sign of the dataset.

    Of a table whose cells are exactly a large codebook's, only `most_rows` are linked.
    """
    for ours, theirs in _views(reference, table):
        if found := _aligned(ours, theirs, thorough, fewest_anchors):
            linked = theirs
            if most_rows and is_large(found.reference) and is_exact(found.mapping):
                linked = Grid.of(theirs.names, theirs.pick(min(theirs.sample_rows, most_rows)))
            return Examination(found.link(linked), theirs)
    return None


def _best_answers(sheets: Sequence[LookUps], table: Grid, readings: Readings) -> Derived | None:
    """People paste what a page shows, such as "from 12.50 a night"."""
    if (plain := read_answers(sheets, table)) is None:
        return None
    others = filter(None, (read_answers(sheets, reading.table) for reading in readings.as_tokens()))
    mostly_near = [answers for answers in others if 2 * answers.reports[0].fitting > answers.reports[0].figures]
    return max([plain, *mostly_near], key=lambda answers: answers.reports[0].fitting)


def _holds_rows(examined: Examination) -> bool:
    """Says whether the table, in the shape in which it was read, is nearly all rows of ours.

    Or else it may be a summary. In one, a group of a single row looks like that row.
    """
    return examined.reads_marks and examined.rows_in_whole > NEARLY_ALL_ROWS * examined.whole.rows


class TableSearch:
    """Searches one suspect. `matches` gives each table once at most for each dataset: as rows, answers or a summary.

    Between two matches the caller may add a table to `explained`, if the last one accounts for all its rows, and to
    `closed`, if it is not to be searched any further. With `most_rows`, a large codebook is asked for fewer rows.
    """

    def __init__(
        self,
        suspect: Suspect,
        datasets: Sequence[ReleasedDataset],
        beyond: BeyondRows,
        progress: Callable[[str], None],
        most_rows: int | None = None,
    ) -> None:
        self._suspect, self._beyond, self._progress, self._most_rows = suspect, beyond, progress, most_rows
        self.pairs = likeliest_first(datasets, suspect.tables)
        self._readings = {table: Readings(suspect, table) for table in suspect.tables}
        self._shortlist = Shortlist(len(self.pairs), len(suspect.tables))
        self.explained, self.closed = set[Grid](), set[Grid]()
        self.questions: list[tuple[ReleasedDataset, Question]] = []

    @cached_property
    def _texts(self) -> dict[float, str]:
        """The suspect's texts, by their codes."""
        texts = self._suspect.texts
        return dict(zip(text_codes(pa.array(texts, pa.string())).tolist(), texts, strict=True))

    def _best_reading(self, reference: Reference, table: Grid) -> tuple[Examination, TableReading] | None:
        """Goes by exact values. Other readings are tried where the plain one leaves marks or columns unread."""
        readings, fewest_anchors = self._readings[table], _TO_MATTER_TOO if table in self.explained else 0
        quickly = partial(examine, reference, thorough=False, fewest_anchors=fewest_anchors, most_rows=self._most_rows)
        plain, others = quickly(table), list[TableReading]()
        if not (plain and plain.reads_marks and plain.reads_all_columns):
            others += readings.reshaped(reference)
        if not (plain and plain.reads_marks) or readings.went_unread:
            others += readings.as_tokens()

        def worth(found: tuple[Examination, TableReading]) -> float:
            power = found[0].evidence.power
            if found[0].is_verbatim:
                power *= _PREFERRED**2
            return power * _PREFERRED if found[0] is plain else power

        tried = [(plain, TableReading(table)), *((quickly(reading.table), reading) for reading in others)]
        return max([(examined, reading) for examined, reading in tried if examined], key=worth, default=None)

    def _by_exact_values(
        self, dataset: ReleasedDataset, reference: Reference, table: Grid, summaries: SummarySearch
    ) -> Iterator[RowMatch | DerivedMatch]:
        readings = self._readings[table]
        if answers := _best_answers(self._beyond.sheets(dataset.name), table, readings):
            self.explained.add(table)
            yield DerivedMatch(dataset, answers)
            return
        best = self._best_reading(reference, table)
        as_summary = () if best and _holds_rows(best[0]) else readings.as_summary(shows_rows=bool(best))
        if any(map(summaries.is_summary, as_summary)) or (as_summary and summaries.has_summaries(table)):
            self.explained.add(table)
        elif best:
            yield RowMatch(dataset, table, best[0], best[1].notes)
        elif table not in self.explained:
            self._shortlist.consider(dataset, reference, table)

    def matches(self) -> Iterator[RowMatch | DerivedMatch]:
        """Every dataset is searched for exact values before any is searched thoroughly. Both go by samples."""
        tables_for = {
            dataset: [pair[1] for pair in pairs] for dataset, pairs in groupby(self.pairs, lambda pair: pair[0])
        }
        for (dataset, tables), reference in zip(tables_for.items(), references(list(tables_for)), strict=True):
            self._progress(f"Comparing with {dataset.name}")
            summaries = SummarySearch(reference, self._beyond.unmarked(dataset.name), lambda: self._texts)
            for table in tables:
                if table not in self.closed:
                    yield from self._by_exact_values(dataset, reference, table, summaries)
            if derived := summaries.weighed():
                yield DerivedMatch(dataset, derived)
            self.questions += [(dataset, question) for question in summaries.questions]
            if len(self.closed) == len(self._readings):
                break
        for dataset, table in self._shortlist.best(without=self.explained | self.closed):
            if table not in self.explained:
                self._progress(f"Searching {dataset.name} for disguised rows")
                if examined := examine(Reference(dataset.history()), table, most_rows=self._most_rows):
                    yield RowMatch(dataset, table, examined)

    def matches_in_all_rows(self, pairs: Mapping[Pair, ColumnMapping | None]) -> Iterator[RowMatch]:
        """Finds rows of ours that are too few for a sample, or hidden among others that resemble them.

        One pass over each table joins every row to the kept ones: under the pair's mapping if it has one, and else
        under guesses at the columns.
        """
        wanted: dict[Grid, list[tuple[Pair, list[JoinKey]]]] = {}
        for (dataset, table), mapping in pairs.items():
            self._progress(f"Looking every row up in {dataset.name}")
            *_, (ours, theirs) = _views(Reference(dataset.history()), table)
            wanted.setdefault(theirs, []).append(((dataset, table), join_keys(ours, theirs, mapping)))
        for theirs, keys_of_pairs in wanted.items():
            joined = rows_joined(theirs, [key for _, keys in keys_of_pairs for key in keys])
            for (dataset, table), keys in keys_of_pairs:
                probes = list(filter(None, [next(joined) for _ in keys]))
                if probes and (examined := self._among(dataset, table, probes)):
                    yield RowMatch(dataset, table, examined)

    def _among(self, dataset: ReleasedDataset, table: Grid, probes: Sequence[Grid]) -> Examination | None:
        """Starts from the rows that each key has found. Keys of more columns find fewer by chance, and go first."""
        *_, (ours, theirs) = _views(Reference(dataset.history()), table)
        for probe in sorted(probes, key=lambda probe: probe.rows):
            if found := match_schemas(ours, probe, thorough=False):
                return Examination(found.link(probe if self._most_rows and is_large(ours) else theirs), theirs)
        return None

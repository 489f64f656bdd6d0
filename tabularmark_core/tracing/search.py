"""Every way in which a table is searched for our marks. It reads no seed.

Suspects and new sources both go through this search. A source that hid a buyer's marks from it would pass them on to
other buyers' copies, so a new way of finding marks belongs here and nowhere else.

1. Every dataset is searched for exact values, the likeliest first. Each table is also tried as answers to look-ups, as
   a summary, pivoted, melted and as bare tokens. Only the reading that shows most is scored, so the rest cost no test.
2. A table that is still unexplained is searched thoroughly, with columns guessed from their names and distributions.
   That is done in the three datasets that look likeliest, and one more for each further table, up to ten.
3. Both go by samples. The caller may then have every row joined to the kept ones.
"""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import chain

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import evenly, is_among, row_hashes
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

Pair = tuple[ReleasedDataset, Grid]

NEARLY_ALL_ROWS = 0.8  # of disturbed rows, of which some always escape matching

# What is compared to put the datasets in order.
_LIKENESS_COLUMNS = 12
_LIKENESS_KEPT_ROWS = 100
_LIKENESS_SUSPECT_ROWS = 500

# A thorough search takes seconds, so it is made only in the datasets that a glance ranks first. More makes a file that
# names nobody slower. Fewer loses more of the leaks that have no exact value left and that a glance misjudges.
_SEARCHED_THOROUGHLY = 3
_MOST_SEARCHED = 10  # each further table of a suspect adds one

_MOST_TOKEN_TABLES = 3
_MUCH_UNREAD = 0.2  # of a file. With so much passed over, its tokens may show more than what was read
# The anchors that a further dataset needs, where one explains the table already. Fewer are chance, or tell of no buyer.
_ANCHORS_IF_EXPLAINED = 15
_ROWS_IN_A_SEED = 100  # of each dataset, from whose identities the seed of the samples is made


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
    is_joined: bool = False  # its columns were matched on the few rows that a join has found

    def is_ours(self, searches: int) -> bool:
        """Says whether the rows are the dataset's, whatever marks they have. `searches` is how many pairs are tried.

        A join picks from a whole table the rows that agree with ours on a key, as some look-alikes always do. What they
        differ in is then learnt as noise. So joined rows have to be verbatim.
        """
        if self.is_joined and not self.examined.is_verbatim:
            return False
        return self.examined.is_ours(searches)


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
    identities = in_order(lambda dataset: dataset.some_rows().identities[:_ROWS_IN_A_SEED].tobytes(), datasets)
    return sampling_under(int.from_bytes(hashlib.sha256(b"".join(identities)).digest()))


def _likeness(kept: KeptRows, table: Grid) -> float:
    """Returns the number of rows that agree in unmarked columns of the same names, plus the share of common values.

    The share is at most 1, so it decides only where names or rows do not agree.
    """
    rows = table.pick(PROBE_ROWS)
    unmarked = [column for column in same_names(kept.names, table.names) if column.source not in kept.cells.columns]
    columns = unmarked[:_LIKENESS_COLUMNS]
    kept_hashes = row_hashes(kept.rows[:, [column.source for column in columns]])
    suspect_hashes = row_hashes(rows[:, [column.suspect for column in columns]])
    is_shared = is_among(kept_hashes, suspect_hashes)
    shared_rows = len(np.unique(kept_hashes[is_shared])) - 1  # without any column, all rows have one hash
    kept_cells = kept.rows[evenly(len(kept.rows), _LIKENESS_KEPT_ROWS)]
    suspect_cells = rows[evenly(len(rows), _LIKENESS_SUSPECT_ROWS)]
    return max(shared_rows, 0) + float(np.isin(kept_cells, suspect_cells).mean())


def _likeliest_first(datasets: Sequence[ReleasedDataset], tables: Sequence[Grid]) -> list[Pair]:
    """Returns every pair of a dataset and a table, dataset by dataset, in the order in which to search them."""
    pairs = [(dataset, table) for dataset in datasets for table in tables]
    if len(pairs) < 2:
        return pairs
    kept_rows = in_order(lambda dataset: dataset.some_rows(), datasets)
    likeness = np.array([_likeness(kept, table) for kept in kept_rows for table in tables])
    best_of_dataset = np.repeat(likeness.reshape(len(datasets), -1).max(axis=1), len(tables))
    dataset_numbers = np.arange(len(pairs)) // len(tables)
    return [pairs[index] for index in np.lexsort((-likeness, dataset_numbers, -best_of_dataset))]


def _load(dataset: ReleasedDataset) -> Reference:
    reference = Reference(dataset.history())
    _ = reference.columns, reference.marked  # they are cached, so this does the work on the loading thread
    return reference


class _Shortlist:
    """Picks, of the pairs that showed no exact value, those that are worth a thorough search."""

    def __init__(self, pairs: int, tables: int) -> None:
        self._most = min(_SEARCHED_THOROUGHLY + tables - 1, _MOST_SEARCHED)
        self._must_choose = pairs > self._most
        self._considered: list[tuple[tuple[float, float], ReleasedDataset, Grid]] = []

    def consider(self, dataset: ReleasedDataset, reference: Reference, table: Grid) -> None:
        """Rates a pair by a glance. That is taken now, while the reference is in memory."""
        rating = promise(reference, table) if self._must_choose else (0, 0)
        self._considered.append((rating, dataset, table))

    def best(self, without: Collection[Grid]) -> list[Pair]:
        best_first = sorted(self._considered, key=lambda entry: entry[0], reverse=True)
        return [(dataset, table) for _, dataset, table in best_first if table not in without][: self._most]


@dataclass(frozen=True, repr=False, eq=False)
class _Reading:
    """One shape in which a suspect's table can be read."""

    table: Grid
    notes: tuple[str, ...] = ()  # how it came about


class _Readings:
    """The other shapes in which one table of a suspect can be read."""

    def __init__(self, suspect: Suspect, table: Grid) -> None:
        self._suspect = suspect
        self._table = table
        self.went_unread = suspect.unread > _MUCH_UNREAD

    @cached_property
    def _wide(self) -> Grid | None:
        return pivoted(self._table)

    def reshaped(self, reference: Reference) -> Iterator[_Reading]:
        """Yields the table pivoted, if it has one value in each row, and melted, if it was made wide."""
        if wide := self._wide:
            note = f"its {self._table.rows:,} rows of one value each were pivoted into {wide.rows:,}"
            yield _Reading(wide, (note,))
        # A table was made wide if its names are the values of one of our columns.
        names = names_as_cells(self._table)
        by_column = [column.share_near(names, 0) * len(column.values) > 1 for column in reference.columns]
        is_value = max(by_column, key=np.sum)
        if 1 < is_value.sum() < len(names):
            long = melted(self._table, is_value)
            yield _Reading(long, (f"{is_value.sum():,} of its columns were melted into {long.rows:,} rows",))

    def as_summary(self, shows_rows: bool) -> Iterator[Grid]:
        """Yields the tables that may be summaries. A chart's figures may stand in lists, and a report's in prose."""
        yield self._table
        if self.went_unread or not shows_rows:
            for reading in self.as_tokens():
                yield reading.table

    def as_tokens(self) -> Iterator[_Reading]:
        """Yields tables of bare tokens. They are of the whole suspect, so they stand in for its largest table alone."""
        is_largest = self._table is max(self._suspect.tables, key=lambda table: table.rows)
        if not is_largest or not self._suspect.as_tokens:
            return
        if tokens := self._suspect.as_tokens():
            thinned = [note for note in tokens.notes if "tokens" in note]
            for table in sorted(tokens.tables, key=lambda table: -table.rows)[:_MOST_TOKEN_TABLES]:
                yield _Reading(table, ("it was read as bare tokens, whatever stood between them", *thinned))


def _letter_cases(reference: Reference, table: Grid) -> Iterator[tuple[Reference, Grid]]:
    """Yields both sides as they are, if any release is compared so, and then without letter case, if any is.

    Releases with row marks are compared without letter case.
    """
    caseless = [metadata.caseless for metadata in reference.history.metadata]
    if not all(caseless) or table.caseless is None:
        yield reference, table
    if any(caseless) and table.caseless is not None:
        yield Reference(reference.history.caseless()), table.caseless()


def _caseless_if_any(reference: Reference, table: Grid) -> tuple[Reference, Grid]:
    """Returns both sides without letter case if any release is compared so, and else as they are."""
    return list(_letter_cases(reference, table))[-1]


def _aligned(reference: Reference, table: Grid, thorough: bool, fewest_anchors: int) -> Alignment | None:
    """Lines a table up with a list of entities if it is one, and else with the kept rows."""
    as_rows = match_schemas(reference, table, thorough, fewest_anchors)
    columns_found = {reference.names[column.source] for column in as_rows.mapping.used} if as_rows else set()
    for entities in entity_lists(reference, columns_found):
        if as_list := match_schemas(entities, table, thorough, fewest_anchors):
            return as_list
    return as_rows


def is_large(reference: Reference) -> bool:
    """Says whether the dataset's kept rows are too many to hold in memory."""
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
    for cased_reference, cased_table in _letter_cases(reference, table):
        if alignment := _aligned(cased_reference, cased_table, thorough, fewest_anchors):
            to_link = cased_table
            if most_rows and is_large(alignment.reference) and is_exact(alignment.mapping):
                to_link = Grid.of(cased_table.names, cased_table.pick(min(cased_table.sample_rows, most_rows)))
            return Examination(alignment.link(to_link), cased_table)
    return None


def _best_answers(sheets: Sequence[LookUps], table: Grid, readings: _Readings) -> Derived | None:
    """Reads the table as answers to look-ups, if it is such a sheet.

    People paste what a page shows, such as "from 12.50 a night". So its tokens are tried too, and count if most of
    their answers are near our values.
    """
    plain = read_answers(sheets, table)
    if plain is None:
        return None
    candidates = [plain]
    for reading in readings.as_tokens():
        answers = read_answers(sheets, reading.table)
        if answers and 2 * answers.reports[0].fitting > answers.reports[0].figures:
            candidates.append(answers)
    return max(candidates, key=lambda answers: answers.reports[0].fitting)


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
        self._suspect = suspect
        self._beyond = beyond
        self._progress = progress
        self._most_rows = most_rows
        self._reference = lru_cache(1)(_load)  # the search often stays with one dataset, or comes back to it
        self.pairs = _likeliest_first(datasets, suspect.tables)
        self._readings = {table: _Readings(suspect, table) for table in suspect.tables}
        self._shortlist = _Shortlist(len(self.pairs), len(suspect.tables))
        self.explained: set[Grid] = set()
        self.closed: set[Grid] = set()
        self.questions: list[tuple[ReleasedDataset, Question]] = []  # on tables that may be summaries

    def matches(self) -> Iterator[RowMatch | DerivedMatch]:
        """Yields what samples show. Every dataset is searched for exact values before any is searched thoroughly."""
        tables_by_dataset: dict[ReleasedDataset, list[Grid]] = {}
        for dataset, table in self.pairs:
            tables_by_dataset.setdefault(dataset, []).append(table)
        datasets = list(tables_by_dataset)
        # The first is usually the answer, so it is loaded alone. Each other one loads while the last is searched.
        references = chain(map(self._reference, datasets[:1]), in_order(self._reference, datasets[1:], threads=1))
        for dataset, reference in zip(datasets, references, strict=True):
            self._progress(f"Comparing with {dataset.name}")
            summaries = SummarySearch(reference, self._beyond.unmarked(dataset.name), lambda: self._texts)
            for table in tables_by_dataset[dataset]:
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
                if examined := examine(self._reference(dataset), table, most_rows=self._most_rows):
                    yield RowMatch(dataset, table, examined)

    @cached_property
    def _texts(self) -> dict[float, str]:
        """The suspect's texts, by their codes."""
        texts = self._suspect.texts
        return dict(zip(text_codes(pa.array(texts, pa.string())).tolist(), texts, strict=True))

    def _by_exact_values(
        self, dataset: ReleasedDataset, reference: Reference, table: Grid, summaries: SummarySearch
    ) -> Iterator[RowMatch | DerivedMatch]:
        """Yields the table as answers or as rows. A summary is left with `summaries`, and the rest to the shortlist."""
        if answers := _best_answers(self._beyond.sheets(dataset.name), table, self._readings[table]):
            self.explained.add(table)
            yield DerivedMatch(dataset, answers)
            return
        as_rows = self._best_reading(dataset, reference, table)
        if self._is_summary(table, as_rows, summaries):
            self.explained.add(table)
        elif as_rows:
            yield as_rows
        elif table not in self.explained:
            self._shortlist.consider(dataset, reference, table)

    def _best_reading(self, dataset: ReleasedDataset, reference: Reference, table: Grid) -> RowMatch | None:
        """Links the table by exact values, in the shape that tells most.

        Other shapes are tried only where the plain one leaves marks or columns unread.
        """
        readings = self._readings[table]
        fewest_anchors = _ANCHORS_IF_EXPLAINED if table in self.explained else 0
        quickly = partial(examine, reference, thorough=False, fewest_anchors=fewest_anchors, most_rows=self._most_rows)
        plain = quickly(table)
        others: list[_Reading] = []
        if not (plain and plain.reads_marks and plain.reads_all_columns):
            others += readings.reshaped(reference)
        if not (plain and plain.reads_marks) or readings.went_unread:
            others += readings.as_tokens()
        found = [RowMatch(dataset, table, plain)] if plain else []
        for reading in others:
            if examined := quickly(reading.table):
                found.append(RowMatch(dataset, table, examined, reading.notes))
        return max(found, key=lambda match: match.examined.evidence.power, default=None)

    def _is_summary(self, table: Grid, as_rows: RowMatch | None, summaries: SummarySearch) -> bool:
        """Offers the table to the search for summaries, unless it is plainly rows. Returns whether that found any."""
        if as_rows and _holds_rows(as_rows.examined):
            return False
        candidates = self._readings[table].as_summary(shows_rows=as_rows is not None)
        return any(summaries.is_summary(candidate) for candidate in candidates) or summaries.has_summaries(table)

    def matches_in_all_rows(self, pairs: Mapping[Pair, ColumnMapping | None]) -> Iterator[RowMatch]:
        """Finds rows of ours that are too few for a sample, or hidden among others that resemble them.

        One pass over each table joins every row to the kept ones: under the pair's mapping if it has one, and else
        under guesses at the columns.
        """
        keys_by_table: dict[Grid, list[tuple[Pair, list[JoinKey]]]] = {}
        for (dataset, table), mapping in pairs.items():
            self._progress(f"Looking every row up in {dataset.name}")
            reference, cased_table = _caseless_if_any(self._reference(dataset), table)
            keys = join_keys(reference, cased_table, mapping)
            keys_by_table.setdefault(cased_table, []).append(((dataset, table), keys))
        for cased_table, keys_by_pair in keys_by_table.items():
            joined = rows_joined(cased_table, [key for _, keys in keys_by_pair for key in keys])
            for (dataset, table), keys in keys_by_pair:
                rows_by_key = [next(joined) for _ in keys]
                probes = [rows for rows in rows_by_key if rows]
                if probes and (examined := self._examine_joined(dataset, table, probes)):
                    yield RowMatch(dataset, table, examined, is_joined=True)

    def _examine_joined(self, dataset: ReleasedDataset, table: Grid, probes: Sequence[Grid]) -> Examination | None:
        """Examines a table, with its columns matched on the rows that one of the join's keys has found.

        Keys of more columns find fewer rows by chance, so the smallest of the `probes` goes first.
        """
        reference, cased_table = _caseless_if_any(self._reference(dataset), table)
        for probe in sorted(probes, key=lambda probe: probe.rows):
            if alignment := match_schemas(reference, probe, thorough=False):
                to_link = probe if self._most_rows and is_large(reference) else cased_table
                return Examination(alignment.link(to_link), cased_table)
        return None

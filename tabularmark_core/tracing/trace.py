"""Traces a suspect against datasets.

1. `order` picks the datasets that are worth a search, and `readings` the shapes in which the suspect is tried.
2. `linkage` matches the suspect's columns to a dataset's, and links its rows to the kept ones.
3. `examination` reads the marks in those rows, and `decoders` give each a weight. That is the `Evidence`.
   For a suspect without any of our rows, `summaries` or `look_ups` give it instead.
4. `score` is the first step to read a codeword. It bounds the chance that an innocent buyer would fit as well.
5. `decide` accuses, or says why it cannot.
6. `together` scores the sum of the evidence of several tables.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.errors import UnreadableError
from tabularmark_core.linkage.entity_lists import entity_lists
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.schema_matching import Alignment, match_schemas
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.decide import WITHOUT_MARKS, accusation, decide, decide_derived
from tabularmark_core.tracing.decoders import DECODERS
from tabularmark_core.tracing.derived import Derived
from tabularmark_core.tracing.examination import Examination
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, FindingRecord, Score
from tabularmark_core.tracing.look_ups import LookUps, read_answers
from tabularmark_core.tracing.order import Shortlist, likeliest_first, references
from tabularmark_core.tracing.readings import Readings, TableReading
from tabularmark_core.tracing.score import BuyersOf, DatasetEvidence, score_together
from tabularmark_core.tracing.seen import SeenMarks, seen_in_derived
from tabularmark_core.tracing.summaries.search import Question, SummarySearch, Unmarked
from tabularmark_core.tracing.together import Addend, added_up

_MOSTLY = 0.5  # past this share unread, finding nothing of ours says too little to call a file unrelated
_NOTES_IN_AN_ERROR = 5
_PREFERRED = 1.1  # of readings that tell about as much, a verbatim one wins, and then the plain one
_NEARLY_ALL = 0.8  # of disturbed rows, of which some always escape matching
_TOO_FEW_TO_TRACE = 50  # rows
_TO_MATTER_TOO = 15  # anchors, where one dataset explains the table already. Fewer are chance, or tell of no buyer
_SOME_POWER = 0.1  # about one mark that can be read
_UNRELATED = (
    "None of this file's rows could be matched to a published table, and no summary of one was found in it. "
    "A few dozen rows, or rows generated from a model, cannot be recognised."
)


def views(reference: Reference, table: Grid) -> Iterator[tuple[Reference, Grid]]:
    """Releases with row marks are compared without letter case, and others as they are."""
    caseless = [metadata.caseless for metadata in reference.history.metadata]
    if not all(caseless) or table.caseless is None:
        yield reference, table
    if any(caseless) and table.caseless is not None:
        yield Reference(reference.history.caseless()), table.caseless()


def aligned(reference: Reference, table: Grid, thorough: bool, fewest_anchors: int = 0) -> Alignment | None:
    """With the kept rows or with a list of entities. No seed has a part in that, so it takes no more tests."""
    found = match_schemas(reference, table, thorough, fewest_anchors)
    shown = {reference.names[column.source] for column in found.mapping.used} if found else set()
    for listed in entity_lists(reference, shown):
        if as_list := match_schemas(listed, table, thorough, fewest_anchors):
            return as_list
    return found


def examine(reference: Reference, table: Grid, thorough: bool = True, fewest_anchors: int = 0) -> Examination | None:
    """Matches the columns, links the rows and weighs the marks. None if the table shows no sign of the dataset."""
    for ours, theirs in views(reference, table):
        if found := aligned(ours, theirs, thorough, fewest_anchors):
            return Examination(found.link(theirs))
    return None


def _best_reading(
    reference: Reference, table: Grid, readings: Readings, is_explained: bool
) -> tuple[Examination, TableReading] | None:
    """By exact values. Other readings are tried where the plain one leaves marks or columns unread."""
    quickly = partial(examine, reference, thorough=False, fewest_anchors=_TO_MATTER_TOO * is_explained)
    plain = quickly(table)
    others = list(readings.reshaped(reference)) if not (plain and plain.reads_marks and plain.reads_all_columns) else []
    others += readings.as_tokens() if not (plain and plain.reads_marks) or readings.went_unread else ()
    found = [(plain, TableReading(table)), *((quickly(own.table), own) for own in others)]
    examined = [(own, reading) for own, reading in found if own]

    def worth(own: Examination) -> float:
        return own.evidence.power * _PREFERRED ** (2 * own.is_verbatim + (own is plain))

    return max(examined, key=lambda pair: worth(pair[0]), default=None)


def _best_answers(sheets: Sequence[LookUps], table: Grid, readings: Readings) -> Derived | None:
    """People paste what a page shows, such as "from 12.50 a night"."""
    if (plain := read_answers(sheets, table)) is None:
        return None
    others = filter(None, (read_answers(sheets, own.table) for own in readings.as_tokens()))
    mostly_near = [own for own in others if 2 * own.reports[0].fitting > own.reports[0].figures]
    return max([plain, *mostly_near], key=lambda own: own.reports[0].fitting)


def _holds_rows(examined: Examination, table: Grid) -> bool:
    """Or else it may be a summary. In one, a group of a single row looks like that row."""
    return examined.reads_marks and examined.extent.rows > _NEARLY_ALL * table.rows


def count_tests(datasets: Sequence[ReleasedDataset], tables: int) -> int:
    """Every p-value that tracing could compute, whether or not it gets that far."""
    of_each = [dataset.buyer_count * min(len(dataset.releases), 2) for dataset in datasets]
    of_the_sum = max(of_each) if tables * len(datasets) > 1 else 0
    return DECODERS * (tables * sum(of_each) + of_the_sum)


def _explains_all(examined: Examination, finding: FindingRecord) -> bool:
    """Whether the table could be this dataset's rows alone. Then it is not another's in disguise."""
    if examined.is_verbatim:
        return examined.extent.most >= finding.rows
    return bool(finding.accused) and examined.extent.rows > _NEARLY_ALL * finding.rows


def _leaves_no_room(examined: Examination, finding: FindingRecord) -> bool:
    """Whether it is traced, and surely has no other rows or columns that could be a second leak."""
    is_whole = examined.reads_all_columns and examined.extent.least >= finding.rows - _TOO_FEW_TO_TRACE
    return bool(finding.accused) and is_whole


@dataclass(frozen=True, repr=False)
class BeyondRows:
    """By dataset, what it takes to trace a suspect that holds none of its rows."""

    sheets: Callable[[str], Sequence[LookUps]] = lambda _: ()
    unmarked: Callable[[str], Unmarked] = lambda _: Unmarked()


Witness = Callable[[str, SeenMarks], None]  # is told of each dataset's marks that are scored


class _Tracing:
    """Of one suspect. Each table is scored once at most against each dataset: as rows, as answers or as a summary."""

    def __init__(
        self,
        suspect: Suspect,
        datasets: Sequence[ReleasedDataset],
        buyers_of: BuyersOf,
        beyond: BeyondRows,
        witness: Witness | None,
    ) -> None:
        self._witness = witness
        self._buyers_of, self._beyond, self._tests = buyers_of, beyond, count_tests(datasets, len(suspect.tables))
        self._pairs = likeliest_first(datasets, suspect.tables)
        self._readings = {table: Readings(suspect, table) for table in suspect.tables}
        self._shortlist, self._addends = Shortlist(len(self._pairs), len(self._readings)), list[Addend]()
        self._explained, self._closed = set[Grid](), set[Grid]()
        self.questions = list[Question]()

    def _of_rows(self, dataset: ReleasedDataset, table: Grid, examined: Examination) -> FindingRecord | None:
        """The weights are fixed by now, so codewords may be read."""
        buyers = self._buyers_of(dataset.name)
        evidence = DatasetEvidence.of(examined.evidence, buyers, examined.kept)
        scores = score_together([evidence], self._tests)
        is_ours = any(entry.log10_p < LOG10_THRESHOLD for entry in scores) or examined.is_ours(len(self._pairs))
        is_added = len(self._pairs) > 1 and examined.evidence.power >= _SOME_POWER and not examined.lacks_marks()
        finding = decide(dataset, buyers, examined, scores, self._tests) if is_ours or is_added else None
        if finding and self._witness:
            self._witness(dataset.name, examined.seen())
        if finding and is_added:
            self._addends.append(Addend(evidence, finding))
        if finding and is_ours:
            self._explained.update([table] if _explains_all(examined, finding) else [])
            self._closed.update([table] if _leaves_no_room(examined, finding) else [])
        return finding if is_ours else None

    def _of_derived(self, dataset: ReleasedDataset, derived: Derived) -> FindingRecord:
        evidence = DatasetEvidence.of(derived.evidence, buyers := self._buyers_of(dataset.name), derived.kept)
        finding = decide_derived(dataset.name, buyers, derived, score_together([evidence], self._tests), self._tests)
        if self._witness:
            self._witness(dataset.name, seen_in_derived(derived))
        if not derived.lacks_marks:
            self._addends.append(Addend(evidence, finding))
        return finding

    def _by_exact_values(
        self, dataset: ReleasedDataset, reference: Reference, table: Grid, summaries: SummarySearch
    ) -> FindingRecord | None:
        is_explained, readings = table in self._explained, self._readings[table]
        if answers := _best_answers(self._beyond.sheets(dataset.name), table, readings):
            self._explained.add(table)
            return self._of_derived(dataset, answers)
        best = _best_reading(reference, table, readings, is_explained)
        as_summary = () if best and _holds_rows(best[0], table) else readings.as_summary(shows_rows=bool(best))
        if any(map(summaries.is_summary, as_summary)):
            self._explained.add(table)
        elif best and (finding := self._of_rows(dataset, table, best[0])):
            return replace(finding, skipped=[*finding.skipped, *best[1].notes])
        elif best is None and not is_explained:
            self._shortlist.consider(dataset, reference, table)
        return None

    def findings(self, progress: Callable[[str], None]) -> Iterator[FindingRecord | None]:
        """Every dataset is searched for exact values before any is searched thoroughly."""
        by_dataset = {
            dataset: [table for _, table in own] for dataset, own in groupby(self._pairs, lambda pair: pair[0])
        }
        for (dataset, tables), reference in zip(by_dataset.items(), references(list(by_dataset)), strict=True):
            progress(f"Comparing with {dataset.name}")
            summaries = SummarySearch(reference, self._beyond.unmarked(dataset.name))
            yield from (
                self._by_exact_values(dataset, reference, own, summaries) for own in tables if own not in self._closed
            )
            if derived := summaries.weighed():
                yield self._of_derived(dataset, derived)
            self.questions += summaries.questions
            if len(self._closed) == len(self._readings):
                break
        for dataset, table in self._shortlist.best(without=self._explained | self._closed):
            if table not in self._explained:
                progress(f"Searching {dataset.name} for disguised rows")
                if examined := examine(Reference(dataset.history()), table):
                    yield self._of_rows(dataset, table, examined)
        yield added_up(self._addends, self._tests)


def _with_all_accused(traced: Sequence[FindingRecord]) -> FindingRecord:
    """The strongest finding, with each buyer that any dataset names."""
    strongest: dict[tuple[str, str | None], Score] = {}
    for entry in sorted((entry for finding in traced for entry in finding.accused), key=lambda entry: entry.log10_p):
        strongest.setdefault((entry.buyer, entry.dataset), entry)
    accused, best = list(strongest.values()), min(traced, key=lambda finding: finding.accused[0].log10_p)
    return replace(best, accused=accused, explanation=accusation(accused))


def _says_most(findings: Sequence[FindingRecord]) -> FindingRecord:
    """Of findings that name nobody. Rows that lack one dataset's marks may still be a copy of another that has them."""
    most = max(finding.rows_copied or 0 for finding in findings)
    rivals = [finding for finding in findings if (finding.rows_copied or 0) >= most / 2]
    best = max(rivals, key=lambda finding: (finding.verdict == "inconclusive", finding.rows_copied))
    buyers = {entry.buyer for entry in best.scores}
    for other in (own for own in rivals if own.dataset != best.dataset and best.verdict == "unmarked"):
        if buyers.intersection(entry.buyer for entry in other.scores):
            how = f"A buyer of both {best.dataset} and {other.dataset} could have undone them by joining the two."
            return replace(best, verdict="inconclusive", explanation=f"{WITHOUT_MARKS} {how}")
    return best


def trace(
    suspect: Suspect,
    datasets: Sequence[ReleasedDataset],
    buyers_of: BuyersOf,
    progress: Callable[[str], None] = lambda _: None,
    beyond: BeyondRows | None = None,
    witness: Witness | None = None,
) -> FindingRecord:
    tracing = _Tracing(
        suspect, [dataset for dataset in datasets if dataset.releases], buyers_of, beyond or BeyondRows(), witness
    )
    findings, rows = list(filter(None, tracing.findings(progress))), sum(own.rows for own in suspect.tables)
    if traced := [finding for finding in findings if finding.accused]:
        finding = _with_all_accused(traced)
    elif findings:
        finding = _says_most(findings)
    elif likely := [own.text for own in tracing.questions if own.is_likely]:
        finding = FindingRecord("inconclusive", likely[0], rows=rows, rows_copied=0)
    elif suspect.unread > _MOSTLY:
        raise UnreadableError(
            f"Cannot read {suspect.name}: {suspect.unread:.0%} of it was passed over, and the rest shows nothing of "
            f"ours ({'; '.join(suspect.notes[:_NOTES_IN_AN_ERROR])}). Save its tables as CSV, and trace those."
        )
    else:
        finding = FindingRecord(
            "unrelated", _UNRELATED, rows=rows, rows_copied=0, skipped=[own.text for own in tracing.questions[:1]]
        )
    return replace(finding, skipped=[*finding.skipped, *suspect.notes])

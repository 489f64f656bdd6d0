"""Traces a suspect against datasets.

1. `search` runs the first three steps. `order` picks its datasets, and `readings` the shapes of the suspect.
2. `linkage` matches the suspect's columns to a dataset's, and links its rows to the kept ones.
3. `examination` reads the marks in those rows, and `decoders` give each a weight. That is the `Evidence`.
   For a suspect without any of our rows, `summaries` or `look_ups` give it instead.
4. `score` is the first step to read a codeword. It bounds the chance that an innocent buyer would fit as well.
5. `decide` accuses, or says why it cannot.
6. `together` scores the sum of the evidence of several tables.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.errors import UnreadableError
from tabularmark_core.linkage.mapping import PROBE_ROWS
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.decide import WITHOUT_MARKS, Addend, accusation, added_up, decide, decide_derived
from tabularmark_core.tracing.decoders import DECODERS
from tabularmark_core.tracing.examination import Examination
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, FindingRecord, Score
from tabularmark_core.tracing.score import BuyersOf, DatasetEvidence, score_together
from tabularmark_core.tracing.search import (
    NEARLY_ALL_ROWS,
    BeyondRows,
    DerivedMatch,
    Pair,
    RowMatch,
    TableSearch,
    secret_samples,
)
from tabularmark_core.tracing.seen import SeenMarks, seen_in_derived

_MOSTLY = 0.5  # past this share unread, finding nothing of ours says too little to call a file unrelated
_NOTES_IN_AN_ERROR = 5
_TOO_FEW_TO_TRACE = 50  # rows
_SOME_POWER = 0.1  # about one mark that can be read
_UNRELATED = (
    "None of this file's rows could be matched to a published table, and no summary of one was found in it. "
    "A few dozen rows, or rows generated from a model, cannot be recognised."
)


def count_tests(datasets: Sequence[ReleasedDataset], tables: int) -> int:
    """Every p-value that tracing could compute, whether or not it gets that far."""
    of_each = [dataset.buyer_count * min(len(dataset.releases), 2) for dataset in datasets]
    of_the_sum = max(of_each) if tables * len(datasets) > 1 else 0
    return DECODERS * (tables * sum(of_each) + of_the_sum)


def _explains_all(examined: Examination, finding: FindingRecord) -> bool:
    """Whether the table could be this dataset's rows alone. Then it is not another's in disguise."""
    if examined.is_verbatim:
        return examined.extent.most >= finding.rows
    return bool(finding.accused) and examined.extent.rows > NEARLY_ALL_ROWS * finding.rows


def _leaves_no_room(examined: Examination, finding: FindingRecord) -> bool:
    """Whether it is traced, and surely has no other rows or columns that could be a second leak."""
    is_whole = examined.reads_all_columns and examined.extent.least >= finding.rows - _TOO_FEW_TO_TRACE
    return bool(finding.accused) and is_whole


Witness = Callable[[str, SeenMarks], None]  # is told of each dataset's marks that are scored


class _Scoring:
    """Scores the matches of one search. Their weights are fixed by then, so codewords may be read."""

    def __init__(self, search: TableSearch, buyers_of: BuyersOf, tests: int, witness: Witness | None) -> None:
        self._search, self._buyers_of, self._tests, self._witness = search, buyers_of, tests, witness
        self._addends, self._scored = list[Addend](), set[Pair]()

    def _of_rows(self, match: RowMatch) -> FindingRecord | None:
        """Returns None if the rows only resemble the dataset's."""
        dataset, examined, searches = match.dataset, match.examined, len(self._search.pairs)
        self._scored.add((dataset, match.table))
        buyers = self._buyers_of(dataset.name)
        evidence = DatasetEvidence.of(examined.evidence, buyers, examined.kept)
        scores = score_together([evidence], self._tests)
        is_ours = any(entry.log10_p < LOG10_THRESHOLD for entry in scores) or examined.is_ours(searches)
        is_added = searches > 1 and examined.evidence.power >= _SOME_POWER and not examined.lacks_marks()
        if not is_ours and not is_added:
            return None
        finding = decide(dataset, buyers, examined, scores, self._tests)
        if self._witness:
            self._witness(dataset.name, examined.seen())
        if is_added:
            self._addends.append(Addend(evidence, finding))
        if not is_ours:
            return None
        if _explains_all(examined, finding):
            self._search.explained.add(match.table)
        if _leaves_no_room(examined, finding):
            self._search.closed.add(match.table)
        return replace(finding, skipped=[*finding.skipped, *match.notes])

    def _of_derived(self, match: DerivedMatch) -> FindingRecord:
        name, derived = match.dataset.name, match.derived
        evidence = DatasetEvidence.of(derived.evidence, buyers := self._buyers_of(name), derived.kept)
        finding = decide_derived(match.dataset, buyers, derived, score_together([evidence], self._tests), self._tests)
        if self._witness:
            self._witness(name, seen_in_derived(derived))
        if not derived.lacks_marks:
            self._addends.append(Addend(evidence, finding))
        return finding

    def findings(self) -> list[FindingRecord]:
        """Where the samples show nothing of ours, every row is looked up, in the datasets that were not scored."""
        search = self._search
        found = [
            self._of_rows(match) if isinstance(match, RowMatch) else self._of_derived(match)
            for match in search.matches()
        ]
        if not any(found):
            sampled = [pair for pair in search.pairs if pair not in self._scored and pair[1].rows > PROBE_ROWS]
            found = list(map(self._of_rows, search.matches_in_all_rows(dict.fromkeys(sampled))))
        return list(filter(None, [*found, added_up(self._addends, self._tests)]))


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
    fewest_tests: int = 0,
) -> FindingRecord:
    datasets = [dataset for dataset in datasets if dataset.releases]
    with secret_samples(datasets):
        search = TableSearch(suspect, datasets, beyond or BeyondRows(), progress)
        tests = max(count_tests(datasets, len(suspect.tables)), fewest_tests)
        findings = _Scoring(search, buyers_of, tests, witness).findings()
    rows, questions = sum(table.rows for table in suspect.tables), [question for _, question in search.questions]
    if traced := [finding for finding in findings if finding.accused]:
        finding = _with_all_accused(traced)
    elif findings:
        finding = _says_most(findings)
    elif likely := [own.text for own in questions if own.is_likely]:
        finding = FindingRecord("inconclusive", likely[0], rows=rows, rows_copied=0)
    elif suspect.unread > _MOSTLY:
        raise UnreadableError(
            f"Cannot read {suspect.name}: {suspect.unread:.0%} of it was passed over, and the rest shows nothing of "
            f"ours ({'; '.join(suspect.notes[:_NOTES_IN_AN_ERROR])}). Save its tables as CSV, and trace those."
        )
    else:
        finding = FindingRecord(
            "unrelated", _UNRELATED, rows=rows, rows_copied=0, skipped=[own.text for own in questions[:1]]
        )
    return replace(finding, skipped=[*finding.skipped, *suspect.notes])

"""Traces a suspect against datasets.

1. `search` picks the datasets to try and the shapes in which to read the suspect, and runs the next two steps.
2. `linkage` matches the suspect's columns to a dataset's, and links its rows to the kept ones.
3. `examination` reads the marks in those rows, and `decoders` give each a weight. That is the `Evidence`.
   For a suspect without any of our rows, `summaries` or `look_ups` give it instead.
4. `score` is the first step to read a codeword. It bounds the chance that an innocent buyer would fit as well.
5. `decide` accuses, or says why it cannot. It also scores the sum of the evidence of several tables.

Every dataset that matches is scored. The sum has every match that does not plainly lack its marks, which is told
without a seed. The search ends early only after an accusation, so until a buyer is accused, their seed has no say in
what is added.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.errors import UnreadableError
from tabularmark_core.linkage.mapping import PROBE_ROWS
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.decide import (
    WITHOUT_MARKS,
    TableEvidence,
    accusation,
    decide,
    decide_derived,
    decide_together,
)
from tabularmark_core.tracing.decoders import DECODERS
from tabularmark_core.tracing.examination import Examination
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, Finding, Score
from tabularmark_core.tracing.score import AdmissibleEvidence, BuyersOf, score_together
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

Witness = Callable[[str, SeenMarks], None]  # is told of each dataset's marks that are scored

_MOSTLY_UNREAD = 0.5  # past this share unread, finding nothing of ours says too little to call a file unrelated
_NOTES_IN_AN_ERROR = 5
_TOO_FEW_TO_TRACE = 50  # rows
_POWER_WORTH_ADDING = 0.1  # about one mark that can be read
_UNRELATED = (
    "None of this file's rows could be matched to a published table, and no summary of one was found in it. "
    "A few dozen rows, or rows generated from a model, cannot be recognised."
)


def count_tests(datasets: Sequence[ReleasedDataset], tables: int) -> int:
    """Counts every p-value that tracing could compute, whether or not it gets that far.

    There is one for each buyer, decoder, dataset and table; twice for a dataset with several releases; and once more
    for the sum, if there can be one. So one table against one release of 30 buyers is 210 tests.
    """
    by_dataset = [dataset.buyer_count * min(len(dataset.releases), 2) for dataset in datasets]
    of_the_sum = max(by_dataset) if tables * len(datasets) > 1 else 0
    return DECODERS * (tables * sum(by_dataset) + of_the_sum)


def _explains_all(examined: Examination, finding: Finding) -> bool:
    """Returns whether the table could be this dataset's rows alone. Then it is not another's in disguise."""
    if examined.is_verbatim:
        return examined.extent.most >= finding.rows
    return bool(finding.accused) and examined.extent.rows > NEARLY_ALL_ROWS * finding.rows


def _leaves_no_room(examined: Examination, finding: Finding) -> bool:
    """Returns whether the table is traced, and surely has no other rows or columns that could be a second leak."""
    is_whole = examined.reads_all_columns and examined.extent.least >= finding.rows - _TOO_FEW_TO_TRACE
    return bool(finding.accused) and is_whole


class _Scoring:
    """Scores the matches of one search. Their weights are fixed by then, so codewords may be read."""

    def __init__(self, search: TableSearch, buyers_of: BuyersOf, tests: int, witness: Witness | None) -> None:
        self._search = search
        self._buyers_of = buyers_of
        self._tests = tests
        self._witness = witness
        self._to_add_up: list[TableEvidence] = []
        self._scored: set[Pair] = set()

    def _score_rows(self, match: RowMatch) -> Finding | None:
        """Returns the finding on linked rows, or None if they only resemble the dataset's."""
        dataset = match.dataset
        examined = match.examined
        searches = len(self._search.pairs)
        self._scored.add((dataset, match.table))
        buyers = self._buyers_of(dataset.name)
        evidence = AdmissibleEvidence.of(examined.evidence, buyers, examined.kept, examined.found_rows)
        scores = score_together([evidence], self._tests)
        is_ours = any(entry.log10_p < LOG10_THRESHOLD for entry in scores) or match.is_ours(searches)
        # This must not depend on `is_ours`, which has read the seeds.
        is_added = searches > 1 and examined.evidence.power >= _POWER_WORTH_ADDING and not examined.lacks_marks()
        if not is_ours and not is_added:
            return None
        finding = decide(dataset, buyers, examined, scores, self._tests)
        if self._witness:
            self._witness(dataset.name, examined.seen())
        if is_added:
            self._to_add_up.append(TableEvidence(evidence, finding))
        if not is_ours:
            return None
        if _explains_all(examined, finding):
            self._search.explained.add(match.table)
        if _leaves_no_room(examined, finding):
            self._search.closed.add(match.table)
        return replace(finding, skipped=(*finding.skipped, *match.notes))

    def _score_derived(self, match: DerivedMatch) -> Finding:
        """Returns the finding on a summary, or on answers to look-ups."""
        derived = match.derived
        buyers = self._buyers_of(match.dataset.name)
        evidence = AdmissibleEvidence.of(derived.evidence, buyers, derived.kept)
        scores = score_together([evidence], self._tests)
        finding = decide_derived(match.dataset, buyers, derived, scores, self._tests)
        if self._witness:
            self._witness(match.dataset.name, seen_in_derived(derived))
        if not derived.lacks_marks:
            self._to_add_up.append(TableEvidence(evidence, finding))
        return finding

    def _score_each(self, matches: Iterable[RowMatch | DerivedMatch]) -> list[Finding]:
        findings = []
        for match in matches:
            finding = self._score_rows(match) if isinstance(match, RowMatch) else self._score_derived(match)
            if finding:
                findings.append(finding)
        return findings

    def findings(self) -> list[Finding]:
        """Runs the search, and returns a finding for each match that is ours, and one for their sum if that accuses.

        Where the samples show nothing of ours, every row is looked up, in the datasets that were not scored.
        """
        search = self._search
        findings = self._score_each(search.matches())
        if not findings:
            only_sampled = [
                (dataset, table)
                for dataset, table in search.pairs
                if (dataset, table) not in self._scored and table.rows > PROBE_ROWS
            ]
            findings = self._score_each(search.matches_in_all_rows(dict.fromkeys(only_sampled)))
        if of_the_sum := decide_together(self._to_add_up, self._tests):
            findings.append(of_the_sum)
        return findings


def _with_all_accused(traced: Sequence[Finding]) -> Finding:
    """Returns the strongest finding, with each buyer that any dataset names."""
    entries = [entry for finding in traced for entry in finding.accused]
    strongest: dict[tuple[str, str | None], Score] = {}
    for entry in sorted(entries, key=lambda entry: entry.log10_p):
        strongest.setdefault((entry.buyer, entry.dataset), entry)
    accused = tuple(strongest.values())
    best = min(traced, key=lambda finding: finding.accused[0].log10_p)
    return replace(best, accused=accused, explanation=accusation(accused))


def _most_telling(findings: Sequence[Finding]) -> Finding:
    """Picks one of several findings that name nobody, from those that count at least half as many rows as any.

    Rows that lack one dataset's marks may still be a copy of another that has them, so `inconclusive` goes first.
    """
    most_rows = max(finding.rows_copied or 0 for finding in findings)
    rivals = [finding for finding in findings if (finding.rows_copied or 0) >= most_rows / 2]
    best = max(rivals, key=lambda finding: (finding.verdict == "inconclusive", finding.rows_copied))
    if best.verdict != "unmarked":
        return best
    buyers = {entry.buyer for entry in best.scores}
    for other in rivals:
        if other.dataset != best.dataset and buyers.intersection(entry.buyer for entry in other.scores):
            how = f"A buyer of both {best.dataset} and {other.dataset} could have undone them by joining the two."
            return replace(best, verdict="inconclusive", explanation=f"{WITHOUT_MARKS} {how}")
    return best


def _without_a_match(suspect: Suspect, search: TableSearch) -> Finding:
    """Returns the finding on a suspect in which nothing of ours was found. It raises if most of that went unread."""
    rows = sum(table.rows for table in suspect.tables)
    questions = [question for _, question in search.questions]
    if likely := [question for question in questions if question.is_likely]:
        return Finding("inconclusive", likely[0].text, rows=rows, rows_copied=0)
    if suspect.unread > _MOSTLY_UNREAD:
        raise UnreadableError(
            f"Cannot read {suspect.name}: {suspect.unread:.0%} of it was passed over, and the rest shows nothing of "
            f"ours ({'; '.join(suspect.notes[:_NOTES_IN_AN_ERROR])}). Save its tables as CSV, and trace those."
        )
    skipped = (questions[0].text,) if questions else ()
    return Finding("unrelated", _UNRELATED, rows=rows, rows_copied=0, skipped=skipped)


def trace(
    suspect: Suspect,
    datasets: Sequence[ReleasedDataset],
    buyers_of: BuyersOf,
    progress: Callable[[str], None] = lambda _: None,
    beyond: BeyondRows | None = None,
    witness: Witness | None = None,
    fewest_tests: int = 0,
) -> Finding:
    """Searches the suspect for the marks of every dataset, and returns one finding.

    `beyond` lets it find summaries and answers to look-ups. Scores are corrected for at least `fewest_tests`.
    """
    datasets = [dataset for dataset in datasets if dataset.releases]
    with secret_samples(datasets):
        search = TableSearch(suspect, datasets, beyond or BeyondRows(), progress)
        tests = max(count_tests(datasets, len(suspect.tables)), fewest_tests)
        findings = _Scoring(search, buyers_of, tests, witness).findings()
    if traced := [finding for finding in findings if finding.accused]:
        finding = _with_all_accused(traced)
    elif findings:
        finding = _most_telling(findings)
    else:
        finding = _without_a_match(suspect, search)
    return replace(finding, skipped=(*finding.skipped, *suspect.notes))

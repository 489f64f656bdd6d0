"""Traces a suspect against datasets.

1. `order` picks the datasets that are worth a search.
2. `linkage` matches the suspect's columns to a dataset's, and links its rows to the kept ones.
3. `examination` reads the marks in those rows, and `decoders` give each a weight. That is the `Evidence`.
4. `score` is the first step to read a codeword. It bounds the chance that an innocent buyer would fit as well.
5. `decide` accuses, or says why it cannot.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.errors import UnreadableError
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.match import match
from tabularmark_core.linkage.reference import Reference, entity_lists
from tabularmark_core.linkage.schema_matching import match_schemas
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.decide import decide
from tabularmark_core.tracing.decoders import DECODERS
from tabularmark_core.tracing.examination import Examination
from tabularmark_core.tracing.finding import FindingRecord
from tabularmark_core.tracing.order import Shortlist, likeliest_first, references
from tabularmark_core.tracing.score import BuyersOf, score_buyers

_MOSTLY = 0.5  # past this share unread, finding nothing of ours says too little to call a file unrelated
_NOTES_IN_AN_ERROR = 5
_UNRELATED = (
    "None of this file's rows could be matched to a published table. "
    "A few dozen rows, totals, or rows generated from a model cannot be recognised."
)


def views(reference: Reference, table: Grid) -> Iterator[tuple[Reference, Grid]]:
    """Releases with row marks are compared without letter case, and others as they are."""
    caseless = [metadata.caseless for metadata in reference.history.metadata]
    if not all(caseless) or table.caseless is None:
        yield reference, table
    if any(caseless) and table.caseless is not None:
        yield Reference(reference.history.caseless()), table.caseless()


def aligned(reference: Reference, table: Grid, thorough: bool) -> tuple[Reference, Grid, ColumnMapping] | None:
    """With the kept rows or with a list of entities. No seed has a part in that, so it takes no more tests."""
    mapping = match_schemas(reference, table, thorough)
    shown = {reference.names[column.source] for column in mapping.used} if mapping else set()
    for listed in entity_lists(reference, shown):
        if as_list := match_schemas(listed, table, thorough):
            return listed, table, as_list
    return (reference, table, mapping) if mapping else None


def examine(reference: Reference, table: Grid, thorough: bool = True) -> Examination | None:
    """Matches the columns, links the rows and weighs the marks. None if the table shows no sign of the dataset."""
    found = next(filter(None, (aligned(*view, thorough) for view in views(reference, table))), None)
    return Examination(match(*found)) if found else None


def count_tests(datasets: Sequence[ReleasedDataset], tables: int) -> int:
    """Every p-value that tracing could compute, whether or not it gets that far."""
    return tables * DECODERS * sum(dataset.buyer_count * min(len(dataset.releases), 2) for dataset in datasets)


def _explains_all(examined: Examination, finding: FindingRecord) -> bool:
    """Whether all the table's rows are verbatim rows of one dataset, as nearly as its matches can tell."""
    leeway = min(3 / math.sqrt(finding.key_rows_matched + 1), 0.5)
    return examined.is_verbatim and (finding.rows_copied or 0) >= (1 - leeway) * finding.rows


def _findings(
    suspect: Suspect, datasets: Sequence[ReleasedDataset], buyers_of: BuyersOf, progress: Callable[[str], None]
) -> Iterator[FindingRecord]:
    """Every dataset is searched for exact values before any is searched thoroughly. Each is scored once at most."""
    tests, pairs = count_tests(datasets, len(suspect.tables)), likeliest_first(datasets, suspect.tables)

    def judge(dataset: ReleasedDataset, reference: Reference, examined: Examination) -> FindingRecord | None:
        """The weights are fixed by now, so codewords may be read."""
        buyers = buyers_of(dataset.name)
        scores = score_buyers(examined.evidence, buyers, reference.kept, tests)
        return decide(dataset, buyers, examined, scores, tests, searches=len(pairs))

    shortlist, explained = Shortlist(len(pairs)), set[Grid]()
    for (dataset, table), reference in zip(pairs, references([dataset for dataset, _ in pairs]), strict=True):
        progress(f"Comparing with {dataset.name}")
        examined = examine(reference, table, thorough=False)
        if examined is None and table not in explained:
            shortlist.consider(dataset, reference, table)
        elif examined and (finding := judge(dataset, reference, examined)):
            yield finding
            if _explains_all(examined, finding):
                explained.add(table)  # one dataset's rows, as they are, are not another's in disguise
    for dataset, table in shortlist.best(without=explained):
        progress(f"Searching {dataset.name} for disguised rows")
        examined = examine(reference := Reference(dataset.history()), table)
        if examined and (finding := judge(dataset, reference, examined)):
            yield finding


def _says_most(findings: Sequence[FindingRecord]) -> FindingRecord:
    """Of findings that name nobody. Rows that lack one dataset's marks may still be a copy of another that has them."""
    most = max(finding.rows_copied or 0 for finding in findings)
    rivals = [finding for finding in findings if (finding.rows_copied or 0) >= most / 2]
    return max(rivals, key=lambda finding: (finding.verdict == "inconclusive", finding.rows_copied))


def trace(
    suspect: Suspect,
    datasets: Sequence[ReleasedDataset],
    buyers_of: BuyersOf,
    progress: Callable[[str], None] = lambda _: None,
) -> FindingRecord:
    """The finding for the first dataset that names a buyer; if none does, the one that says most."""
    findings = []
    for finding in _findings(suspect, [dataset for dataset in datasets if dataset.releases], buyers_of, progress):
        if finding.verdict == "traced":
            return replace(finding, skipped=list(suspect.notes))
        findings.append(finding)
    if not findings and suspect.unread > _MOSTLY:
        raise UnreadableError(
            f"Cannot read {suspect.name}: {suspect.unread:.0%} of it was passed over, and the rest shows nothing of "
            f"ours ({'; '.join(suspect.notes[:_NOTES_IN_AN_ERROR])}). Save its tables as CSV, and trace those."
        )
    unrelated = FindingRecord("unrelated", _UNRELATED, rows=sum(table.rows for table in suspect.tables), rows_copied=0)
    return replace(_says_most(findings) if findings else unrelated, skipped=list(suspect.notes))

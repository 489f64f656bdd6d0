"""Traces a suspect against datasets."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from tabularmark_core.errors import UnreadableError
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.match import match
from tabularmark_core.linkage.reference import Reference, entity_lists
from tabularmark_core.linkage.schema_matching import anchor, match_schemas
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.dataset import TraceableDataset
from tabularmark_core.tracing.decide import decide
from tabularmark_core.tracing.decoders import DECODERS, weigh
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.finding import FindingRecord
from tabularmark_core.tracing.order import Shortlist, likeliest_first, references
from tabularmark_core.tracing.score import score_buyers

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
    mapping = match_schemas(reference, table, anchor(reference, table, thorough), settle=thorough)
    shown = {reference.names[column.source] for column in mapping.used} if mapping else set()
    for listed in entity_lists(reference, shown):
        if as_list := match_schemas(listed, table, anchor(listed, table, thorough), settle=thorough):
            return listed, table, as_list
    return (reference, table, mapping) if mapping else None


def trace_table(
    dataset: TraceableDataset,
    reference: Reference,
    table: Grid,
    tests: int = 1,
    searches: int = 1,
    thorough: bool = True,
) -> tuple[Evidence | None, FindingRecord | None]:
    """The evidence, if the table shows any sign of the dataset, and the finding, if its rows are the dataset's.

    `tests` and `searches` count what the whole trace may try: p-values, and pairs of a dataset and a table.
    """
    if (found := next(filter(None, (aligned(*view, thorough) for view in views(reference, table))), None)) is None:
        return None, None
    linkage = match(*found)
    evidence = weigh(linkage)
    # The first step to read a seed.
    scores = score_buyers(evidence.weights, evidence.mark_ids, evidence.biases, dataset, reference.kept, tests)
    return evidence, decide(dataset, evidence, scores, tests, searches)


def count_tests(datasets: Sequence[TraceableDataset], tables: int) -> int:
    """Every p-value that tracing could compute, whether or not it gets that far."""
    return tables * DECODERS * sum(dataset.buyer_count * min(len(dataset.releases), 2) for dataset in datasets)


def _explains_all(evidence: Evidence, finding: FindingRecord) -> bool:
    """Whether all the table's rows are verbatim rows of one dataset, as nearly as its matches can tell."""
    leeway = min(3 / math.sqrt(finding.key_rows_matched + 1), 0.5)
    return evidence.linkage.mapping.is_verbatim and (finding.rows_copied or 0) >= (1 - leeway) * finding.rows


def _findings(
    suspect: Suspect, datasets: Sequence[TraceableDataset], progress: Callable[[str], None]
) -> Iterator[FindingRecord]:
    """Every dataset is searched for exact values before any is searched thoroughly. Each is scored once at most."""
    tests, pairs = count_tests(datasets, len(suspect.tables)), likeliest_first(datasets, suspect.tables)
    shortlist, explained = Shortlist(len(pairs)), set[Grid]()
    for (dataset, table), reference in zip(pairs, references([dataset for dataset, _ in pairs]), strict=True):
        progress(f"Comparing with {dataset.name}")
        evidence, finding = trace_table(dataset, reference, table, tests, len(pairs), thorough=False)
        if evidence is None and table not in explained:
            shortlist.consider(dataset, reference, table)
        elif evidence is not None and finding is not None:
            yield finding
            if _explains_all(evidence, finding):
                explained.add(table)  # one dataset's rows, as they are, are not another's in disguise
    for dataset, table in shortlist.best(without=explained):
        progress(f"Searching {dataset.name} for disguised rows")
        if finding := trace_table(dataset, Reference(dataset.history()), table, tests, len(pairs))[1]:
            yield finding


def _says_most(findings: Sequence[FindingRecord]) -> FindingRecord:
    """Of findings that name nobody. Rows that lack one dataset's marks may still be a copy of another that has them."""
    most = max(finding.rows_copied or 0 for finding in findings)
    rivals = [finding for finding in findings if (finding.rows_copied or 0) >= most / 2]
    return max(rivals, key=lambda finding: (finding.verdict == "inconclusive", finding.rows_copied))


def trace(
    suspect: Suspect, datasets: Sequence[TraceableDataset], progress: Callable[[str], None] = lambda _: None
) -> FindingRecord:
    """The finding for the first dataset that names a buyer; if none does, the one that says most."""
    findings = []
    for finding in _findings(suspect, [dataset for dataset in datasets if dataset.releases], progress):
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

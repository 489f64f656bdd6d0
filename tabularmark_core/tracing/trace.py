"""Traces a suspect against datasets."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from tabularmark_core.tables.grid import Grid
from tabularmark_core.tables.suspect import Suspect
from tabularmark_core.tracing.align import align
from tabularmark_core.tracing.anchor import anchor
from tabularmark_core.tracing.dataset import Dataset
from tabularmark_core.tracing.decide import decide
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.finding import Finding, Verdict
from tabularmark_core.tracing.match import match
from tabularmark_core.tracing.order import likeliest_first, most_promising
from tabularmark_core.tracing.reference import Reference
from tabularmark_core.tracing.score import score_buyers
from tabularmark_core.tracing.weigh import DECODERS, weigh

_PRECEDENCE: tuple[Verdict, ...] = ("unrelated", "inconclusive", "unmarked", "traced")
_UNRELATED = (
    "None of this file's rows could be matched to a published table. "
    "A few dozen rows, totals, or rows generated from a model cannot be recognised."
)


def gather_evidence(dataset: Dataset, table: Grid, thorough: bool = True) -> Evidence | None:
    """The steps that read no seed. None when the table shows no sign of the dataset."""
    reference = Reference(dataset.history())
    anchors = anchor(reference, table, thorough)
    alignment = align(reference, table, anchors, settle=thorough)
    if alignment is None:
        return None
    matching = match(reference, table, alignment)
    return weigh(matching)


def count_tests(datasets: Sequence[Dataset], tables: int) -> int:
    """Every p-value that tracing could compute, whether or not it gets that far."""
    return tables * DECODERS * sum(dataset.buyer_count * min(len(dataset.releases), 2) for dataset in datasets)


def _explains_all(evidence: Evidence, finding: Finding) -> bool:
    """Whether all the table's rows are verbatim rows of one dataset, as nearly as its matches can tell."""
    leeway = min(3 / math.sqrt(finding.key_rows_matched + 1), 0.5)
    return evidence.matching.alignment.is_verbatim and (finding.rows_copied or 0) >= (1 - leeway) * finding.rows


def _findings(suspect: Suspect, datasets: Sequence[Dataset], progress: Callable[[str], None]) -> Iterator[Finding]:
    """Every dataset is searched for exact values before any is searched thoroughly. Each is scored once at most."""
    tests, pairs = count_tests(datasets, len(suspect.tables)), likeliest_first(datasets, suspect.tables)

    def conclude(dataset: Dataset, evidence: Evidence) -> Finding | None:
        scores = score_buyers(evidence, dataset.seeds(), tests)
        return decide(dataset, evidence, scores, tests, searches=len(pairs))

    waiting, explained = [], set()
    for dataset, table in pairs:
        progress(f"Comparing with {dataset.name}")
        if (evidence := gather_evidence(dataset, table, thorough=False)) is None:
            waiting.append((dataset, table))
        elif finding := conclude(dataset, evidence):
            yield finding
            if _explains_all(evidence, finding):
                explained.add(table)  # one dataset's rows, as they are, are not another's in disguise
    for dataset, table in most_promising([pair for pair in waiting if pair[1] not in explained]):
        progress(f"Searching {dataset.name} for disguised rows")
        if (evidence := gather_evidence(dataset, table)) and (finding := conclude(dataset, evidence)):
            yield finding


def trace(suspect: Suspect, datasets: Sequence[Dataset], progress: Callable[[str], None] = lambda _: None) -> Finding:
    """The finding for the first dataset that names a buyer; if none does, the one that says most."""
    best = Finding("unrelated", _UNRELATED, rows=sum(table.rows for table in suspect.tables), rows_copied=0)
    for finding in _findings(suspect, [dataset for dataset in datasets if dataset.releases], progress):
        best = max(best, finding, key=lambda f: (_PRECEDENCE.index(f.verdict), f.rows_copied))
        if best.verdict == "traced":
            break
    return replace(best, skipped=list(suspect.notes))

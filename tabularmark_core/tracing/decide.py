"""Step 6: accuses the buyers under the threshold, or says how much was seen and what was missing."""

import math
from dataclasses import replace

import numpy as np

from tabularmark_core.embedding.protection import rows_to_name_a_buyer
from tabularmark_core.tracing.dataset import TraceableDataset
from tabularmark_core.tracing.describe import describe_columns, describe_row_marks, paper_z
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, FindingRecord, Score
from tabularmark_core.tracing.provenance import is_ours
from tabularmark_core.tracing.repairs import narrowed, repairable

_MOSTLY_TRUE = 0.5  # the mean confidence that `unmarked` needs; higher, and a noised source is only `inconclusive`
_DISTURBED = 0.3  # the share of a marked column's cells that is worth naming as a reason


def rows_copied(evidence: Evidence) -> int:
    """Rows under a release's horizon are a random sample of its source, so their matches scale up to all rows."""
    linkage, pairs = evidence.linkage, evidence.linkage.pairs
    metadata = linkage.reference.history.metadata[evidence.attribution.releases[0]]
    ranks = linkage.reference.kept.ranks[pairs.rows]
    confidence = linkage.confidence * evidence.attribution.rows[pairs.rows]
    # Padding can match by chance, so only matches beyond the probes' luck count.
    caution = linkage.true_matches(1) / max(linkage.true_matches(0), 1e-9)

    def matches(lowest: float) -> float:
        inside = confidence * ((ranks >= lowest) & (ranks <= metadata.horizon))
        return float(caution * np.bincount(pairs.group, inside).clip(None, 1).sum())

    estimate = matches(0) * metadata.source_rows / max(metadata.covered_rows, 1)
    # A leaker who drops the rows in which copies differ thins out the key rows, but not the control rows.
    controls, share = matches(metadata.threshold), metadata.horizon - metadata.threshold
    if controls - 3 * math.sqrt(controls) > estimate * share > 0:
        estimate = controls / share
    seen = int(np.count_nonzero(np.bincount(pairs.group[confidence > 0.5])))
    return min(max(round(estimate), seen), linkage.suspect.rows)


def _key_rows(evidence: Evidence) -> tuple[int, int]:
    """How many there are, and how many were matched, each to a suspect row of its own."""
    linkage = evidence.linkage
    is_key = np.zeros(len(linkage.reference), bool)
    is_key[linkage.reference.kept.cell_rows[evidence.attribution.all_cells]] = True
    is_key[evidence.row_marks.rows] = True
    found = linkage.pairs[(linkage.confidence > 0.5) & is_key[linkage.pairs.rows]]
    return int(is_key.sum()), int(np.count_nonzero(np.bincount(found.rows[found.is_best])))


def _lacks_marks(evidence: Evidence) -> bool:
    # Rows that only resemble ours carry no marks either, so this needs matches that are mostly true.
    confidence = evidence.linkage.confidence
    return evidence.attribution.lacks_marks(evidence.linkage.reference.has_keys) and bool(
        confidence @ confidence > _MOSTLY_TRUE * confidence.sum()
    )


def _what_is_missing(evidence: Evidence, finding: FindingRecord) -> str:
    reference, attribution = evidence.linkage.reference, evidence.attribution
    marked, reasons = [column for column in finding.columns if column.marked], []
    if lost := [f'"{column.source}"' for column in marked if column.suspect is None]:
        reasons.append(f"the marked column(s) {', '.join(lost)} were not found")
    if disturbed := [f'"{c.source}"' for c in marked if (c.changed or 0) + (c.blank or 0) > _DISTURBED]:
        reasons.append(f"the values of {', '.join(disturbed)} were disturbed")
    source_rows = reference.history.metadata[attribution.releases[0]].source_rows
    own = np.flatnonzero(reference.history.holds(attribution.releases[0])[reference.kept.cell_rows])
    needed = rows_to_name_a_buyer(reference.kept, own, evidence.row_marks, source_rows, finding.tests)
    if needed > source_rows:
        reasons.append(f"the release has only {attribution.own_cells + len(attribution.row_marks):,} marks")
    elif (finding.rows_copied or 0) < needed:
        intact = "verbatim rows with every marked column" if reasons else "verbatim rows"
        reasons.append(f"it holds only {finding.key_rows_matched:,} key rows, and about {needed:,} {intact} would do")
    elif not reasons:
        reasons.append(
            f"the marks in its {finding.key_rows_matched:,} key rows fit no buyer well enough, "
            "as when buyers merge their copies"
        )
    return "; ".join(reasons)


def _without_marks(dataset: TraceableDataset, evidence: Evidence, finding: FindingRecord) -> FindingRecord:
    reference = evidence.linkage.reference
    undone = repairable(reference) | narrowed(reference, frozenset().union(*dataset.grants().values()))
    if evidence.attribution.lacks_marks(~undone):
        explanation = (
            "These are our rows without any buyer's marks, and a buyer's copy would have shown them. "
            "Look at who can reach the source."
        )
        return replace(finding, verdict="unmarked", explanation=explanation)
    names = ", ".join(f'"{name}"' for name in np.array(reference.names)[undone & reference.has_keys])
    explanation = (
        f"These are our rows without their marks. Those in {names} break a rule of the table or meet the border of a "
        "grant, so this may be the source, a granted part, or a copy that a buyer has repaired."
    )
    return replace(finding, verdict="inconclusive", explanation=explanation)


def decide(
    dataset: TraceableDataset, evidence: Evidence, scores: list[Score], tests: int, searches: int
) -> FindingRecord | None:
    """None if the suspect's rows are not this dataset's. `searches` is how many datasets and tables could be tried."""
    linkage = evidence.linkage
    accused = [entry for entry in scores if entry.log10_p < LOG10_THRESHOLD]
    if not accused and not is_ours(linkage, searches):
        return None
    fitting = [dataset.releases[release] for release in evidence.attribution.releases]
    given = dataset.releases_of(accused[0].buyer) if accused else set()
    key_rows, key_rows_matched = _key_rows(evidence)
    finding = FindingRecord(
        verdict="traced",
        explanation=f"This file carries the marks of {', '.join(entry.buyer for entry in accused)}.",
        dataset=dataset.name,
        release=next((release for release in fitting if release in given), fitting[0]),
        accused=accused,
        rows=linkage.suspect.rows,
        rows_copied=rows_copied(evidence),
        key_rows=key_rows,
        key_rows_matched=key_rows_matched,
        columns=describe_columns(linkage, evidence.attribution.all_cells),
        row_marks=describe_row_marks(evidence.row_marks, evidence.row_sightings.found[evidence.attribution.row_marks]),
        z=paper_z(linkage.reference, evidence.sightings, cells) if len(cells := evidence.attribution.cells) else None,
        tests=tests,
        scores=scores,
    )
    if accused:
        return finding
    if _lacks_marks(evidence):
        return _without_marks(dataset, evidence, finding)
    missing = _what_is_missing(evidence, finding)
    if void := int(np.isin(evidence.mark_ids[:, 0], dataset.void_marks()).sum()):
        spoilt = f"{void:,} of its {len(evidence.biases):,} marks accuse nobody, as a source was made from a copy"
        missing = spoilt if void > len(evidence.biases) / 2 else f"{missing}; {spoilt}"
    explanation = f"These are our rows, but there is too little evidence to name a buyer: {missing}."
    return replace(finding, verdict="inconclusive", explanation=explanation)

"""Accuses the buyers under the threshold, or says how much was seen and what was missing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.tracing.derived import Derived
from tabularmark_core.tracing.examination import Examination
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, FindingRecord, Score
from tabularmark_core.tracing.score import DatasetBuyers, rows_of_buyer

_WORTH_NAMING = 0.3  # the share of a marked column's cells that, if disturbed, is given as a reason
_WAYS_SHOWN = 4
WITHOUT_MARKS = "These are our rows without their marks, so this may be the source."


def accusation(accused: Sequence[Score]) -> str:
    if len({entry.dataset for entry in accused}) == 1:
        return f"This file carries the marks of {', '.join(entry.buyer for entry in accused)}."
    return f"This file carries the marks of {', '.join(f'{entry.buyer} in {entry.dataset}' for entry in accused)}."


def _what_is_missing(examined: Examination, finding: FindingRecord) -> str:
    marked, reasons = [column for column in finding.columns if column.marked], []
    if lost := [f'"{column.source}"' for column in marked if column.suspect is None]:
        reasons.append(f"the marked column(s) {', '.join(lost)} were not found")
    if disturbed := [f'"{c.source}"' for c in marked if (c.changed or 0) + (c.blank or 0) > _WORTH_NAMING]:
        reasons.append(f"the values of {', '.join(disturbed)} were disturbed")
    if (needed := examined.rows_needed(finding.tests)) > examined.source_rows:
        reasons.append(f"the release has only {examined.marks:,} marks")
    elif (finding.rows_copied or 0) < needed:
        intact = "verbatim rows with every marked column" if reasons else "verbatim rows"
        reasons.append(f"it holds only {finding.key_rows_matched:,} key rows, and about {needed:,} {intact} would do")
    elif not reasons:
        reasons.append(
            f"the marks in its {finding.key_rows_matched:,} key rows fit no buyer well enough, "
            "as when buyers merge their copies"
        )
    return "; ".join(reasons)


def _with_too_little(examined: Examination, buyers: DatasetBuyers, finding: FindingRecord) -> FindingRecord:
    if buyers.why_nobody:
        return replace(finding, verdict="inconclusive", explanation=f"These are our rows. {buyers.why_nobody}")
    missing, words = _what_is_missing(examined, finding), examined.evidence.ids[:, 0]
    if void := int(np.isin(words, buyers.void_marks).sum()):
        spoilt = f"{void:,} of its {len(words):,} marks accuse nobody, as a source was made from a copy"
        missing = spoilt if void > len(words) / 2 else f"{missing}; {spoilt}"
    explanation = f"These are our rows, but there is too little evidence to name a buyer: {missing}."
    return replace(finding, verdict="inconclusive", explanation=explanation)


def _without_marks(examined: Examination, buyers: DatasetBuyers, finding: FindingRecord) -> FindingRecord:
    repairs = examined.repairs(frozenset().union(*buyers.grants.values()))
    if not examined.lacks_marks(apart_from=repairs):
        ways = [f'those in "{name}" {way}' for name, way in repairs.columns.items()][:_WAYS_SHOWN]
        kinds = {report.kind for report in finding.row_marks}
        ways += ["a join with a true list drops decoys"] * ("planted" in kinds)
        ways += ["other releases had the withheld rows"] * ("withheld" in kinds and repairs.withheld)
        explanation = f"{WITHOUT_MARKS} A buyer could have brought that about: {'; '.join(ways)}."
        return replace(finding, verdict="inconclusive", explanation=explanation)
    if examined.has_stray_marks():
        explanation = "These are our rows. Most have no marks, and the few that do are too few to name a buyer."
        return replace(finding, verdict="inconclusive", explanation=explanation)
    explanation = (
        "These are our rows without any buyer's marks, and a buyer's copy would have shown them. Look at who can reach "
        "the source, though a buyer may have repaired their copy in a way that we do not know."
    )
    return replace(finding, verdict="unmarked", explanation=explanation)


def _release(fitting: Sequence[str], buyers: DatasetBuyers, accused: list[Score]) -> str:
    """The one that fits best, of those that reached the accused, or else anyone."""
    delivered = buyers.delivered_to(accused[0].buyer if accused else None)
    return next((release for release in fitting if release in delivered), fitting[0])


def decide(
    dataset: ReleasedDataset, buyers: DatasetBuyers, examined: Examination, scores: list[Score], tests: int
) -> FindingRecord:
    """Of rows that are this dataset's."""
    accused = [entry for entry in scores if entry.log10_p < LOG10_THRESHOLD]
    release = _release([dataset.releases[at] for at in examined.releases], buyers, accused)
    finding = replace(examined.report(), dataset=dataset.name, release=release, tests=tests, scores=scores)
    if accused:
        seen, rows = examined.cells_seen(), examined.extent.rows
        accused = [
            replace(entry, dataset=dataset.name, rows=rows_of_buyer(seen, buyers.codewords[entry.buyer], rows))
            for entry in accused
        ]
        return replace(finding, verdict="traced", explanation=accusation(accused), accused=accused)
    if examined.lacks_marks():
        return _without_marks(examined, buyers, finding)
    return _with_too_little(examined, buyers, finding)


def decide_derived(
    name: str, buyers: DatasetBuyers, derived: Derived, scores: list[Score], tests: int
) -> FindingRecord:
    """Of a summary or of answers to look-ups."""
    accused = [replace(entry, dataset=name) for entry in scores if entry.log10_p < LOG10_THRESHOLD]
    release, reports = _release(derived.releases, buyers, accused), list(derived.reports)
    finding = FindingRecord(
        "inconclusive", "", name, release, accused, derived.rows, 0, tests=tests, scores=scores, derived=reports
    )
    if accused:
        return replace(finding, verdict="traced", explanation=accusation(accused))
    if all(own.kind == "look-ups" and 2 * own.fitting < own.figures for own in reports):
        return replace(finding, verdict="unrelated", explanation="Most of these answers are not near our values.")
    if derived.lacks_marks and derived.is_repairable:
        explanation = (
            "These figures follow from our rows without their marks, which a buyer could have undone by a rule."
        )
        return replace(finding, explanation=explanation)
    if derived.lacks_marks:
        explanation = (
            "These figures follow from our rows without any buyer's marks, and a buyer's copy would have shown them. "
            "Look at who can reach the source, or has the true values from elsewhere."
        )
        return replace(finding, verdict="unmarked", explanation=explanation)
    if buyers.why_nobody:
        return replace(finding, explanation=f"These figures follow from our rows. {buyers.why_nobody}")
    missing = derived.what_would_do(tests)
    if np.isin(derived.evidence.ids[:, 0], buyers.void_marks).sum() > len(derived.evidence.ids) / 2:
        missing = "most of their marks accuse nobody, as a source was made from a copy"
    return replace(finding, explanation=f"There is too little evidence in these figures to name a buyer: {missing}.")

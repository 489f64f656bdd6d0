"""Accuses the buyers under the threshold, or says how much was seen and what was missing.

How many of a file's rows came from one buyer's copy. Damages may rest on this figure.

A copy agrees with any other through the biases, so both are centred on them. With s for whether a mark shows, c for
whether the buyer carries it and q for its bias, (s - q)(c - q) is (c - q)² in the buyer's own rows, and 0 on average in
all others. So the buyer's share is Σ(s - q)(c - q) / Σ(c - q)².

Adds up the evidence of all a suspect's tables, and of all the datasets that one of them draws on.

What is added reads no seed: it is every table that could be linked to a dataset, unless it plainly lacks its marks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.tracing.evidence import Derived, Evidence
from tabularmark_core.tracing.examination import Examination
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, FindingRecord, Score
from tabularmark_core.tracing.provenance import Extent
from tabularmark_core.tracing.score import DatasetBuyers, DatasetEvidence, score_together

_TELLING_CELLS = 10  # with fewer, a share is a guess
_DEVIATIONS = 2.2  # 1.96 would do for sampling alone, but how well the cells can be read is an estimate too


def _share(seen: Evidence, codeword: Codeword) -> tuple[float, float] | None:
    """Returns it with its standard error. Noise turns some readings round, which shrinks the sum by a known factor."""
    nats, biases = seen.weights[0], seen.biases
    legibility = np.tanh(np.abs(nats) / 2)
    if legibility.sum() < _TELLING_CELLS:
        return None
    carried = codeword.carries(seen.ids, biases) - biases
    products, expected = ((nats > 0) - biases) * carried * legibility, carried**2 * legibility**2
    share = float(products.sum() / expected.sum())
    # One more cell that speaks against it keeps a few agreeing cells from passing for certainty.
    squares = np.square(products - share * expected).sum() + np.mean(expected) ** 2
    return share, math.sqrt(squares) / float(expected.sum())


def with_shares(accused: Sequence[Score], codewords: Sequence[Codeword], seen: Evidence, ours: Extent) -> list[Score]:
    """Adds each buyer's rows, and their range. Together they are never more than the rows that are ours."""
    shares, found = [_share(seen, codeword) for codeword in codewords], []
    in_all = max(sum(max(share[0], 0) for share in shares if share), 1)
    for entry, estimate in zip(accused, shares, strict=True):
        if estimate is None:
            found.append(entry)
            continue
        share, error = min(max(estimate[0], 0), 1), _DEVIATIONS * estimate[1] * ours.rows
        below, above = (math.hypot(error, share * (bound - ours.rows)) for bound in (ours.least, ours.most))
        rows = math.floor(ours.rows * max(estimate[0], 0) / in_all)
        span = max(round(share * ours.rows - below), 0), min(round(share * ours.rows + above), ours.most)
        found.append(replace(entry, rows=rows, rows_range=(min(span[0], rows), max(span[1], rows))))
    return found


_WORTH_NAMING = 0.3  # the share of a marked column's cells that, if disturbed, is given as a reason
_WAYS_SHOWN = 4
_ROW_MARKS_OF_A_WHOLE_COPY = 60  # that name its buyer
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
    needed = examined.rows_needed(finding.tests)
    if finding.row_marks and examined.marks >= _ROW_MARKS_OF_A_WHOLE_COPY:  # there the missing rows tell too
        needed = min(needed, examined.source_rows)
    if needed > examined.source_rows:
        reasons.append(
            f"the release has only {examined.marks:,} marks, and even all its {examined.source_rows:,} rows may not do"
        )
    elif (finding.rows_copied or 0) < needed:
        intact = "verbatim rows with every marked column" if reasons else "verbatim rows"
        reasons.append(f"it holds only {finding.key_rows_matched:,} key rows, and about {needed:,} {intact} would do")
    elif not reasons:
        reasons.append(
            f"the marks in its {finding.key_rows_matched:,} key rows fit no buyer well enough, "
            f"as when buyers merge their copies; about {needed:,} verbatim rows of one copy would do"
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


def _with_release(
    finding: FindingRecord, alike: Sequence[str], fitting: Sequence[str], buyers: DatasetBuyers, accused: list[Score]
) -> FindingRecord:
    """Names the first of those that fit `alike`, or else the best `fitting` one, of those that reached the accused."""
    delivered = buyers.delivered_to(accused[0].buyer if accused else None)
    if theirs := [release for release in dict.fromkeys(alike) if release in delivered or not delivered]:
        return replace(finding, release=theirs[0], releases_alike=theirs[1:])
    return replace(finding, release=next((release for release in fitting if release in delivered), fitting[0]))


def decide(
    dataset: ReleasedDataset, buyers: DatasetBuyers, examined: Examination, scores: list[Score], tests: int
) -> FindingRecord:
    """Of rows that are this dataset's."""
    accused = [entry for entry in scores if entry.log10_p < LOG10_THRESHOLD]
    alike, fitting = ([dataset.releases[at] for at in some] for some in (examined.releases_alike, examined.releases))
    finding = replace(examined.report(), dataset=dataset.name, tests=tests, scores=scores)
    finding = _with_release(finding, alike, fitting, buyers, accused)
    if accused:
        codewords = [buyers.codewords[entry.buyer] for entry in accused]
        accused = [replace(entry, dataset=dataset.name) for entry in accused]
        accused = with_shares(accused, codewords, examined.cells_seen(), examined.extent)
        return replace(finding, verdict="traced", explanation=accusation(accused), accused=accused)
    if examined.lacks_marks():
        return _without_marks(examined, buyers, finding)
    return _with_too_little(examined, buyers, finding)


def decide_derived(
    dataset: ReleasedDataset, buyers: DatasetBuyers, derived: Derived, scores: list[Score], tests: int
) -> FindingRecord:
    """Of a summary or of answers to look-ups."""
    name, reports = dataset.name, list(derived.reports)
    accused = [replace(entry, dataset=name) for entry in scores if entry.log10_p < LOG10_THRESHOLD]
    finding = FindingRecord(
        "inconclusive", "", name, None, accused, derived.rows, 0, tests=tests, scores=scores, derived=reports
    )
    alike = [release for release in dataset.releases if release in derived.releases_alike]
    finding = _with_release(finding, alike, derived.releases, buyers, accused)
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


@dataclass(frozen=True, repr=False)
class Addend:
    evidence: DatasetEvidence
    finding: FindingRecord  # of it alone

    def log10_p(self, buyer: str) -> float:
        return next((entry.log10_p for entry in self.finding.scores if entry.buyer == buyer), 1.0)


def added_up(addends: Sequence[Addend], tests: int) -> FindingRecord | None:
    """It accuses those whom the sum names more surely than any part. Its other figures are of the strongest part."""
    if len(addends) < 2:
        return None
    scores, accused, best = score_together([own.evidence for own in addends], tests), [], []
    for entry in (entry for entry in scores if entry.log10_p < LOG10_THRESHOLD):
        strongest = min(addends, key=lambda own: (own.log10_p(entry.buyer), -own.evidence.evidence.power))
        if entry.log10_p < strongest.log10_p(entry.buyer):
            alone = next((named for named in strongest.finding.accused if named.buyer == entry.buyer), entry)
            accused.append(replace(alone, log10_p=entry.log10_p, dataset=strongest.finding.dataset))
            best.append(strongest.finding)
    if not accused:
        return None
    names = list(dict.fromkeys(str(own.finding.dataset) for own in addends))
    return replace(
        best[0], verdict="traced", explanation=accusation(accused), accused=accused, scores=scores, added_up=names
    )

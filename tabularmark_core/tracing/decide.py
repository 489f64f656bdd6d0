"""Turns scores into a verdict: accuses the buyers under the threshold, or says what was seen and what was missing.

Only `traced` has a proven bound. Rows without marks are `unmarked` only if we know no way in which a buyer could have
undone them, and `inconclusive` otherwise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tracing.evidence import Derived, Evidence
from tabularmark_core.tracing.examination import Examination
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, Finding, Score
from tabularmark_core.tracing.provenance import Extent
from tabularmark_core.tracing.score import AdmissibleEvidence, DatasetBuyers, score, score_together

WITHOUT_MARKS = "These are our rows without their marks, so this may be the source."

_TELLING_CELLS = 10  # with fewer, a buyer's share of a file is a guess
_DEVIATIONS = 2.2  # 1.96 would do for sampling alone, but how well the cells can be read is an estimate too
_WORTH_NAMING = 0.3  # the share of a marked column's cells that, if disturbed, is given as a reason
_COLUMNS_SHOWN = 4  # of those whose marks a buyer could have undone
_ROW_MARKS_OF_A_WHOLE_COPY = 60  # that name its buyer
_NEARLY_ALL = 0.9  # of the withheld rows. One copy has about three quarters of them at most


def _estimate_share(seen: Evidence, codeword: Codeword) -> tuple[float, float] | None:
    """Estimates the share of a file that came from one buyer's copy, with its standard error. Damages may rest on it.

    A copy agrees with any other through the biases, so both are centred on them. With s for whether a mark shows, c for
    whether the buyer carries it and q for its bias, (s - q)(c - q) is (c - q)² in the buyer's own rows, and 0 on
    average in all others. So the share is Σ(s - q)(c - q) / Σ(c - q)². If all biases are 0.5, and 75 of 100 cells agree
    with the buyer, it is 0.5.

    Noise turns some readings round, which shrinks the sum by a known factor: each cell's legibility. Returns None if
    too few cells are legible.
    """
    nats = seen.weights[0]
    legibility = np.tanh(np.abs(nats) / 2)
    if legibility.sum() < _TELLING_CELLS:
        return None
    shown = (nats > 0) - seen.biases
    carried = codeword.carries(seen.ids, seen.biases) - seen.biases
    products = shown * carried * legibility
    expected = carried**2 * legibility**2
    share = float(products.sum() / expected.sum())
    # One more cell that speaks against it keeps a few agreeing cells from passing for certainty.
    squares = np.square(products - share * expected).sum() + np.mean(expected) ** 2
    return share, math.sqrt(squares) / float(expected.sum())


def _range_of_rows(share: float, standard_error: float, copied: Extent) -> tuple[int, int]:
    """Returns the range of a buyer's rows. The errors of their share and of the count of our rows add in quadrature."""
    share = min(max(share, 0), 1)
    error = _DEVIATIONS * standard_error * copied.rows
    below = math.hypot(error, share * (copied.least - copied.rows))
    above = math.hypot(error, share * (copied.most - copied.rows))
    return max(round(share * copied.rows - below), 0), min(round(share * copied.rows + above), copied.most)


def _with_rows(accused: Sequence[Score], codewords: Sequence[Codeword], seen: Evidence, copied: Extent) -> list[Score]:
    """Adds each buyer's rows, and their range. Together they are never more than the rows that are ours."""
    estimates = [_estimate_share(seen, codeword) for codeword in codewords]
    total_share = max(sum(max(estimate[0], 0) for estimate in estimates if estimate), 1)
    with_rows = []
    for entry, estimate in zip(accused, estimates, strict=True):
        if estimate is None:
            with_rows.append(entry)
            continue
        share, standard_error = estimate
        rows = math.floor(copied.rows * max(share, 0) / total_share)
        least, most = _range_of_rows(share, standard_error, copied)
        with_rows.append(replace(entry, rows=rows, rows_range=(min(least, rows), max(most, rows))))
    return with_rows


def _with_sample(entry: Score, buyers: DatasetBuyers, examined: Examination, tests: int) -> Score:
    """Says so, with the rows that come from it, if the buyer's sample names them by itself.

    Other rows are in it by chance. So if 510 of 1,000 are in it, at the bias 0.02, 500 came from it.
    """
    bias = buyers.sample_biases.get(entry.buyer)
    if bias is None:
        return entry
    codeword = buyers.codewords[entry.buyer]
    found = examined.found_rows[~np.isin(examined.found_rows.ids[:, 0], buyers.void_marks)]
    evidence = found.evidence(bias)
    if score(evidence, [codeword]).min() + math.log10(tests) >= LOG10_THRESHOLD:
        return entry
    shared = int(codeword.carries(evidence.ids, evidence.biases).sum())
    others = len(evidence.ids) - shared
    rows = shared - others * bias / (1 - bias)
    error = _DEVIATIONS * math.sqrt(others * bias) / (1 - bias)
    rows_range = max(math.floor(rows - error), 0), min(math.ceil(rows + error), shared)
    return replace(entry, rows=round(rows), rows_range=rows_range, from_sample=True)


def accusation(accused: Sequence[Score]) -> str:
    """Returns the sentence that names the accused, each with their dataset if those differ."""
    has = "has rows of the sample" if all(entry.from_sample for entry in accused) else "carries the marks"
    if len({entry.dataset for entry in accused}) == 1:
        return f"This file {has} of {', '.join(entry.buyer for entry in accused)}."
    return f"This file {has} of {', '.join(f'{entry.buyer} in {entry.dataset}' for entry in accused)}."


def _what_is_missing(examined: Examination, finding: Finding) -> str:
    """Returns the reasons why rows of ours name no buyer, and how many rows would."""
    reasons = []
    marked = [column for column in finding.columns if column.marked]
    if lost := [f'"{column.source}"' for column in marked if column.suspect is None]:
        reasons.append(f"the marked column(s) {', '.join(lost)} were not found")
    disturbed = [
        f'"{column.source}"' for column in marked if (column.changed or 0) + (column.blank or 0) > _WORTH_NAMING
    ]
    if disturbed:
        reasons.append(f"the values of {', '.join(disturbed)} were disturbed")
    withheld = [report for report in finding.row_marks if report.kind == "withheld"]
    if any(report.found > _NEARLY_ALL * report.marks for report in withheld):
        reasons.append("it has nearly all the rows that some copies lack, so it may be the source or pooled copies")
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


def _with_too_little(examined: Examination, buyers: DatasetBuyers, finding: Finding) -> Finding:
    """Gives the verdict on rows of ours that may have marks, but name nobody."""
    if buyers.why_nobody:
        return replace(finding, verdict="inconclusive", explanation=f"These are our rows. {buyers.why_nobody}")
    missing = _what_is_missing(examined, finding) if examined.marks else "no sample has enough of them"
    marks = examined.evidence.ids[:, 0]
    if void := int(np.isin(marks, buyers.void_marks).sum()):
        spoilt = f"{void:,} of its {len(marks):,} marks accuse nobody, as a source was made from a copy"
        missing = spoilt if void > len(marks) / 2 else f"{missing}; {spoilt}"
    explanation = f"These are our rows, but there is too little evidence to name a buyer: {missing}."
    return replace(finding, verdict="inconclusive", explanation=explanation)


def _without_marks(examined: Examination, buyers: DatasetBuyers, finding: Finding) -> Finding:
    """Gives the verdict on rows of ours that lack their marks. It is `unmarked` unless a buyer could be behind that."""
    grants = frozenset[Grant]().union(*buyers.grants.values())
    comes_along = any(grant.sample and not grant.is_drawn for grant in grants)
    if comes_along or sum(buyers.sample_biases.values()) >= 1:  # then the samples together may have most rows
        how = "Prospects were given such rows with their samples."
        return replace(finding, verdict="inconclusive", explanation=f"{WITHOUT_MARKS} {how}")
    repairs = examined.repairs(grants)
    if not examined.lacks_marks(apart_from=repairs):
        ways = [f'those in "{name}" {way}' for name, way in repairs.columns.items()][:_COLUMNS_SHOWN]
        kinds = {report.kind for report in finding.row_marks}
        if "planted" in kinds:
            ways.append("a join with a true list drops decoys")
        if "withheld" in kinds and repairs.withheld:
            ways.append("other releases had the withheld rows")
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
    finding: Finding, alike: Sequence[str], fitting: Sequence[str], buyers: DatasetBuyers, accused: list[Score]
) -> Finding:
    """Names the first of the releases that fit `alike`, or else the best `fitting` one, of those that were delivered.

    They must have reached the first of the accused, or any buyer if nobody is accused.
    """
    delivered = buyers.delivered_to(accused[0].buyer if accused else None)
    candidates = [release for release in dict.fromkeys(alike) if release in delivered or not delivered]
    if candidates:
        return replace(finding, release=candidates[0], releases_alike=tuple(candidates[1:]))
    return replace(finding, release=next((release for release in fitting if release in delivered), fitting[0]))


def _accused_among(scores: Sequence[Score], dataset: ReleasedDataset) -> list[Score]:
    return [replace(entry, dataset=dataset.name) for entry in scores if entry.log10_p < LOG10_THRESHOLD]


def decide(
    dataset: ReleasedDataset, buyers: DatasetBuyers, examined: Examination, scores: list[Score], tests: int
) -> Finding:
    """Returns the finding on a table whose rows are this dataset's."""
    accused = _accused_among(scores, dataset)
    alike = [dataset.releases[release] for release in examined.releases_alike]
    fitting = [dataset.releases[release] for release in examined.releases]
    finding = replace(examined.report(), dataset=dataset.name, tests=tests, scores=tuple(scores))
    finding = _with_release(finding, alike, fitting, buyers, accused)
    if accused:
        codewords = [buyers.codewords[entry.buyer] for entry in accused]
        accused = _with_rows(accused, codewords, examined.cells_seen(), examined.extent)
        accused = [_with_sample(entry, buyers, examined, tests) for entry in accused]
        return replace(finding, verdict="traced", explanation=accusation(accused), accused=tuple(accused))
    if examined.lacks_marks():
        return _without_marks(examined, buyers, finding)
    return _with_too_little(examined, buyers, finding)


def decide_derived(
    dataset: ReleasedDataset, buyers: DatasetBuyers, derived: Derived, scores: list[Score], tests: int
) -> Finding:
    """Returns the finding on a summary of this dataset, or on answers to its look-ups."""
    accused = _accused_among(scores, dataset)
    finding = Finding(
        verdict="inconclusive",
        explanation="",
        dataset=dataset.name,
        accused=tuple(accused),
        rows=derived.rows,
        rows_copied=0,
        tests=tests,
        scores=tuple(scores),
        derived=tuple(derived.reports),
    )
    alike = [release for release in dataset.releases if release in derived.releases_alike]
    finding = _with_release(finding, alike, derived.releases, buyers, accused)
    if accused:
        return replace(finding, verdict="traced", explanation=accusation(accused))
    if all(report.kind == "look-ups" and 2 * report.fitting < report.figures for report in derived.reports):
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
class TableEvidence:
    """What one table of a suspect shows of one dataset, with the finding on that alone."""

    admissible: AdmissibleEvidence
    finding: Finding

    def log10_p(self, buyer: str) -> float:
        """Returns the buyer's score on this table alone, or 1, which is above any score, if they have none."""
        return next((entry.log10_p for entry in self.finding.scores if entry.buyer == buyer), 1.0)


def decide_together(tables: Sequence[TableEvidence], tests: int) -> Finding | None:
    """Scores the evidence of several tables and datasets as one sum, in which each mark counts once.

    The finding accuses those whom the sum names more surely than any table does, and has the other figures of the
    strongest table. Returns None if there is nobody of that kind. The choice of `tables` must not depend on any seed.
    """
    if len(tables) < 2:
        return None
    scores = score_together([table.admissible for table in tables], tests)
    accused = []
    strongest_findings = []
    under_threshold = [entry for entry in scores if entry.log10_p < LOG10_THRESHOLD]
    for entry in under_threshold:
        strongest = min(tables, key=lambda table: (table.log10_p(entry.buyer), -table.admissible.evidence.power))
        if entry.log10_p < strongest.log10_p(entry.buyer):
            alone = next((named for named in strongest.finding.accused if named.buyer == entry.buyer), entry)
            accused.append(replace(alone, log10_p=entry.log10_p, dataset=strongest.finding.dataset))
            strongest_findings.append(strongest.finding)
    if not accused:
        return None
    return replace(
        strongest_findings[0],
        verdict="traced",
        explanation=accusation(accused),
        accused=tuple(accused),
        scores=tuple(scores),
        added_up=tuple(dict.fromkeys(str(table.finding.dataset) for table in tables)),
    )

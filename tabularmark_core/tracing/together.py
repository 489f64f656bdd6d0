"""Adds up the evidence of all a suspect's tables, and of all the datasets that one of them draws on.

What is added reads no seed: it is every table that could be linked to a dataset, unless it plainly lacks its marks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from tabularmark_core.tracing.decide import accusation
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, FindingRecord
from tabularmark_core.tracing.score import DatasetEvidence, score_together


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

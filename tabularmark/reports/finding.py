"""The report on a finding: one HTML file that needs nothing else."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tabularmark.folder import WorkspaceFolder
from tabularmark.reports.pages import render
from tabularmark.vault.audit import timestamp
from tabularmark.vault.findings import Investigation
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, Score

_NAMED = 24


@dataclass(frozen=True)
class ScorePlot:
    """Positions run from 0 to 1 on a scale that is logarithmic in the strength, so that 6 and 600 both show."""

    bars: list[tuple[str, float, float, bool]]  # label, strength, position, accused
    ticks: list[tuple[int, float]]
    threshold: float

    @classmethod
    def of(cls, scores: Sequence[Score]) -> "ScorePlot":
        top = 1.2 * max(20, *(-score.log10_p for score in scores))

        def position(strength: float) -> float:
            return math.log1p(strength) / math.log1p(top)

        named = max(_NAMED, sum(score.log10_p < LOG10_THRESHOLD for score in scores))
        shown, rest = list(scores[:named]), scores[named:]
        if rest:
            shown.append(Score(f"strongest of {len(rest):,} others", rest[0].log10_p))
        bars = [(s.buyer, abs(s.log10_p), position(-s.log10_p), s.log10_p < LOG10_THRESHOLD) for s in shown]
        ticks = [(tick, position(tick)) for tick in (0, 2, 6, 20, 60, 200, 600, 2000, 6000) if tick <= top]
        return cls(bars, ticks, position(-LOG10_THRESHOLD))


def write_report(workspace: WorkspaceFolder, result: Investigation) -> str:
    finding = result.finding
    assert finding is not None
    releases = workspace.vault.releases
    copies = [
        c for own in finding.accused for c in releases.copies(buyer=own.buyer, dataset=own.dataset or finding.dataset)
    ]
    plot = ScorePlot.of(finding.scores) if finding.scores else None
    page = render("finding.html", result=result, finding=finding, copies=copies, plot=plot)
    # The suspect's own name comes from outside, so it has no part in the path.
    target = (
        workspace.reports
        / f"{timestamp(result.created).replace(':', '')}-{finding.verdict}-{str(result.sha256)[:12]}.html"
    )
    target.write([page])
    return target.uri

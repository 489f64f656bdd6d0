"""The report on a finding: one HTML file that needs nothing else, and the same for the Prefect UI."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tabularmark.folder import WorkspaceFolder
from tabularmark.reports.pages import render
from tabularmark.results.releases import CopyRecord
from tabularmark.vault.audit import timestamp
from tabularmark.vault.findings import Investigation
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, MOST_ORDERS, FindingRecord, Score

_NAMED = 12
_RELEASES_SHOWN = 10  # for each of the accused, besides the one that fits best


@dataclass(frozen=True)
class ScorePlot:
    """Lengths run from 0 to 1 on a scale that is logarithmic in the score, so that small scores show too."""

    bars: list[tuple[Score, float, bool]]  # with its length, and whether it accuses
    threshold: float

    @classmethod
    def of(cls, scores: Sequence[Score]) -> "ScorePlot":
        top = MOST_ORDERS

        def length(log10_p: float) -> float:
            return math.log1p(min(-log10_p, top)) / math.log1p(top)

        named = max(_NAMED, sum(score.log10_p < LOG10_THRESHOLD for score in scores))
        shown, rest = list(scores[:named]), scores[named:]
        if rest:
            shown.append(Score(f"strongest of {len(rest):,} others", rest[0].log10_p))
        return cls([(s, length(s.log10_p), s.log10_p < LOG10_THRESHOLD) for s in shown], length(LOG10_THRESHOLD))


def _given(workspace: WorkspaceFolder, finding: FindingRecord) -> tuple[list[CopyRecord], int]:
    """The last copies of the accused, and how many others they had."""
    shown, count = [], 0
    for own in finding.accused:
        copies = workspace.vault.copies.all(buyer=own.buyer, dataset=own.dataset or finding.dataset)
        earlier = [copy for copy in copies[:-_RELEASES_SHOWN] if copy.release == finding.release]
        shown += [*earlier, *copies[-_RELEASES_SHOWN:]]
        count += len(copies)
    return shown, count - len(shown)


def _render(template: str, workspace: WorkspaceFolder, result: Investigation, styled: bool) -> bytes:
    finding = result.finding
    assert finding is not None
    copies, left_out = _given(workspace, finding)
    values = {"plot": finding.scores and ScorePlot.of(finding.scores), "titles": workspace.vault.buyers.titles()}
    return render(template, result=result, finding=finding, copies=copies, left_out=left_out, styled=styled, **values)


def as_artifact(workspace: WorkspaceFolder, result: Investigation) -> str:
    """For the Prefect UI, which shows HTML without its styles. On one line, no part of it is read as Markdown."""
    return " ".join(_render("finding_body.html", workspace, result, styled=False).decode().split())


def write_report(workspace: WorkspaceFolder, result: Investigation) -> str:
    page = _render("finding.html", workspace, result, styled=True)
    # The suspect's own name comes from outside, so it has no part in the path.
    target = (
        workspace.reports
        / f"{timestamp(result.created).replace(':', '')}-{result.verdict}-{str(result.sha256)[:12]}.html"
    )
    target.write([page])
    return target.uri

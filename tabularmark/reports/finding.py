"""The report on a finding: one HTML file that needs nothing else, and the same for the Prefect UI."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tabularmark.folder import WorkspaceFolder
from tabularmark.reports.pages import render
from tabularmark.results.releases import Copy
from tabularmark.vault.audit import timestamp
from tabularmark.vault.findings import Investigation
from tabularmark_core.tracing.finding import LOG10_THRESHOLD, MOST_ORDERS, Finding, Score

_BUYERS_SHOWN = 12  # with a bar of their own, unless more are accused. The rest share one bar
_RELEASES_SHOWN = 10  # for each of the accused, besides the one that fits best


def _bar_length(log10_p: float) -> float:
    """Returns a length from 0 to 1, on a scale that is logarithmic in the score so that small scores show too."""
    return math.log1p(min(-log10_p, MOST_ORDERS)) / math.log1p(MOST_ORDERS)


@dataclass(frozen=True)
class _ScorePlot:
    """A bar chart of the evidence against each buyer."""

    bars: list[tuple[Score, float, bool]]  # a score, its bar's length, and whether it accuses
    threshold: float  # the length from which a bar accuses

    @classmethod
    def of(cls, scores: Sequence[Score]) -> "_ScorePlot":
        """Returns the plot of scores that come strongest first."""
        accused = sum(score.log10_p < LOG10_THRESHOLD for score in scores)
        count = max(_BUYERS_SHOWN, accused)
        shown = list(scores[:count])
        if others := scores[count:]:
            shown.append(Score(f"strongest of {len(others):,} others", others[0].log10_p))
        bars = [(score, _bar_length(score.log10_p), score.log10_p < LOG10_THRESHOLD) for score in shown]
        return cls(bars, _bar_length(LOG10_THRESHOLD))


def _copies_of_the_accused(workspace: WorkspaceFolder, finding: Finding) -> tuple[list[Copy], int]:
    """Returns their latest copies and those of the release that fits best, and how many others they had."""
    shown = []
    total = 0
    for score in finding.accused:
        copies = workspace.vault.copies.all(buyer=score.buyer, dataset=score.dataset or finding.dataset)
        shown += [copy for copy in copies[:-_RELEASES_SHOWN] if copy.release == finding.release]
        shown += copies[-_RELEASES_SHOWN:]
        total += len(copies)
    return shown, total - len(shown)


def _render(template: str, workspace: WorkspaceFolder, result: Investigation, styled: bool) -> bytes:
    finding = result.finding
    assert finding is not None
    copies, left_out = _copies_of_the_accused(workspace, finding)
    return render(
        template,
        result=result,
        finding=finding,
        copies=copies,
        left_out=left_out,
        styled=styled,
        plot=_ScorePlot.of(finding.scores) if finding.scores else None,
        titles=workspace.vault.buyers.titles(),
    )


def as_artifact(workspace: WorkspaceFolder, result: Investigation) -> str:
    """Returns the report for the Prefect UI, which shows HTML without its styles.

    It is all on one line, so that no part of it is read as Markdown.
    """
    return " ".join(_render("finding_body.html", workspace, result, styled=False).decode().split())


def write_report(workspace: WorkspaceFolder, result: Investigation) -> str:
    """Writes the report under `reports`, and returns its address."""
    page = _render("finding.html", workspace, result, styled=True)
    # The suspect's own name comes from outside, so it has no part in the path.
    created = timestamp(result.created).replace(":", "")
    target = workspace.reports / f"{created}-{result.verdict}-{str(result.sha256)[:12]}.html"
    target.write([page])
    return target.uri

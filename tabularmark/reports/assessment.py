"""The page of an assessment."""

import math
import time

from tabularmark.folder import WorkspaceFolder
from tabularmark.reports.pages import render
from tabularmark_core.assessment.assess import Measurements
from tabularmark_core.assessment.protection import Resistance
from tabularmark_core.tracing.finding import LOG10_THRESHOLD

_TOP = 5000


def _height(log10_p: float) -> float:
    return min(math.log1p(-log10_p) / math.log1p(_TOP), 1)


def _points(resistance: Resistance) -> list[tuple[float, float, str, bool]]:
    """Across and up, each from 0 to 1, with a label and whether it was traced."""
    shares = resistance.leak == "dropped columns" or "%" in resistance.steps[0].description
    return [
        (
            (i + 0.5) / len(resistance.steps),
            _height(s.log10_p),
            f"{100 * s.level:.3g}%" if shares else f"{s.level:g}",
            s.traced,
        )
        for i, s in enumerate(resistance.steps)
    ]


def write_assessment(workspace: WorkspaceFolder, dataset: str, assessment: Measurements) -> str:
    page = render(
        "assessment.html",
        dataset=dataset,
        it=assessment,
        now=time.time(),
        plots=[(resistance, _points(resistance)) for resistance in assessment.protection],
        ticks=[(tick, _height(-tick)) for tick in (0, 6, 60, 600)],
        threshold=_height(LOG10_THRESHOLD),
    )
    target = workspace.reports / f"assessment-{dataset}.html"
    target.write([page])
    return target.uri

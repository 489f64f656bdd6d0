"""The page of an assessment."""

import math
import time

from tabularmark.folder import WorkspaceFolder
from tabularmark.reports.pages import render
from tabularmark_core.assessment.assess import Measurements
from tabularmark_core.assessment.protection import Resistance
from tabularmark_core.tracing.finding import LOG10_THRESHOLD

_TOP = 5000
# For each kind of leak: its title, and what its levels count.
_LEAKS = {
    "sampling": ("Some of the rows", "share of the rows kept"),
    "noise": ("Noise on marked columns", "noise, in multiples of the limit"),
    "alteration": ("Marked columns overwritten", "share of their cells overwritten"),
    "insertion": ("Invented rows mixed in", "invented rows for each real one"),
    "repair": ("Marks undone by the table's rules", "share of the rows repaired"),
    "collusion": ("Buyers mix their copies", "buyers"),
    "pooled rows": ("Buyers put all their rows together", "buyers"),
    "shared rows": ("Buyers keep the rows they share", "buyers"),
    "dropped columns": ("Columns dropped", "share of the columns dropped"),
    "resampling": ("Classes balanced by resampling", "times resampled"),
    "replaced columns": ("Columns replaced", "columns replaced"),
    "replaced cells": ("Cells replaced", "share of all cells replaced"),
    "replaced categories": ("Categories replaced", "share of the categories replaced"),
    "cut decimals": ("Decimals cut off", "decimals kept"),
    "noise by value": ("Noise in step with each value", "noise, as a share of the value"),
    "noise by spread": ("Noise in step with each spread", "noise, as a share of the spread"),
    "quantising": ("Numbers put into bins", "bins"),
    "few groups": ("Means of few groups", "groups"),
    "rounded means": ("Means that are rounded", "digits beyond a cell's"),
    "means of a part": ("Means without some rows", "share of the rows left out"),
    "merged means": ("Buyers average their means", "buyers"),
    "look-ups": ("Values looked up in a product", "share wrong or missing"),
    "merged look-ups": ("Look-ups in mixed copies", "buyers"),
    "small leak": ("A small leak", "rows leaked"),
}


def _height(log10_p: float) -> float:
    return min(math.log1p(-log10_p) / math.log1p(_TOP), 1)


def _points(resistance: Resistance) -> list[tuple[float, float, str, bool]]:
    """Across and up, each from 0 to 1, with a label and whether it was traced."""
    shares = resistance.leak == "dropped columns" or "%" in resistance.steps[0].description
    return [
        (
            (i + 0.5) / len(resistance.steps),
            _height(s.log10_p),
            f"{100 * s.level:.3g}%" if shares else f"{s.level:,g}",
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
        leaks=_LEAKS,
        plots=[(resistance, _points(resistance)) for resistance in assessment.protection],
        ticks=[(tick, _height(-tick)) for tick in (0, 6, 60, 600)],
        threshold=_height(LOG10_THRESHOLD),
    )
    target = workspace.reports / f"assessment-{dataset}.html"
    target.write([page])
    return target.uri

"""The page of an assessment."""

import math
import time

from tabularmark.folder import WorkspaceFolder
from tabularmark.reports.pages import render
from tabularmark_core.assessment.assess import Measurements
from tabularmark_core.assessment.protection import WITHOUT_MARKED_COLUMNS, Resistance
from tabularmark_core.tracing.finding import LOG10_THRESHOLD

_TOP_SCORE = 5000  # at the top of a plot. A score is -log10 of the p-value
_TICK_SCORES = (0, 6, 60, 600)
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
    WITHOUT_MARKED_COLUMNS: ("A small leak without the marked columns", "rows leaked"),
    "small leak": ("A small leak", "rows leaked"),
}


def _height(log10_p: float) -> float:
    """Returns where a p-value stands in a plot, from 0 to 1, on a scale that is logarithmic in the score."""
    return min(math.log1p(-log10_p) / math.log1p(_TOP_SCORE), 1)


def _points(resistance: Resistance) -> list[tuple[float, float, str, bool]]:
    """Returns a point for each level of a leak: x and y from 0 to 1, its label, and whether it was traced."""
    levels_are_shares = resistance.leak == "dropped columns" or "%" in resistance.steps[0].description
    points = []
    for index, step in enumerate(resistance.steps):
        x = (index + 0.5) / len(resistance.steps)
        label = f"{100 * step.level:.3g}%" if levels_are_shares else f"{step.level:,g}"
        points.append((x, _height(step.log10_p), label, step.traced))
    return points


def write_assessment(workspace: WorkspaceFolder, dataset: str, assessment: Measurements) -> str:
    """Writes the page under `reports`, and returns its address."""
    page = render(
        "assessment.html",
        dataset=dataset,
        assessment=assessment,
        now=time.time(),
        leaks=_LEAKS,
        plots=[(resistance, _points(resistance)) for resistance in assessment.protection],
        ticks=[(tick, _height(-tick)) for tick in _TICK_SCORES],
        threshold=_height(LOG10_THRESHOLD),
    )
    target = workspace.reports / f"assessment-{dataset}.html"
    target.write([page])
    return target.uri

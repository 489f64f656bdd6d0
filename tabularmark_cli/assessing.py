"""`tabularmark assess`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from tabularmark_cli.shared import AsJson, absolute, emit, open_workspace, progress, say, table

if TYPE_CHECKING:
    from tabularmark_core.assessment.assess import Assessment
    from tabularmark_core.assessment.protection import Step


def _drift(value: float | None) -> str:
    return "-" if value is None else f"{value:.5f}"


def _level(step: "Step | None", score: float | None, metric: str | None) -> str:
    if step is None:
        return "nothing that was tried"
    return step.description + (f" ({metric} {score:.3f})" if score is not None else "")


def _show(it: "Assessment") -> None:
    say(f"A copy differs in up to {it.changed_cells:,} of {it.cells:,} cells ({it.changed_cells / it.cells:.2%}).")
    say(f"{it.saving}\n")
    rows = [
        [c.column, c.limit, c.changed_cells, c.largest_change or "-"]
        + [_drift(value) for value in (c.mean_drift, c.spread_drift, c.correlation_drift, c.share_drift)]
        for c in it.cost
    ]
    table(["Column", "Limit", "Changed", "Largest", "Drift: mean", "spread", "correlations", "shares"], rows)
    if it.rows_tried < it.rows:
        say(f"Measured on {it.rows_tried:,} of its rows; the whole table drifts less, and withstands more.")
    if model := it.model:
        scores = f"{model.copy:.4f} from a copy, {model.source:.4f} from the source"
        say(f'\nA model of "{model.target}": {model.metric} {scores}; seeds vary by {model.seed_spread:.4f}.')
    metric = model.metric if model else None
    levels = [
        (r.leak, _level(r.traced_up_to, r.score_when_traced, metric), _level(r.fails_at, r.score_when_failing, metric))
        for r in it.protection
    ]
    say(f"\nThe smallest leak that was traced has {it.smallest_leak:,} rows.\n" if it.smallest_leak else "")
    table(["Leak", "Still traced with", "Fails with"], levels)
    say("\n" + ("\n".join(it.advice) or "No weakness was found."))


def assess(
    name: str,
    file: Annotated[str | None, typer.Argument(help="The source, if not the dataset's own.")] = None,
    target: Annotated[str | None, typer.Option(help="Also train a model of this column (extra `ml`).")] = None,
    json: AsJson = False,
) -> None:
    """Measure what the marks cost buyers, and how far a leak can go before tracing fails. Nothing is delivered."""
    from tabularmark.publishing.assessing import assess_dataset

    workspace = open_workspace()
    with progress("Reading the source"):
        assessment, page = assess_dataset(workspace, name, file and absolute(file), target)
    if json:
        emit({"dataset": name, **asdict(assessment), "report": page})
    else:
        _show(assessment)
        say(f"\nReport: {page}")

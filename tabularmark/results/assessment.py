"""An assessment, as its publisher sees it."""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark.results.readable import Part, PrintedTable, Readable
from tabularmark_core.assessment import assess
from tabularmark_core.assessment.protection import Step


def _drift(value: float | None) -> str:
    return "-" if value is None else f"{value:.5f}"


@dataclass(frozen=True, repr=False)
class Assessment(Readable, assess.Measurements):
    """What the marks cost buyers, and how far a leak can go before tracing fails."""

    dataset: str
    report: str  # where its page was written
    others: tuple["Assessment", ...] = ()  # of a product's further tables

    def _level(self, step: Step | None, score: float | None) -> str:
        if step is None:
            return "nothing that was tried"
        return step.description + (f" ({self.model.metric} {score:.3f})" if self.model and score is not None else "")

    def _costs(self) -> Iterator[Part]:
        if self.withheld_rows or self.planted_rows:
            lacks = f"{self.withheld_rows:,} of {self.rows:,} rows"
            yield f"A copy lacks up to {lacks}, and has up to {self.planted_rows:,} decoys."
        changed, share = self.changed_cells, self.changed_cells / self.cells
        rows = [
            [c.column, c.limit, c.changed_cells, c.largest_change or "-"]
            + [_drift(value) for value in (c.mean_drift, c.spread_drift, c.correlation_drift, c.share_drift)]
            for c in self.cost
        ]
        if rows:
            yield f"A copy differs in up to {changed:,} of {self.cells:,} cells ({share:.2%}).\n{self.saving}"
            yield PrintedTable(
                ["Column", "Limit", "Changed", "Largest", "Drift: mean", "spread", "correlations", "shares"], rows
            )
        if self.rows_tried < self.rows:
            yield f"Measured on {self.rows_tried:,} of its rows; the whole table drifts less, and withstands more."
        if model := self.model:
            scores = f"{model.copy:.4f} from a copy, {model.source:.4f} from the source"
            yield f'A model of "{model.target}": {model.metric} {scores}; seeds vary by {model.seed_spread:.4f}.'

    def _parts(self) -> Iterator[Part]:
        yield f"{self.dataset}, by itself:" if "/" in self.dataset else ""
        yield f"Will buyers notice? {self.will_buyers_notice}"
        yield f"What will be traced? {self.what_will_be_traced}"
        yield from self._costs()
        levels = [
            (r.leak, self._level(r.traced_up_to, r.score_when_traced), self._level(r.fails_at, r.score_when_failing))
            for r in self.protection
        ]
        yield PrintedTable(["Leak", "Still traced with", "Fails with"], levels)
        yield "\n".join(self.advice) or "No weakness was found."
        yield f"Report: {self.report}"
        for other in self.others:
            yield from other._parts()

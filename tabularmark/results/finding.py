"""A finding, as its publisher sees it."""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark.results.readable import Part, Points, Readable
from tabularmark_core.tracing import finding as traced
from tabularmark_core.tracing.finding import Score, Verdict

_CHANGES_SHOWN = 12


@dataclass(frozen=True, repr=False)
class Finding(Readable):
    """Whose copy a suspect was.

    `Score(buyer="acme", log10_p=-41.2)` among the accused means: had acme no part in the suspect, evidence this strong
    against them or any other such buyer would come up with a chance of at most 10^-41.2.
    """

    verdict: Verdict
    explanation: str
    accused: tuple[Score, ...]  # strongest first; empty unless the verdict is "traced"
    dataset: str | None
    release: str | None
    rows: int
    rows_copied: int  # about how many of the rows came from the dataset
    rows_copied_range: tuple[int, int]  # it holds the true number 19 times in 20
    key_rows: int
    key_rows_matched: int
    z: float | None  # the paper's z on the key cells that deviate
    changes: tuple[str, ...]  # what was done to the rows, a phrase each
    skipped: tuple[str, ...]  # what could not be read
    basis: tuple[str, ...] = ()  # the query that gives a summary, or which of several tables the counts are of
    premises: str = ""  # what an accusation's figure rests on

    def _parts(self) -> Iterator[Part]:
        lines = [f"{entry.buyer}: {entry.rarity}" for entry in self.accused]
        lines += [self.premises] if self.accused and self.premises else []
        if self.dataset and not self.key_rows:
            lines.append(f"{self.dataset}, release {self.release}")
        elif self.dataset:
            matched = f"{self.key_rows_matched:,} of {self.key_rows:,} key rows matched"
            lines.append(
                f"{self.dataset}, release {self.release}; {matched}" + ("" if self.z is None else f"; z = {self.z}")
            )
            copied = self.rows_copied, self.rows_copied_range, self.rows
            lines.append(traced.rows_copied_sentence(*copied, self.dataset, self.accused))
        yield Points(
            f"{self.verdict}. {self.explanation}", [*lines, *self.basis, *self.changes[:_CHANGES_SHOWN], *self.skipped]
        )


def finding_of(found: traced.FindingRecord) -> Finding:
    return Finding(
        verdict=found.verdict,
        explanation=found.explanation,
        accused=tuple(found.accused),
        dataset=found.dataset,
        release=found.release,
        rows=found.rows,
        rows_copied=found.rows_copied or 0,
        rows_copied_range=found.rows_copied_range or (0, 0),
        key_rows=found.key_rows,
        key_rows_matched=found.key_rows_matched,
        z=found.z,
        changes=(*map(str, found.row_marks), *found.changes()),
        skipped=tuple(found.skipped),
        basis=tuple(found.basis()),
        premises=found.premises(),
    )

"""A finding, as its publisher sees it.

A case as its publisher sees it, and what checking a case or a download gives.

A sheet of look-ups, as its publisher sees it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark.results.readable import Part, Points, Readable, as_warnings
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


VOID_NOTICE = "void.json"  # in a buyer's folder of a dataset


@dataclass(frozen=True)
class Accusation:
    buyer: str
    dataset: str
    log10_p: float


@dataclass(frozen=True, repr=False)
class Verification(Readable):
    """Of a download or a case that holds. One that does not is an error."""

    summary: str
    buyer: str
    dataset: str
    release: str
    checked: tuple[str, ...]  # a sentence each
    warnings: tuple[str, ...] = ()  # what could not be checked
    accused: tuple[Accusation, ...] = ()  # of a case, by the checker's own tracing

    def _parts(self) -> Iterator[Part]:
        yield Points(self.summary, self.checked)
        yield as_warnings(self.warnings)


@dataclass(frozen=True, repr=False)
class Case(Readable):
    file: str
    accusation: Accusation
    warnings: tuple[str, ...]
    found: str = ""  # the day on which it says that the suspect was found

    def _parts(self) -> Iterator[Part]:
        buyer, dataset = self.accusation.buyer, self.accusation.dataset
        yield (
            f"Wrote {self.file}. It names {buyer}: {Score(buyer, self.accusation.log10_p).rarity}. "
            f"It says that the file was found on {self.found}."
        )
        yield (
            "Its report.html and exhibit.csv can be handed over alone. The rest shows the marks of "
            f"{dataset} that it opens and the seed of {buyer}, so it is for an expert who is bound to confidence. "
            "The audit trail records that it was made."
        )
        yield (
            f"For new marks afterwards, add the table again under another name, and remove {dataset}. "
            f"To give {buyer} a new seed, retire them and add them under another name."
        )
        yield as_warnings(self.warnings)


@dataclass(frozen=True, repr=False)
class LookUpSheet(Readable):
    """Rows to look up in someone's product. Once its empty column is filled in, `trace` takes it."""

    file: str
    rows: int
    keys: tuple[str, ...]  # the columns that single each row out
    column: str  # the empty one
    warnings: tuple[str, ...]

    def _parts(self) -> Iterator[Part]:
        yield (
            f"Wrote {self.rows:,} rows to {self.file}. Look each up by {', '.join(self.keys)}, enter the "
            f'"{self.column}" that is shown, and trace the sheet. Leave empty what you do not find.'
        )
        yield "Whoever watches the look-ups learns that these rows have marks, so mix them with others."
        yield as_warnings(self.warnings)

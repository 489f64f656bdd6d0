"""The results of following up a leak: a finding, a case and its verification, and a sheet of look-ups."""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark.results.readable import Part, Points, Readable, as_warnings
from tabularmark_core.tracing.finding import FindingRecord, Score, Verdict, rows_copied_sentence

VOID_NOTICE = "void.json"  # in a buyer's folder of a dataset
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
        lines = [f"{score.buyer}: {score.rarity}" for score in self.accused]
        if self.accused and self.premises:
            lines.append(self.premises)
        if self.dataset and not self.key_rows:
            lines.append(f"{self.dataset}, release {self.release}")
        elif self.dataset:
            matched = f"{self.key_rows_matched:,} of {self.key_rows:,} key rows matched"
            if self.z is not None:
                matched += f"; z = {self.z}"
            lines.append(f"{self.dataset}, release {self.release}; {matched}")
            lines.append(
                rows_copied_sentence(self.rows_copied, self.rows_copied_range, self.rows, self.dataset, self.accused)
            )
        lines += [*self.basis, *self.changes[:_CHANGES_SHOWN], *self.skipped]
        yield Points(f"{self.verdict}. {self.explanation}", lines)


def finding_of(found: FindingRecord) -> Finding:
    """Returns the public form of the record that tracing gives."""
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


@dataclass(frozen=True)
class Accusation:
    """A buyer who is named for a dataset, with log10 of the bound on the chance that this is an error."""

    buyer: str
    dataset: str
    log10_p: float


@dataclass(frozen=True, repr=False)
class Verification(Readable):
    """What was checked of a download or a case that holds. One that does not hold is an error."""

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
    """A case that was written: its file, and whom it names."""

    file: str
    accusation: Accusation
    warnings: tuple[str, ...]
    found: str = ""  # the day on which it says that the suspect was found

    def _parts(self) -> Iterator[Part]:
        buyer = self.accusation.buyer
        dataset = self.accusation.dataset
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

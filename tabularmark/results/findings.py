"""The results of following up a leak: a case and its verification, and a sheet of look-ups."""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark_core.readable import Part, Points, Readable, as_warnings
from tabularmark_core.tracing.finding import Score

VOID_NOTICE = "void.json"  # in a buyer's folder of a dataset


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

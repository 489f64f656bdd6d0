"""A case as its publisher sees it, and what checking a case or a download gives."""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark.results.readable import Part, Points, Readable, as_warnings
from tabularmark_core.tracing.finding import Score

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

"""What `dataset update` changed, and how the source still differs from the settings."""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark.results.readable import Part, Points, Readable, as_warnings


@dataclass(frozen=True, repr=False)
class UpdatedDataset(Readable):
    """A product's columns are written TABLE.COLUMN."""

    name: str
    changes: tuple[str, ...]  # a sentence for each
    compared: bool  # there was a source to compare the settings with
    new: tuple[str, ...]  # the source's columns that the settings do not know
    missing: tuple[str, ...]  # columns that are on sale, and that it lacks
    warnings: tuple[str, ...]

    def _parts(self) -> Iterator[Part]:
        if self.changes:
            yield Points(f"{self.name} is updated. Its next release has these changes:", self.changes)
        if self.compared and not self.new and not self.missing:
            yield "The source has the columns that the settings expect."
        yield as_warnings(self.warnings)

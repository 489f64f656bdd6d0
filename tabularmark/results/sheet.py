"""A sheet of look-ups, as its publisher sees it."""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark.results.readable import Part, Readable, as_warnings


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

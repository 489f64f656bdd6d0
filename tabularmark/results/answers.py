"""The results with which a seller answers a buyer and bills them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from tabularmark_core.readable import Part, PrintedTable, Readable, as_warnings

# as it is: the buyer has the source's row. marked: a cell of it is our mark. withheld: their copy lacks it.
# decoy: the source lacks it.
RowState = Literal["as it is", "marked", "withheld", "decoy"]

_ABOUT_A_ROW: dict[RowState, str] = {
    "as it is": "has no mark. It is as the source had it",
    "marked": "has our mark",
    "withheld": "is withheld from their copy, which is our mark",
    "decoy": "is a decoy, which is our mark. The source does not have it",
}


@dataclass(frozen=True)
class ExplainedCell:
    """One cell as a buyer was given it, and as the source had it. None means that there is no such row."""

    column: str
    given: str | None
    source: str | None
    is_mark: bool


@dataclass(frozen=True)
class ExplainedRow:
    """One row of a release, as one buyer has it."""

    release: str
    state: RowState
    cells: tuple[ExplainedCell, ...]


@dataclass(frozen=True, repr=False)
class Explanation(Readable):
    """What a buyer was given in a few rows, and which of that is our marks."""

    dataset: str
    buyer: str
    rows: tuple[ExplainedRow, ...]
    corrected: bool
    warnings: tuple[str, ...]

    def _parts(self) -> Iterator[Part]:
        if not self.rows:
            yield f"{self.buyer} was given no such row of {self.dataset}, and none is withheld from them."
        for row in self.rows:
            yield f"In release {row.release}, this row of {self.buyer} {_ABOUT_A_ROW[row.state]}."
            lines = [
                (cell.column, cell.given or "", cell.source or "", "our mark" if cell.is_mark else "")
                for cell in row.cells
            ]
            yield PrintedTable(["Column", "Given", "Source", ""], lines)
        if self.corrected:
            yield (
                "Corrected. No later delivery to any buyer has a mark in these rows, and those marks count against "
                f"nobody. The next `tabularmark publish` puts the copy of {self.buyer} right."
            )
        yield as_warnings(self.warnings)


@dataclass(frozen=True)
class Delivery:
    """One delivery to one buyer. Rows and bytes are None where nothing recorded them, as for a Delta commit's bytes."""

    time: str
    buyer: str
    dataset: str
    release: str
    kind: str  # copy, changes or delta
    rows: int | None  # of changes, those that they insert, update or delete
    bytes: int | None
    grant: str
    recalled: bool

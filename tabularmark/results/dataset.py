"""What adding a dataset says of it."""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark.results.readable import Part, Readable, Table, as_warnings


@dataclass(frozen=True)
class MarkedColumn:
    name: str
    limit: str
    key_cells: int
    changed_cells: int  # in a typical copy


@dataclass(frozen=True, repr=False)
class AddedDataset(Readable):
    """What a dataset's marks should cost and withstand, by rules of thumb. An assessment measures it."""

    name: str
    rows: int
    cells: int
    proposed: bool  # the columns were not named by the publisher
    columns: tuple[MarkedColumn, ...]
    smallest_leak: int | None  # in verbatim rows; None if even a whole copy is too little
    colluders: int  # how many buyers' merged copies should still be traced
    saving: str  # how to have fewer cells changed
    warnings: tuple[str, ...]

    def _parts(self) -> Iterator[Part]:
        yield f"{self.name} has {self.rows:,} rows. {'Proposed marks' if self.proposed else 'Marks'}:"
        rows = [(column.name, column.limit, column.key_cells, column.changed_cells) for column in self.columns]
        yield Table(["Column", "Changes at most", "Key cells", "Changed in a copy"], rows)
        changed = sum(column.changed_cells for column in self.columns)
        lines = [
            f"A copy differs from the source in about {changed:,} of {self.cells:,} cells ({changed / self.cells:.2%})."
        ]
        if self.smallest_leak:
            merged = f", and a merge of {self.colluders} buyers' copies" if self.colluders > 1 else ""
            lines.append(f"That should trace a leak of {self.smallest_leak:,} rows{merged}.")
        yield "\n".join([*lines, self.saving])
        yield as_warnings(self.warnings)

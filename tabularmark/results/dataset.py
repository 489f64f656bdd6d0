"""What adding a dataset says of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from tabularmark.results.readable import Part, Points, PrintedTable, Readable, as_warnings
from tabularmark_core.embedding.proposing import by_reason
from tabularmark_core.tables.naming import quoted_names

_RULES_SHOWN = 12


@dataclass(frozen=True)
class MarkedColumn:
    name: str
    limit: str
    key_cells: int
    changed_cells: int  # in a typical copy
    entity: tuple[str, ...]  # if any, a mark changes all the rows that agree in these columns
    why: str  # if it was proposed


@dataclass(frozen=True, repr=False)
class AddedDataset(Readable):
    """What a dataset's marks should cost and withstand, by rules of thumb. An assessment measures it."""

    name: str
    rows: int
    cells: int
    proposed: bool  # the columns were not named by the publisher
    columns: tuple[MarkedColumn, ...]
    withheld_rows: int  # that a typical copy lacks
    most_withheld: int
    planted_rows: int  # in a typical copy
    passed_over: Mapping[str, str] = field(hash=False)  # if marks were proposed: why each other column was not
    rules: tuple[str, ...]
    smallest_leak: int | None  # in verbatim rows; None if even a whole copy is too little
    colluders: int  # how many buyers' merged copies should still be traced
    saving: str  # how to have fewer cells changed
    warnings: tuple[str, ...]
    known_by: tuple[str, ...] = ()  # without a `row_id`, the columns that were taken to identify a row
    may_change: tuple[str, ...] = ()  # and the others

    def _how_rows_are_known(self) -> str:
        if not self.known_by:
            return ""
        columns = quoted_names(self.known_by)
        if len(self.may_change) < len(self.known_by):
            columns = f"all columns but {quoted_names(self.may_change)}"
        return f"Rows are known by {columns}, so their marks stay when other columns change. --row-id names a key."

    def _reasons(self) -> Iterator[Part]:
        if self.proposed:
            yield Points("Why these:", [f"{column.name}: {column.why}" for column in self.columns])
        if self.passed_over:
            yield Points("Passed over:", by_reason(self.passed_over))
        yield "\n".join(
            f"A mark in {column.name} changes all the rows of one {' and '.join(column.entity)}."
            for column in self.columns
            if column.entity
        )
        if self.rules:
            more = [f"and {len(self.rules) - _RULES_SHOWN} more, in the settings"] if self.rules[_RULES_SHOWN:] else []
            yield Points("Rules of this table:", [*self.rules[:_RULES_SHOWN], *more])

    def _costs(self) -> Iterator[str]:
        if changed := sum(column.changed_cells for column in self.columns):
            share = changed / self.cells
            yield f"A copy differs from the source in about {changed:,} of {self.cells:,} cells ({share:.2%})."
        if self.most_withheld:
            yield (
                f"Each buyer goes without about {self.withheld_rows:,} real rows, and never over "
                f"{self.most_withheld:,}. Later releases withhold the same ones, so say in the contract that a copy is "
                "not complete."
            )
        if self.planted_rows:
            yield f"Each copy has about {self.planted_rows:,} decoys. The vault has them all, so their file can go."
        if self.smallest_leak:
            merged = f", and a merge of {self.colluders} buyers' copies" if self.colluders > 1 else ""
            yield f"That should trace a leak of {self.smallest_leak:,} rows{merged}."

    def _parts(self) -> Iterator[Part]:
        if self.columns:
            yield f"{self.name} has {self.rows:,} rows. {'Proposed marks' if self.proposed else 'Marks'}:"
            rows = [(column.name, column.limit, column.key_cells, column.changed_cells) for column in self.columns]
            yield PrintedTable(["Column", "Changes at most", "Key cells", "Changed in a copy"], rows)
            yield from self._reasons()
        else:
            yield f"{self.name} has {self.rows:,} rows. No cell changes."
        yield "\n".join([*self._costs(), self.saving]).rstrip()
        yield self._how_rows_are_known()
        yield as_warnings(self.warnings)

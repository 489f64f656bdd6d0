"""What adding a product says of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from tabularmark.results.dataset import AddedDataset
from tabularmark.results.readable import Part, Points, PrintedTable, Readable, as_warnings


@dataclass(frozen=True)
class FoundKey:
    key: str
    orphans: int  # rows that refer to no row
    rules: tuple[str, ...]
    guessed: bool = False  # only the values suggest it


@dataclass(frozen=True, repr=False)
class AddedProduct(Readable):
    """A product's tables, what ties them together, and what its marks should cost and withstand."""

    name: str
    rows: Mapping[str, int] = field(hash=False)  # by table
    keys: tuple[FoundKey, ...]
    marked: tuple[AddedDataset, ...]  # the tables that have marks of their own
    following: tuple[str, ...]  # columns that change with the marks in another table
    losing_rows: tuple[str, ...]  # tables whose rows go with the withheld rows that they refer to
    changed_cells: int  # these two are of a trial copy of all the tables
    withheld_rows: int
    as_they_are: Mapping[str, str] = field(hash=False)  # the other tables, each with why it has no marks
    passed_over: tuple[str, ...]  # files that are no tables, and tables that were not named
    warnings: tuple[str, ...]

    def _parts(self) -> Iterator[Part]:
        yield f"{self.name} has {len(self.rows):,} table(s)."
        yield PrintedTable(["Table", "Rows"], list(self.rows.items()))
        if self.passed_over:
            yield f"These are not among its tables, so no copy has them: {', '.join(self.passed_over)}."
        if sure := [(found.key, found.orphans) for found in self.keys if not found.guessed]:
            yield PrintedTable(["Key", "Orphans"], sure)
        if guessed := [found.key for found in self.keys if found.guessed]:
            yield Points("Only their values suggest these keys, so they count once you confirm them:", guessed)
        yield (
            "Take a wrong key out of the settings, or add one there."
            if self.keys
            else "No key was found. --key adds one."
        )
        if rules := [rule for own in self.keys for rule in own.rules]:
            yield Points("Rules across the keys:", rules)
        for table in self.marked:
            yield from replace(table, warnings=())._parts()
        if self.following:
            yield f"These change with the marks in other tables: {', '.join(self.following)}."
        if self.losing_rows:
            yield f"A withheld row takes the rows that refer to it along, in {', '.join(self.losing_rows)}."
        if self.following or self.losing_rows:
            lacked = f", and lacked {self.withheld_rows:,} rows" if self.withheld_rows else ""
            yield f"In all, a trial copy differed in {self.changed_cells:,} cells{lacked}."
        if self.as_they_are:
            yield Points(
                "Delivered as they are, and not traceable alone:", list(map(": ".join, self.as_they_are.items()))
            )
        yield as_warnings(self.warnings)

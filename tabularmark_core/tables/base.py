"""What every file format provides."""

import json
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats, Ints, Texts
from tabularmark_core.errors import LimitError, TabularMarkError, suggestion
from tabularmark_core.tables import limits

Format = Literal["csv", "parquet", "jsonl", "xlsx"]
Quoting = Literal["double", "none", "backslash", "both", "escaped"]  # docs/files.md shows each

# What reading passed over: a sentence, and the share of the file that it covers. 0 for what cannot be data.
Notes = dict[str, float]

# These stand in place of the column in an edit of a whole row.
WITHHELD = -1
PLANTED = -2


@dataclass(frozen=True)
class ReadOptions:
    """Settings that settle how a source is read. None means: tell from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    skip_lines: int | None = None
    sheet: str | None = None
    ragged: Literal["refuse", "keep"] = "refuse"
    quoting: Quoting | None = None
    totals: bool | None = None  # False: every row is data
    header_lines: int | None = None  # of which the first names the columns
    day_first: bool | None = None  # in dates that could be read either way


@dataclass(frozen=True, repr=False)
class Edits:
    """New values for cells: a number, or the text of a category where `texts` is not None.

    After those come any edits of whole rows, in the order of the rows. A WITHHELD one leaves its row out. A PLANTED one
    adds a row, whose cells are its text as a list in JSON, below its own row or, if its number is negative, above.
    """

    rows: Ints
    columns: Ints
    numbers: Floats
    texts: Texts

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def of_cells(self) -> "Edits":
        """The edits that change a cell, without those of whole rows."""
        return self.where(self.columns >= 0) if self.moves_rows else self

    @property
    def moves_rows(self) -> bool:
        """Whether any edit withholds or plants a row."""
        return bool(len(self) and self.columns[-1] < 0)

    @property
    def withheld(self) -> Ints:
        """The numbers of the rows that are left out, ascending."""
        return np.asarray(self.rows[self.columns == WITHHELD])

    @property
    def planted_before(self) -> Ints:
        """For each planted row, the number of the source's row that comes next."""
        next_rows = np.where(self.numbers > 0, self.rows + 1, self.rows)
        return np.asarray(next_rows[self.columns == PLANTED])

    @property
    def added_rows(self) -> int:
        """The number of planted rows, less the number that are withheld."""
        return len(self.planted_before) - len(self.withheld)

    def planted(self, names: Sequence[str]) -> pa.Table:
        """Returns the planted rows, as a table of text with these columns."""
        return text_table([json.loads(text) for text in self.texts[self.columns == PLANTED]], names)

    def in_order_of(self, names: Sequence[str], now: Sequence[str]) -> "Edits":
        """Returns the edits for a part whose columns stand in the order `names`, not in the order they have `now`."""
        if list(names) == list(now):
            return self
        # As indexes, -2 and -1 pick the last two places, so edits of whole rows stay what they are.
        places = np.array([*map(names.index, now), PLANTED, WITHHELD])
        texts = self.texts.copy()
        texts[self.columns == PLANTED] = as_planted(self.planted(now).select(names))
        return Edits(self.rows, places[self.columns], self.numbers, texts)

    def feasible(self, chosen: Bools) -> Bools:
        """Returns `chosen`, which has a flag for each edit, without the edits to cells whose row it leaves out."""
        gone = self.rows[chosen & (self.columns == WITHHELD)]
        return chosen & ~((self.columns >= 0) & np.isin(self.rows, gone))

    def where(self, chosen: Bools, first_row: int = 0) -> "Edits":
        """Returns the chosen edits, with their rows counted from `first_row`."""
        indexes = np.flatnonzero(chosen)
        return Edits(self.rows[indexes] - first_row, self.columns[indexes], self.numbers[indexes], self.texts[indexes])

    def within(self, first_row: int, rows: int) -> "Edits":
        """Returns the edits in a run of rows, with their rows counted from its start."""
        return self.where((self.rows >= first_row) & (self.rows < first_row + rows), first_row)


class Total(Protocol):
    """A cell that sums up others, and so differs from copy to copy."""

    @property
    def row(self) -> int: ...

    @property
    def column(self) -> int: ...

    @property
    def in_margin(self) -> bool:
        """Whether `row` counts the file's margins, and not its rows."""

    def value(self, chosen: Bools) -> tuple[float, str] | None:
        """Returns its number and its text in the copy with the chosen edits, or None if it is as in the source."""


class Template(Protocol):
    """A source with its edits located, from which any number of copies are made."""

    def render(self, chosen: Bools) -> Iterator[bytes]:
        """Yields the bytes of the file with the chosen edits applied."""


class Table(Protocol):
    """Rows under named columns, which are read a batch at a time."""

    names: list[str]
    decimal: str | None  # the decimal mark, where the format or a setting decides it
    notes: Notes  # complete once `batches` has run

    def batches(self) -> Iterator[pa.Table]: ...


class SourceFile(Table, Protocol):
    """A table in a format of which marked copies can be made."""

    format: Format
    margins: list[list[str]]  # the cells of each line above or below the table; complete once `batches` has run

    def template(self, edits: Edits, totals: Sequence[Total] = (), day_first: Sequence[bool] = ()) -> Template:
        """Locates the edits and totals in the file.

        `day_first` is each column's order of day and month in the whole source, which one part may not show.
        """


def passed_over(column: str) -> str:
    """Returns the note for a column in which cells were skipped."""
    return f'skipped cells of "{tidy_name(column)[:100]}" that cannot be converted'


def tidy_name(name: str) -> str:
    """Returns a column's name in composed Unicode, with single spaces and no byte-order mark."""
    return " ".join(unicodedata.normalize("NFC", name).replace("\ufeff", "").split())


def column_names(header: Iterable[str]) -> list[str]:
    """Returns distinct, non-empty names: an empty one is called by its position, a repeated one is numbered."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        if position > limits.COLUMNS:
            raise LimitError(f"it has over {limits.COLUMNS:,} columns. Keep the ones that matter and try again.")
        name = tidy_name(cell) or f"column_{position}"
        while name in names:
            name = f"{name}_{position}"
        names[name] = None
    return list(names)


def find_column(name: str, names: Sequence[str], file: str) -> int:
    """Returns the index of a column that a user has named. `file` is for the error if there is none."""
    if tidy_name(name) not in names:
        raise TabularMarkError(f'{file} has no column "{name}"{suggestion(name, names)}')
    return names.index(tidy_name(name))


def text_table(rows: Sequence[Sequence[str | None]], names: Sequence[str]) -> pa.Table:
    columns = zip(*rows, strict=True) if rows else [()] * len(names)
    return pa.table([pa.array(column, pa.string()) for column in columns], names=names)


def as_planted(rows: pa.Table) -> Texts:
    """Returns rows of text as the texts of PLANTED edits."""
    cells = zip(*(column.to_pylist() for column in rows.columns), strict=True)
    return np.array([json.dumps(row, ensure_ascii=False) for row in cells], object)

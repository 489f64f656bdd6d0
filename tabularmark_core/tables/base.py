"""What every file format provides."""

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


@dataclass(frozen=True, repr=False)
class Edits:
    """New values for cells: a number, or the text of a category where `texts` is not None."""

    rows: Ints
    columns: Ints
    numbers: Floats
    texts: Texts

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, chosen: Bools, first_row: int = 0) -> "Edits":
        at = np.flatnonzero(chosen)
        return Edits(self.rows[at] - first_row, self.columns[at], self.numbers[at], self.texts[at])

    def within(self, first_row: int, rows: int) -> "Edits":
        """Those in a run of rows, counted from its start."""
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
        """As a number and as text, in the copy with the chosen edits. None where it is the source's."""


class Template(Protocol):
    """A source with its edits located, from which any number of copies are made."""

    def render(self, chosen: Bools) -> Iterator[bytes]:
        """The bytes of the file with the chosen edits applied."""


class Table(Protocol):
    names: list[str]
    decimal: str | None  # the decimal mark, where the format or a setting decides it
    notes: Notes  # complete once `batches` has run

    def batches(self) -> Iterator[pa.Table]: ...


class SourceFile(Table, Protocol):
    format: Format
    margins: list[list[str]]  # the cells of each line above or below the table; complete once `batches` has run

    def template(self, edits: Edits, totals: Sequence[Total] = ()) -> Template: ...


def passed_over(column: str) -> str:
    return f'skipped cells of "{tidy_name(column)[:100]}" that cannot be converted'


def tidy_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).replace("\ufeff", "").split())


def column_names(header: Iterable[str]) -> list[str]:
    """Distinct, non-empty names: an empty one is called by its position, a repeated one is numbered."""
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
    if tidy_name(name) not in names:
        raise TabularMarkError(f'{file} has no column "{name}"{suggestion(name, names)}')
    return names.index(tidy_name(name))


def text_table(rows: Sequence[Sequence[str | None]], names: Sequence[str]) -> pa.Table:
    columns = zip(*rows, strict=True) if rows else [()] * len(names)
    return pa.table([pa.array(column, pa.string()) for column in columns], names=names)

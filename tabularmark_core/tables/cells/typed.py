"""A source's columns with real types, for validation and for buyers who want another format.

A column gets a type only where all its cells have it beyond doubt: codes such as 007, 1E3 and 250.10 only seem to be
numbers. Typed cells also have a text that can be turned back, which the id of a deleted row needs.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tabularmark_core.tables.cells.dates import orders_shown, parse_dates
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.numbers import parse_numbers, units_of
from tabularmark_core.tables.cells.values import Reading, as_text, is_empty

Kind = Literal["integer", "number", "text"]  # each holds all the values of those before it

_CODE = r"^\D*0\d|\d[eE]\d"  # a leading zero, or an exponent without the sign that programs give it


@dataclass(frozen=True)
class ColumnType:
    """What all the cells of a column have in common."""

    reading: Reading
    numeric: bool  # nothing but numbers and empty cells
    whole: bool
    gaps: bool  # some are empty

    @property
    def kind(self) -> Kind:
        """The column's kind in a copy that is converted from text."""
        if not self.numeric or self.reading.padded:
            return "text"
        return "integer" if self.whole else "number"

    def at_least(self, kind: Kind | None) -> "ColumnType":
        """Returns the type, widened to this kind if it is narrower."""
        return replace(self, numeric=self.numeric and kind != "text", whole=self.whole and kind != "number")

    def convert(self, column: pa.ChunkedArray, native: bool) -> pa.Array | pa.ChunkedArray:
        """Returns the cells in this type. `native` says that the file has types of its own, which stand."""
        if native:
            return column
        if self.kind == "text":
            return pc.if_else(pc.equal(column, ""), None, column)
        numbers = pa.array(encode_column(column, self.reading), from_pandas=True)
        return numbers.cast(pa.int64()) if self.whole else numbers


@dataclass
class Notation:
    """How all the filled cells of a column are written, which tells whether they are numbers or times."""

    numbers: bool = True
    dates: bool = True
    orders: set[bool | None] = field(default_factory=set)  # as `orders_shown` gives them
    units: set[str] = field(default_factory=set)  # such as $ and %, and "" for none
    has_codes: bool = False
    decimals: set[int] = field(default_factory=set)  # how many decimals the numbers have
    padded_to: int = 0  # the most decimals that end in a zero
    has_zero_fraction: bool = False  # as 250.0 has

    @classmethod
    def of(cls, cells: pa.Array | pa.ChunkedArray, reading: Reading) -> "Notation":
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
            return cls(dates=False)
        texts = pc.utf8_trim_whitespace(pc.unique(as_text(cells)).drop_null())
        texts = texts.filter(~is_empty(texts))
        if not len(texts):
            return cls()
        numbers = parse_numbers(texts, reading.decimal)
        if np.isnan(numbers).any():
            dates = not np.isnan(parse_dates(texts, reading.day_first)).any()
            return cls(numbers=False, dates=dates, orders=orders_shown(texts))
        fractions = pc.struct_field(pc.extract_regex(texts, rf"[{reading.decimal}](?P<digits>\d+)"), 0).fill_null("")
        lengths = np.asarray(pc.utf8_length(fractions))
        is_padded = np.asarray(pc.ends_with(fractions, "0"))
        return cls(
            dates=False,
            units=units_of(texts.filter(numbers != 0)),
            has_codes=pc.any(pc.match_substring_regex(texts, _CODE)).as_py(),
            decimals=set(np.unique(lengths).tolist()),
            padded_to=int(lengths[is_padded].max(initial=0)),
            has_zero_fraction=pc.any(pc.match_substring_regex(fractions, "^0+$")).as_py(),
        )

    def joined(self, other: "Notation") -> "Notation":
        """Returns the notation of these cells and the other's together."""
        return Notation(
            self.numbers and other.numbers,
            self.dates and other.dates,
            self.orders | other.orders,
            self.units | other.units,
            self.has_codes or other.has_codes,
            self.decimals | other.decimals,
            max(self.padded_to, other.padded_to),
            self.has_zero_fraction or other.has_zero_fraction,
        )

    @property
    def has_one_unit(self) -> bool:
        return len(self.units) <= 1

    @property
    def spells_each_number_once(self) -> bool:
        """Whether each number has one spelling, as a program would write it.

        Zeros that some cells have and others lack may mean something.
        """
        shorter = {count for count in self.decimals if count < self.padded_to and (count or self.has_zero_fraction)}
        return self.numbers and self.has_one_unit and not self.has_codes and not shorter


def _is_binary(kind: pa.DataType) -> bool:
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind))


def texts_of(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Returns the cells as text that `from_texts` can turn back. Bytes are given in hexadecimal."""
    if column.type == pa.uuid():  # a cast would take its bytes for text wherever they happen to be UTF-8
        return pa.array([cell and str(cell) for cell in column.to_pylist()], pa.string())
    if _is_binary(column.type):
        return pa.array([None if cell is None else cell.hex() for cell in column.to_pylist()], pa.string())
    return as_text(column)


def from_texts(texts: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """Turns the result of `texts_of` back into cells. Returns None if any text is no value of this type."""
    stored = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    try:
        if not _is_binary(stored):
            return texts.cast(kind)
        values = pa.array([bytes.fromhex(text.replace("-", "")) for text in texts.to_pylist()], stored)  # or a UUID
    except (ValueError, pa.ArrowNotImplementedError):
        return None
    return values if stored == kind else kind.wrap_array(values)

"""A source in another format, for buyers who want one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial, reduce
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import PLANTED, Edits, Format, ReadOptions, as_planted, text_table
from tabularmark_core.tables.cells.numbers import exact_number, parse_numbers, units_of
from tabularmark_core.tables.cells.typed import ColumnType, Kind
from tabularmark_core.tables.cells.values import as_text, is_empty
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.source import Piece, Source
from tabularmark_core.tables.text import scratch_file

AS_WRITTEN = ReadOptions("utf-8", ",", ".", header=True, skip_lines=0, quoting="double", totals=False)
_SAFE_LENGTH = 15  # a double holds any number of this many digits
_NULL_WORDS = ("NULL", "null")


def _survives_as_double(texts: pa.Array, decimal: str) -> bool:
    """Whether these cells are all numbers, and none a code with leading zeros or more exact than a double."""
    numbers = parse_numbers(texts, decimal)
    if np.isnan(numbers).any() or pc.any(pc.match_substring_regex(texts, r"^0\d")).as_py():
        return False
    is_shortest = np.asarray(pc.equal(pa.array(numbers).cast(pa.string()), texts))
    doubtful = (np.asarray(pc.utf8_length(texts)) > _SAFE_LENGTH) & ~is_shortest
    for text, number in zip(texts.filter(doubtful).to_pylist(), numbers[doubtful].tolist(), strict=True):
        written = exact_number(text, decimal)
        last_place = Decimal(1).scaleb(int(written.as_tuple().exponent))
        if written != Decimal(repr(number)) and abs(written - Decimal(number)) > last_place / 2:
            return False
    return True


def _refuse_if_ambiguous(source: Source, types: Sequence[ColumnType]) -> None:
    for name, kind in zip(source.names, types, strict=True):
        if kind.numeric and kind.reading.ambiguous:
            raise UnreadableError(
                f'Cannot convert {source.name}: the comma in "{name}" could be a decimal mark or separate thousands. '
                'Set `read.decimal` (--decimal) to "," for the first or "." for the second.'
            )


@dataclass(repr=False)
class _Numbers:
    """What one piece shows of the columns that may become numbers."""

    gaps: dict[int, set[str]]  # how each spells an empty cell. One that cannot become numbers is left out
    units: dict[int, set[str]]
    filled: set[int] = field(default_factory=set)
    has_nulls: bool = False

    @classmethod
    def of(cls, columns: Mapping[int, ColumnType], piece: Piece) -> "_Numbers":
        for part in piece.parts:
            if part.doubt:
                raise UnreadableError(f"Cannot convert {part.name}: {part.doubt}")
        seen = cls({at: set() for at in columns}, {at: set() for at in columns})
        for batch in piece.batches():
            seen.has_nulls |= any(column.null_count for column in batch.columns)
            for at in list(seen.gaps):
                texts = pc.utf8_trim_whitespace(pc.unique(batch.column(at)).drop_null())
                empty = is_empty(texts)
                seen.gaps[at].update(texts.filter(empty).to_pylist())
                if not empty.all():
                    seen.filled.add(at)
                if not _survives_as_double(texts.filter(~empty), columns[at].reading.decimal):
                    del seen.gaps[at]
                else:
                    seen.units[at] |= units_of(texts.filter(~empty)) - {""}
        return seen

    def joined(self, other: "_Numbers") -> "_Numbers":
        gaps = {at: own | other.gaps[at] for at, own in self.gaps.items() if at in other.gaps}
        units = {at: own | other.units[at] for at, own in self.units.items()}
        return _Numbers(gaps, units, self.filled | other.filled, self.has_nulls or other.has_nulls)


@dataclass(frozen=True, repr=False)
class Conversion:
    """What a text source's cells become, the same in all its parts."""

    numbers: dict[str, ColumnType]  # the columns that become numbers. The others stay text
    null: str | None  # the text that stands for no value. None where reading has already told nulls from empty texts

    @classmethod
    def of(
        cls, source: Source, types: Sequence[ColumnType], declared: Mapping[str, Kind] | None = None
    ) -> "Conversion":
        """A copy in the source's own format keeps its bytes, whatever they mean. A converted one has to know.

        A column keeps its `declared` kind, though one source may have only numbers in it, or only whole ones.
        """
        if source.header.format == "parquet":
            return cls({}, None)
        types = [kind.at_least((declared or {}).get(name)) for name, kind in zip(source.names, types, strict=True)]
        _refuse_if_ambiguous(source, types)
        columns = {at: kind for at, kind in enumerate(types) if kind.numeric and not kind.reading.padded}
        seen = reduce(_Numbers.joined, source.pieces.each("Typing columns", partial(_Numbers.of, columns)))
        # With no number beside it, "NA" may be Namibia. Among numbers, "NULL" shows how the file spells a gap.
        numbers = {at: types[at] for at, gaps in seen.gaps.items() if at in seen.filled or gaps <= {"", *_NULL_WORDS}}
        numbers = {at: kind for at, kind in numbers.items() if len(seen.units[at]) < 2}  # $5 and €5 are not one number
        word = next((word for word in _NULL_WORDS if any(word in seen.gaps[at] for at in numbers)), "")
        by_name = {source.names[at]: kind for at, kind in numbers.items()}
        return cls(by_name, None if seen.has_nulls or source.header.format == "jsonl" else word)

    def column(self, name: str, column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
        if name in self.numbers:
            return self.numbers[name].convert(column, native=False)
        return column if self.null is None else pc.if_else(pc.equal(column, self.null), None, column)

    def edits(self, edits: Edits, names: Sequence[str]) -> Edits:
        """With planted rows as a converted copy has them."""
        if not len(edits.planted_before):
            return edits
        columns, texts = edits.planted(names).columns, edits.texts.copy()
        converted = list(map(as_text, map(self.column, names, columns)))
        texts[edits.columns == PLANTED] = as_planted(pa.table(converted, names=list(names)))
        return replace(edits, texts=texts)

    def apply(self, part: Part, target: Format, scratch: Path) -> Part:
        """The same rows as CSV or Parquet, to be marked like any source."""
        path, writer, batches = scratch_file(scratch), None, part.exact_batches()
        for batch in chain([next(batches, text_table([], part.names))], batches):
            columns = list(map(self.column, part.names, batch.columns))
            table = pa.table(list(map(_for_csv, columns)) if target == "csv" else columns, names=part.names)
            writer = writer or (pq.ParquetWriter if target == "parquet" else pyarrow.csv.CSVWriter)(path, table.schema)
            writer.write_table(table)
        assert writer is not None
        writer.close()
        return Part(path, part.name, scratch, AS_WRITTEN)


def _for_csv(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    return column if pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type) else as_text(column)

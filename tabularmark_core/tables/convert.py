"""A source in another format, for buyers who want one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial, reduce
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
    """Checks that these cells are all numbers, and none a code with leading zeros or more exact than a double."""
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
class _NumberSurvey:
    """What one piece shows of the columns that may become numbers."""

    gaps: dict[int, set[str]]  # by column, how it spells an empty cell. One that cannot become numbers is left out
    units: dict[int, set[str]]
    filled: set[int] = field(default_factory=set)  # the columns with any cell that is not empty
    has_nulls: bool = False

    @classmethod
    def of(cls, columns: Mapping[int, ColumnType], piece: Piece) -> "_NumberSurvey":
        for part in piece.parts:
            if part.doubt:
                raise UnreadableError(f"Cannot convert {part.name}: {part.doubt}")
        seen = cls({index: set() for index in columns}, {index: set() for index in columns})
        for batch in piece.batches():
            seen.has_nulls |= any(column.null_count for column in batch.columns)
            for index in list(seen.gaps):
                texts = pc.utf8_trim_whitespace(pc.unique(batch.column(index)).drop_null())
                empty = is_empty(texts)
                seen.gaps[index].update(texts.filter(empty).to_pylist())
                if not empty.all():
                    seen.filled.add(index)
                if not _survives_as_double(texts.filter(~empty), columns[index].reading.decimal):
                    del seen.gaps[index]
                else:
                    seen.units[index] |= units_of(texts.filter(~empty)) - {""}
        return seen

    def joined(self, other: "_NumberSurvey") -> "_NumberSurvey":
        gaps = {index: self.gaps[index] | other.gaps[index] for index in self.gaps if index in other.gaps}
        units = {index: self.units[index] | other.units[index] for index in self.units}
        return _NumberSurvey(gaps, units, self.filled | other.filled, self.has_nulls or other.has_nulls)

    def number_columns(self) -> list[int]:
        """Returns the columns that become numbers, once all the pieces are joined."""
        columns = []
        for index, gaps in self.gaps.items():
            # With no number beside it, "NA" may be Namibia.
            are_gaps_sure = index in self.filled or gaps <= {"", *_NULL_WORDS}
            if are_gaps_sure and len(self.units[index]) <= 1:  # $5 and €5 are not one number
                columns.append(index)
        return columns

    def null_word(self) -> str:
        """Returns how the file spells a gap, which a "NULL" among numbers shows. Otherwise a gap is empty."""
        columns = self.number_columns()
        for word in _NULL_WORDS:
            if any(word in self.gaps[index] for index in columns):
                return word
        return ""


@dataclass(frozen=True, repr=False)
class Conversion:
    """What a text source's cells become, the same in all its parts."""

    numbers: dict[str, ColumnType]  # the columns that become numbers. The others stay text
    null: str | None  # the text that stands for no value. None where reading has already told nulls from empty texts

    @classmethod
    def of(
        cls, source: Source, types: Sequence[ColumnType], declared: Mapping[str, Kind] | None = None
    ) -> "Conversion":
        """Reads the source, to settle which columns become numbers and which text stands for no value.

        A copy in the source's own format keeps its bytes, whatever they mean. A converted one has to know.
        A column keeps its `declared` kind, though one source may have only numbers in it, or only whole ones.
        """
        if source.header.format == "parquet":
            return cls({}, None)
        types = [kind.at_least((declared or {}).get(name)) for name, kind in zip(source.names, types, strict=True)]
        _refuse_if_ambiguous(source, types)
        columns = {index: kind for index, kind in enumerate(types) if kind.numeric and not kind.reading.padded}
        seen = reduce(_NumberSurvey.joined, source.pieces.each("Typing columns", partial(_NumberSurvey.of, columns)))
        numbers = {source.names[index]: types[index] for index in seen.number_columns()}
        if seen.has_nulls or source.header.format == "jsonl":
            return cls(numbers, None)
        return cls(numbers, seen.null_word())

    def column(self, name: str, column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
        """Returns a column's cells as a converted copy has them."""
        if name in self.numbers:
            return self.numbers[name].convert(column, native=False)
        return column if self.null is None else pc.if_else(pc.equal(column, self.null), None, column)

    def edits(self, edits: Edits, names: Sequence[str]) -> Edits:
        """Returns the edits, with their planted rows as a converted copy has them."""
        if not len(edits.planted_before):
            return edits
        planted = edits.planted(names).columns
        converted = [as_text(self.column(name, cells)) for name, cells in zip(names, planted, strict=True)]
        texts = edits.texts.copy()
        texts[edits.columns == PLANTED] = as_planted(pa.table(converted, names=list(names)))
        return replace(edits, texts=texts)

    def apply(self, part: Part, target: Format, scratch: Path) -> Part:
        """Returns a part with the same rows in CSV or Parquet, to be marked like any source."""
        path = scratch_file(scratch)
        writer_type = pq.ParquetWriter if target == "parquet" else pyarrow.csv.CSVWriter
        batches = part.exact_batches()
        first = self._converted(next(batches, text_table([], part.names)), part.names, target)
        with writer_type(path, first.schema) as writer:
            writer.write_table(first)
            for batch in batches:
                writer.write_table(self._converted(batch, part.names, target))
        return Part(path, part.name, scratch, AS_WRITTEN)

    def _converted(self, batch: pa.Table, names: Sequence[str], target: Format) -> pa.Table:
        columns = list(map(self.column, names, batch.columns))
        if target == "csv":
            columns = [_for_csv(column) for column in columns]
        return pa.table(columns, names=names)


def _for_csv(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    return column if pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type) else as_text(column)

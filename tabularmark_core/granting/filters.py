"""Which rows of a source a grant means. Text is compared as text, and a number or a time only where all are one."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import STRING_TYPES, Bools
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Condition, Grant
from tabularmark_core.tables.base import Edits, find_column
from tabularmark_core.tables.cells.dates import EITHER_ORDER, parse_dates
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.numbers import is_number
from tabularmark_core.tables.cells.typed import ColumnType, Notation
from tabularmark_core.tables.cells.values import Reading, as_text, is_text
from tabularmark_core.tables.source import Piece, Source, partition_of

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")


@dataclass(frozen=True)
class _Comparison:
    """One condition, with the way in which its column is compared in one source."""

    condition: Condition
    reading: Reading
    as_text: bool

    def admits(self, cells: pa.ChunkedArray) -> Bools:
        if self.as_text:
            return np.asarray(pc.is_in(pc.utf8_trim_whitespace(as_text(cells)), pa.array(self.condition.values)))
        return self.condition.holds(encode_column(cells, self.reading))

    def admits_by_value(self, cells: pa.ChunkedArray) -> Bools:
        """Also admits the cells that spell one of the condition's values in another way, as 007 spells 7."""
        if not self.as_text or is_text(self.condition.encoded).all():
            return self.admits(cells)
        values = encode_column(cells, self.reading)
        return self.admits(cells) | (self.condition.holds(values) & ~np.isnan(values))


@dataclass(frozen=True)
class RowFilter:
    """A grant's conditions, as they are compared in one source."""

    comparisons: Sequence[_Comparison]

    def admits(self, rows: pa.Table, part: str, by_value: bool = False) -> Bools:
        """Returns whether each row meets all the conditions.

        `part` is the name of the rows' file, which may give further columns. `by_value` takes 007 for 7.
        """
        admitted = np.ones(rows.num_rows, bool)
        for comparison in self.comparisons:
            name = comparison.condition.column
            if name in rows.column_names:
                cells = rows[name]
            else:
                cells = pa.chunked_array([[partition_of(part).get(name)]], pa.string())  # one cell for all rows
            admitted &= comparison.admits_by_value(cells) if by_value else comparison.admits(cells)
        return admitted

    def refuses(self, edits: Edits, names: Sequence[str]) -> Bools:
        """Returns whether each edit would give its cell a value that does not meet the conditions."""
        refused = np.zeros(len(edits), bool)
        has_text = np.array([text is not None for text in edits.texts], bool)
        for comparison in self.comparisons:
            condition = comparison.condition
            if condition.column not in names:
                continue
            in_column = edits.columns == names.index(condition.column)
            refused |= in_column & ~has_text & ~condition.holds(edits.numbers)
            texts = pa.chunked_array([edits.texts[in_column & has_text]], pa.string())
            refused[in_column & has_text] |= ~comparison.admits(texts)
        return refused


@dataclass(frozen=True)
class _Column:
    """How a column is written throughout a source, which decides how a condition on it is compared."""

    reading: Reading
    notation: Notation
    is_exact: bool  # a double holds each of its numbers
    is_declared_text: bool  # by a format that has types
    has_known_order: bool  # of day and month, by a setting

    def goes_by_text(self, condition: Condition) -> bool:
        """Returns whether the condition is compared as text, and not as a number or a time.

        If it cannot be compared at all, the error has the end of a sentence that begins with the column's name.
        """
        if self.notation.numbers and self.notation.dates:  # only an empty column is both
            return condition.sign == "="
        if self.notation.numbers:
            return self._numbers_go_by_text(condition)
        if self.notation.dates:
            return self._times_go_by_text(condition)
        if condition.sign != "=":
            raise TabularMarkError(
                "holds text, which has no order. List the values with =, or make every cell a number or a time"
            )
        return True

    def _times_go_by_text(self, condition: Condition) -> bool:
        values = pa.array(condition.values)
        if not all(map(_ISO_DATE.fullmatch, condition.values)) or np.isnan(parse_dates(values, False)).any():
            if condition.sign == "=":
                return True
            raise TabularMarkError("holds times. Write them as 2025-01-31 or 2025-01-31T12:00:00Z")
        orders = self.notation.orders
        if None in orders and orders - {None} != {self.reading.day_first} and not self.has_known_order:
            raise TabularMarkError(EITHER_ORDER)
        return False

    def _numbers_go_by_text(self, condition: Condition) -> bool:
        written = Notation.of(pa.array(condition.values), Reading())
        spelling_matters = self.is_declared_text or not self.notation.spells_each_number_once or not self.is_exact
        if condition.sign == "=" and spelling_matters:
            return True
        if self.reading.ambiguous:
            raise TabularMarkError("has a comma that may or may not be a decimal mark. Set `read.decimal`")
        if not all(is_number(value, ".") for value in condition.values):
            raise TabularMarkError("holds numbers. Write them as 1234.5")
        if not self.notation.has_one_unit or not written.units <= {"", *self.notation.units}:
            raise TabularMarkError("has its numbers in another unit, or in several. Grant by a column of plain ones")
        if not self.is_exact or (condition.sign != "=" and is_text(condition.encoded).any()):
            raise TabularMarkError("would be compared in over 15 digits. List the values with =")
        return condition.sign == "=" and written.has_codes


def _notations_in(readings: Mapping[str, Reading], piece: Piece) -> dict[str, Notation]:
    """Returns how each of these columns is written in one piece of the source."""
    notations = dict.fromkeys(readings, Notation())
    for batch in piece.batches():
        for name, reading in readings.items():
            notations[name] = notations[name].joined(Notation.of(batch[name], reading))
    return notations


def _read_columns(source: Source, types: Sequence[ColumnType], names: Collection[str]) -> dict[str, _Column]:
    """Reads every cell of these columns, and describes them. A column may also stand in the names of the parts."""
    wanted_types = {name: kind for name, kind in zip(source.names, types, strict=True) if name in names}
    work = partial(_notations_in, {name: kind.reading for name, kind in wanted_types.items()})
    by_piece = list(source.pieces.each("Reading the grants' columns", work)) if wanted_types else []
    has_known_order = source.day_first is not None
    columns = {}
    for name, kind in wanted_types.items():
        stored_type = source.header.schema.field(name).type
        is_declared_text = source.header.format == "parquet" and stored_type in STRING_TYPES
        notation = reduce(Notation.joined, (notations[name] for notations in by_piece))
        columns[name] = _Column(kind.reading, notation, kind.numeric, is_declared_text, has_known_order)
    for name in set(names).intersection(source.partitions):
        values = pa.array([partition_of(part.name).get(name) for part in source.parts], pa.string())
        reading = Reading(day_first=bool(source.day_first))
        is_exact = not is_text(encode_column(pa.chunked_array([values]), reading)).any()
        columns[name] = _Column(reading, Notation.of(values, reading), is_exact, False, has_known_order)
    return columns


class RowFilters:
    """Makes the filters of some grants for one source. It first reads all cells of the columns that they go by."""

    def __init__(self, source: Source, types: Sequence[ColumnType], grants: Collection[Grant]) -> None:
        self._source = source
        names = {condition.column for grant in grants for condition in grant.conditions}
        self._columns = _read_columns(source, types, names)

    def of(self, grant: Grant) -> RowFilter:
        """Returns the grant's filter. It raises if the grant cannot be evaluated beyond doubt."""
        file = self._source.name
        for name in (*grant.columns, *(condition.column for condition in grant.conditions)):
            find_column(name, [*self._source.names, *self._source.partitions], file)  # raises if there is none
        comparisons = []
        for condition in grant.conditions:
            column = self._columns[condition.column]
            try:
                comparisons.append(_Comparison(condition, column.reading, column.goes_by_text(condition)))
            except TabularMarkError as why:
                raise TabularMarkError(
                    f'`{condition}` cannot be evaluated: in {file}, "{condition.column}" {why}.'
                ) from None
        return RowFilter(comparisons)

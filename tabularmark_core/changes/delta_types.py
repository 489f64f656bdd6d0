"""The types of a Delta table's columns. They change only when a release has values that the old ones cannot hold."""

from collections.abc import Callable, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.tables.cells.typed import texts_of
from tabularmark_core.tables.cells.values import as_text, is_empty

_CAST_ERRORS = (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError)
# Types that Delta lacks, each with the nearest that it has and that holds all their values.
_NEAREST_IN_DELTA = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20),
    pa.float16(): pa.float32(),
    pa.large_binary(): pa.binary(),
    pa.date64(): pa.date32(),
}
# Tests for the types that Delta takes as they are.
_DELTA_HAS = (
    pa.types.is_signed_integer,
    pa.types.is_floating,
    pa.types.is_boolean,
    pa.types.is_decimal128,
    pa.types.is_date32,
    pa.types.is_binary,
)
_DIGITS_OF_A_DOUBLE = 15
_DIGITS_OF_AN_INTEGER = 19
_MOST_DIGITS = 38  # of a decimal


def widened(before: pa.Schema, today: pa.Schema, rows: Callable[[], Iterable[pa.Table]], keep_all: bool) -> pa.Schema:
    """Returns the schema of a table that had the types `before`, and is to take `rows` of the types `today` too.

    A column keeps its type if that holds the new values. Else a number takes a wider type, and text is the last resort.
    `keep_all` keeps the columns that the rows lack.
    """

    def holds(name: str, kind: pa.DataType) -> bool:
        if today.field(name).type == kind:
            return True
        try:
            for table in rows():
                _cast(table[name], kind)
        except _CAST_ERRORS:
            return False
        return True

    def type_of(name: str) -> pa.DataType:
        if name not in today.names:
            return before.field(name).type
        new = _in_delta(today.field(name).type)
        kinds = [new]
        if name in before.names:  # any other type has to hold the old values too
            old = before.field(name).type
            kinds = [old]
            if _is_number(old) and _is_number(new):
                kinds += _wider(old, new)
        return next((kind for kind in kinds if holds(name, kind)), pa.string())

    names = [name for name in before.names if keep_all or name in today.names]
    return pa.schema([(name, type_of(name)) for name in dict.fromkeys([*names, *today.names])])


def cast_to(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Returns the table in this schema, or raises if that would lose anything. A column that it lacks is empty."""
    empty_column = pa.chunked_array([pa.nulls(table.num_rows)])
    names = table.column_names
    columns = [_cast(table[field.name] if field.name in names else empty_column, field.type) for field in schema]
    return pa.table(columns, schema=schema)


def _in_delta(kind: pa.DataType) -> pa.DataType:
    """Returns the type that Delta stores this one as. Text stands in where it has none, as for a time of day."""
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if kind.tz else None)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(pa.field("element", _in_delta(kind.value_type)))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _in_delta(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(_in_delta(kind.key_type), _in_delta(kind.item_type))
    if pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    kind = _NEAREST_IN_DELTA.get(kind, kind)
    return kind if any(is_type(kind) for is_type in _DELTA_HAS) else pa.string()


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _wider(old: pa.DataType, new: pa.DataType) -> list[pa.DataType]:
    """Returns the types of number that hold all values of the `old` one, and may hold those of the `new` one."""
    if pa.types.is_integer(old) and pa.types.is_integer(new):
        return [pa.int64()]
    if pa.types.is_floating(old) or (pa.types.is_integer(old) and pa.types.is_floating(new)):
        return [pa.float64()]
    if pa.types.is_floating(new):
        return [pa.float64()] if old.precision <= _DIGITS_OF_A_DOUBLE else []
    old_whole_digits, old_scale = _digits_around_the_point(old)
    new_whole_digits, new_scale = _digits_around_the_point(new)
    scale = max(old_scale, new_scale)
    precision = min(max(old_whole_digits, new_whole_digits) + scale, _MOST_DIGITS)
    return [pa.decimal128(precision, scale)] if precision - scale >= old_whole_digits else []


def _digits_around_the_point(kind: pa.DataType) -> tuple[int, int]:
    """Returns how many digits an integer or a decimal type has before its point, and how many after."""
    if pa.types.is_integer(kind):
        return _DIGITS_OF_AN_INTEGER, 0
    return kind.precision - kind.scale, kind.scale


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    """Returns the column in this type, or raises one of `_CAST_ERRORS` if that would lose anything."""
    if column.type == kind:
        return column
    if kind == pa.string():
        return texts_of(column)
    if column.type == pa.string():  # a small day's column of numbers may have nothing but "NA"
        column = pc.if_else(is_empty(pc.utf8_trim_whitespace(as_text(column).fill_null(""))), None, column)
    if column.null_count == len(column):
        return pa.nulls(len(column), kind)
    if _in_delta(column.type) != kind and not (_is_number(column.type) and _is_number(kind)):
        raise pa.ArrowTypeError("007 is not 7, nor a time a date")
    if column.type == pa.float64() and kind == pa.float32():
        raise pa.ArrowTypeError("it would be rounded")
    if pa.types.is_decimal(column.type) and pa.types.is_floating(kind):
        return _as_floats(column, kind)
    if pa.types.is_decimal(kind) and not pa.types.is_decimal(column.type):  # a direct cast would round in silence
        return column.cast(pa.string()).cast(kind)
    return column.cast(kind)


def _as_floats(decimals: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """Returns the decimals in a floating type, or raises unless each can be read back from that."""
    floats = decimals.cast(pa.string()).cast(kind)
    if not floats.cast(pa.string()).cast(decimals.type).equals(decimals):
        raise pa.ArrowTypeError("it would be rounded")
    return floats

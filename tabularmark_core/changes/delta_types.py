"""The types of a Delta table's columns. They change only when a release has values that the old ones cannot hold."""

from collections.abc import Callable, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.tables.cells.typed import texts_of
from tabularmark_core.tables.cells.values import as_text, is_empty

_CANNOT = (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError)
_NEAREST = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20),
    pa.float16(): pa.float32(),
    pa.large_binary(): pa.binary(),
    pa.date64(): pa.date32(),
}
_DIGITS_OF_A_DOUBLE, _DIGITS_OF_AN_INTEGER, _MOST_DIGITS = 15, 19, 38
_AS_THEY_ARE = ("signed_integer", "floating", "boolean", "decimal128", "date32", "binary")


def _in_delta(kind: pa.DataType) -> pa.DataType:
    """Text stands in for what Delta has no type for, such as a time of day."""
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(pa.field("element", _in_delta(kind.value_type)))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _in_delta(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(_in_delta(kind.key_type), _in_delta(kind.item_type))
    kind = pa.binary() if pa.types.is_fixed_size_binary(kind) else _NEAREST.get(kind, kind)
    return kind if any(getattr(pa.types, f"is_{own}")(kind) for own in _AS_THEY_ARE) else pa.string()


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
    kinds = [pa.decimal128(_DIGITS_OF_AN_INTEGER) if pa.types.is_integer(kind) else kind for kind in (old, new)]
    scale = max(kind.scale for kind in kinds)
    precision = min(max(kind.precision - kind.scale for kind in kinds) + scale, _MOST_DIGITS)
    return [pa.decimal128(precision, scale)] if precision - scale >= kinds[0].precision - kinds[0].scale else []


def _as_doubles(decimals: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    doubles = decimals.cast(pa.string()).cast(kind)
    if not doubles.cast(pa.string()).cast(decimals.type).equals(decimals):
        raise pa.ArrowTypeError("it would be rounded")
    return doubles


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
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
        return _as_doubles(column, kind)
    if pa.types.is_decimal(kind) and not pa.types.is_decimal(column.type):  # a direct cast would round in silence
        return column.cast(pa.string()).cast(kind)
    return column.cast(kind)


def cast_to(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Without loss, or it raises. A column that it lacks is empty."""
    nothing, names = pa.chunked_array([pa.nulls(table.num_rows)]), table.column_names
    return pa.table(
        [_cast(table[own.name] if own.name in names else nothing, own.type) for own in schema], schema=schema
    )


def widened(before: pa.Schema, today: pa.Schema, rows: Callable[[], Iterable[pa.Table]], keep_all: bool) -> pa.Schema:
    """For a table that had the types `before`, and is to take `rows` too. `keep_all` keeps columns that they lack."""

    def holds(name: str, kind: pa.DataType) -> bool:
        try:
            for table in rows() if today.field(name).type != kind else ():
                _cast(table[name], kind)
        except _CANNOT:
            return False
        return True

    def type_of(name: str) -> pa.DataType:
        if name not in today.names:
            return before.field(name).type
        kinds = [new := _in_delta(today.field(name).type)]
        if name in before.names:  # any other type has to hold the old values too
            kinds = [old := before.field(name).type]
            if _is_number(old) and _is_number(new):
                kinds += _wider(old, new)
        return next((kind for kind in kinds if holds(name, kind)), pa.string())

    names = [name for name in before.names if keep_all or name in today.names]
    return pa.schema([(name, type_of(name)) for name in dict.fromkeys([*names, *today.names])])

"""Takes Arrow's structs and lists apart, into flat columns."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Ints, place_in_run
from tabularmark_core.tables.formats.columnar import SHORT_LIST

NESTED = {b"nested": b""}  # on a column of text that spells structs or lists. Other columns have their parts


def with_fields(name: str, column: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """A struct may be one cell of ours, or hold our columns."""
    yield name, column
    if pa.types.is_struct(column.type):
        for field, child in zip(column.type, column.flatten(), strict=True):
            yield from with_fields(f"{name}.{field.name}", child)


def _is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _lengths(lists: pa.Array) -> Ints:
    return np.asarray(pc.list_value_length(lists).fill_null(0), np.int64)


def _items(lists: pa.Array, rows: Ints, places: Ints) -> pa.Array:
    """Of these rows' lists, the items in these places. Null where a list is too short."""
    lengths = _lengths(lists)
    return lists.flatten().take(pa.array((lengths.cumsum() - lengths)[rows] + places, mask=places >= lengths[rows]))


def unnested(columns: dict[str, pa.Array], widths: dict[str, int]) -> dict[str, pa.Array]:
    """A short list gives a column for each item. A list of records, or a long one, gives a row for each.

    `widths` has the columns that each list gives, or 0 for rows. A table's first batch fills it in.
    """
    if not (lists := {name: column for name, column in columns.items() if _is_list(column.type)}):
        return columns
    for name in lists.keys() - widths.keys():
        longest = int(_lengths(lists[name]).max(initial=1))
        widths[name] = 0 if longest > SHORT_LIST or pa.types.is_struct(lists[name].type.value_type) else longest
    counts = np.max([np.where(widths[name], 1, _lengths(own).clip(1)) for name, own in lists.items()], axis=0)
    rows = np.repeat(np.arange(len(counts)), counts)
    found = {name: own.take(rows) for name, own in columns.items() if not pa.types.is_nested(own.type)}
    for name, own in lists.items():
        if not widths[name]:
            found |= with_fields(f"{name}.item", _items(own, rows, place_in_run(rows)))
        for place in range(widths[name]):
            found[f"{name}.{place + 1}"] = _items(own, rows, np.full(len(rows), place))
    return found

"""Applies edits to an Arrow table, keeping each column's type."""

from collections.abc import Callable
from decimal import ROUND_DOWN, Decimal, localcontext
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.cells.values import TEXT, as_text, is_text
from tabularmark_core.tables.copies.spelling import Spelling

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SECONDS_PER_DAY = 86_400
_GUARD_DIGITS = 20  # beyond a decimal column's precision, while its new values are worked out

# Makes the new cells of one column, from its number, its old cells, all edits and the indexes of those that apply.
CellMaker = Callable[[int, pa.Array, Edits, Ints], pa.Array]


def _spelled(spellings: dict[int, Spelling]) -> CellMaker:
    def make_cells(column: int, old: pa.Array, edits: Edits, chosen: Ints) -> pa.Array:
        return new_values(old, edits, chosen, spellings.get(column, Spelling()))

    return make_cells


def apply_edits(table: pa.Table, edits: Edits, spellings: dict[int, Spelling]) -> pa.Table:
    """Applies edits of cells. Edits of whole rows are for `move_rows`."""
    return replace_cells(table, edits, _spelled(spellings))


def typed_like(table: pa.Table, texts: pa.Table, make_cells: CellMaker | None = None) -> pa.Table:
    """Converts rows of text to the types of a table, which must have a row."""
    typed = table.slice(0, 1).take(pa.nulls(texts.num_rows, pa.int64()))  # all null
    for index, (field, column) in enumerate(zip(table.schema, texts.columns, strict=True)):
        rows = np.flatnonzero(np.asarray(column.is_valid()))
        cells = np.array(column.drop_null().to_pylist(), object)
        try:
            if column.null_count and not field.nullable:
                raise pa.ArrowInvalid
            edits = Edits(rows, np.full(len(rows), index), np.full(len(rows), TEXT), cells)
            typed = replace_cells(typed, edits, make_cells or _spelled({}))
        except pa.ArrowException:
            raise UnreadableError(
                f'a decoy has a value of "{field.name}" that cannot be stored as {field.type}. Change that decoy.'
            ) from None
    return typed


def move_rows(table: pa.Table, edits: Edits, planted: pa.Table) -> pa.Table:
    """Applies the edits of whole rows. `planted` has a row for each that adds one."""
    kept = np.delete(np.arange(table.num_rows), edits.withheld)
    order = np.insert(kept, np.searchsorted(kept, edits.planted_before), table.num_rows + np.arange(planted.num_rows))
    return pa.concat_tables([table, planted]).take(order)


def replace_cells(table: pa.Table, edits: Edits, make_cells: CellMaker) -> pa.Table:
    """Returns the table with each edited cell replaced by what `make_cells` gives for it."""
    for index in np.unique(edits.columns).tolist():
        chosen = np.flatnonzero(edits.columns == index)
        chosen = chosen[np.argsort(edits.rows[chosen])]
        column = table.column(index).combine_chunks()
        new = make_cells(index, column.take(edits.rows[chosen]), edits, chosen)
        mask = np.zeros(len(column), bool)
        mask[edits.rows[chosen]] = True
        table = table.set_column(index, table.field(index), _replace(column, mask, new))
    return table


def new_values(old: pa.Array, edits: Edits, chosen: Ints, spelling: Spelling) -> pa.Array:
    """Returns the cells that take the place of `old`, in its type. `chosen` has the index of each one's edit."""
    kind = old.type.value_type if pa.types.is_dictionary(old.type) else old.type
    numbers = edits.numbers[chosen]
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind)
    if edits.texts[chosen[0]] is not None and (not numeric or is_text(numbers).any()):
        return pa.array(edits.texts[chosen].tolist(), pa.string()).cast(kind)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _moved_times(old.cast(kind), numbers)
    if pa.types.is_decimal(kind):
        with localcontext(prec=kind.precision + _GUARD_DIGITS):
            changes = zip(old.cast(kind).to_pylist(), numbers.tolist(), strict=True)
            return pa.array([_moved_decimal(cell, number, kind.scale) for cell, number in changes], kind)
    if pa.types.is_integer(kind) and (numbers % 1).any():
        # Other parts of the source hold fractions. This one takes as much of each change as it can.
        before = np.asarray(old.cast(pa.float64(), safe=False))
        numbers = before + np.trunc(numbers - before)
    if numeric:
        return pa.array(numbers).cast(kind)
    respell = cache(spelling.respell)  # the same change comes again and again in a coarse column
    return pa.array(list(map(respell, as_text(old).to_pylist(), numbers.tolist()))).cast(kind)


def _moved_decimal(old: Decimal | None, number: float, scale: int) -> Decimal:
    """Moves a cell as far towards `number` as `scale` decimals allow. Other parts of the source may have more."""
    new = Decimal(repr(number))
    nearest = round(new, scale)
    if old is None or float(nearest) == number:
        return nearest
    return old + (new - old).quantize(Decimal(1).scaleb(-scale), ROUND_DOWN)


def _moved_times(old: pa.Array, seconds: Floats) -> pa.Array:
    """Returns the times at these seconds since 1970. Each keeps the fraction of a second that it had."""
    if pa.types.is_date(old.type):
        return pa.array((seconds // _SECONDS_PER_DAY).astype(np.int32)).cast(pa.date32()).cast(old.type)
    ticks = _TICKS_PER_SECOND[old.type.unit]
    return pa.array(seconds.astype(np.int64) * ticks + np.asarray(old.cast(pa.int64())) % ticks).cast(old.type)


def _replace(column: pa.Array, mask: Bools, new: pa.Array) -> pa.Array:
    """Puts `new` in the rows where `mask` is set. A dictionary is extended by the values that it lacks."""
    if not pa.types.is_dictionary(column.type):
        return pc.replace_with_mask(column, pa.array(mask), new)
    unseen = pc.unique(new.filter(pc.invert(pc.is_in(new, column.dictionary))))
    dictionary = pa.concat_arrays([column.dictionary, unseen])
    indices = pc.replace_with_mask(
        column.indices, pa.array(mask), pc.index_in(new, dictionary).cast(column.indices.type)
    )
    return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=column.type.ordered)

"""The rows by which a feed's day deletes earlier ones. They have `delete` in the column `_change_type`."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bools
from tabularmark_core.changes.files import CHANGE_TYPE, DELETE, INSERT, UPDATE
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.cells.values import as_text
from tabularmark_core.tables.source import Piece, Source


def _change_types(batch: pa.Table) -> pa.Array:
    return pc.utf8_lower(pc.utf8_trim_whitespace(as_text(batch[CHANGE_TYPE]).fill_null("")))


def without_deletes(batch: pa.Table) -> pa.Table:
    if CHANGE_TYPE not in batch.column_names:
        return batch
    return batch.filter(pc.not_equal(_change_types(batch), DELETE))


def _deletes_in(piece: Piece) -> Bools:
    found, unknown = [np.zeros(0, bool)], 0
    for batch in piece.batches():
        change_types = _change_types(batch)
        found.append(np.asarray(pc.equal(change_types, DELETE)))
        unknown += pc.invert(pc.is_in(change_types, pa.array(["", INSERT, UPDATE, DELETE]))).true_count
    if unknown:
        raise TabularMarkError(
            f'In {piece.parts[0].name}, {unknown:,} row(s) have a "{CHANGE_TYPE}" that is not {INSERT}, {UPDATE}, '
            f"{DELETE} or empty. Write one of those, and leave out any update_preimage."
        )
    return np.concatenate(found)


def find_deletes(source: Source) -> Bools:
    """Returns, for each row of a source that has the column `_change_type`, whether it deletes."""
    return np.concatenate(list(source.pieces.each("Finding deleted rows", _deletes_in)))

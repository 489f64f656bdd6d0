"""Segments: pieces of bounded size that never change, and that all later releases of a dataset can share.

A segment of rows lists effects. An effect is what a copy that carries a mark shows in one row. Effects with the same
mark id, in whichever segments, are one mark, so the layout holds each kind of mark:

    cell      an effect for the cell, and one for each cell that follows from it
    entity    the same, in each of the entity's rows
    withheld  one effect without a column: the row is left out
    planted   the row is a decoy, with an effect for each of its cells that gives its spelling
"""

import numpy as np

from tabularmark_core.arrays import Ints
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking.pool import KeptRows, Kind
from tabularmark_core.stored.container import NEWER, pack, unpack

SEGMENT_CELLS = 1_000_000  # 8 MB before compression, so that no row of the vault and no one encryption is large


def pack_rows(kept: KeptRows) -> bytes:
    numbers: dict[str | None, int] = {}
    texts = [numbers.setdefault(text, len(numbers)) for text in kept.texts.tolist()]
    arrays = {
        "columns": kept.rows.T,  # column by column, which compresses best
        "identities": kept.identities,
        "effect_marks": kept.cell_ids,
        "effect_biases": kept.biases,
        "effect_rows": np.diff(kept.cell_rows, prepend=0),
        "effect_columns": kept.cell_columns,
        "effect_values": kept.marked,
        "effect_texts": np.array(texts, np.int64),
        "effect_kinds": kept.kinds.astype(np.uint8),
    }
    return pack({"names": kept.names, "texts": list(numbers)}, arrays)


def unpack_rows(segment: bytes) -> KeptRows:
    header, arrays = unpack(segment)
    # This version knows marks in cells and in entities' values. Taking another kind for those would misread it.
    if (arrays["effect_kinds"] > Kind.ENTITY).any():
        raise TabularMarkError(NEWER)
    return KeptRows(
        names=header["names"],
        rows=arrays["columns"].T,
        identities=arrays["identities"],
        cell_rows=arrays["effect_rows"].cumsum(),
        cell_ids=arrays["effect_marks"],
        cell_columns=arrays["effect_columns"],
        marked=arrays["effect_values"],
        texts=np.array(header["texts"], object)[arrays["effect_texts"]],
        biases=arrays["effect_biases"],
        kinds=arrays["effect_kinds"],
    )


def pack_places(places: Ints, rows: Ints) -> bytes:
    """As differences, which are small, in planes of like bytes, which are then mostly zeros."""
    steps = np.diff([places, rows], prepend=0).astype("<i8")
    return pack({}, {"planes": steps.view(np.uint8).reshape(2, -1, 8).transpose(0, 2, 1)})


def unpack_places(segment: bytes) -> Ints:
    """Two rows: the places, and the kept row that stands in each."""
    planes = unpack(segment)[1]["planes"]
    return np.asarray(planes.transpose(0, 2, 1).copy().view("<i8")[:, :, 0].cumsum(axis=1))

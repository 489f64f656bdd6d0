"""Segments: pieces of bounded size that never change, and that all later releases of a dataset can share.

A segment of rows lists effects. An effect is what a copy that carries a mark shows in one row. Effects with the same
mark id, in whichever segments, are one mark, so the layout holds each kind of mark:

    cell      an effect for the cell, and one for each cell that follows from it
    entity    the same, in each of the entity's rows
    withheld  one effect without a column: the row is left out
    planted   likewise: the row is a decoy. The effect's text holds its cells, and its value is the lot that places it
"""

import io
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tabularmark_core.arrays import Ints
from tabularmark_core.codebook.marks import KeptRows, MarkKind, RowMarks
from tabularmark_core.errors import TabularMarkError

SEGMENT_CELLS = 1_000_000  # 8 MB before compression, so that no row of the vault and no one encryption is large
_NO_COLUMN = -1


def pack_rows(kept: KeptRows) -> bytes:
    marks = kept.row_marks
    texts = np.append(kept.texts, marks.decoys).tolist()
    numbers = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    arrays = {
        "columns": kept.rows.T,  # column by column, which compresses best
        "identities": kept.identities,
        "effect_marks": np.vstack([kept.cell_ids, marks.ids]),
        "effect_biases": np.append(kept.biases, marks.biases),
        "effect_rows": np.diff(np.append(kept.cell_rows, marks.rows), prepend=0),
        "effect_columns": np.append(kept.cell_columns, np.full(len(marks), _NO_COLUMN)),
        "effect_values": np.append(kept.marked, marks.lots),
        "effect_texts": np.fromiter(map(numbers.__getitem__, texts), np.int64),
        **({} if kept.caseless is None else {"caseless_columns": kept.caseless.T}),
        "effect_kinds": np.append(kept.kinds, np.where(marks.is_planted, MarkKind.PLANTED, MarkKind.WITHHELD)).astype(
            np.uint8
        ),
    }
    return pack({"names": kept.names, "texts": list(numbers)}, arrays)


def unpack_rows(segment: bytes) -> KeptRows:
    header, arrays = unpack(segment)
    if ((kinds := arrays["effect_kinds"]) > max(MarkKind)).any():
        raise TabularMarkError(NEWER)
    rows, texts = arrays["effect_rows"].cumsum(), np.array(header["texts"], object)[arrays["effect_texts"]]
    ids, biases, values = arrays["effect_marks"], arrays["effect_biases"], arrays["effect_values"]
    count = int((kinds < MarkKind.WITHHELD).sum())
    cells, others = slice(count), slice(count, None)
    return KeptRows(
        names=header["names"],
        rows=arrays["columns"].T,
        identities=arrays["identities"],
        cell_rows=rows[cells],
        cell_ids=ids[cells],
        cell_columns=arrays["effect_columns"][cells],
        marked=values[cells],
        texts=texts[cells],
        biases=biases[cells],
        kinds=kinds[cells],
        row_marks=RowMarks(rows[others], ids[others], biases[others], texts[others], values[others]),
        caseless=arrays["caseless_columns"].T if "caseless_columns" in arrays else None,
    )


def pack_places(places: Ints, rows: Ints) -> bytes:
    """As differences, which are small, in planes of like bytes, which are then mostly zeros."""
    steps = np.diff([places, rows], prepend=0).astype("<i8")
    return pack({}, {"planes": steps.view(np.uint8).reshape(2, -1, 8).transpose(0, 2, 1)})


def unpack_places(segment: bytes) -> Ints:
    """Two rows: the places, and the kept row that stands in each."""
    planes = unpack(segment)[1]["planes"]
    return np.asarray(planes.transpose(0, 2, 1).copy().view("<i8")[:, :, 0].cumsum(axis=1))


FORMAT = 2
NEWER = "This release was made by a newer TabularMark. Upgrade to read it."

Arrays = dict[str, NDArray[Any]]


def pack(header: Mapping[str, object], arrays: Arrays) -> bytes:
    layout = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    line = json.dumps({"format": FORMAT, "arrays": layout, **header}).encode()
    # Spaces pad the line, so that the arrays can be used where they lie.
    data = b"".join([line, b" " * (-(len(line) + 1) % 8), b"\n", *(array.tobytes() for array in arrays.values())])
    return len(data).to_bytes(8, "big") + bytes(pa.compress(data, "zstd", asbytes=True))


def unpack(packed: bytes) -> tuple[dict[str, Any], Arrays]:
    data = pa.decompress(memoryview(packed)[8:], int.from_bytes(packed[:8], "big"), "zstd", asbytes=True)
    position = data.index(b"\n") + 1
    header = json.loads(data[:position])
    if header["format"] > FORMAT:
        raise TabularMarkError(NEWER)
    if header["format"] == 1:  # each array is a .npy file
        stream = io.BytesIO(data[position:])
        return header, {name: np.load(stream, allow_pickle=False) for name in header.pop("arrays")}
    arrays = {}
    for name, (kind, shape) in header.pop("arrays").items():
        arrays[name] = np.frombuffer(data, kind, math.prod(shape), position).reshape(shape)
        position += arrays[name].nbytes
    return header, arrays

"""The envelope of every stored piece: its size, then Zstandard around a line of JSON and the arrays that it names."""

import io
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tabularmark_core.errors import TabularMarkError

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

"""Reads codebooks of format 1. They were never shared between releases, and their key rows follow no threshold."""

from typing import Any

import numpy as np

from tabularmark_core.codebook.marks import KeptRows, MarkKind, Metadata, Pool
from tabularmark_core.codebook.segments import Arrays


def read_pool(header: dict[str, Any], arrays: Arrays) -> Pool:
    order = np.argsort(arrays["cell_rows"], kind="stable")
    cells: dict[str, Any] = {
        name: arrays[name][order] for name in ("cell_rows", "cell_ids", "cell_columns", "marked", "biases")
    }
    cells["kinds"] = np.full(len(order), MarkKind.CELL)
    texts = np.array(header["texts"], object)[order]
    kept = KeptRows(header["names"], np.asfortranarray(arrays["rows"]), arrays["identities"], texts=texts, **cells)
    metadata = Metadata(
        **{name: header[name] for name in ("names", "source_rows", "part_rows", "row_id", "horizon")},
        steps=arrays["steps"].tolist(),
        categorical=arrays["categorical"].tolist(),
        plan="",
        threshold=0.0,
        covered_rows=round(header["horizon"] * header["source_rows"]),
    )
    places, first = np.unique(arrays["edit_rows"], return_index=True)
    return Pool.of(kept, metadata, places, arrays["cell_rows"][arrays["edit_cells"][first]])

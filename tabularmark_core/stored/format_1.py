"""Reads pools of format 1. They were never shared between releases, and their key rows follow no threshold."""

from typing import Any

import numpy as np

from tabularmark_core.marking.pool import KeptRows, Kind, Outline, Pool
from tabularmark_core.stored.container import Arrays


def read_pool(header: dict[str, Any], arrays: Arrays) -> Pool:
    order = np.argsort(arrays["cell_rows"], kind="stable")
    cells: dict[str, Any] = {
        name: arrays[name][order] for name in ("cell_rows", "cell_ids", "cell_columns", "marked", "biases")
    }
    cells["kinds"] = np.full(len(order), Kind.CELL)
    texts = np.array(header["texts"], object)[order]
    kept = KeptRows(header["names"], np.asfortranarray(arrays["rows"]), arrays["identities"], texts=texts, **cells)
    outline = Outline(
        **{name: header[name] for name in ("names", "source_rows", "part_rows", "row_id", "horizon")},
        steps=arrays["steps"].tolist(),
        categorical=arrays["categorical"].tolist(),
        plan="",
        threshold=0.0,
        covered_rows=round(header["horizon"] * header["source_rows"]),
    )
    places, first = np.unique(arrays["edit_rows"], return_index=True)
    return Pool.of(kept, outline, places, arrays["cell_rows"][arrays["edit_cells"][first]])

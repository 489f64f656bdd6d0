"""Rows without their letter case. A list in capitals has nothing else to be known by."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats
from tabularmark_core.tables.cells.caseless import folded
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading


def without_case(texts: pa.Table, readings: Sequence[Reading]) -> Floats:
    if not texts.num_rows:
        return np.empty((0, len(readings)))
    cells = zip(texts.columns, readings, strict=True)
    return np.column_stack([encode_column(folded(column), reading) for column, reading in cells])

"""Keeps a pool's rows without their letter case too. A list in capitals has nothing else to be known by."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats
from tabularmark_core.marking.gather import Gathered
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.survey import Survey
from tabularmark_core.tables.base import text_table
from tabularmark_core.tables.cells.caseless import folded
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.source import Source


def _encoded(rows: pa.Table, survey: Survey) -> Floats:
    cells = zip(rows.columns, survey.types, strict=True)
    return np.column_stack([encode_column(folded(column), kind.reading) for column, kind in cells])


def with_caseless_rows(pool: Pool, found: Gathered, survey: Survey, source: Source) -> Pool:
    planted, caseless = pool.row_marks[pool.row_marks.is_planted], np.empty(pool.rows.shape)
    caseless[np.delete(np.arange(len(caseless)), planted.rows)] = _encoded(source.take(found.first_places), survey)
    caseless[planted.rows] = _encoded(text_table(list(map(json.loads, planted.decoys)), pool.names), survey)
    return replace(pool, caseless=caseless, outline=replace(pool.outline, caseless=True))

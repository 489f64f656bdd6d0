"""Some columns of a source, typed once and kept on disk, so that checking one more copy does not read the rest."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa

from tabularmark.validation.frames import Schema
from tabularmark_core.arrays import lookup
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.copies.editing import apply_edits, move_rows, typed_like
from tabularmark_core.tables.copies.spelling import Spelling
from tabularmark_core.tables.source import Piece, Source
from tabularmark_core.tables.text import scratch_file


def _typed(schema: Schema, names: list[str], piece: Piece) -> list[pa.Table]:
    return [schema.typed(batch, names) for batch in piece.batches()]


class Extract:
    def __init__(self, source: Source, schema: Schema, wanted: Collection[str]) -> None:
        self._columns = [index for index, name in enumerate(source.names) if name in wanted]
        names = [source.names[index] for index in self._columns]
        self.schema = Schema(names, [schema.types[index] for index in self._columns], True, schema.long_numbers)
        self._model, self._source_schema = source.opening.slice(0, 1), schema
        self._path = str(scratch_file(source.runner.scratch))
        tables = chain.from_iterable(source.pieces.each("Extracting columns", partial(_typed, schema, names)))
        self.example = schema.typed(source.opening, names)
        with pa.ipc.new_stream(self._path, self.example.schema) as writer:
            for table in tables:
                writer.write_table(table)

    def edited(self, edits: Edits, spellings: dict[int, Spelling]) -> Iterator[pa.Table]:
        """`edits` and `spellings` go by the source's columns."""
        places = np.where(edits.columns < 0, edits.columns, lookup(np.array(self._columns), edits.columns))
        planted = typed_like(self._model, edits.planted(self._source_schema.names))
        planted = self._source_schema.typed(planted, self.schema.names)
        edits, first = replace(edits, columns=places).where((places >= 0) | (edits.columns < 0)), 0
        spellings = {place: spellings[column] for place, column in enumerate(self._columns) if column in spellings}
        with pa.OSFile(self._path) as file:
            for batch in pa.ipc.open_stream(file):
                here = edits.within(first, len(batch))
                table, first = apply_edits(pa.table(batch), here.of_cells, spellings), first + len(batch)
                if here.moves_rows:
                    count = len(here.planted_before)
                    table, planted = move_rows(table, here, planted.slice(0, count)), planted.slice(count)
                yield table

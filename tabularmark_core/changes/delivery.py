"""One buyer's delivery of changes: their pick of the rows that were cut out of one or more days, and deletes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bits
from tabularmark_core.changes.delta_types import cast_to, widened
from tabularmark_core.changes.files import CHANGE_TYPE, as_fields, deletes
from tabularmark_core.changes.fingerprints import id_cells, ids_in
from tabularmark_core.changes.rows import pick
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.cells.texts import from_texts
from tabularmark_core.tables.convert import Conversion


def _read(path: Path) -> Iterator[pa.Table]:
    with pa.OSFile(str(path)) as file:
        reader = pa.ipc.open_stream(file)
        yield reader.schema.empty_table()
        yield from map(pa.table, reader)


@dataclass(frozen=True, repr=False)
class CutRows:
    """The rows of one day that any buyer is to be sent."""

    parts: Mapping[int, Path]
    conversion: Conversion | None  # by which text became Parquet


@dataclass(frozen=True, repr=False)
class Share:
    """One buyer's part in the cut rows of one day."""

    cuts: Mapping[bool, CutRows]  # by whether they are fields of a CSV file
    as_csv: bool
    columns: Sequence[str]
    sent: Bits
    updated: Bits
    chosen: Mapping[int, Bits]  # by part, of its edits

    @property
    def cut(self) -> CutRows:
        return self.cuts[self.as_csv]

    def schema(self) -> pa.Schema:
        nothing = np.zeros(1, bool)
        empty = (
            pick(next(_read(path)), self.columns, nothing, nothing, nothing)[0] for path in self.cut.parts.values()
        )
        return pa.unify_schemas([table.schema for table in empty], promote_options="permissive")

    def picks(self, as_inserts: bool = False) -> Iterator[tuple[pa.Table, int]]:
        """Yields their rows, some at a time, with the number of marked cells in those."""
        sent, updated = self.sent.unpacked(), self.updated.unpacked() & (not as_inserts)
        for part, path in self.cut.parts.items():
            chosen = np.append(self.chosen[part].unpacked(), False)
            yield from (pick(table, self.columns, chosen, sent, updated) for table in _read(path) if table.num_rows)

    def tables(self) -> Iterator[pa.Table]:
        return (table for table, _ in self.picks())


class BuyersChanges:
    """The rows of one delivery. It can be read any number of times, and counts as it goes."""

    def __init__(
        self,
        shares: Sequence[Share],
        deleted: Sequence[pa.Array],
        columns: Sequence[str],
        row_id: Sequence[str],
        is_whole: bool,
    ) -> None:
        """`shares` are of one or more days, newest first. `deleted` has ids, as text."""
        self._shares, self._row_id, self.is_whole, self.rows, self.changed_cells = shares, row_id, is_whole, 0, 0
        self._deleted = pa.concat_arrays([pa.array([], pa.string()), *([] if is_whole else deleted)])
        # The largest day shows the types best. They are widened only for values of other days that they cannot hold.
        self._largest, *others = sorted(shares, key=lambda share: -share.sent.count)
        schema = self._largest.schema()
        for share in others:
            if share.schema() != schema:
                schema = widened(schema, share.schema(), share.tables, keep_all=True)
        fields = [schema.field(name) if name in schema.names else pa.field(name, pa.string()) for name in columns]
        self.schema = pa.schema([*fields, schema.field(CHANGE_TYPE)])

    def _like_the_others(self, name: str, texts: pa.ChunkedArray) -> pa.Array:
        """Returns one column of the ids to delete, written like that column in the other rows."""
        kind, conversion = self.schema.field(name).type, self._largest.cut.conversion
        if self._largest.as_csv:
            return as_fields(pa.table({name: texts}), has_nulls=False)[name].combine_chunks()
        if conversion and kind == self._largest.schema().field(name).type:
            typed = pa.chunked_array(conversion.column(name, texts)).combine_chunks()
        else:
            typed = from_texts(texts.combine_chunks(), kind)
        if typed is None or (typed.null_count and len(self._row_id) == 1):
            raise TabularMarkError(
                f'The rows to delete have a "{name}" that its type cannot hold. Start afresh with `buyer resend`.'
            )
        return typed

    def _deleted_ids(self) -> pa.Table:
        """They are sorted, as their order in the source would show where decoys stood."""
        cells = id_cells(self._deleted.sort(), self._row_id)
        return pa.table({name: self._like_the_others(name, cells[name]) for name in self._row_id})

    def tables(self) -> Iterator[pa.Table]:
        row_id, rows, changed_cells = self._row_id, 0, 0
        gone = self._deleted_ids() if row_id and len(self._deleted) else None
        for share in reversed(self._shares):
            schema = share.schema()
            for table, changed in share.picks(as_inserts=self.is_whole):
                yield (table := cast_to(table.cast(schema), self.schema))
                rows, changed_cells = rows + table.num_rows, changed_cells + changed
                if gone:  # an id that was 7.0 and is 7 may now be one and the same
                    gone = gone.filter(pc.invert(pc.is_in(ids_in(gone, row_id), ids_in(table, row_id))))
        if gone:
            yield deletes(gone, self.schema)
        self.rows, self.changed_cells = rows + len(gone or ()), changed_cells

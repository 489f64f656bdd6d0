"""Which rows a buyer is to insert, update and delete.

What is due is the standing days, folded by id: the newest day that has a row decides it. A table that is no feed has
one standing day, its current release. Say day 1 brought A and B, and day 2 corrected B and brought C. If day 2 is
recalled, B and C are orphans. Day 1 decides B again, so B is updated; no day decides C, so C is deleted.

A row that has not changed in the source keeps the fate that it had, marked, withheld or planted, whatever today's
codebook says. Sending it again would show a mark.

One buyer's delivery of changes: their pick of the rows that were cut out of one or more days, and deletes.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from tabularmark_core.arrays import Bits, Bools, Hashes
from tabularmark_core.changes.delta_types import cast_to, widened
from tabularmark_core.changes.files import CHANGE_TYPE, as_fields, deletes
from tabularmark_core.changes.roster import ColumnSet, Fingerprints, HeldRows, Roster, id_cells, ids_in
from tabularmark_core.changes.rows import pick
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.cells.typed import from_texts
from tabularmark_core.tables.convert import Conversion

_KEYS_AT_ONCE = 1_000_000
_NO_DAY = 0  # releases are numbered from 1


def compared_by(before: ColumnSet, now: ColumnSet, available: Collection[str]) -> ColumnSet | None:
    """Returns the columns that tell whether a row has changed. If the source gained or lost one, all rows have."""
    return before if set(now) <= set(before) <= set(available) else None


def places_of(wanted: Hashes, known: Hashes) -> NDArray[np.int32]:
    """Returns the place of each wanted key among the known ones, or -1.

    They are looked up a share at a time, which keeps the hash table small.
    """
    places, shares = np.empty(len(wanted), np.int32), min(len(known) // _KEYS_AT_ONCE + 1, 256)
    of_known, of_wanted = (keys.astype(np.uint8).astype(np.int16) % shares for keys in (known, wanted))
    for share in range(shares):
        rows, asked = np.flatnonzero(of_known == share), np.flatnonzero(of_wanted == share)
        places[asked] = np.append(rows, -1)[pd.Index(known[rows]).get_indexer(pd.Index(wanted[asked]))]
    return places


def _looked_up(values: NDArray[Any], places: NDArray[np.int32], default: object) -> NDArray[Any]:
    found = values.take(places) if len(values) else np.empty(len(places), values.dtype)
    found[places < 0] = default
    return found


@dataclass(frozen=True, repr=False)
class Difference:
    """What one day changes for one buyer. The first three have a value for each of the day's rows."""

    sent: Bools
    updated: Bools  # of those that are sent, the ones that the buyer has in another version
    deleted: Bools  # the buyer has them, and the day deletes them or takes them out of the grant
    granted: Bools  # these two have a value for each row that the day decides
    held: Bools


@dataclass(frozen=True, repr=False)
class FoldedDay:
    """One day's rows beside a roster. Each array has a value for each of the day's rows."""

    places: NDArray[np.int32]  # in the roster, or -1
    decides: Bools  # no later day has the row
    is_same: Bools  # its cells are those that the roster has

    def difference(self, holding: HeldRows, granted: Bools, in_copy: Bools) -> Difference:
        """`granted` and `in_copy` say which of the day's rows the buyer's grant and their whole copy have."""
        was_held = _looked_up(holding.held, self.places, False)
        is_settled = self.is_same & granted & _looked_up(holding.granted, self.places, False)
        held = np.where(is_settled, was_held, in_copy)
        sent = held & ~is_settled & self.decides
        deleted = was_held & ~held & self.decides
        return Difference(sent, sent & was_held, deleted, granted[self.decides], held[self.decides])


class Fold:
    """Makes the next roster of the last one and of days, which it takes newest first.

    All buyers who stand on that roster, and are due the same days, share it.
    """

    def __init__(self, before: Roster, standing: Collection[int]) -> None:
        """`standing` are the days in the roster that are still due."""
        self.before = before
        self._deciding_day = np.where(np.isin(before.last, list(standing)), before.last, _NO_DAY)
        self._is_replaced = np.zeros(len(before), bool)
        self._orphans_left = int(np.count_nonzero(self.orphans))
        self._brought: list[Roster] = []

    @property
    def orphans(self) -> Bools:
        """The last roster's rows that no day decides so far. Those that are left at the end are deleted."""
        return np.asarray(self._deciding_day == _NO_DAY)

    @property
    def has_orphans(self) -> bool:
        return self._orphans_left > 0

    @property
    def untouched(self) -> Bools:
        """The last roster's rows that the next one has as they are."""
        return ~self.orphans & ~self._is_replaced

    def orphans_of(self, day: int, keys: Hashes | None) -> Bools:
        """Returns the orphans that a day has. Without its keys, it may have any row that came before it."""
        found = self.orphans
        if keys is None:
            return found & (self.before.first <= day)
        found[found] = places_of(self.before.keys[found], keys) >= 0
        return found

    def give_up(self, day: int, keys: Hashes | None) -> Bools:
        """Leaves the orphans of a day that cannot be read as they are. Returns those that came from another day."""
        orphans = self.orphans_of(day, keys)
        self._deciding_day[orphans] = day
        self._orphans_left -= int(np.count_nonzero(orphans))
        return np.asarray(orphans & (self.before.last != day))

    def take(self, day: int, rows: Fingerprints, columns: ColumnSet, by: ColumnSet | None) -> FoldedDay:
        """The next roster has hashes of `columns`, and `by` are the columns that the last one was hashed by."""
        places = places_of(rows.keys, self.before.keys)
        decides = _looked_up(self._deciding_day, places, _NO_DAY) < day
        if self._brought:
            decides &= places_of(rows.keys, np.concatenate([later.keys for later in self._brought])) < 0
        is_same = np.zeros(len(places), bool)
        if by:
            is_same = (places >= 0) & (_looked_up(self.before.contents, places, 0) == rows.contents[by])

        replaced = places[decides & (places >= 0)]
        self._orphans_left -= int(np.count_nonzero(self._deciding_day[replaced] == _NO_DAY))
        self._deciding_day[replaced], self._is_replaced[replaced] = day, True
        first, last = _looked_up(self.before.first, places, day), np.broadcast_to(np.int32(day), len(places))
        self._brought.append(Roster(rows.keys, rows.contents[columns], first, last, rows.ids).only(decides))
        return FoldedDay(places, decides, is_same)

    def roster(self) -> Roster:
        """Returns the untouched rows, and then those of each day in the order in which it was taken."""
        return Roster.joined([replace(self.before, last=self._deciding_day).only(self.untouched), *self._brought])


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

"""Works out which rows a buyer is to insert, update and delete, and puts their delivery together.

What is due is the standing days, folded by id: the newest day that has a row decides it. A table that is no feed has
one standing day, its current release. Say day 1 brought A and B, and day 2 corrected B and brought C. If day 2 is
recalled, B and C are orphans. Day 1 decides B again, so B is updated; no day decides C, so C is deleted.

A row that has not changed in the source keeps the fate that it had, marked, withheld or planted, whatever today's
codebook says. Sending it again would show a mark.

The rows that any buyer needs are cut out of each day once. A delivery is one buyer's pick of those, and their deletes.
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
_MOST_BUCKETS = 256  # a key's bucket goes by its lowest byte
_NO_DAY = 0  # releases are numbered from 1


def compared_by(before: ColumnSet, now: ColumnSet, available: Collection[str]) -> ColumnSet | None:
    """Returns the columns that tell whether a row has changed, or None if all have, as a column came or went."""
    return before if set(now) <= set(before) <= set(available) else None


def places_of(wanted: Hashes, known: Hashes) -> NDArray[np.int32]:
    """Returns the place of each wanted key among the known ones, or -1.

    They are looked up a bucket at a time, which keeps the hash table small.
    """
    places = np.empty(len(wanted), np.int32)
    buckets = min(len(known) // _KEYS_AT_ONCE + 1, _MOST_BUCKETS)
    known_buckets = known.astype(np.uint8).astype(np.int16) % buckets
    wanted_buckets = wanted.astype(np.uint8).astype(np.int16) % buckets
    for bucket in range(buckets):
        known_rows = np.flatnonzero(known_buckets == bucket)
        wanted_rows = np.flatnonzero(wanted_buckets == bucket)
        in_bucket = pd.Index(known[known_rows]).get_indexer(pd.Index(wanted[wanted_rows]))
        places[wanted_rows] = np.append(known_rows, -1)[in_bucket]  # the index -1 finds the -1
    return places


def _values_at(values: NDArray[Any], places: NDArray[np.int32], default: object) -> NDArray[Any]:
    """Returns the value at each place, and `default` where the place is -1."""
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
        """Returns what the day changes for a buyer who holds these rows of the roster.

        `granted` and `in_copy` say which of the day's rows the buyer's grant and their whole copy have.
        """
        was_held = _values_at(holding.held, self.places, False)
        was_granted = _values_at(holding.granted, self.places, False)
        keeps_its_fate = self.is_same & granted & was_granted
        held = np.where(keeps_its_fate, was_held, in_copy)
        sent = held & ~keeps_its_fate & self.decides
        return Difference(
            sent=sent,
            updated=sent & was_held,
            deleted=was_held & ~held & self.decides,
            granted=granted[self.decides],
            held=held[self.decides],
        )


class Fold:
    """Makes the next roster from the last one and from days, which it takes newest first.

    `standing` are the days in the last roster that are still due. All buyers who stand on that roster, and are due the
    same days, share one fold.
    """

    def __init__(self, before: Roster, standing: Collection[int]) -> None:
        self.before = before
        # These two have a value for each row of the last roster.
        self._deciding_day = np.where(np.isin(before.last, list(standing)), before.last, _NO_DAY)
        self._is_replaced = np.zeros(len(before), bool)
        self._orphans_left = int(np.count_nonzero(self.orphans))
        self._taken: list[Roster] = []  # for each day that was taken, the rows that it decides

    @property
    def orphans(self) -> Bools:
        """Says which of the last roster's rows no day decides so far. Those that are left at the end are deleted."""
        return np.asarray(self._deciding_day == _NO_DAY)

    @property
    def has_orphans(self) -> bool:
        return self._orphans_left > 0

    @property
    def untouched(self) -> Bools:
        """Says which of the last roster's rows the next one has as they are."""
        return ~self.orphans & ~self._is_replaced

    def orphans_of(self, day: int, keys: Hashes | None) -> Bools:
        """Returns the orphans that a day has. Without its keys, it may have any row that came before it."""
        orphans = self.orphans
        if keys is None:
            return orphans & (self.before.first <= day)
        orphans[orphans] = places_of(self.before.keys[orphans], keys) >= 0
        return orphans

    def give_up(self, day: int, keys: Hashes | None) -> Bools:
        """Leaves the orphans of a day that cannot be read as they are. Returns those that came from another day."""
        orphans = self.orphans_of(day, keys)
        self._deciding_day[orphans] = day
        self._orphans_left -= int(np.count_nonzero(orphans))
        return np.asarray(orphans & (self.before.last != day))

    def take(self, day: int, rows: Fingerprints, columns: ColumnSet, by: ColumnSet | None) -> FoldedDay:
        """Folds in a day, and returns how its rows stand to the last roster.

        The next roster has hashes of `columns`. `by` are the columns that the last one was hashed by; without them,
        every row counts as changed.
        """
        places = places_of(rows.keys, self.before.keys)
        decides = _values_at(self._deciding_day, places, _NO_DAY) < day
        if self._taken:
            decides &= places_of(rows.keys, np.concatenate([later.keys for later in self._taken])) < 0
        is_same = np.zeros(len(places), bool)
        if by:
            is_same = (places >= 0) & (_values_at(self.before.contents, places, 0) == rows.contents[by])

        replaced = places[decides & (places >= 0)]
        self._orphans_left -= int(np.count_nonzero(self._deciding_day[replaced] == _NO_DAY))
        self._deciding_day[replaced] = day
        self._is_replaced[replaced] = True
        first = _values_at(self.before.first, places, day)
        last = np.broadcast_to(np.int32(day), len(places))
        self._taken.append(Roster(rows.keys, rows.contents[columns], first, last, rows.ids).only(decides))
        return FoldedDay(places, decides, is_same)

    def roster(self) -> Roster:
        """Returns the untouched rows, and then those of each day in the order in which it was taken."""
        return Roster.joined([replace(self.before, last=self._deciding_day).only(self.untouched), *self._taken])


@dataclass(frozen=True, repr=False)
class CutRows:
    """The rows of one day that any buyer is to be sent."""

    parts: Mapping[int, Path]  # by part, an Arrow stream of the rows with their marked and their unmarked cells
    conversion: Conversion | None  # by which text became Parquet


def _read_stream(path: Path) -> Iterator[pa.Table]:
    """Yields an empty table with the stream's schema, and then its batches."""
    with pa.OSFile(str(path)) as file:
        reader = pa.ipc.open_stream(file)
        yield reader.schema.empty_table()
        yield from map(pa.table, reader)


@dataclass(frozen=True, repr=False)
class Share:
    """One buyer's part in the cut rows of one day."""

    cuts: Mapping[bool, CutRows]  # by whether they are fields of a CSV file
    as_csv: bool
    columns: Sequence[str]
    sent: Bits  # these two have a bit for each of the day's rows
    updated: Bits
    chosen: Mapping[int, Bits]  # by part, the edits that the buyer's copy has

    @property
    def cut(self) -> CutRows:
        return self.cuts[self.as_csv]

    def schema(self) -> pa.Schema:
        """Returns a schema that holds the buyer's rows of all parts."""
        nothing = np.zeros(1, bool)
        schemas = []
        for path in self.cut.parts.values():
            empty, _ = pick(next(_read_stream(path)), self.columns, nothing, nothing, nothing)
            schemas.append(empty.schema)
        return pa.unify_schemas(schemas, promote_options="permissive")

    def picks(self, as_inserts: bool = False) -> Iterator[tuple[pa.Table, int]]:
        """Yields the buyer's rows, a batch at a time, with the number of marked cells in each."""
        sent = self.sent.unpacked()
        updated = np.zeros(self.updated.count, bool) if as_inserts else self.updated.unpacked()
        for part, path in self.cut.parts.items():
            chosen = np.append(self.chosen[part].unpacked(), False)
            for table in _read_stream(path):
                if table.num_rows:
                    yield pick(table, self.columns, chosen, sent, updated)

    def tables(self) -> Iterator[pa.Table]:
        return (table for table, _ in self.picks())


class BuyersChanges:
    """The rows of one delivery. They can be read any number of times, and are counted once they have been.

    `shares` are of one or more days, newest first. `deleted` has ids, as text. A delivery that `is_whole` replaces all
    that the buyer has, so it has only inserts.
    """

    def __init__(
        self,
        shares: Sequence[Share],
        deleted: Sequence[pa.Array],
        columns: Sequence[str],
        row_id: Sequence[str],
        is_whole: bool,
    ) -> None:
        self._shares = shares
        self._row_id = row_id
        self.is_whole = is_whole
        self.rows = 0
        self.changed_cells = 0
        no_ids = pa.array([], pa.string())
        self._deleted = no_ids if is_whole else pa.concat_arrays([no_ids, *deleted])
        # The largest day shows the types best. They are widened only for values of other days that they cannot hold.
        self._largest, *others = sorted(shares, key=lambda share: -share.sent.count)
        schema = self._largest.schema()
        for share in others:
            if share.schema() != schema:
                schema = widened(schema, share.schema(), share.tables, keep_all=True)
        fields = [schema.field(name) if name in schema.names else pa.field(name, pa.string()) for name in columns]
        self.schema = pa.schema([*fields, schema.field(CHANGE_TYPE)])

    def tables(self) -> Iterator[pa.Table]:
        """Yields the inserts and updates, the oldest day first, and then the deletes."""
        rows = 0
        changed_cells = 0
        to_delete = self._deleted_ids() if self._row_id and len(self._deleted) else None
        for share in reversed(self._shares):
            schema = share.schema()
            for table, marked_cells in share.picks(as_inserts=self.is_whole):
                table = cast_to(table.cast(schema), self.schema)
                yield table
                rows += table.num_rows
                changed_cells += marked_cells
                if to_delete:  # an id that was 7.0 and is 7 may now be one and the same
                    is_sent = pc.is_in(ids_in(to_delete, self._row_id), ids_in(table, self._row_id))
                    to_delete = to_delete.filter(pc.invert(is_sent))
        if to_delete:
            yield deletes(to_delete, self.schema)
            rows += len(to_delete)
        self.rows = rows
        self.changed_cells = changed_cells

    def _deleted_ids(self) -> pa.Table:
        """Returns the ids to delete, sorted, as their order in the source would show where decoys stood."""
        cells = id_cells(self._deleted.sort(), self._row_id)
        return pa.table({name: self._like_the_others(name, cells[name]) for name in self._row_id})

    def _like_the_others(self, name: str, texts: pa.ChunkedArray) -> pa.Array:
        """Returns one column of the ids to delete, written like that column in the other rows."""
        kind = self.schema.field(name).type
        conversion = self._largest.cut.conversion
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

"""Releases' codebooks: a record for each release, over the segments that a dataset's releases share."""

from collections.abc import Collection, Sequence

import sqlalchemy as sa

from tabularmark.vault.database import Database
from tabularmark.vault.schema import releases, segments
from tabularmark_core.codebook.codebook import Codebook, Record
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.marks import KeptRows
from tabularmark_core.codebook.segments import unpack_rows
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.spill import SpillStore

_NAMES_IN_A_QUERY = 500


def lost(table: sa.Table) -> TabularMarkError:
    return TabularMarkError(
        f"The vault has lost some of its {table.name}. Restore a backup with `tabularmark vault restore`."
    )


class Codebooks:
    def __init__(self, database: Database) -> None:
        self._database = database

    def _open(self, connection: sa.Connection, table: sa.Table, names: Collection[str]) -> dict[str, bytes]:
        opened, wanted = {}, list(names)
        for start in range(0, len(wanted), _NAMES_IN_A_QUERY):
            query = sa.select(*table.c["name", "secret"]).where(table.c.name.in_(wanted[start:][:_NAMES_IN_A_QUERY]))
            for name, sealed in connection.execute(query):
                opened[name] = self._database.cipher.open(table.name, name, sealed)
        if len(opened) < len(wanted):
            raise lost(table)
        return opened

    def _records(self, connection: sa.Connection, names: Sequence[str]) -> list[Record]:
        opened = self._open(connection, releases, names)
        return [Record.from_bytes(opened[name]) for name in names]

    def _segment(self, name: str) -> bytes:
        with self._database.read() as connection:
            return self._open(connection, segments, [name])[name]

    def read(self, release: str, spill_store: SpillStore | None = None) -> Codebook:
        """Its segments are fetched as they are needed."""
        with self._database.read() as connection:
            (record,) = self._records(connection, [release])
        return Codebook(record, self._segment, spill_store)

    def history(self, names: Sequence[str]) -> History:
        """Of these releases of one dataset, oldest first."""
        with self._database.read() as connection:
            records = self._records(connection, names)
            opened = self._open(connection, segments, {name for record in records for name in record.row_segments})
        return History(records, opened)

    def some_rows(self, release: str) -> KeptRows:
        """Those of its largest segment."""
        with self._database.read() as connection:
            (record,) = self._records(connection, [release])
            if record.inline is not None:
                return record.inline
            name = max(record.row_segments, key=record.row_segments.__getitem__)
            return unpack_rows(self._open(connection, segments, [name])[name])

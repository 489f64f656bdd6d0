"""SQLite files. Only stored rows are read: a view, a trigger or a computed column would run the file's own SQL."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pyarrow as pa

from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Notes, column_names, text_table, tidy_name
from tabularmark_core.tables.suspect_formats.spool import Found, too_many_tables

_BATCH_CELLS = 400_000
_COMPUTED_ON_READING = 2  # in PRAGMA table_xinfo
_STORED_TABLES = "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0 AND name NOT LIKE 'sqlite%'"


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _only_reading(action: int, _table: str | None, _column: str | None, _database: str | None, view: str | None) -> int:
    """Tells SQLite to allow plain reads and pragmas, and nothing that a view or a trigger asks for."""
    allowed = action in (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_PRAGMA) and view is None
    return sqlite3.SQLITE_OK if allowed else sqlite3.SQLITE_DENY


def _text(value: object) -> str | None:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return None if value is None else str(value)


class _StoredTable:
    """One table of the file. Once it has been read, `is_whole` says whether that ended without a fault."""

    decimal: str | None = "."

    def __init__(self, database: sqlite3.Connection, name: str) -> None:
        described = database.execute(f"PRAGMA table_xinfo({_quoted(name)})").fetchall()
        columns = [column for _, column, *_, hidden in described if hidden != _COMPUTED_ON_READING]
        self._database = database
        self._query = f"SELECT {', '.join(map(_quoted, columns))} FROM {_quoted(name)} NOT INDEXED"
        self.names = column_names(columns)
        self.bytes_read = 0
        self.is_whole = False
        self.notes: Notes = {}

    def batches(self) -> Iterator[pa.Table]:
        rows: list[list[str | None]] = []
        try:
            for row in self._database.execute(self._query):
                rows.append(list(map(_text, row)))
                if len(rows) * len(row) >= _BATCH_CELLS:
                    yield self._take(rows)
            self.is_whole = True
        except sqlite3.DatabaseError:
            pass
        yield self._take(rows)

    def _take(self, rows: list[list[str | None]]) -> pa.Table:
        """Returns the rows as a batch, and empties the list."""
        table = text_table(rows, self.names)
        self.bytes_read += table.nbytes
        rows.clear()
        return table


def read_sqlite(path: Path, notes: Notes) -> Found:
    """Yields each stored table, and notes those that are damaged. Each must be read before the next is asked for."""
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro&immutable=1", uri=True)) as database:
        database.text_factory = lambda data: data.decode(errors="replace")
        # `writable_schema` writes nothing here. It lets a file that was cut off be opened.
        database.executescript("PRAGMA trusted_schema = OFF; PRAGMA cell_size_check = ON; PRAGMA writable_schema = ON")
        names = [name for (name,) in database.execute(_STORED_TABLES)]
        if len(names) > limits.TABLES:
            raise too_many_tables()
        database.set_authorizer(_only_reading)
        damaged = []
        bytes_read = 0
        for name in names:
            try:
                table = _StoredTable(database, name)
            except sqlite3.DatabaseError:
                damaged.append(name)
                continue
            yield table
            bytes_read += table.bytes_read
            if not table.is_whole:
                damaged.append(name)
    for name in damaged:
        unread = max(1 - bytes_read / path.stat().st_size, 0) / len(damaged)
        notes[f'the table "{tidy_name(name)[:100]}" is damaged; it was read up to the fault'] = unread

"""A SQLite database in a store on another machine. Its last transactions may stand in a file beside it."""

import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from tabularmark.settings import printable
from tabularmark.storage import DeniedError, Entry
from tabularmark_core.errors import RetryableError, UnreadableError
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.text import scratch_file

_MODE_AT, _WRITE_AHEAD = 18, b"\2"  # in the database's header


def _log_of(database: Entry, suffix: str) -> Entry | None:
    """A write-ahead log must be looked for. A journal is there only after a crash, or during a write."""
    log = database.location.beside(database.location.name + suffix)
    if suffix == "-wal":
        return log.entry()
    with suppress(DeniedError):
        return log.entry()
    return None


def with_its_log(database: Entry, fetched: Path, scratch: Path) -> Path:
    """Returns a file with all that was committed, and no more. `database` is as it was listed before it was fetched."""
    with fetched.open("rb") as file:
        file.seek(_MODE_AT)
        suffix = "-wal" if file.read(1) == _WRITE_AHEAD else "-journal"
    name, whole = printable(database.location.name), fetched
    if log := _log_of(database, suffix):
        whole = Path(shutil.copyfile(fetched, scratch_file(scratch)))
        write_chunks(log.location.read(), Path(f"{whole}{suffix}"))
    if (database.location.entry(), _log_of(database, suffix)) != (database, log):
        raise RetryableError(f"{name} changed while it was being read. Try again once it is written in full.")
    if log:
        try:
            with closing(sqlite3.connect(whole)) as connection:
                connection.execute("PRAGMA journal_mode = DELETE")
        except sqlite3.Error as error:
            raise UnreadableError(f"Cannot read {name} with its {suffix} file: {error}. Upload both again.") from None
    return whole

"""Reads SQLite, and any other database for which SQLAlchemy has a driver, row by row.

A SQLite database in a store on another machine. Its last transactions may stand in a file beside it.
"""

import re
import shutil
import sqlite3
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pyarrow as pa
import sqlalchemy as sa

from tabularmark.databases.address import Address, Catalog, SaveTable, require_distinct
from tabularmark.databases.spool import several_types
from tabularmark.settings import printable
from tabularmark.storage import DeniedError, Entry
from tabularmark_core.constraints.relations import ForeignKey
from tabularmark_core.errors import RetryableError, TabularMarkError, UnreadableError
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.text import scratch_file

_BATCH_CELLS = 500_000
_QUERY = re.compile(r"(?is)(?:\s|\(|--[^\n]*+|/\*(?!!).*?\*/)*+(select|with|values|table|from)\b")
_READ_ONLY = {
    "sqlite": "PRAGMA query_only = ON",
    "mysql": "SET SESSION TRANSACTION READ ONLY",  # for the session, as DROP would first end a transaction
    "mariadb": "SET SESSION TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
}


def _engine(address: Address) -> sa.Engine:
    url = address.url
    if url.get_backend_name() == "sqlite":
        if not Path(url.database or "").is_file():
            raise TabularMarkError(f"There is no SQLite file at {url.database}. Check the path.")
        url = url.set(database=f"file:{quote(url.database or '')}", query={"mode": "ro", "uri": "true"})
    try:
        return sa.create_engine(url, poolclass=sa.NullPool)
    except (ImportError, sa.exc.NoSuchModuleError):
        raise TabularMarkError(f"There is no driver for {url.drivername}://. Install one for SQLAlchemy.") from None


def _text(value: Any) -> str | None:
    """A number as Arrow writes it, which is how the same column's other batches will be."""
    if isinstance(value, int | float) and abs(value) < 2**63:
        return str(pa.scalar(value).cast(pa.string()))
    return None if value is None else str(value)


def _column(name: str, values: Sequence[Any]) -> pa.Array:
    """A column of SQLite may hold values of several types. It becomes text, as do types that Arrow lacks."""
    if bytes in (types := set(map(type, values))) and types - {bytes, type(None)}:
        raise several_types(name)
    try:
        column = pa.array(values)
    except (pa.ArrowException, OverflowError):
        return pa.array(map(_text, values), pa.string())
    if isinstance(column.type, pa.BaseExtensionType):
        return pa.array(map(_text, values), pa.string())
    return column.cast(pa.timestamp("us", "UTC")) if pa.types.is_timestamp(column.type) and column.type.tz else column


@contextmanager
def _transaction(address: Address) -> Iterator[sa.Connection]:
    """Nothing is ever committed."""
    engine, is_connected = _engine(address), False
    try:
        with engine.connect() as connection:
            is_connected = True
            if statement := _READ_ONLY.get(engine.name):
                connection.exec_driver_sql(statement)
            if engine.name == "sqlite":  # whose driver begins one only before a write
                connection.exec_driver_sql("BEGIN")
            yield connection
    except sa.exc.DBAPIError as error:
        why = address.censored(error.orig)
        if error.connection_invalidated or not is_connected or why == "database is locked":
            raise RetryableError(f"Cannot read {address}: {why}.") from None
        # Other messages may quote a cell.
        is_about_query = isinstance(error, sa.exc.ProgrammingError) or (engine.name == "sqlite" and "decode" not in why)
        why = why if is_about_query else type(error.orig).__name__
        raise TabularMarkError(f"The query fails on {address}: {why}. Mend it; it must be one SELECT.") from None


def _read(connection: sa.Connection, query: str) -> Iterator[pa.Table]:
    result = connection.execution_options(stream_results=True, no_parameters=True).exec_driver_sql(query)
    if not result.returns_rows:
        raise TabularMarkError("The query gives no table. It must be one SELECT.")
    require_distinct(names := list(result.keys()))
    yield pa.table([pa.nulls(0)] * len(names), names=names)
    for rows in result.partitions(_BATCH_CELLS // len(names) + 1):
        yield pa.table(list(map(_column, names, zip(*rows, strict=True))), names=names)


def batches(address: Address, query: str) -> Generator[pa.Table, None, None]:
    """Only what starts like a query is run."""
    if not _QUERY.match(query):
        raise TabularMarkError("The query must be one SELECT.")
    with _transaction(address) as connection:
        yield from _read(connection, query)


def read_tables(address: Address, save: SaveTable) -> Catalog:
    """Those of the default schema."""
    with _transaction(address) as connection:
        inspector, quoted = sa.inspect(connection), connection.dialect.identifier_preparer.quote_identifier
        for name in (names := sorted(inspector.get_table_names())):
            save(name, _read(connection, f"SELECT * FROM {quoted(name)}"))
        primary = {name: tuple(inspector.get_pk_constraint(name)["constrained_columns"]) for name in names}
        spelled = {name.casefold(): name for name in names} | {name: name for name in names}
        keys = [
            ForeignKey(
                name, tuple(own["constrained_columns"]), parent, tuple(own["referred_columns"]) or primary[parent]
            )
            for name in names
            for own in inspector.get_foreign_keys(name)
            if (parent := spelled.get(own["referred_table"]) or spelled.get(own["referred_table"].casefold()))
            and not own["referred_schema"]
        ]
    return Catalog(primary, keys)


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

"""Reads SQLite, and any other database for which SQLAlchemy has a driver, row by row.

A SQLite database may be fetched from a store on another machine. Its last transactions may then stand in a file beside
it, which `with_its_log` takes in.
"""

import re
import shutil
import sqlite3
from collections.abc import Generator, Iterator, Mapping, Sequence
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
# The first word of a query, after any white space, brackets and comments. MySQL runs what is in /*! */.
_QUERY = re.compile(r"(?is)(?:\s|\(|--[^\n]*+|/\*(?!!).*?\*/)*+(select|with|values|table|from)\b")
_READ_ONLY = {
    "sqlite": "PRAGMA query_only = ON",
    "mysql": "SET SESSION TRANSACTION READ ONLY",  # for the session, as DROP would first end a transaction
    "mariadb": "SET SESSION TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
}
_INT64_LIMIT = 2**63

# This byte of a SQLite file's header says whether it has a write-ahead log or a journal.
_LOG_MODE_OFFSET = 18
_WRITE_AHEAD = b"\2"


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
    """Returns a value as text. A number is written as Arrow does, which is how the column's other batches will be."""
    if isinstance(value, int | float) and abs(value) < _INT64_LIMIT:
        return str(pa.scalar(value).cast(pa.string()))
    return None if value is None else str(value)


def _column(name: str, values: Sequence[Any]) -> pa.Array:
    """Returns one batch of a column's values as an array.

    A column of SQLite may hold values of several types. It becomes text, as do types that Arrow lacks.
    """
    types = set(map(type, values))
    if bytes in types and types - {bytes, type(None)}:
        raise several_types(name)
    try:
        column = pa.array(values)
    except (pa.ArrowException, OverflowError):
        return pa.array(map(_text, values), pa.string())
    if isinstance(column.type, pa.BaseExtensionType):
        return pa.array(map(_text, values), pa.string())
    if pa.types.is_timestamp(column.type) and column.type.tz:
        return column.cast(pa.timestamp("us", "UTC"))
    return column


@contextmanager
def _transaction(address: Address) -> Iterator[sa.Connection]:
    """Yields a connection in a transaction that is never committed, and turns the driver's errors into ours."""
    engine = _engine(address)
    is_connected = False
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
        if not is_about_query:
            why = type(error.orig).__name__
        raise TabularMarkError(f"The query fails on {address}: {why}. Mend it; it must be one SELECT.") from None


def _read(connection: sa.Connection, query: str) -> Iterator[pa.Table]:
    """Yields an empty table with the query's columns, and then its rows in batches."""
    result = connection.execution_options(stream_results=True, no_parameters=True).exec_driver_sql(query)
    if not result.returns_rows:
        raise TabularMarkError("The query gives no table. It must be one SELECT.")
    names = list(result.keys())
    require_distinct(names)
    yield pa.table([pa.nulls(0)] * len(names), names=names)
    for rows in result.partitions(_BATCH_CELLS // len(names) + 1):
        by_column = zip(*rows, strict=True)
        yield pa.table([_column(name, values) for name, values in zip(names, by_column, strict=True)], names=names)


def batches(address: Address, query: str) -> Generator[pa.Table, None, None]:
    """Yields a query's rows in batches. Only what starts like a query is run."""
    if not _QUERY.match(query):
        raise TabularMarkError("The query must be one SELECT.")
    with _transaction(address) as connection:
        yield from _read(connection, query)


def _foreign_keys(inspector: sa.Inspector, primary_keys: Mapping[str, tuple[str, ...]]) -> list[ForeignKey]:
    """Returns the foreign keys among the tables that `primary_keys` names.

    A key may spell its parent in another letter case. One that names none of its columns refers to its primary key.
    """
    tables = {name.casefold(): name for name in primary_keys} | {name: name for name in primary_keys}
    keys = []
    for table in primary_keys:
        for declared in inspector.get_foreign_keys(table):
            parent = tables.get(declared["referred_table"]) or tables.get(declared["referred_table"].casefold())
            if parent and not declared["referred_schema"]:
                parent_columns = tuple(declared["referred_columns"]) or primary_keys[parent]
                keys.append(ForeignKey(table, tuple(declared["constrained_columns"]), parent, parent_columns))
    return keys


def read_tables(address: Address, save: SaveTable) -> Catalog:
    """Offers each table of the default schema to `save`, and returns their keys."""
    with _transaction(address) as connection:
        inspector = sa.inspect(connection)
        quoted = connection.dialect.identifier_preparer.quote_identifier
        names = sorted(inspector.get_table_names())
        for name in names:
            save(name, _read(connection, f"SELECT * FROM {quoted(name)}"))
        primary_keys = {name: tuple(inspector.get_pk_constraint(name)["constrained_columns"]) for name in names}
        return Catalog(primary_keys, _foreign_keys(inspector, primary_keys))


def _log_of(database: Entry, suffix: str) -> Entry | None:
    """Returns the file with this suffix beside a SQLite database, if there is one.

    A write-ahead log must be looked for. A journal is there only after a crash, or during a write, so the
    store need not allow looking for it.
    """
    log = database.location.beside(database.location.name + suffix)
    if suffix == "-wal":
        return log.entry()
    with suppress(DeniedError):
        return log.entry()
    return None


def with_its_log(database: Entry, fetched: Path, scratch: Path) -> Path:
    """Returns a file with all that was committed, and no more. `database` is as it was listed before it was fetched."""
    with fetched.open("rb") as file:
        file.seek(_LOG_MODE_OFFSET)
        suffix = "-wal" if file.read(1) == _WRITE_AHEAD else "-journal"
    name = printable(database.location.name)
    whole = fetched
    if log := _log_of(database, suffix):
        whole = Path(shutil.copyfile(fetched, scratch_file(scratch)))
        write_chunks(log.location.read(), Path(f"{whole}{suffix}"))
    if (database.location.entry(), _log_of(database, suffix)) != (database, log):
        raise RetryableError(f"{name} changed while it was being read. Try again once it is written in full.")
    if log:
        try:
            with closing(sqlite3.connect(whole)) as connection:
                # SQLite takes a write-ahead log into the file, or rolls a journal back.
                connection.execute("PRAGMA journal_mode = DELETE")
        except sqlite3.Error as error:
            raise UnreadableError(f"Cannot read {name} with its {suffix} file: {error}. Upload both again.") from None
    return whole

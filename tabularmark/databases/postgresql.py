"""Reads PostgreSQL by COPY, whose text Arrow parses into the types that the server names.

ADBC's driver gives decimals as text, and types that it does not know, such as inet, as raw bytes. This way any type
without a match in Arrow arrives as the server writes it.

The session keeps its time zone and its styles of dates and intervals, since they decide which rows a query gives.
Columns whose text would go by those are asked for in a form that does not.
"""

import re
import struct
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.csv

from tabularmark.databases.address import Address, Catalog, IsWanted, SaveTable, require_distinct
from tabularmark.databases.spool import DECIMAL_TEXT
from tabularmark.storage.objects import require_extra
from tabularmark_core.constraints.relations import ForeignKey
from tabularmark_core.errors import RetryableError, TabularMarkError

if TYPE_CHECKING:
    import psycopg

_BLOCK_BYTES = 8 << 20
_BYTEA, _DATE, _TIMESTAMP, _TIMESTAMPTZ, _INTERVAL, _NUMERIC = 17, 1082, 1114, 1184, 1186, 1700
_TYPES = {
    16: pa.bool_(),
    20: pa.int64(),
    21: pa.int16(),
    23: pa.int32(),
    700: pa.float32(),
    701: pa.float64(),
    _DATE: pa.date32(),
    1083: pa.time64("us"),
    _TIMESTAMP: pa.timestamp("us"),
    _TIMESTAMPTZ: pa.timestamp("us"),  # in UTC
}
_QUOTES_NO_CELL = (
    "0A",
    "25",
    "28",
    "3D",
    "3F",
    "42",
)  # classes of error whose text is only about the query or the login
_TABLES = """
SELECT relname, oid::regclass::text, NOT EXISTS (
    SELECT FROM pg_attribute WHERE attrelid = pg_class.oid AND attnum > 0 AND NOT attisdropped
    AND NOT has_column_privilege(attrelid, attnum, 'SELECT')
), has_table_privilege(oid, 'SELECT') FROM pg_class
WHERE relnamespace = quote_ident(current_schema())::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition
ORDER BY 1"""
# The locked tables that have another file now than the transaction's own view of the catalog says.
_REPLACED = """
SELECT 1 FROM pg_class JOIN pg_locks ON relation = oid AND pid = pg_backend_pid()
WHERE relfilenode <> 0 AND relfilenode <> pg_relation_filenode(oid)"""
_COLUMNS = """ARRAY(SELECT attname::text FROM unnest({}) WITH ORDINALITY AS k(number, place)
JOIN pg_attribute ON attrelid = {} AND attnum = number ORDER BY place)"""
_KEYS = f"""
SELECT own.relname, {_COLUMNS.format("conkey", "conrelid")}, parent.relname, {_COLUMNS.format("confkey", "confrelid")}
FROM pg_constraint JOIN pg_class own ON own.oid = conrelid LEFT JOIN pg_class parent ON parent.oid = confrelid
WHERE contype IN ('p', 'f') AND own.relnamespace = quote_ident(current_schema())::regnamespace
AND (parent.oid IS NULL OR parent.relnamespace = own.relnamespace) ORDER BY 1, 2"""


def _field(column: "psycopg.Column") -> pa.Field:
    if column.type_code != _NUMERIC:
        return pa.field(column.name, _TYPES.get(column.type_code, pa.string()))
    if column.precision and column.precision <= 38 and 0 <= (column.scale or 0) <= column.precision:
        return pa.field(column.name, pa.decimal128(column.precision, column.scale or 0))
    return pa.field(column.name, pa.string(), metadata=DECIMAL_TEXT)


def _plainly(name: str, kind: int, writes_iso: bool) -> str:
    """An expression for the column, whose text is the same in every session."""
    if kind in (_BYTEA, _INTERVAL):
        return f"encode({name if kind == _BYTEA else f'interval_send({name})'}, 'hex')"
    value = f"({name} AT TIME ZONE 'UTC')" if kind == _TIMESTAMPTZ else name
    return f"to_json({value}) #>> '{{}}'" if kind in (_DATE, _TIMESTAMP, _TIMESTAMPTZ) and not writes_iso else value


def _duration(sent: bytes) -> str:
    """An interval, as PostgreSQL writes it in the style iso_8601."""
    micros, days, months = struct.unpack(">qii", sent)
    if abs(micros) >= 2**63 - 1:
        return "infinity" if micros > 0 else "-infinity"
    years, months = divmod(Decimal(months), 12)  # a Decimal's remainder keeps its sign
    minutes, seconds = divmod(Decimal(micros).scaleb(-6), 60)
    date, clock = (
        "".join(f"{Decimal(count).normalize():f}{unit}" for count, unit in zip(counts, units, strict=True) if count)
        for counts, units in (((years, months, days), "YMD"), ((*divmod(minutes, 60), seconds), "HMS"))
    )
    return f"P{date}T{clock}".removesuffix("T") if date or clock else "PT0S"


def _restored(column: pa.ChunkedArray, kind: int) -> pa.Array | pa.ChunkedArray:
    """From the form that `_plainly` gives."""
    if kind not in (_BYTEA, _INTERVAL):
        return column.cast(pa.timestamp("us", "UTC"))
    cells = [None if text is None else bytes.fromhex(text) for text in column.to_pylist()]
    if kind == _BYTEA:
        return pa.array(cells, pa.binary())
    return pa.array([cell and _duration(cell) for cell in cells], pa.string())


def _parse(block: bytearray, schema: pa.Schema, kinds: list[int]) -> pa.Table:
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(column_names=schema.names, block_size=len(block) + 1),
            pyarrow.csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=schema,
                null_values=[""],
                true_values=["t"],
                false_values=["f"],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        ).cast(schema)
    except pa.ArrowInvalid as error:
        name = schema.names[int(found[1])] if (found := re.search(r"column #(\d+)", str(error))) else "a column"
        raise TabularMarkError(
            f'"{name}" has a value that Parquet cannot hold, such as NaN among decimals, infinity, or a year before '
            "1 or after 9999. Replace it in the query, or cast the column to float8 or text."
        ) from None
    for at in (at for at, kind in enumerate(kinds) if kind in (_BYTEA, _INTERVAL, _TIMESTAMPTZ)):
        table = table.set_column(at, schema.names[at], _restored(table.column(at), kinds[at]))
    return table


def _read(connection: "psycopg.Connection[Any]", query: str, only_some: bool) -> Iterator[pa.Table]:
    connection.execute("SET LOCAL extra_float_digits = 3")  # under 1, floats would lose their last digits
    # In binary, the server takes one statement at a time. So what passes here is one query, and cannot end the next.
    columns = connection.execute(f"SELECT * FROM (\n{query}\n) AS q LIMIT 0".encode(), binary=True).description or []
    require_distinct([column.name for column in columns])
    schema, block, is_first = pa.schema(map(_field, columns)), bytearray(), True
    kinds, names = [column.type_code for column in columns], [f"c{at}" for at in range(len(columns))]
    writes_iso = (connection.info.parameter_status("DateStyle") or "").startswith("ISO")
    plain = ", ".join(_plainly(name, kind, writes_iso) for name, kind in zip(names, kinds, strict=True))
    statement = f"COPY (SELECT {plain} FROM (\n{query}\n) AS q ({', '.join(names)})) TO STDOUT (FORMAT csv)"
    if not only_some:
        with connection.cursor().copy(statement.encode()) as copy:
            for row in copy:
                block += row
                if len(block) >= _BLOCK_BYTES:
                    yield _parse(block, schema, kinds)
                    block, is_first = bytearray(), False
    if block or is_first:
        yield _parse(block, schema, kinds) if block else schema.empty_table()


@contextmanager
def _transaction(address: Address, isolation: str) -> Iterator["psycopg.Connection[Any]"]:
    require_extra("psycopg", "postgres", str(address))
    import psycopg

    url = address.url
    login = {"host": url.host, "port": url.port, "user": url.username, "password": url.password, "dbname": url.database}
    options: dict[str, Any] = {"connect_timeout": 10, **login, **url.query, "client_encoding": "utf8"}
    try:
        # A pooler such as PgBouncer may hand over a connection that has another client's prepared statements.
        with psycopg.connect(**options, prepare_threshold=None) as connection:
            connection.read_only, connection.isolation_level = True, psycopg.IsolationLevel[isolation]
            yield connection
    except psycopg.OperationalError as error:
        raise RetryableError(f"Cannot read {address}: {address.censored(error)}.") from None
    except psycopg.Error as error:
        why = address.censored(error) if (error.sqlstate or "").startswith(_QUOTES_NO_CELL) else type(error).__name__
        raise TabularMarkError(f"The query fails on {address}: {why}. Mend it; it must be one SELECT.") from None


def batches(address: Address, query: str, only_some: bool) -> Generator[pa.Table, None, None]:
    """The first statement locks the query's tables. The one that reads them sees all that was committed by then."""
    with _transaction(address, "READ_COMMITTED") as connection:
        yield from _read(connection, query, only_some)


def _lock_tables(connection: "psycopg.Connection[Any]", is_wanted: IsWanted) -> list[tuple[str, str, bool, bool]]:
    """Begins a transaction in which the wanted tables are locked before its moment is fixed. Returns all tables.

    A table that was truncated after that moment would look empty, even if it was filled again.
    """
    tables = connection.execute(_TABLES).fetchall()
    connection.rollback()
    wanted = [(quoted, may_lock) for name, quoted, is_readable, may_lock in tables if is_readable and is_wanted(name)]
    if lockable := [quoted for quoted, may_lock in wanted if may_lock]:
        connection.execute(f"LOCK TABLE {', '.join(lockable)} IN ACCESS SHARE MODE".encode())
    if others := [f"(SELECT FROM {quoted} LIMIT 0)" for quoted, may_lock in wanted if not may_lock]:
        connection.execute(" UNION ALL ".join(others).encode())  # LOCK takes a right to the whole table
    if connection.execute(_TABLES).fetchall() != tables or connection.execute(_REPLACED).fetchall():
        raise RetryableError("The database's tables changed while they were being locked. Try again.")
    return tables


def read_tables(address: Address, save: SaveTable, is_wanted: IsWanted) -> Catalog:
    """Reads those of the first schema in the search path. A partitioned table is one."""
    with _transaction(address, "REPEATABLE_READ") as connection:
        unreadable = []
        for name, quoted, is_readable, _ in _lock_tables(connection, is_wanted):
            if is_readable:
                save(name, _read(connection, f"SELECT * FROM {quoted}", only_some=False))
            else:
                unreadable.append(name)
        keys = connection.execute(_KEYS).fetchall()
    primary = {table: tuple(own) for table, own, parent, _ in keys if parent is None}
    foreign = [ForeignKey(table, tuple(own), parent, tuple(theirs)) for table, own, parent, theirs in keys if parent]
    return Catalog(primary, foreign, unreadable)

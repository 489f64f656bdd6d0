"""Reads PostgreSQL by COPY, whose text Arrow parses into the types that the server names.

ADBC's driver gives decimals as text, and types that it does not know, such as inet, as raw bytes. This way any type
without a match in Arrow arrives as the server writes it.

The session keeps its time zone and its styles of dates and intervals, since they decide which rows a query gives.
Columns whose text would go by those are asked for in a form that does not.
"""

import re
import struct
from collections.abc import Generator, Iterator, Mapping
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
_LONGEST_DECIMAL = 38  # the digits that Arrow's decimal128 holds
_INFINITE_MICROSECONDS = 2**63 - 1  # an interval of so many, or of as many below zero, is infinite

# PostgreSQL's numbers for its types (OIDs).
_BYTEA = 17
_DATE = 1082
_TIMESTAMP = 1114
_TIMESTAMPTZ = 1184
_INTERVAL = 1186
_NUMERIC = 1700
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
# The classes of SQLSTATE whose messages are only about the query or the login.
_QUOTES_NO_CELL = ("0A", "25", "28", "3D", "3F", "42")

# For each table: its name, that name quoted, whether each of its columns may be read, and whether it may as a whole.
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
# The names for an array of column numbers, given that array and its table.
_COLUMNS = """ARRAY(SELECT attname::text FROM unnest({}) WITH ORDINALITY AS k(number, place)
JOIN pg_attribute ON attrelid = {} AND attnum = number ORDER BY place)"""
# For each key: its table and columns, and for a foreign key those of its parent.
_KEYS = f"""
SELECT child.relname, {_COLUMNS.format("conkey", "conrelid")}, parent.relname, {_COLUMNS.format("confkey", "confrelid")}
FROM pg_constraint JOIN pg_class child ON child.oid = conrelid LEFT JOIN pg_class parent ON parent.oid = confrelid
WHERE contype IN ('p', 'f') AND child.relnamespace = quote_ident(current_schema())::regnamespace
AND (parent.oid IS NULL OR parent.relnamespace = child.relnamespace) ORDER BY 1, 2"""


def _field(column: "psycopg.Column") -> pa.Field:
    """Returns the field that a column's text is parsed into. A number that no declared decimal holds stays text."""
    if column.type_code != _NUMERIC:
        return pa.field(column.name, _TYPES.get(column.type_code, pa.string()))
    if column.precision and column.precision <= _LONGEST_DECIMAL and 0 <= (column.scale or 0) <= column.precision:
        return pa.field(column.name, pa.decimal128(column.precision, column.scale or 0))
    return pa.field(column.name, pa.string(), metadata=DECIMAL_TEXT)


def _portable_expression(name: str, type_code: int, writes_iso: bool) -> str:
    """Returns SQL for a column, whose text is the same in every session. `writes_iso` tells this one's date style."""
    if type_code == _BYTEA:
        return f"encode({name}, 'hex')"
    if type_code == _INTERVAL:
        return f"encode(interval_send({name}), 'hex')"
    value = f"({name} AT TIME ZONE 'UTC')" if type_code == _TIMESTAMPTZ else name
    if type_code in (_DATE, _TIMESTAMP, _TIMESTAMPTZ) and not writes_iso:
        return f"to_json({value}) #>> '{{}}'"
    return value


def _with_units(counts: Mapping[str, Decimal | int]) -> str:
    """Returns each count that is not zero, followed by its unit: "1Y3D" for {"Y": 1, "M": 0, "D": 3}."""
    return "".join(f"{Decimal(count).normalize():f}{unit}" for unit, count in counts.items() if count)


def _duration(sent: bytes) -> str:
    """Returns an interval in binary as PostgreSQL writes it in the style iso_8601, such as P1Y2M3DT4H5M6.5S."""
    microseconds, days, total_months = struct.unpack(">qii", sent)
    if abs(microseconds) >= _INFINITE_MICROSECONDS:
        return "infinity" if microseconds > 0 else "-infinity"
    years, months = divmod(Decimal(total_months), 12)  # a Decimal's remainder keeps its sign
    total_minutes, seconds = divmod(Decimal(microseconds).scaleb(-6), 60)
    hours, minutes = divmod(total_minutes, 60)
    date = _with_units({"Y": years, "M": months, "D": days})
    clock = _with_units({"H": hours, "M": minutes, "S": seconds})
    if clock:
        return f"P{date}T{clock}"
    return f"P{date}" if date else "PT0S"


def _restored(column: pa.ChunkedArray, type_code: int) -> pa.Array | pa.ChunkedArray:
    """Returns a column of bytes, intervals or times with a zone, from the form of `_portable_expression`."""
    if type_code not in (_BYTEA, _INTERVAL):
        return column.cast(pa.timestamp("us", "UTC"))
    cells = [None if text is None else bytes.fromhex(text) for text in column.to_pylist()]
    if type_code == _BYTEA:
        return pa.array(cells, pa.binary())
    return pa.array([cell and _duration(cell) for cell in cells], pa.string())


def _parse(block: bytearray, schema: pa.Schema, type_codes: list[int]) -> pa.Table:
    """Returns whole lines of COPY's CSV as a table."""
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
        match = re.search(r"column #(\d+)", str(error))
        name = schema.names[int(match[1])] if match else "a column"
        raise TabularMarkError(
            f'"{name}" has a value that Parquet cannot hold, such as NaN among decimals, infinity, or a year before '
            "1 or after 9999. Replace it in the query, or cast the column to float8 or text."
        ) from None
    for index, type_code in enumerate(type_codes):
        if type_code in (_BYTEA, _INTERVAL, _TIMESTAMPTZ):
            table = table.set_column(index, schema.names[index], _restored(table.column(index), type_code))
    return table


def _copy_statement(query: str, type_codes: list[int], writes_iso: bool) -> str:
    """Returns the COPY that gives a query's rows as CSV, with each column in its portable form."""
    aliases = [f"c{index}" for index in range(len(type_codes))]
    expressions = [
        _portable_expression(alias, type_code, writes_iso) for alias, type_code in zip(aliases, type_codes, strict=True)
    ]
    select = f"SELECT {', '.join(expressions)} FROM (\n{query}\n) AS q ({', '.join(aliases)})"
    return f"COPY ({select}) TO STDOUT (FORMAT csv)"


def _read(connection: "psycopg.Connection[Any]", query: str, columns_only: bool) -> Iterator[pa.Table]:
    """Yields a query's rows in batches. Without any, or with `columns_only`, it yields one empty table."""
    connection.execute("SET LOCAL extra_float_digits = 3")  # under 1, floats would lose their last digits
    # In binary, the server takes one statement at a time. So what passes here is one query, and cannot end the next.
    columns = connection.execute(f"SELECT * FROM (\n{query}\n) AS q LIMIT 0".encode(), binary=True).description or []
    require_distinct([column.name for column in columns])
    schema = pa.schema(map(_field, columns))
    if columns_only:
        yield schema.empty_table()
        return

    type_codes = [column.type_code for column in columns]
    writes_iso = (connection.info.parameter_status("DateStyle") or "").startswith("ISO")
    block = bytearray()
    has_yielded = False
    with connection.cursor().copy(_copy_statement(query, type_codes, writes_iso).encode()) as copy:
        for row in copy:
            block += row
            if len(block) >= _BLOCK_BYTES:
                yield _parse(block, schema, type_codes)
                block = bytearray()
                has_yielded = True
    if block:
        yield _parse(block, schema, type_codes)
    elif not has_yielded:
        yield schema.empty_table()


@contextmanager
def _transaction(address: Address, isolation: str) -> Iterator["psycopg.Connection[Any]"]:
    """Yields a read-only connection at this isolation level, and turns psycopg's errors into ours."""
    require_extra("psycopg", "postgres", str(address))
    import psycopg

    url = address.url
    login = {"host": url.host, "port": url.port, "user": url.username, "password": url.password, "dbname": url.database}
    options: dict[str, Any] = {"connect_timeout": 10, **login, **url.query, "client_encoding": "utf8"}
    try:
        # A pooler such as PgBouncer may hand over a connection that has another client's prepared statements.
        with psycopg.connect(**options, prepare_threshold=None) as connection:
            connection.read_only = True
            connection.isolation_level = psycopg.IsolationLevel[isolation]
            yield connection
    except psycopg.OperationalError as error:
        raise RetryableError(f"Cannot read {address}: {address.censored(error)}.") from None
    except psycopg.Error as error:
        why = address.censored(error) if (error.sqlstate or "").startswith(_QUOTES_NO_CELL) else type(error).__name__
        raise TabularMarkError(f"The query fails on {address}: {why}. Mend it; it must be one SELECT.") from None


def batches(address: Address, query: str, columns_only: bool) -> Generator[pa.Table, None, None]:
    """Yields a query's rows in batches.

    The first statement locks the query's tables. The one that reads them sees all that was committed by then.
    """
    with _transaction(address, "READ_COMMITTED") as connection:
        yield from _read(connection, query, columns_only)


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
                save(name, _read(connection, f"SELECT * FROM {quoted}", columns_only=False))
            else:
                unreadable.append(name)
        keys = connection.execute(_KEYS).fetchall()
    primary_keys = {}
    foreign_keys = []
    for table, columns, parent, parent_columns in keys:
        if parent is None:
            primary_keys[table] = tuple(columns)
        else:
            foreign_keys.append(ForeignKey(table, tuple(columns), parent, tuple(parent_columns)))
    return Catalog(primary_keys, foreign_keys, unreadable)

"""Connects to the database that the `vault` setting names, and turns its failures into our errors."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import sqlalchemy as sa

from tabularmark_core.errors import RetryableError, TabularMarkError

# libpq takes `user@one:5432,two:5433/database`. SQLAlchemy wants each host as a `host` in the query.
_SEVERAL_HOSTS = re.compile(r"(?P<before>[\w+]+://(?:[^/]*@)?)(?P<hosts>[^@/?]*,[^@/?]*)(?P<after>[/?].*)?")

# PostgreSQL's SQLSTATE codes.
_INSUFFICIENT_PRIVILEGE = "42501"
_READ_ONLY_CLASS = "25"  # the start of the codes for a write in a read-only transaction, as on a standby


def _parse_url(setting: str) -> sa.URL:
    match = _SEVERAL_HOSTS.fullmatch(setting)
    if not match:
        return sa.make_url(setting)
    url = sa.make_url(match["before"] + (match["after"] or ""))
    servers = [sa.make_url(f"postgresql://{host}") for host in match["hosts"].split(",")]
    hosts = ",".join(server.host or "" for server in servers)
    ports = ",".join(str(server.port or "") for server in servers)
    return url.update_query_dict({"host": hosts, "port": ports})


def _hosts(url: sa.URL) -> str:
    return url.host or ",".join(url.normalized_query.get("host", ()))


def vault_url(setting: str, base: Path) -> sa.URL:
    """Returns the `vault` setting as a URL of SQLite or PostgreSQL. A relative path starts from `base`."""
    if "://" not in setting:
        return sa.URL.create("sqlite", database=str(base / Path(setting).expanduser()))
    try:
        url = _parse_url(setting)
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unknown")
    if url.get_backend_name() == "sqlite" and url.database:
        return vault_url(url.database, base)
    if url.get_backend_name() not in ("postgres", "postgresql"):
        raise TabularMarkError("`vault` must be a SQLite file or a URL such as postgresql://user@host/database.")
    defaults = {"connect_timeout": "10"}
    if "," in _hosts(url):
        defaults["target_session_attrs"] = "read-write"  # passes over standbys
    # Without it, the texts of a database in SQL_ASCII come back as bytes.
    return url.set(drivername="postgresql+psycopg", query={**defaults, **url.query, "client_encoding": "utf8"})


def describe(url: sa.URL) -> str:
    """Returns a vault's address for a message, without any password."""
    return str(url.database) if url.drivername == "sqlite" else f"postgresql://{_hosts(url)}/{url.database}"


@cache
def _engine(url: sa.URL) -> sa.Engine:
    if url.drivername == "sqlite":
        return sa.create_engine(url, hide_parameters=True, poolclass=sa.NullPool, connect_args={"timeout": 120})
    try:
        # Writers take turns at a lock, and must then see what the last one wrote, whatever the database's default.
        # A pooler such as PgBouncer may hand each transaction another connection, which lacks prepared statements.
        options = {"isolation_level": "READ COMMITTED", "connect_args": {"prepare_threshold": None}}
        return sa.create_engine(url, hide_parameters=True, pool_pre_ping=True, **options)
    except ImportError:
        raise TabularMarkError("A vault in PostgreSQL needs TabularMark's `postgres` extra. Install it.") from None
    except sa.exc.ArgumentError:
        raise TabularMarkError("The hosts and ports in `vault` do not pair up. Give one:5432,two:5432.") from None


def rewrite_files(url: sa.URL, tables: Sequence[str]) -> str | None:
    """Has PostgreSQL write these tables anew, without their deleted rows. Returns a warning if it did not.

    SQLite overwrites deleted rows by itself.
    """
    if url.drivername == "sqlite":
        return None
    command = f"VACUUM FULL {', '.join(tables)}"
    file_numbers = sa.select(*[sa.func.pg_relation_filenode(table) for table in tables])
    with suppress(sa.exc.DBAPIError), _engine(url).connect() as connection:
        connection.execution_options(isolation_level="AUTOCOMMIT")
        before = connection.execute(file_numbers).one()
        connection.exec_driver_sql(command)  # which passes over the tables of another owner
        after = connection.execute(file_numbers).one()
        if set(before).isdisjoint(after):
            return None
    return f"The erased rows are still in PostgreSQL's files, encrypted. As the tables' owner, run: {command}"


@contextmanager
def transaction(url: sa.URL) -> Iterator[sa.Connection]:
    """Yields a connection in a transaction, which is committed unless the block raises."""
    try:
        with _engine(url).begin() as connection:
            if url.drivername == "sqlite":
                connection.exec_driver_sql("PRAGMA secure_delete = ON")
            yield connection
    except sa.exc.DBAPIError as error:
        cause = f"Cannot use the vault {describe(url)}: {str(error.orig).splitlines()[0]}."
        code = getattr(error.orig, "sqlstate", None) or ""
        if isinstance(error, sa.exc.OperationalError) or code.startswith(_READ_ONLY_CLASS):
            raise RetryableError(f"{cause} Check `vault`, and that it is up, writable and has room.") from None
        if code == _INSUFFICIENT_PRIVILEGE:
            raise TabularMarkError(f"{cause} Let its user create tables, and read and write them.") from None
        raise TabularMarkError(
            f"{cause} If it is damaged, restore a backup with `tabularmark vault restore`."
        ) from None

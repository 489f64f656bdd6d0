"""The connection to the vault: its migrations, its master key, and transactions."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import sqlalchemy as sa

from tabularmark.vault import schema
from tabularmark.vault.cipher import Cipher, SealError
from tabularmark.vault.keys import KeySource, read_key, write_new_key
from tabularmark_core import keyed
from tabularmark_core.errors import RetryableError, TabularMarkError

_MIGRATION_LOCK = 0x7461626D


def vault_url(setting: str, base: Path) -> sa.URL:
    if "://" not in setting:
        return sa.URL.create("sqlite", database=str(base / Path(setting).expanduser()))
    try:
        url = sa.make_url(setting)
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unknown")
    if url.get_backend_name() == "sqlite" and url.database:
        return vault_url(url.database, base)
    if url.get_backend_name() not in ("postgres", "postgresql"):
        raise TabularMarkError("`vault` must be a SQLite file or a URL such as postgresql://user@host/database.")
    return url.set(drivername="postgresql+psycopg")


def describe(url: sa.URL) -> str:
    """Without any password."""
    return str(url.database) if url.drivername == "sqlite" else f"postgresql://{url.host or ''}/{url.database}"


@cache
def _engine(url: sa.URL) -> sa.Engine:
    if url.drivername == "sqlite":
        return sa.create_engine(url, hide_parameters=True, poolclass=sa.NullPool, connect_args={"timeout": 120})
    try:
        return sa.create_engine(url, hide_parameters=True, pool_pre_ping=True, connect_args={"connect_timeout": 10})
    except ImportError:
        raise TabularMarkError("A vault in PostgreSQL needs TabularMark's `postgres` extra. Install it.") from None


@contextmanager
def transaction(url: sa.URL) -> Iterator[sa.Connection]:
    try:
        with _engine(url).begin() as connection:
            if url.drivername == "sqlite":
                connection.exec_driver_sql("PRAGMA secure_delete = ON")
            yield connection
    except sa.exc.DBAPIError as error:
        cause = f"Cannot use the vault {describe(url)}: {str(error.orig).splitlines()[0]}."
        if isinstance(error, sa.exc.OperationalError):
            raise RetryableError(f"{cause} Check `vault`, and that it is up and has room.") from None
        raise TabularMarkError(
            f"{cause} If it is damaged, restore a backup with `tabularmark vault restore`."
        ) from None


def revision_of(url: sa.URL) -> str | None:
    """None where there is no vault."""
    if url.drivername == "sqlite" and not Path(str(url.database)).exists():
        return None
    with transaction(url) as connection:
        if not sa.inspect(connection).has_table("alembic_version"):
            return None
        revision: str | None = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
    return revision


def migrate(url: sa.URL) -> None:
    from alembic import command, config, script

    settings = config.Config()
    settings.set_main_option("script_location", "tabularmark.vault:migrations")
    known = {step.revision for step in script.ScriptDirectory.from_config(settings).walk_revisions()}
    if revision_of(url) not in {None, *known}:
        raise TabularMarkError(f"The vault {describe(url)} was made by a newer TabularMark. Upgrade to open it.")
    if url.drivername == "sqlite":
        Path(str(url.database)).parent.mkdir(parents=True, exist_ok=True)
        Path(str(url.database)).touch(mode=0o600)
    with transaction(url) as connection:
        lock = "BEGIN IMMEDIATE" if url.drivername == "sqlite" else f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})"
        connection.exec_driver_sql(lock)
        settings.attributes["connection"] = connection
        command.upgrade(settings, "head")


class Database:
    def __init__(self, url: sa.URL, keys: KeySource) -> None:
        """Opens a vault that exists. Neither it nor its key is ever made here."""
        self.url, self.keys = url, keys
        if (revision := revision_of(url)) is None:
            raise TabularMarkError(
                f"There is no vault at {describe(url)}. Check `vault`, restore a backup with "
                "`tabularmark vault restore`, or start an empty one with `tabularmark init`."
            )
        self.cipher = Cipher(keys.read())
        if revision != schema.REVISION:
            migrate(url)
        with self.read() as connection:
            if not self._key_fits(connection) and keys.next_file.exists():  # a rotation stopped after its commit
                self.cipher = Cipher(read_key(keys.next_file))
            self.audit_key = self._prove_key(connection)

    @classmethod
    def create(cls, url: sa.URL, keys: KeySource) -> "Database":
        """Makes whatever is missing, but never a key for a vault that has one."""
        if revision_of(url) is None and not keys.exists():
            write_new_key(keys.file)
        secret = Cipher(keys.read()).seal("keyring", "audit", keyed.new_secret())
        migrate(url)
        with transaction(url) as connection:
            if connection.scalar(sa.select(schema.keyring.c.name)) is None:
                connection.execute(schema.keyring.insert().values(name="audit", secret=secret, audit_head=""))
        return cls(url, keys)

    def _key_fits(self, connection: sa.Connection) -> bytes | None:
        try:
            return self.cipher.open("keyring", "audit", connection.scalar(sa.select(schema.keyring.c.secret)) or b"")
        except SealError:
            return None

    def _prove_key(self, connection: sa.Connection) -> bytes:
        if (secret := self._key_fits(connection)) is None:
            raise TabularMarkError(
                f"The master key in {self.keys} is not the key of the vault {describe(self.url)}. "
                "Use the key that the vault was made with, or was last rotated to."
            )
        return secret

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with transaction(self.url) as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """One writer at a time, and none with a key that has been rotated out."""
        with transaction(self.url) as connection:
            connection.execute(schema.keyring.update().values(name=schema.keyring.c.name))
            self._prove_key(connection)
            yield connection


def next_id(connection: sa.Connection, table: sa.Table) -> int:
    """Writers take turns, so no sequence is needed, and none has to be restored."""
    return int(connection.scalar(sa.select(sa.func.max(table.c.id))) or 0) + 1

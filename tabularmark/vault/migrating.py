"""Finds a vault's revision and brings it up to date, in a database that another application may share."""

from collections.abc import Iterable
from pathlib import Path

import sqlalchemy as sa

from tabularmark.vault import schema
from tabularmark.vault.connection import describe, transaction
from tabularmark_core.errors import TabularMarkError

_LOCK = 0x7461626D  # "tabm" in ASCII: the advisory lock at which migrations take turns in PostgreSQL
_ALEMBIC_VERSION = sa.table("alembic_version", sa.column("version_num"))
_OUR_VERSION = sa.Table(schema.VERSION_TABLE, sa.MetaData(), sa.Column("version_num", sa.String(32), primary_key=True))


def _has_column(connection: sa.Connection, table: str, column: str) -> bool:
    inspector = sa.inspect(connection)
    return inspector.has_table(table) and any(found["name"] == column for found in inspector.get_columns(table))


def _early_revision(connection: sa.Connection) -> str | None:
    """Returns the revision of a vault from before 0003, or None if there is no vault.

    Such a vault has it in `alembic_version`, which may be anyone's, so it is told from the tables.
    """
    if not _has_column(connection, "keyring", "audit_head"):
        return None
    return "0002" if _has_column(connection, "segments", "secret") else "0001"


def _revision(connection: sa.Connection) -> str | None:
    if sa.inspect(connection).has_table(_OUR_VERSION.name):
        revision: str | None = connection.scalar(sa.select(_OUR_VERSION))
        return revision
    return _early_revision(connection)


def revision_of(url: sa.URL) -> str | None:
    """Returns the revision of the vault at `url`, or None if there is no vault."""
    if url.drivername == "sqlite" and not Path(str(url.database)).exists():
        return None
    with transaction(url) as connection:
        return _revision(connection)


def _move_revision(connection: sa.Connection, revision: str) -> None:
    """Moves an early vault's revision to our own table, and drops Alembic's if nothing else is in it."""
    _OUR_VERSION.create(connection)
    connection.execute(_OUR_VERSION.insert().values(version_num=revision))
    if sa.inspect(connection).has_table(_ALEMBIC_VERSION.name):
        delete = _ALEMBIC_VERSION.delete().where(_ALEMBIC_VERSION.c.version_num == revision)
        had_our_revision = connection.execute(delete).rowcount > 0
        if had_our_revision and not connection.execute(sa.select(_ALEMBIC_VERSION)).first():
            connection.exec_driver_sql("DROP TABLE alembic_version")


def require_any_text(connection: sa.Connection) -> None:
    """Checks that the database can hold any text.

    A suspect's name may hold any letter, and a finding that cannot be stored raises no alert.
    """
    if connection.dialect.name == "sqlite":
        return
    encoding = connection.exec_driver_sql("SHOW server_encoding").scalar()
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise TabularMarkError(
            f"The database {describe(connection.engine.url)} is in {encoding}, which cannot hold every name. "
            "Keep the vault in one that was created with ENCODING 'UTF8'."
        )


def _require_free_names(connection: sa.Connection, names: Iterable[str]) -> None:
    if taken := [name for name in names if sa.inspect(connection).has_table(name)]:
        raise TabularMarkError(
            f"{describe(connection.engine.url)} has tables of another application under the vault's names: "
            f"{', '.join(taken)}. Give the vault a database of its own, or in PostgreSQL create a schema and end "
            "`vault` with ?options=-csearch_path=SCHEMA."
        )


def migrate(url: sa.URL) -> None:
    """Makes a vault's tables, or brings them up to the newest revision, in one transaction."""
    from alembic import command, config, script

    settings = config.Config()
    settings.set_main_option("script_location", "tabularmark.vault:migrations")
    known = {step.revision for step in script.ScriptDirectory.from_config(settings).walk_revisions()}
    if url.drivername == "sqlite":
        Path(str(url.database)).parent.mkdir(parents=True, exist_ok=True)
        Path(str(url.database)).touch(mode=0o600)
    with transaction(url) as connection:
        lock = "BEGIN IMMEDIATE" if url.drivername == "sqlite" else f"SELECT pg_advisory_xact_lock({_LOCK})"
        connection.exec_driver_sql(lock)
        revision = _revision(connection)
        if revision is None:
            require_any_text(connection)
            _require_free_names(connection, schema.metadata.tables)
        elif revision not in known:
            raise TabularMarkError(f"The vault {describe(url)} was made by a newer TabularMark. Upgrade to open it.")
        elif not sa.inspect(connection).has_table(_OUR_VERSION.name):
            if revision == "0001":
                _require_free_names(connection, ["segments"])
            _move_revision(connection, revision)
        settings.attributes["connection"] = connection
        command.upgrade(settings, "head")

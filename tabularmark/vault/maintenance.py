"""Verifying, backing up and restoring a vault, and rotating its master key."""

import shutil
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from tabularmark.storage.local import sync_folder
from tabularmark.vault import Vault, schema
from tabularmark.vault.codebooks import lost
from tabularmark.vault.connection import describe, transaction, vault_url
from tabularmark.vault.database import Database
from tabularmark.vault.keys import Cipher, KeySource, read_key, write_new_key
from tabularmark.vault.migrating import migrate, revision_of
from tabularmark_core.codebook.loading import segments_needed
from tabularmark_core.codebook.segments import unpack
from tabularmark_core.errors import TabularMarkError

LAST_BACKUP = "backup"

# Signs of life would be stale in a restored vault, and raise false alerts.
_BACKED_UP = [table for table in schema.metadata.sorted_tables if table not in (schema.attempts, schema.moments)]

# How many rows are copied at once. A row of these tables may take megabytes.
_WITH_LARGE_ROWS = (schema.releases, schema.segments, schema.rosters, schema.days)
_LARGE_ROWS_AT_ONCE = 4
_ROWS_AT_ONCE = 1000

_NAMES_SHOWN = 5  # of what the vault has lost


def _names(connection: sa.Connection, table: sa.Table) -> list[str]:
    return list(connection.scalars(sa.select(table.c.name)))


def _open(connection: sa.Connection, cipher: Cipher, table: sa.Table, name: str) -> bytes:
    sealed = connection.execute(sa.select(table.c.secret).where(table.c.name == name)).scalar_one()
    return cipher.open(table.name, name, sealed)


def _open_every_secret(connection: sa.Connection, cipher: Cipher) -> None:
    """Checks that each secret decrypts, that packed ones unpack, and that each release has its segments."""
    segments = set(_names(connection, schema.segments))
    for table in schema.ENCRYPTED:
        for name in _names(connection, table):
            secret = _open(connection, cipher, table, name)
            if table in (schema.segments, schema.rosters, schema.holdings, schema.days):
                unpack(secret)
            elif table is schema.releases and secret and not segments.issuperset(segments_needed(secret)):
                raise lost(schema.segments)


def _names_held(connection: sa.Connection) -> set[str]:
    """Returns a name for each buyer, release, copy and overlap that the vault holds."""
    names = {*_names(connection, schema.buyers), *_names(connection, schema.releases)}
    names |= {f"{copy.release} for {copy.buyer}" for copy in connection.execute(sa.select(schema.copies))}
    names |= {f"{row.release} from {row.dataset}" for row in connection.execute(sa.select(schema.overlaps))}
    return names


def _names_audited(entries: list[dict[str, Any]]) -> set[str]:
    """Returns a name for each of those that the audit trail tells of, written in the same way."""
    names = set()
    for entry in entries:
        names.update(entry.get("buyers", []))
        if entry["event"] == "release":
            names.add(entry["release"])
        elif entry["event"] == "delivery":
            names.add(f"{entry['release']} for {entry['buyer']}")
        elif entry["event"] == "overlap":
            names.add(f"{entry['release']} from {entry['dataset']}")
    return names


def _count_rows(connection: sa.Connection, table: sa.Table) -> int:
    return connection.execute(sa.select(sa.func.count()).select_from(table)).scalar_one()


def verify(vault: Vault) -> dict[str, int]:
    """Opens every secret, follows the audit trail, and checks that the vault holds all that the trail names.

    Returns the number of rows in each of the main tables.
    """
    entries = vault.audit.entries()
    with vault.database.write() as connection:
        vault.audit.verify(connection)
        _open_every_secret(connection, vault.database.cipher)
        held = _names_held(connection)
        counted = (schema.buyers, schema.releases, schema.copies, schema.findings, schema.audit)
        counts = {table.name: _count_rows(connection, table) for table in counted}
    if missing := sorted(_names_audited(entries) - held):
        raise TabularMarkError(
            f"The audit trail names what the vault has lost: {', '.join(missing[:_NAMES_SHOWN])}. Restore a backup."
        )
    return counts


def _copy_rows(source: sa.Connection, target: sa.Connection) -> None:
    for table in _BACKED_UP:
        batch = _LARGE_ROWS_AT_ONCE if table in _WITH_LARGE_ROWS else _ROWS_AT_ONCE
        for rows in source.execute(sa.select(table).execution_options(yield_per=batch)).mappings().partitions():
            target.execute(table.insert(), [dict(row) for row in rows])


def backup(vault: Vault, file: Path) -> None:
    """Writes a verified backup. It is a SQLite vault, whatever this one is, and stays under the master key."""
    if file.exists():
        raise TabularMarkError(f"{file} already exists. Name a new file.")
    file.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=file.parent, prefix=".backup-") as folder:
        url = vault_url("vault.db", Path(folder).absolute())
        migrate(url)
        with vault.database.write() as source, transaction(url) as target:
            _copy_rows(source, target)
        verify(Vault(Database(url, vault.database.keys)))
        Path(folder, "vault.db").replace(file)
    sync_folder(file.parent)
    vault.moments.note(LAST_BACKUP)


def restore(file: Path, url: sa.URL, keys: KeySource) -> None:
    """Verifies a backup and copies it to `url`, where there must be no vault, or an unused one."""
    if not file.is_file():
        raise TabularMarkError(f"There is no backup at {file}. Check the path.")
    with tempfile.TemporaryDirectory() as folder:  # opening may migrate, and a backup is never changed
        private_copy = shutil.copyfile(file, Path(folder, file.name))
        backup_url = vault_url(str(private_copy), Path(folder))
        verify(Vault(Database(backup_url, keys)))
        if revision_of(url) != schema.REVISION:
            migrate(url)
        with transaction(backup_url) as source, transaction(url) as target:
            target.execute(schema.keyring.delete())
            if any(target.execute(sa.select(table).limit(1)).first() for table in _BACKED_UP):
                raise TabularMarkError(
                    f"The vault {describe(url)} is in use, and restoring would lose what it holds. "
                    "Move it aside, or point `vault` at an empty database."
                )
            _copy_rows(source, target)


def rotate_key(vault: Vault) -> Path | None:
    """Seals every secret under a new key. Returns where the old key file went, as older backups still need it.

    The new key is on disk before the vault changes, and a vault that the old key no longer opens tries that file.
    So a crash at any point leaves a key that works, and running this again finishes the job.
    """
    database = vault.database
    keys = database.keys
    with database.write() as connection:
        new_key = read_key(keys.next_file) if keys.next_file.exists() else write_new_key(keys.next_file)
        new_cipher = Cipher(new_key)
        for table in schema.ENCRYPTED:
            for name in _names(connection, table):
                sealed = new_cipher.seal(table.name, name, _open(connection, database.cipher, table, name))
                connection.execute(table.update().where(table.c.name == name).values(secret=sealed))
        vault.audit.append(connection, "key rotated")
    database.cipher = new_cipher

    old_key_file = None
    if keys.file.exists():
        old_key_file = keys.file.with_name(f"{keys.file.name}.until-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}")
        old_key_file.touch(mode=0o600)
        old_key_file.write_bytes(keys.file.read_bytes())
    keys.next_file.replace(keys.file)
    sync_folder(keys.file.parent)
    return old_key_file

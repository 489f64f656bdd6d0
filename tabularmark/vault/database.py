"""An open vault: at the newest revision, and with its master key proven before that is used."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path

import sqlalchemy as sa
from filelock import FileLock

from tabularmark.vault import schema
from tabularmark.vault.connection import describe, transaction
from tabularmark.vault.keys import Cipher, KeySource, SealError, read_key, write_new_key
from tabularmark.vault.migrating import migrate, revision_of
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError

# The write that this thread or task is inside of, if any. Reads and writes within it share its connection.
_writing: ContextVar[tuple["Database", sa.Connection] | None] = ContextVar("writing", default=None)


class Database:
    """A vault's transactions and locks, with the cipher that seals its secrets."""

    def __init__(self, url: sa.URL, keys: KeySource, needs_key: bool = True) -> None:
        """Opens a vault that exists. Neither it nor its key is ever made here.

        Unless it `needs_key`, the master key is read only when a secret is opened or anything is written.
        """
        self.url, self.keys = url, keys
        revision = revision_of(url)
        if revision is None:
            raise TabularMarkError(
                f"There is no vault at {describe(url)}. Check `vault`, restore a backup with "
                "`tabularmark vault restore`, or start an empty one with `tabularmark init`."
            )
        if needs_key:
            keys.read()  # raises if it is missing, before the vault is changed
        if revision != schema.REVISION:
            migrate(url)
        if needs_key:
            _ = self.audit_key

    @cached_property
    def cipher(self) -> Cipher:
        """The cipher of the master key. If a rotation stopped after its commit, that is the new one."""
        cipher = Cipher(self.keys.read())
        with self.read() as connection:
            if not _open_audit_key(connection, cipher) and self.keys.next_file.exists():
                return Cipher(read_key(self.keys.next_file))
        return cipher

    @cached_property
    def audit_key(self) -> bytes:
        """The vault's own secret."""
        with self.read() as connection:
            return self._prove_key(connection)

    @classmethod
    def create(cls, url: sa.URL, keys: KeySource) -> "Database":
        """Makes whatever is missing of a vault, and opens it. It never makes a key for a vault that has one."""
        if revision_of(url) is None and not keys.exists():
            write_new_key(keys.file)
        secret = Cipher(keys.read()).seal("keyring", "audit", new_secret("audit"))
        migrate(url)
        with transaction(url) as connection:
            if connection.scalar(sa.select(schema.keyring.c.name)) is None:
                connection.execute(schema.keyring.insert().values(name="audit", secret=secret, audit_head=""))
        return cls(url, keys)

    def _prove_key(self, connection: sa.Connection) -> bytes:
        """Checks that the master key is this vault's, and returns the vault's own secret."""
        secret = _open_audit_key(connection, self.cipher)
        if secret is None:
            raise TabularMarkError(
                f"The master key in {self.keys} is not the key of the vault {describe(self.url)}. "
                "Use the key that the vault was made with, or was last rotated to."
            )
        return secret

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """Yields a connection in a new transaction, or in that of the write which the caller is inside of."""
        if enclosing_write := _writing.get():
            database, connection = enclosing_write
            if database is self:
                yield connection
                return
        with transaction(self.url) as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """Yields a connection to one writer at a time, and to none with a key that has been rotated out.

        Reads and writes inside it are part of its transaction, so that several changes are made together or not at all.
        """
        with self.read() as connection:
            # This changes nothing, and locks the keyring's one row until the transaction ends.
            connection.execute(schema.keyring.update().values(name=schema.keyring.c.name))
            self._prove_key(connection)
            token = _writing.set((self, connection))
            try:
                yield connection
            finally:
                _writing.reset(token)

    @contextmanager
    def turn(self, name: str) -> Iterator[None]:
        """Holds the lock of this name, once no other process has it. A process that dies lets go of it at once."""
        digest = hashlib.sha256(name.encode()).digest()
        if self.url.drivername == "sqlite":
            with FileLock(Path(f"{self.url.database}.turns", digest.hex()[:16])):
                yield
            return
        with transaction(self.url) as connection:
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(int.from_bytes(digest[:8], signed=True))))
            yield


def _open_audit_key(connection: sa.Connection, cipher: Cipher) -> bytes | None:
    """Returns the vault's own secret, or None if this cipher does not open it."""
    try:
        return cipher.open("keyring", "audit", connection.scalar(sa.select(schema.keyring.c.secret)) or b"")
    except SealError:
        return None


def next_id(connection: sa.Connection, table: sa.Table) -> int:
    """Returns the id for a new row. Writers take turns, so no sequence is needed, and none has to be restored."""
    return int(connection.scalar(sa.select(sa.func.max(table.c.id))) or 0) + 1

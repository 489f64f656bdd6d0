"""The audit trail. Triggers refuse changes to it, and each entry's seal covers all the entries before it."""

import json
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from tabularmark.vault.database import Database, next_id
from tabularmark.vault.schema import audit, keyring
from tabularmark_core import keyed
from tabularmark_core.errors import TabularMarkError


def timestamp(seconds: float) -> str:
    """Returns seconds since 1970 as a time in UTC, such as 1970-01-01T00:00:00Z."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Audit:
    """The events in a vault, as a chain: each entry's seal is a keyed hash of the entry and of the seal before it."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def _seal(self, *labels: str) -> str:
        return keyed.derive(self._database.audit_key, *labels).hex()

    def append(self, connection: sa.Connection, event: str, **facts: object) -> None:
        """Adds an entry, in the transaction that makes the change which it describes."""
        entry = json.dumps({"at": timestamp(datetime.now(UTC).timestamp()), "event": event, **facts})
        last_seal = connection.scalar(sa.select(audit.c.seal).order_by(audit.c.id.desc()).limit(1))
        seal = self._seal(last_seal or "", entry)
        connection.execute(audit.insert().values(id=next_id(connection, audit), entry=entry, seal=seal))
        # The head is sealed anew, so that cutting entries off the end shows too.
        connection.execute(keyring.update().values(audit_head=self._seal(seal)))

    def note(self, event: str, **facts: object) -> None:
        """Adds an entry, for a caller that has no connection at hand."""
        with self._database.write() as connection:
            self.append(connection, event, **facts)

    def entries(self) -> list[dict[str, Any]]:
        with self._database.read() as connection:
            return [json.loads(entry) for entry in connection.scalars(sa.select(audit.c.entry).order_by(audit.c.id))]

    def verify(self, connection: sa.Connection) -> None:
        """Checks that no entry was changed, and that none was cut off the end."""
        seal = ""
        for row in connection.execute(sa.select(audit).order_by(audit.c.id)):
            seal = self._seal(seal, row.entry)
            if seal != row.seal:
                raise TabularMarkError(f"The audit trail was changed at entry {row.id}. Compare it with a backup.")
        expected_head = self._seal(seal) if seal else ""
        if connection.scalar(sa.select(keyring.c.audit_head)) != expected_head:
            raise TabularMarkError("The audit trail has lost its last entries. Compare it with a backup.")

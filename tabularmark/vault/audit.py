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
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Audit:
    def __init__(self, database: Database) -> None:
        self._database = database

    def _seal(self, *labels: str) -> str:
        return keyed.derive(self._database.audit_key, *labels).hex()

    def append(self, connection: sa.Connection, event: str, **facts: object) -> None:
        entry = json.dumps({"at": timestamp(datetime.now(UTC).timestamp()), "event": event, **facts})
        seal = self._seal(connection.scalar(sa.select(audit.c.seal).order_by(audit.c.id.desc()).limit(1)) or "", entry)
        connection.execute(audit.insert().values(id=next_id(connection, audit), entry=entry, seal=seal))
        # The head is sealed anew, so that cutting entries off the end shows too.
        connection.execute(keyring.update().values(audit_head=self._seal(seal)))

    def note(self, event: str, **facts: object) -> None:
        """Of something that changes nothing else in the vault."""
        with self._database.write() as connection:
            self.append(connection, event, **facts)

    def entries(self) -> list[dict[str, Any]]:
        with self._database.read() as connection:
            return [json.loads(entry) for entry in connection.scalars(sa.select(audit.c.entry).order_by(audit.c.id))]

    def verify(self, connection: sa.Connection) -> None:
        seal = ""
        for row in connection.execute(sa.select(audit).order_by(audit.c.id)):
            if (seal := self._seal(seal, row.entry)) != row.seal:
                raise TabularMarkError(f"The audit trail was changed at entry {row.id}. Compare it with a backup.")
        if connection.scalar(sa.select(keyring.c.audit_head)) != (seal and self._seal(seal)):
            raise TabularMarkError("The audit trail has lost its last entries. Compare it with a backup.")

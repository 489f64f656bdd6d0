"""The audit trail. Triggers refuse changes to it, and each entry's seal covers all the entries before it."""

import getpass
import json
import os
import socket
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from tabularmark.vault.database import Database, next_id
from tabularmark.vault.schema import audit, keyring
from tabularmark_core import keyed
from tabularmark_core.errors import TabularMarkError

ACTOR_VARIABLE = "TABULARMARK_ACTOR"
_RUN_VARIABLE = "PREFECT__FLOW_RUN_ID"  # Prefect sets it in the process of a deployment's run


def _actor() -> str:
    """Returns who is acting: the login and the machine, after the person or the run that they act for, if any."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container may run under a number that has no name
        user = str(os.getuid())
    login = f"{user}@{socket.gethostname()}"
    if run := os.environ.get(_RUN_VARIABLE):
        return f"run {run} as {login}"
    person = os.environ.get(ACTOR_VARIABLE) or os.environ.get("SUDO_USER")
    return f"{person} as {login}" if person else login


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
        entry = json.dumps({"at": timestamp(datetime.now(UTC).timestamp()), "event": event, "by": _actor(), **facts})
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

"""The sheets of look-ups that were written, each recorded before it could have any answer."""

import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import sqlalchemy as sa

from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.namings import Namings
from tabularmark.vault.schema import sheets
from tabularmark_core.codebook.segments import pack_rows, unpack_rows
from tabularmark_core.tables.naming import Naming
from tabularmark_core.tracing.look_ups import LookUps

WRITTEN = "sheet of look-ups"  # the audit trail's event


def _translated(sheet: LookUps, translate: Callable[[str], str]) -> LookUps:
    """Returns the look-ups with each column's name put through `translate`."""
    kept = replace(sheet.kept, names=[translate(name) for name in sheet.kept.names])
    return replace(sheet, keys=tuple(translate(name) for name in sheet.keys), kept=kept)


class Sheets:
    """The key rows that each sheet asks for. They are stored under their columns' identities."""

    def __init__(self, database: Database, audit: Audit, namings: Namings) -> None:
        self._database, self._audit, self._namings = database, audit, namings

    def add(self, dataset: str, asked: Sequence[LookUps], sha256: str) -> None:
        """Records what one sheet asks for. `sha256` is the checksum of its file."""
        with self._database.write() as connection:
            for look_ups in asked:
                stored = _translated(look_ups, self._namings.of(dataset).identity)
                name = uuid.uuid4().hex
                secret = self._database.cipher.seal(sheets.name, name, pack_rows(stored.kept))
                facts = {"keys": stored.keys, "step": None if math.isnan(stored.step) else stored.step}
                row = {"name": name, "dataset": dataset, "release": stored.release, "facts": facts, "secret": secret}
                connection.execute(sheets.insert().values(**row))
            row_count = sum(len(look_ups.kept.rows) for look_ups in asked)
            self._audit.append(connection, WRITTEN, dataset=dataset, rows=row_count, sha256=sha256)

    def all(self) -> dict[str, list[LookUps]]:
        """Returns the look-ups of all sheets by dataset, under today's names for the columns."""
        namings = self._namings.all()
        by_dataset = defaultdict[str, list[LookUps]](list)
        with self._database.read() as connection:
            for row in connection.execute(sa.select(sheets).order_by(sheets.c.release, sheets.c.name)):
                kept = unpack_rows(self._database.cipher.open(sheets.name, row.name, row.secret))
                step = math.nan if row.facts["step"] is None else row.facts["step"]
                stored = LookUps(row.release, tuple(row.facts["keys"]), kept, step)
                naming = namings.get(row.dataset, Naming())
                by_dataset[row.dataset].append(_translated(stored, naming.name))
        return by_dataset

"""The sheets of look-ups that were written, each recorded before it could have any answer."""

import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import sqlalchemy as sa

from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.grants import Namings
from tabularmark.vault.schema import sheets
from tabularmark_core.codebook.segments import pack_rows, unpack_rows
from tabularmark_core.tables.naming import Naming
from tabularmark_core.tracing.look_ups import LookUps

WRITTEN = "sheet of look-ups"  # the audit trail's event


def _in_other_words(sheet: LookUps, word: Callable[[str], str]) -> LookUps:
    """A sheet is stored under its columns' identities."""
    kept = replace(sheet.kept, names=list(map(word, sheet.kept.names)))
    return replace(sheet, keys=tuple(map(word, sheet.keys)), kept=kept)


class Sheets:
    def __init__(self, database: Database, audit: Audit, namings: Namings) -> None:
        self._database, self._audit, self._namings = database, audit, namings

    def add(self, dataset: str, asked: Sequence[LookUps], sha256: str) -> None:
        """Of one sheet, whose file has this checksum."""
        with self._database.write() as connection:
            for own in (_in_other_words(sheet, self._namings.of(dataset).identity) for sheet in asked):
                secret = self._database.cipher.seal(sheets.name, name := uuid.uuid4().hex, pack_rows(own.kept))
                facts = {"keys": own.keys, "step": None if math.isnan(own.step) else own.step}
                row = {"name": name, "dataset": dataset, "release": own.release, "facts": facts, "secret": secret}
                connection.execute(sheets.insert().values(**row))
            rows = sum(len(own.kept.rows) for own in asked)
            self._audit.append(connection, WRITTEN, dataset=dataset, rows=rows, sha256=sha256)

    def all(self) -> dict[str, list[LookUps]]:
        """By dataset."""
        found, namings = defaultdict[str, list[LookUps]](list), self._namings.all()
        with self._database.read() as connection:
            for row in connection.execute(sa.select(sheets).order_by(sheets.c.release, sheets.c.name)):
                kept, step = (
                    unpack_rows(self._database.cipher.open(sheets.name, row.name, row.secret)),
                    row.facts["step"],
                )
                sheet = LookUps(row.release, tuple(row.facts["keys"]), kept, math.nan if step is None else step)
                found[row.dataset].append(_in_other_words(sheet, namings.get(row.dataset, Naming()).name))
        return found

"""Findings, and investigations that failed."""

import time
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from tabularmark.vault.audit import Audit, timestamp
from tabularmark.vault.database import Database, next_id
from tabularmark.vault.drops import Drop
from tabularmark.vault.outbox import Alert, enqueue
from tabularmark.vault.schema import drops, findings
from tabularmark_core.tracing.finding import FindingRecord

_NAMES_SHOWN = 3


@dataclass(frozen=True)
class Investigation:
    """A suspect with its finding, or with the reason why it has none."""

    file: str
    sha256: str | None
    created: float
    finding: FindingRecord | None = None
    error: str | None = None
    report: str | None = None

    @property
    def verdict(self) -> str:
        return self.finding.verdict if self.finding else "failed"

    @property
    def outcome(self) -> str:
        """The verdict, with the first few of the accused."""
        names = list(dict.fromkeys(entry.buyer for entry in self.finding.accused)) if self.finding else []
        if len(names) > _NAMES_SHOWN:
            names[_NAMES_SHOWN:] = [f"and {len(names) - _NAMES_SHOWN} more"]
        return f"traced to {', '.join(names)}" if names else self.verdict

    def to_json(self) -> dict[str, Any]:
        found = self.finding.to_dict() if self.finding else {"dataset": None, "release": None, "accused": []}
        found.pop("scores", None)
        facts = {"sha256": self.sha256, "at": timestamp(self.created), "error": self.error, "report": self.report}
        return {"file": self.file, "verdict": self.verdict, **found, **facts}


class Findings:
    def __init__(self, database: Database, audit: Audit) -> None:
        self._database, self._audit = database, audit

    def record(self, drop: Drop, result: Investigation, alert: Alert) -> None:
        """The finding, its alert and the end of the drop are one transaction, so none exists without the others."""
        with self._database.write() as connection:
            still_open = drops.update().where(drops.c.id == drop.id, drops.c.closed.is_(None))
            if not connection.execute(still_open.values(closed=time.time(), sha256=result.sha256)).rowcount:
                return
            values = {**vars(result), "finding": result.finding and result.finding.to_dict()}
            connection.execute(findings.insert().values(id=next_id(connection, findings), **values))
            enqueue(connection, alert)
            facts = result.to_json()
            kept = ("file", "sha256", "verdict", "release", "accused")
            self._audit.append(connection, "finding", **{name: facts[name] for name in kept})

    def all(self) -> list[Investigation]:
        """Oldest first."""
        return self._select(sa.true())

    def of_content(self, sha256: str) -> Investigation | None:
        """The last one."""
        return next(reversed(self._select(findings.c.sha256 == sha256)), None)

    def count_files(self, but: str) -> int:
        """Counts the different files that have been investigated, apart from the one with this SHA-256."""
        query = sa.select(sa.func.count(findings.c.sha256.distinct())).where(findings.c.sha256 != but)
        with self._database.read() as connection:
            return connection.execute(query).scalar_one()

    def traced(self) -> list[Investigation]:
        return self._select(findings.c.finding["verdict"].as_string() == "traced")

    def _select(self, condition: sa.ColumnElement[bool]) -> list[Investigation]:
        with self._database.read() as connection:
            rows = connection.execute(sa.select(findings).where(condition).order_by(findings.c.id)).all()
        return [
            Investigation(
                r.file, r.sha256, r.created, r.finding and FindingRecord.from_dict(r.finding), r.error, r.report
            )
            for r in rows
        ]

"""Investigations, from the drop of a suspect file to its finding or its failure.

Prefect's events can be lost, so the drops in the vault are the record of what is pending.
"""

import hashlib
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote

import sqlalchemy as sa

from tabularmark.vault.audit import Audit, timestamp
from tabularmark.vault.database import Database, next_id
from tabularmark.vault.outbox import Alert, enqueue
from tabularmark.vault.schema import drops, findings
from tabularmark_core.tracing.finding import Finding

LEASE_SECONDS = 40  # a run holds its drop for so long at a time, so that the drop of one that died falls due again
_ANNOUNCEMENT_SECONDS = 30  # after this long without a run, an event counts as lost
_NAMES_SHOWN = 3  # of the accused, in an outcome


def label_of(uri: str) -> str:
    """Returns a file's name, made plain enough for a run's name and for a template."""
    return re.sub(r"[^\w .-]", "_", uri.rpartition("/")[2])[:80]


@dataclass(frozen=True)
class Drop:
    """One version of a suspect file, entered for investigation."""

    id: str
    uri: str
    again: bool = False  # investigate it even if its content has been
    attempts: int = 0

    @classmethod
    def of(cls, uri: str, version: str, again: bool = False) -> "Drop":
        """Returns the drop of this version of a file. It has the same id whenever that version is seen."""
        digest = hashlib.sha256(f"{uri}\n{version}".encode(errors="surrogateescape")).hexdigest()
        return cls(digest[:24], uri, again)

    @property
    def label(self) -> str:
        return label_of(self.uri)

    @property
    def reference(self) -> str:
        """The text that stands for the drop in events and flow parameters, which an odd name might not survive."""
        return f"drop:{self.id}/{self.label}"

    @staticmethod
    def id_in(reference: str) -> str | None:
        """Returns the id in a drop's `reference`, or None for any other text."""
        match = re.match(r"drop:([0-9a-f]{24})/", reference)
        return match[1] if match else None


def _drop_from_row(row: sa.Row[tuple[object, ...]], attempts: int) -> Drop:
    return Drop(row.id, unquote(row.uri, errors="surrogateescape"), row.again, attempts)


class Drops:
    """The queue of suspect files. A run claims a drop for a lease, and closes it when it is done."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def known(self) -> set[str]:
        """Returns the ids of all drops, closed ones too."""
        with self._database.read() as connection:
            return set(connection.scalars(sa.select(drops.c.id)))

    def add(self, found: Iterable[Drop], held: bool = False) -> None:
        """Enters the drops that are new.

        A `held` drop is about to be claimed by its id, so it does not wait in line at first.
        """
        delay = LEASE_SECONDS if held else 0
        times = {"seen": time.time(), "due": time.time() + delay, "announced": 0}
        with self._database.write() as connection:
            for drop in found:
                if not connection.scalar(sa.select(drops.c.id).where(drops.c.id == drop.id)):
                    row = {"id": drop.id, "uri": quote(drop.uri, errors="surrogateescape"), "again": drop.again}
                    connection.execute(drops.insert().values(**row, **times, attempts=0))

    def _due(self) -> sa.Select[tuple[object, ...]]:
        """Returns the query for the open drops that no run holds, oldest first."""
        return sa.select(drops).where(drops.c.closed.is_(None), drops.c.due <= time.time()).order_by(drops.c.seen)

    def waiting(self, most: int) -> list[Drop]:
        """Returns those of the first `most` drops in line that no recent event has announced."""
        with self._database.read() as connection:
            rows = connection.execute(self._due().limit(most)).all()
        return [
            _drop_from_row(row, row.attempts) for row in rows if row.announced < time.time() - _ANNOUNCEMENT_SECONDS
        ]

    def waits(self) -> list[float]:
        """Returns the seconds since each drop that no run holds was entered, longest first."""
        with self._database.read() as connection:
            return [time.time() - row.seen for row in connection.execute(self._due())]

    def mark_announced(self, announced: Iterable[Drop]) -> None:
        with self._database.write() as connection:
            ids = [drop.id for drop in announced]
            connection.execute(drops.update().where(drops.c.id.in_(ids)).values(announced=time.time()))

    def named(self, drop_id: str) -> tuple[Drop, bool] | None:
        """Returns the drop with this id and whether it is still open, or None if there is none."""
        with self._database.read() as connection:
            row = connection.execute(sa.select(drops).where(drops.c.id == drop_id)).first()
        return (_drop_from_row(row, row.attempts), row.closed is None) if row else None

    def contents_at(self, uri: str) -> set[str]:
        """Returns the SHA-256 of each version of a file that a run has read."""
        query = sa.select(drops.c.sha256).where(drops.c.uri == quote(uri, errors="surrogateescape"))
        with self._database.read() as connection:
            return set(connection.scalars(query.where(drops.c.sha256.is_not(None))))

    def claim(self, drop_id: str) -> Drop | None:
        """Takes a drop for one lease. Returns None if it is closed, or another run holds it.

        The drop falls due again unless its lease is renewed.
        """
        is_free = sa.or_(drops.c.attempts == 0, drops.c.due <= time.time())
        query = sa.select(drops).where(drops.c.id == drop_id, drops.c.closed.is_(None), is_free)
        with self._database.write() as connection:
            row = connection.execute(query).first()
            if row is None:
                return None
            values = {"due": time.time() + LEASE_SECONDS, "attempts": row.attempts + 1}
            connection.execute(drops.update().where(drops.c.id == row.id).values(**values))
        return _drop_from_row(row, row.attempts + 1)

    def postpone(self, drop: Drop, seconds: float) -> None:
        """Makes a drop fall due so many seconds from now, which also renews its lease."""
        with self._database.write() as connection:
            connection.execute(drops.update().where(drops.c.id == drop.id).values(due=time.time() + seconds))

    def claim_content(self, drop: Drop, sha256: str) -> bool:
        """Records a drop's content, unless another run is at work on the same. Returns whether it did."""
        other_runs = sa.select(drops.c.id).where(
            drops.c.sha256 == sha256, drops.c.id != drop.id, drops.c.closed.is_(None), drops.c.due > time.time()
        )
        with self._database.write() as connection:
            if connection.scalar(other_runs):
                return False
            connection.execute(drops.update().where(drops.c.id == drop.id).values(sha256=sha256))
        return True

    def close(self, drop: Drop) -> None:
        """Closes a drop without a finding of its own."""
        with self._database.write() as connection:
            connection.execute(drops.update().where(drops.c.id == drop.id).values(closed=time.time()))


@dataclass(frozen=True)
class Investigation:
    """A suspect with its finding, or with the reason why it has none."""

    file: str
    sha256: str | None
    created: float
    finding: Finding | None = None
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
    """The results of all investigations, with those that failed."""

    def __init__(self, database: Database, audit: Audit) -> None:
        self._database, self._audit = database, audit

    def record(self, drop: Drop, result: Investigation, alert: Alert) -> None:
        """Stores a result, queues its alert and closes its drop, unless the drop is closed already.

        The three are one transaction, so none exists without the others.
        """
        with self._database.write() as connection:
            still_open = drops.update().where(drops.c.id == drop.id, drops.c.closed.is_(None))
            closed_now = connection.execute(still_open.values(closed=time.time(), sha256=result.sha256)).rowcount
            if not closed_now:
                return
            values = {**vars(result), "finding": result.finding.to_dict() if result.finding else None}
            connection.execute(findings.insert().values(id=next_id(connection, findings), **values))
            enqueue(connection, alert)
            facts = result.to_json()
            audited = ("file", "sha256", "verdict", "release", "accused")
            self._audit.append(connection, "finding", **{name: facts[name] for name in audited})

    def all(self) -> list[Investigation]:
        """Returns all investigations, oldest first."""
        return self._select(sa.true())

    def of_content(self, sha256: str) -> Investigation | None:
        """Returns the last investigation of a file with this SHA-256, if there was any."""
        investigations = self._select(findings.c.sha256 == sha256)
        return investigations[-1] if investigations else None

    def count_files(self, excluding: str) -> int:
        """Counts the different files that have been investigated, apart from the one with this SHA-256."""
        query = sa.select(sa.func.count(findings.c.sha256.distinct())).where(findings.c.sha256 != excluding)
        with self._database.read() as connection:
            return connection.execute(query).scalar_one()

    def _select(self, condition: sa.ColumnElement[bool]) -> list[Investigation]:
        with self._database.read() as connection:
            rows = connection.execute(sa.select(findings).where(condition).order_by(findings.c.id)).all()
        investigations = []
        for row in rows:
            finding = Finding.from_dict(row.finding) if row.finding else None
            investigations.append(Investigation(row.file, row.sha256, row.created, finding, row.error, row.report))
        return investigations

"""Suspect files that await investigation. Prefect's events can be lost, so this is the record of what is pending."""

import hashlib
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import quote, unquote

import sqlalchemy as sa

from tabularmark.vault.database import Database
from tabularmark.vault.schema import drops

LEASE_SECONDS = 40
_ANNOUNCEMENT_SECONDS = 30  # after this long without a run, an event counts as lost


def label_of(uri: str) -> str:
    """A file's name, made plain enough for a run's name and for a template."""
    return re.sub(r"[^\w .-]", "_", uri.rpartition("/")[2])[:80]


@dataclass(frozen=True)
class Drop:
    id: str
    uri: str
    again: bool = False  # investigate it even if its content has been
    attempts: int = 0

    @classmethod
    def of(cls, uri: str, version: str, again: bool = False) -> "Drop":
        return cls(hashlib.sha256(f"{uri}\n{version}".encode(errors="surrogateescape")).hexdigest()[:24], uri, again)

    @property
    def label(self) -> str:
        return label_of(self.uri)

    @property
    def reference(self) -> str:
        """Stands for the drop in events and flow parameters, which an odd file name might not survive."""
        return f"drop:{self.id}/{self.label}"

    @staticmethod
    def id_in(reference: str) -> str | None:
        return found[1] if (found := re.match(r"drop:([0-9a-f]{24})/", reference)) else None


def _drop(row: sa.Row[tuple[object, ...]], attempts: int) -> Drop:
    return Drop(row.id, unquote(row.uri, errors="surrogateescape"), row.again, attempts)


class Drops:
    def __init__(self, database: Database) -> None:
        self._database = database

    def known(self) -> set[str]:
        with self._database.read() as connection:
            return set(connection.scalars(sa.select(drops.c.id)))

    def add(self, found: Iterable[Drop], held: bool = False) -> None:
        """A `held` drop is about to be claimed by its id, so it does not wait in line at first."""
        times = {"seen": time.time(), "due": time.time() + LEASE_SECONDS * held, "announced": 0}
        with self._database.write() as connection:
            for drop in found:
                if not connection.scalar(sa.select(drops.c.id).where(drops.c.id == drop.id)):
                    row = {"id": drop.id, "uri": quote(drop.uri, errors="surrogateescape"), "again": drop.again}
                    connection.execute(drops.insert().values(**row, **times, attempts=0))

    def _due(self) -> sa.Select[tuple[object, ...]]:
        return sa.select(drops).where(drops.c.closed.is_(None), drops.c.due <= time.time()).order_by(drops.c.seen)

    def waiting(self, most: int) -> list[Drop]:
        """Of those at the head of the line, the ones that no recent event has announced."""
        with self._database.read() as connection:
            rows = connection.execute(self._due().limit(most)).all()
        return [_drop(row, row.attempts) for row in rows if row.announced < time.time() - _ANNOUNCEMENT_SECONDS]

    def waits(self) -> list[float]:
        """The seconds since each drop that no run holds was entered, longest first."""
        with self._database.read() as connection:
            return [time.time() - row.seen for row in connection.execute(self._due())]

    def mark_announced(self, announced: Iterable[Drop]) -> None:
        with self._database.write() as connection:
            ids = [drop.id for drop in announced]
            connection.execute(drops.update().where(drops.c.id.in_(ids)).values(announced=time.time()))

    def named(self, drop_id: str) -> tuple[Drop, bool] | None:
        """With whether it is still open."""
        with self._database.read() as connection:
            row = connection.execute(sa.select(drops).where(drops.c.id == drop_id)).first()
        return (_drop(row, row.attempts), row.closed is None) if row else None

    def claim(self, drop_id: str) -> Drop | None:
        """None if it is closed, or another run holds it. It falls due again unless its lease is renewed."""
        free = sa.or_(drops.c.attempts == 0, drops.c.due <= time.time())
        query = sa.select(drops).where(drops.c.id == drop_id, drops.c.closed.is_(None), free)
        with self._database.write() as connection:
            if (row := connection.execute(query).first()) is None:
                return None
            values = {"due": time.time() + LEASE_SECONDS, "attempts": row.attempts + 1}
            connection.execute(drops.update().where(drops.c.id == row.id).values(**values))
        return _drop(row, row.attempts + 1)

    def postpone(self, drop: Drop, seconds: float) -> None:
        with self._database.write() as connection:
            connection.execute(drops.update().where(drops.c.id == drop.id).values(due=time.time() + seconds))

    def claim_content(self, drop: Drop, sha256: str) -> bool:
        """False while another run is at work on the same content."""
        held = drops.c.sha256 == sha256, drops.c.id != drop.id, drops.c.closed.is_(None), drops.c.due > time.time()
        with self._database.write() as connection:
            if connection.scalar(sa.select(drops.c.id).where(*held)):
                return False
            connection.execute(drops.update().where(drops.c.id == drop.id).values(sha256=sha256))
        return True

    def close(self, drop: Drop) -> None:
        """Without a finding of its own."""
        with self._database.write() as connection:
            connection.execute(drops.update().where(drops.c.id == drop.id).values(closed=time.time()))

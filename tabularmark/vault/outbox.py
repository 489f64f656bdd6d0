"""Alerts and buyers' notices, kept until every receiver has them.

Signs of life: runs that are under way, and when recurring work was last seen.
"""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from tabularmark.vault.database import Database, next_id
from tabularmark.vault.schema import alerts, attempts, moments

_SENDING_SECONDS = 120
_LONGEST_WAIT = 300
_REPEAT_SECONDS = 3600


@dataclass(frozen=True)
class Alert:
    title: str
    body: str
    buyer: str | None = None  # makes it a notice to them. Alerts go to the workspace's receivers


@dataclass(frozen=True)
class Pending:
    id: int
    alert: Alert
    created: float
    reached: Sequence[str]
    attempts: int


def enqueue(connection: sa.Connection, alert: Alert) -> None:
    row = {"id": next_id(connection, alerts), "created": time.time(), "reached": [], "attempts": 0, "due": 0}
    connection.execute(alerts.insert().values(**row, **vars(alert)))


def _pending(connection: sa.Connection, *conditions: sa.ColumnElement[bool], most: int | None = None) -> list[Pending]:
    query = sa.select(alerts).where(alerts.c.delivered.is_(None), *conditions).order_by(alerts.c.id).limit(most)
    return [
        Pending(r.id, Alert(r.title, r.body, r.buyer), r.created, r.reached, r.attempts)
        for r in connection.execute(query)
    ]


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, alert: Alert) -> None:
        """A fault that lasts raises its alert once an hour, however often it is met."""
        same = (
            alerts.c.title == alert.title,
            alerts.c.body == alert.body,
            alerts.c.created > time.time() - _REPEAT_SECONDS,
        )
        with self._database.write() as connection:
            if not connection.scalar(sa.select(alerts.c.id).where(*same)):
                enqueue(connection, alert)

    def notify(self, notices: Sequence[Alert]) -> None:
        with self._database.write() as connection:
            for notice in notices:
                enqueue(connection, notice)

    def pending(self) -> list[Pending]:
        with self._database.read() as connection:
            return _pending(connection)

    def claim(self, after: int, due_only: bool, notices_only: bool = False) -> Pending | None:
        """The next alert to send, which other senders then leave alone."""
        wanted = [alerts.c.id > after, alerts.c.due <= time.time() if due_only else sa.true()]
        wanted += [alerts.c.buyer.is_not(None)] * notices_only
        with self._database.read() as connection:
            if not _pending(connection, *wanted, most=1):
                return None
        with self._database.write() as connection:
            for pending in _pending(connection, *wanted, most=1):
                connection.execute(
                    alerts.update().where(alerts.c.id == pending.id).values(due=time.time() + _SENDING_SECONDS)
                )
                return pending
        return None

    def settle(self, pending: Pending, reached: Sequence[str], delivered: bool) -> None:
        wait = min(2 * 1.5 ** min(pending.attempts, 20), _LONGEST_WAIT)
        values = {"reached": list(reached), "attempts": pending.attempts + 1, "due": time.time() + wait}
        with self._database.write() as connection:
            here = alerts.update().where(alerts.c.id == pending.id)
            connection.execute(here.values(**values, delivered=time.time() if delivered else None))


# A run that is silent for this long has died. Less, and a busy machine raises false alerts.
SILENCE_SECONDS = 120
NO_DATASET = ""  # an investigation's. It raises no alert when it dies, as its drop falls due again


class Attempts:
    """A row for each release or investigation that is under way. One that is left behind has died."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def begin(self, attempt: str, dataset: str) -> None:
        with self._database.write() as connection:
            self.end(attempt)  # a run that is retried has its id again
            connection.execute(
                attempts.insert().values(id=attempt, dataset=dataset, began=time.time(), alive=time.time())
            )

    def all(self) -> dict[str, tuple[str, bool]]:
        """By id: its dataset, and whether it is alive."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(attempts)).all()
        return {row.id: (row.dataset, row.alive >= time.time() - SILENCE_SECONDS) for row in rows}

    def renew(self, attempt: str) -> None:
        with self._database.write() as connection:
            connection.execute(attempts.update().where(attempts.c.id == attempt).values(alive=time.time()))

    def end(self, attempt: str) -> None:
        with self._database.write() as connection:
            connection.execute(attempts.delete().where(attempts.c.id == attempt))

    def report_dead(self, alert: Callable[[str, float], Alert]) -> None:
        """Each release becomes an alert, from its dataset and the time it began."""
        dead = sa.select(attempts).where(attempts.c.alive < time.time() - SILENCE_SECONDS)
        with self._database.read() as connection:
            if not connection.execute(dead).first():
                return
        with self._database.write() as connection:
            for row in connection.execute(dead).all():
                if row.dataset != NO_DATASET:
                    enqueue(connection, alert(row.dataset, row.began))
                connection.execute(attempts.delete().where(attempts.c.id == row.id))


class Moments:
    """When each named thing last happened."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def all(self) -> dict[str, float]:
        with self._database.read() as connection:
            return {row.name: row.at for row in connection.execute(sa.select(moments))}

    def note(self, name: str) -> None:
        with self._database.write() as connection:
            connection.execute(moments.delete().where(moments.c.name == name))
            connection.execute(moments.insert().values(name=name, at=time.time()))

    def forget(self, names: Collection[str]) -> None:
        with self._database.write() as connection:
            connection.execute(moments.delete().where(moments.c.name.in_(names)))

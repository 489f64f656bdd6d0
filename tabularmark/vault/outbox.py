"""Alerts and buyers' notices, kept until every receiver has them."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from tabularmark.vault.database import Database, next_id
from tabularmark.vault.schema import alerts

_SENDING_SECONDS = 120  # other senders leave a claimed alert alone for so long
_REPEAT_SECONDS = 3600  # the same alert is not raised again within this time

# The wait before an alert is sent again grows with each attempt: 2, 3, 4.5 seconds and so on, up to the longest.
_FIRST_WAIT_SECONDS = 2
_WAIT_GROWTH = 1.5
_LONGEST_WAIT_SECONDS = 300
_MOST_GROWTH_STEPS = 20  # keeps the power from overflowing


@dataclass(frozen=True)
class Alert:
    """A message for the publisher, or a notice for one buyer."""

    title: str
    body: str
    buyer: str | None = None  # makes it a notice to them. Alerts go to the workspace's receivers


@dataclass(frozen=True)
class Pending:
    """An alert that some receiver still lacks."""

    id: int
    alert: Alert
    created: float
    reached: Sequence[str]  # digests of the receivers that have it
    attempts: int


def enqueue(connection: sa.Connection, alert: Alert) -> None:
    """Adds an alert to the outbox, in the caller's transaction."""
    row = {"id": next_id(connection, alerts), "created": time.time(), "reached": [], "attempts": 0, "due": 0}
    connection.execute(alerts.insert().values(**row, **vars(alert)))


def _pending(connection: sa.Connection, *conditions: sa.ColumnElement[bool], most: int | None = None) -> list[Pending]:
    query = sa.select(alerts).where(alerts.c.delivered.is_(None), *conditions).order_by(alerts.c.id).limit(most)
    return [
        Pending(row.id, Alert(row.title, row.body, row.buyer), row.created, row.reached, row.attempts)
        for row in connection.execute(query)
    ]


class Outbox:
    """Alerts and notices, each kept until all its receivers have it."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, alert: Alert) -> None:
        """Queues an alert. A fault that lasts raises its alert once an hour, however often it is met."""
        recent_repeats = sa.select(alerts.c.id).where(
            alerts.c.title == alert.title,
            alerts.c.body == alert.body,
            alerts.c.created > time.time() - _REPEAT_SECONDS,
        )
        with self._database.write() as connection:
            if not connection.scalar(recent_repeats):
                enqueue(connection, alert)

    def notify(self, notices: Sequence[Alert]) -> None:
        """Queues notices to buyers, whether or not they repeat earlier ones."""
        with self._database.write() as connection:
            for notice in notices:
                enqueue(connection, notice)

    def pending(self) -> list[Pending]:
        with self._database.read() as connection:
            return _pending(connection)

    def claim(self, after: int, due_only: bool, notices_only: bool = False) -> Pending | None:
        """Returns the first pending alert with an id above `after`, which other senders then leave alone."""
        conditions = [alerts.c.id > after]
        if due_only:
            conditions.append(alerts.c.due <= time.time())
        if notices_only:
            conditions.append(alerts.c.buyer.is_not(None))
        with self._database.read() as connection:  # an empty outbox need not wait for the writers' lock
            if not _pending(connection, *conditions, most=1):
                return None
        with self._database.write() as connection:
            found = _pending(connection, *conditions, most=1)
            if not found:
                return None
            pending = found[0]
            update = alerts.update().where(alerts.c.id == pending.id)
            connection.execute(update.values(due=time.time() + _SENDING_SECONDS))
            return pending

    def settle(self, pending: Pending, reached: Sequence[str], delivered: bool) -> None:
        """Records an attempt at sending: which receivers have the alert now, and whether those are all."""
        growth = _WAIT_GROWTH ** min(pending.attempts, _MOST_GROWTH_STEPS)
        wait = min(_FIRST_WAIT_SECONDS * growth, _LONGEST_WAIT_SECONDS)
        values = {"reached": list(reached), "attempts": pending.attempts + 1, "due": time.time() + wait}
        with self._database.write() as connection:
            update = alerts.update().where(alerts.c.id == pending.id)
            connection.execute(update.values(**values, delivered=time.time() if delivered else None))

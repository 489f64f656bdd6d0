"""Signs of life: releases that are under way, and when recurring work was last seen."""

import time
import uuid
from collections.abc import Callable, Collection

import sqlalchemy as sa

from tabularmark.vault.database import Database
from tabularmark.vault.outbox import Alert, enqueue
from tabularmark.vault.schema import attempts, moments

# A release that is silent for this long has died. Less, and a busy machine raises false alerts.
SILENCE_SECONDS = 120


class Attempts:
    """A row for each release that is under way. One that is left behind is a release that died."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def begin(self, dataset: str) -> str:
        row = {"id": uuid.uuid4().hex, "dataset": dataset, "began": time.time(), "alive": time.time()}
        with self._database.write() as connection:
            connection.execute(attempts.insert().values(**row))
        return str(row["id"])

    def renew(self, attempt: str) -> None:
        with self._database.write() as connection:
            connection.execute(attempts.update().where(attempts.c.id == attempt).values(alive=time.time()))

    def end(self, attempt: str) -> None:
        with self._database.write() as connection:
            connection.execute(attempts.delete().where(attempts.c.id == attempt))

    def report_dead(self, alert: Callable[[str, float], Alert]) -> None:
        """Each becomes an alert, from its dataset and the time it began."""
        dead = sa.select(attempts).where(attempts.c.alive < time.time() - SILENCE_SECONDS)
        with self._database.read() as connection:
            if not connection.execute(dead).first():
                return
        with self._database.write() as connection:
            for row in connection.execute(dead).all():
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

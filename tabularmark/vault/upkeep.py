"""Signs of life: the runs that are under way, and when recurring work was last seen."""

import time
from collections.abc import Callable, Collection

import sqlalchemy as sa

from tabularmark.vault.database import Database
from tabularmark.vault.outbox import Alert, enqueue
from tabularmark.vault.schema import attempts, moments

# A run that is silent for this long has died. Less, and a busy machine raises false alerts.
SILENCE_SECONDS = 120
# Stands for the dataset of an investigation. That raises no alert when it dies, as its drop falls due again.
NO_DATASET = ""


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
        """Returns, by the id of each attempt, its dataset and whether it is alive."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(attempts)).all()
        return {row.id: (row.dataset, row.alive >= time.time() - SILENCE_SECONDS) for row in rows}

    def renew(self, attempt: str) -> None:
        """Notes that an attempt is still alive."""
        with self._database.write() as connection:
            connection.execute(attempts.update().where(attempts.c.id == attempt).values(alive=time.time()))

    def end(self, attempt: str) -> None:
        with self._database.write() as connection:
            connection.execute(attempts.delete().where(attempts.c.id == attempt))

    def report_dead(self, alert: Callable[[str, float], Alert]) -> None:
        """Removes the attempts that have died, and queues an alert for each that was a release.

        `alert` makes that from the release's dataset and the time at which it began.
        """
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

"""Where the Prefect UI shows the workspace's status and each report, so that any process can link to them."""

import sqlalchemy as sa

from tabularmark.vault.database import Database
from tabularmark.vault.schema import pages

STATUS = "status"


class Pages:
    """The address of each page, by its name."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def all(self) -> dict[str, str]:
        with self._database.read() as connection:
            return {row.name: row.address for row in connection.execute(sa.select(pages))}

    def address_of(self, name: str) -> str | None:
        with self._database.read() as connection:
            address: str | None = connection.scalar(sa.select(pages.c.address).where(pages.c.name == name))
        return address

    def put(self, name: str, address: str) -> None:
        with self._database.write() as connection:
            connection.execute(pages.delete().where(pages.c.name == name))
            connection.execute(pages.insert().values(name=name, address=address))

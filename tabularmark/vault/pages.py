"""Where the Prefect UI shows the workspace's status and each report, so that any process can link to them."""

import sqlalchemy as sa

from tabularmark.vault.database import Database
from tabularmark.vault.schema import pages

UI = "ui"  # the address of the UI that stays up. All other pages are paths under it
STATUS = "status"


def report_of(investigated: float) -> str:
    """Returns the name of the page with the report on what was investigated at this time."""
    return f"report of {investigated:.6f}"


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

    def status_address(self) -> str | None:
        """Returns the whole address of the status page, once `serve` or `deploy` has said where the UI is."""
        ui = self.address_of(UI)
        path = self.address_of(STATUS)
        return ui + path if ui and path else None

    def put(self, name: str, address: str) -> None:
        if self.address_of(name) == address:
            return
        with self._database.write() as connection:
            connection.execute(pages.delete().where(pages.c.name == name))
            connection.execute(pages.insert().values(name=name, address=address))

"""Buyers and their seeds."""

import time
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa
from pydantic import BaseModel, ConfigDict

from tabularmark.settings import Access, S3Settings, check_name
from tabularmark.settings.models import BuyerFormat
from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.ledger import DeliveryKind
from tabularmark.vault.schema import addresses, buyers
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError, suggestion


class Destination(BaseModel):
    """Where and how a buyer wants their copies. What is not set follows the dataset and the workspace."""

    model_config = ConfigDict(frozen=True)

    to: str | None = None
    format: BuyerFormat | None = None
    changes: bool = False  # they get only the rows that differ from what they have
    s3: S3Settings = S3Settings()
    access: Access = Access()  # to any other kind of store. The workspace's own is never sent there
    collects: bool = False  # they take files away, so a copy that is gone is not missing

    @property
    def kind(self) -> DeliveryKind:
        if self.format == "delta":
            return "delta"
        return "changes" if self.changes else "copy"


@dataclass(frozen=True)
class Buyer:
    """A buyer as the vault records them, without their seed."""

    name: str
    added: float
    retired: float | None
    delivery: Destination
    display_name: str | None = None
    needs_grant: bool = False  # without one they get nothing of a dataset, and not all of it

    @property
    def title(self) -> str:
        """What people see the buyer called. It has the name too, as display names need not differ."""
        return f"{self.display_name} ({self.name})" if self.display_name else self.name


def _buyer_from_row(row: sa.Row[tuple[object, ...]]) -> Buyer:
    return Buyer(row.name, row.added, row.retired, Destination(**row.delivery), row.display_name, bool(row.needs_grant))


class Buyers:
    """The vault's buyers, with their seeds and their addresses for notices. A buyer is never deleted."""

    def __init__(self, database: Database, audit: Audit) -> None:
        self._database, self._audit = database, audit

    def add(self, names: Sequence[str], delivery: Destination | None = None, needs_grant: bool = False) -> None:
        """Adds these buyers, each with a new seed. If any name is taken, none is added."""
        names = [check_name("buyer", name) for name in names]
        if not names:
            return
        destination = (delivery or Destination()).model_dump(exclude_defaults=True)
        common = {"added": time.time(), "delivery": destination, "needs_grant": needs_grant}
        with self._database.write() as connection:
            # Names that differ only in case would share a folder on some disks.
            taken = {name.casefold(): name for name in connection.scalars(sa.select(buyers.c.name))}
            rows = []
            for name in names:
                if name.casefold() in taken:
                    raise TabularMarkError(f'There is already a buyer "{taken[name.casefold()]}". No buyer was added.')
                taken[name.casefold()] = name
                sealed_seed = self._database.cipher.seal("buyers", name, new_secret("buyer", name))
                rows.append({"name": name, "secret": sealed_seed, **common})
            connection.execute(buyers.insert(), rows)
            self._audit.append(connection, "buyers added", buyers=names)

    def all(self) -> list[Buyer]:
        """Returns all buyers, retired ones too, in the order of their names."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(buyers)).all()
        return sorted(map(_buyer_from_row, rows), key=lambda buyer: buyer.name)

    def titles(self) -> dict[str, str]:
        return {buyer.name: buyer.title for buyer in self.all()}

    def named(self, names: Sequence[str]) -> list[Buyer]:
        """Returns the buyers with these names, each once. An unknown name is an error."""
        known = {buyer.name: buyer for buyer in self.all()}
        names = list(dict.fromkeys(unicodedata.normalize("NFC", name) for name in names))
        for name in names:
            if name not in known:
                raise TabularMarkError(
                    f'There is no buyer "{name}"{suggestion(name, known)} See `tabularmark buyer list`.'
                )
        return [known[name] for name in names]

    def retire(self, names: Sequence[str]) -> None:
        """Retires buyers. Their seeds stay, so that copies which were delivered can still be traced."""
        self._update(names, "buyers retired", retired=time.time())

    def restore(self, names: Sequence[str]) -> None:
        """Brings retired buyers back, with the seeds and the grants that they had."""
        self._update(names, "buyers restored", retired=None)

    def set_display_name(self, name: str, display_name: str | None) -> None:
        """Sets a buyer's display name, or with None removes it."""
        self._update([name], "display name changed", display_name=display_name)

    def set_notice_address(self, name: str, address: str | None) -> None:
        """Sets the Apprise URL for a buyer's notices, or with None removes it."""
        with self._database.write() as connection:
            connection.execute(addresses.delete().where(addresses.c.name == name))
            if address:
                secret = self._database.cipher.seal(addresses.name, name, address.encode())
                connection.execute(addresses.insert().values(name=name, secret=secret))
            self._audit.append(connection, "address for notices changed", buyers=[name])

    def addresses(self) -> dict[str, str]:
        """Returns the Apprise URL of each buyer who gets notices."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(addresses)).all()
        return {name: self._database.cipher.open(addresses.name, name, secret).decode() for name, secret in rows}

    def change(self, name: str, delivery: Destination) -> None:
        """Replaces where and how a buyer gets their copies."""
        self._update([name], "delivery changed", delivery=delivery.model_dump(exclude_defaults=True))

    def _update(self, names: Sequence[str], event: str, **values: object) -> None:
        names = [buyer.name for buyer in self.named(names)]
        with self._database.write() as connection:
            connection.execute(buyers.update().where(buyers.c.name.in_(names)).values(**values))
            self._audit.append(connection, event, buyers=names)

    def seeds(self, *conditions: sa.ColumnElement[bool]) -> dict[str, bytes]:
        """Returns the seed of each buyer who meets these SQL conditions."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(buyers.c.name, buyers.c.secret).where(*conditions)).all()
        return {name: self._database.cipher.open("buyers", name, secret) for name, secret in rows}

    def codewords(self, *conditions: sa.ColumnElement[bool]) -> dict[str, Codeword]:
        """Returns the codeword of each buyer who meets these SQL conditions."""
        return {name: Codeword(seed) for name, seed in self.seeds(*conditions).items()}

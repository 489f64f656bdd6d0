"""Who has been promised or given a copy of which release."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import sqlalchemy as sa

from tabularmark.results.releases import Copy, CopyState
from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.namings import Namings
from tabularmark.vault.releases import IN_ORDER, STANDS
from tabularmark.vault.schema import copies, releases
from tabularmark_core.granting.grant import Grant


def _is_copy(release: str, buyer: str) -> sa.ColumnElement[bool]:
    return sa.and_(copies.c.release == release, copies.c.buyer == buyer)


def _copy_from(row: Mapping[str, Any]) -> Copy:
    """Returns a row as a copy. What is not known until it has arrived is null in the row, and a default in the copy."""
    return Copy(**{name: value for name, value in row.items() if value is not None})


class Copies:
    """A record for each release and buyer. It is made before the copy is written, so any that left is traced."""

    def __init__(self, database: Database, audit: Audit, namings: Namings) -> None:
        self._database, self._audit, self._namings = database, audit, namings

    def promise(self, release: str, grants: Mapping[str, Grant]) -> None:
        """Notes who is about to get a copy, and under which grant."""
        with self._database.write() as connection:
            translator = self._namings.grant_translator()
            dataset = self._namings.dataset_of(release)
            rows = connection.execute(sa.select(copies.c.buyer, copies.c.grants).where(copies.c.release == release))
            earlier_grants = {buyer: translator.of_copy(recorded, dataset) for buyer, recorded in rows}
            new_rows = []
            for buyer, grant in grants.items():
                if buyer not in earlier_grants:
                    recorded = None if grant.is_whole else [translator.stored(grant, dataset)]
                    new_rows.append({"release": release, "buyer": buyer, "grants": recorded})
                elif grant not in earlier_grants[buyer]:
                    recorded = [translator.stored(used, dataset) for used in (*earlier_grants[buyer], grant)]
                    connection.execute(copies.update().where(_is_copy(release, buyer)).values(grants=recorded))
            if new_rows:
                connection.execute(copies.insert(), new_rows)

    def record_delivery(self, copy: Copy) -> None:
        """Records that a promised copy was delivered. If just that is on record already, only its stamp changes."""
        is_this_copy = _is_copy(copy.release, copy.buyer)
        with self._database.write() as connection:
            before = connection.execute(sa.select(copies).where(is_this_copy)).one()
            if (before.uri, before.sha256) == (copy.uri, copy.sha256) and before.state == copy.state:
                connection.execute(copies.update().where(is_this_copy).values(stamp=copy.stamp))
                return
            connection.execute(copies.update().where(is_this_copy).values({**vars(copy), "delivered": time.time()}))
            facts = {"release": copy.release, "buyer": copy.buyer, "uri": copy.uri, "sha256": copy.sha256}
            self._audit.append(connection, "delivery", **facts)

    def record_stamp(self, release: str, buyer: str, stamp: str | None) -> None:
        """Records the digest of the listing of a copy's folder, taken when the copy was known to be whole."""
        with self._database.write() as connection:
            connection.execute(copies.update().where(_is_copy(release, buyer)).values(stamp=stamp))

    def record_state(self, release: str, buyer: str, state: CopyState) -> None:
        with self._database.write() as connection:
            connection.execute(copies.update().where(_is_copy(release, buyer)).values(state=state))

    def want_again(self, dataset: str, buyer: str) -> None:
        """Makes all a buyer's copies of a dataset's standing releases owed."""
        standing = sa.select(releases.c.name).where(releases.c.dataset == dataset, STANDS)
        with self._database.write() as connection:
            update = copies.update().where(copies.c.release.in_(standing), copies.c.buyer == buyer)
            connection.execute(update.values(state="owed"))
            self._audit.append(connection, "wanted again", dataset=dataset, buyer=buyer)

    def all(self, release: str | None = None, buyer: str | None = None, dataset: str | None = None) -> list[Copy]:
        """Returns the copies that match every argument given, by the release's number and then by buyer."""
        columns = copies.c[tuple(field.name for field in fields(Copy))]
        query = sa.select(*columns).join(releases)
        if release:
            query = query.where(copies.c.release == release)
        if buyer:
            query = query.where(copies.c.buyer == buyer)
        if dataset:
            query = query.where(releases.c.dataset == dataset)
        with self._database.read() as connection:
            rows = connection.execute(query.order_by(releases.c.number, copies.c.buyer)).all()
        return [_copy_from(row._asdict()) for row in rows]

    def grants_of(self, copy: Copy) -> list[Grant]:
        """Returns every grant that this copy was ever made under."""
        with self._database.read() as connection:
            recorded = connection.scalar(sa.select(copies.c.grants).where(_is_copy(copy.release, copy.buyer)))
        return self._namings.grant_translator().of_copy(recorded, self._namings.dataset_of(copy.release))

    def states(self, dataset: str, buyer: str) -> dict[str, CopyState]:
        """Returns, by release, the state of each copy that the buyer was ever promised."""
        query = sa.select(copies.c.release, copies.c.state).join(releases)
        with self._database.read() as connection:
            rows = connection.execute(query.where(releases.c.dataset == dataset, copies.c.buyer == buyer))
            return {row.release: row.state for row in rows}

    def last_delivery_times(self) -> list[tuple[str, str, float]]:
        """Returns each dataset and buyer, with the time of their last delivery."""
        query = sa.select(releases.c.dataset, copies.c.buyer, sa.func.max(copies.c.delivered)).join(releases)
        query = query.where(copies.c.delivered.is_not(None)).group_by(releases.c.dataset, copies.c.buyer)
        with self._database.read() as connection:
            return [(dataset, buyer, delivered) for dataset, buyer, delivered in connection.execute(query)]

    def last_delivered(self) -> dict[str, dict[str, str]]:
        """Returns, by dataset and buyer, the last release that has reached them and still stands."""
        place = sa.func.row_number().over(
            partition_by=(releases.c.dataset, copies.c.buyer), order_by=[column.desc() for column in IN_ORDER]
        )
        ranked = sa.select(releases.c.dataset, copies.c.buyer, copies.c.release, place.label("place")).join(releases)
        delivered = ranked.where(STANDS, copies.c.delivered.is_not(None)).subquery()
        found = defaultdict[str, dict[str, str]](dict)
        with self._database.read() as connection:
            for row in connection.execute(sa.select(delivered).where(delivered.c.place == 1)):
                found[row.dataset][row.buyer] = row.release
        return dict(found)

"""Who has been promised or given a copy of which release."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import fields

import sqlalchemy as sa

from tabularmark.results.releases import CopyRecord, CopyState
from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.grants import Namings
from tabularmark.vault.releases import IN_ORDER, STANDS
from tabularmark.vault.schema import copies, releases
from tabularmark_core.granting.grant import Grant


def _copy_of(release: str, buyer: str) -> sa.ColumnElement[bool]:
    return sa.and_(copies.c.release == release, copies.c.buyer == buyer)


class CopyRecords:
    def __init__(self, database: Database, audit: Audit, namings: Namings) -> None:
        self._database, self._audit, self._namings = database, audit, namings

    def promise(self, release: str, grants: Mapping[str, Grant]) -> None:
        """Notes who is about to get a copy, and under which grant."""
        with self._database.write() as connection:
            words, dataset = self._namings.grant_words(), self._namings.dataset_of(release)
            rows = connection.execute(sa.select(copies.c.buyer, copies.c.grants).where(copies.c.release == release))
            known, new = {buyer: words.of_copy(recorded, dataset) for buyer, recorded in rows}, []
            for buyer, grant in grants.items():
                if buyer not in known:
                    recorded = None if grant.is_whole else [words.stored(grant, dataset)]
                    new.append({"release": release, "buyer": buyer, "grants": recorded})
                elif grant not in known[buyer]:
                    recorded = [words.stored(used, dataset) for used in (*known[buyer], grant)]
                    connection.execute(copies.update().where(_copy_of(release, buyer)).values(grants=recorded))
            if new:
                connection.execute(copies.insert(), new)

    def record_delivery(self, copy: CopyRecord) -> None:
        here = _copy_of(copy.release, copy.buyer)
        with self._database.write() as connection:
            before = connection.execute(sa.select(copies).where(here)).one()
            if (before.uri, before.sha256) == (copy.uri, copy.sha256) and before.state == copy.state:
                connection.execute(copies.update().where(here).values(stamp=copy.stamp))
                return
            connection.execute(copies.update().where(here).values({**vars(copy), "delivered": time.time()}))
            facts = {"release": copy.release, "buyer": copy.buyer, "uri": copy.uri, "sha256": copy.sha256}
            self._audit.append(connection, "delivery", **facts)

    def record_stamp(self, release: str, buyer: str, stamp: str | None) -> None:
        with self._database.write() as connection:
            connection.execute(copies.update().where(_copy_of(release, buyer)).values(stamp=stamp))

    def record_state(self, release: str, buyer: str, state: CopyState) -> None:
        with self._database.write() as connection:
            connection.execute(copies.update().where(_copy_of(release, buyer)).values(state=state))

    def want_again(self, dataset: str, buyer: str) -> None:
        """Makes all their copies of standing releases owed."""
        standing = sa.select(releases.c.name).where(releases.c.dataset == dataset, STANDS)
        with self._database.write() as connection:
            theirs = copies.update().where(copies.c.release.in_(standing), copies.c.buyer == buyer)
            connection.execute(theirs.values(state="owed"))
            self._audit.append(connection, "wanted again", dataset=dataset, buyer=buyer)

    def all(self, release: str | None = None, buyer: str | None = None, dataset: str | None = None) -> list[CopyRecord]:
        wanted = ((copies.c.release, release), (copies.c.buyer, buyer), (releases.c.dataset, dataset))
        columns = copies.c[tuple(field.name for field in fields(CopyRecord))]
        query = sa.select(*columns).join(releases).where(*(column == value for column, value in wanted if value))
        with self._database.read() as connection:
            rows = connection.execute(query.order_by(releases.c.number, copies.c.buyer)).all()
        return [CopyRecord(**row._asdict()) for row in rows]

    def grants_of(self, copy: CopyRecord) -> list[Grant]:
        """All that it was ever made under."""
        with self._database.read() as connection:
            recorded = connection.scalar(sa.select(copies.c.grants).where(_copy_of(copy.release, copy.buyer)))
        return self._namings.grant_words().of_copy(recorded, self._namings.dataset_of(copy.release))

    def states(self, dataset: str, buyer: str) -> dict[str, CopyState]:
        """Returns, by release, the state of each copy that the buyer was ever promised."""
        query = sa.select(copies.c.release, copies.c.state).join(releases)
        with self._database.read() as connection:
            rows = connection.execute(query.where(releases.c.dataset == dataset, copies.c.buyer == buyer))
            return {row.release: row.state for row in rows}

    def last_delivered(self) -> dict[str, dict[str, str]]:
        """By dataset and buyer, the last release that has reached them and was not recalled."""
        place = sa.func.row_number().over(
            partition_by=(releases.c.dataset, copies.c.buyer), order_by=[own.desc() for own in IN_ORDER]
        )
        ranked = sa.select(releases.c.dataset, copies.c.buyer, copies.c.release, place.label("place")).join(releases)
        given = ranked.where(STANDS, copies.c.delivered.is_not(None)).subquery()
        found = defaultdict[str, dict[str, str]](dict)
        with self._database.read() as connection:
            for row in connection.execute(sa.select(given).where(given.c.place == 1)):
                found[row.dataset][row.buyer] = row.release
        return dict(found)

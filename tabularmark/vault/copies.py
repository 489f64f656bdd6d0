"""Who has been promised or given a copy of which release."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import fields

import sqlalchemy as sa

from tabularmark.results.published import CopyRecord
from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.grants import grants_in
from tabularmark.vault.releases import IN_ORDER, STANDS
from tabularmark.vault.schema import copies, releases
from tabularmark_core.granting.grant import Grant

# In place of a copy's stamp.
COLLECTED = "collected"  # its owner took it as soon as it was written
WANTED_AGAIN = "wanted again"
REMOVED = "removed"  # it was recalled, or had been kept for long enough
FORGONE = "forgone"  # a feed's day that is owed, and whose source is gone


def _copy_of(release: str, buyer: str) -> sa.ColumnElement[bool]:
    return sa.and_(copies.c.release == release, copies.c.buyer == buyer)


class CopyRecords:
    def __init__(self, database: Database, audit: Audit) -> None:
        self._database, self._audit = database, audit

    def promise(self, release: str, grants: Mapping[str, Grant]) -> None:
        """Notes who is about to get a copy, and under which grant."""
        with self._database.write() as connection:
            rows = connection.execute(sa.select(copies.c.buyer, copies.c.grants).where(copies.c.release == release))
            known, new = {buyer: grants_in(recorded) for buyer, recorded in rows}, []
            for buyer, grant in grants.items():
                if buyer not in known:
                    new.append(
                        {"release": release, "buyer": buyer, "grants": None if grant.is_whole else [grant.to_dict()]}
                    )
                elif grant not in known[buyer]:
                    recorded = [own.to_dict() for own in (*known[buyer], grant)]
                    connection.execute(copies.update().where(_copy_of(release, buyer)).values(grants=recorded))
            if new:
                connection.execute(copies.insert(), new)

    def record_delivery(self, copy: CopyRecord) -> None:
        here = _copy_of(copy.release, copy.buyer)
        with self._database.write() as connection:
            before = connection.execute(sa.select(copies).where(here)).one()
            if (before.uri, before.sha256) == (copy.uri, copy.sha256) and before.stamp != REMOVED:
                connection.execute(copies.update().where(here).values(stamp=copy.stamp))
                return
            connection.execute(copies.update().where(here).values({**vars(copy), "delivered": time.time()}))
            facts = {"release": copy.release, "buyer": copy.buyer, "uri": copy.uri, "sha256": copy.sha256}
            self._audit.append(connection, "delivery", **facts)

    def record_stamp(self, release: str, buyer: str, stamp: str | None) -> None:
        with self._database.write() as connection:
            connection.execute(copies.update().where(_copy_of(release, buyer)).values(stamp=stamp))

    def want_again(self, dataset: str, buyer: str) -> None:
        """Each of their copies is delivered anew when its source is next published."""
        own = copies.c.release.in_(sa.select(releases.c.name).where(releases.c.dataset == dataset))
        with self._database.write() as connection:
            connection.execute(copies.update().where(own, copies.c.buyer == buyer).values(stamp=WANTED_AGAIN))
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
            return grants_in(connection.scalar(sa.select(copies.c.grants).where(_copy_of(copy.release, copy.buyer))))

    def owed(self, dataset: str) -> dict[str, list[str]]:
        """By release, oldest first: the buyers who were promised it and lack it, or who want it again."""
        is_owed = sa.or_(
            sa.and_(copies.c.delivered.is_(None), copies.c.stamp.is_(None)), copies.c.stamp == WANTED_AGAIN
        )
        query = sa.select(copies.c.release, copies.c.buyer).join(releases).where(releases.c.dataset == dataset)
        found = defaultdict[str, list[str]](list)
        with self._database.read() as connection:
            for release, buyer in connection.execute(query.where(STANDS, is_owed).order_by(releases.c.number)):
                found[release].append(buyer)
        return dict(found)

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

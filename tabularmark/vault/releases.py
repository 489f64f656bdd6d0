"""Datasets' keys, their releases, and the copies made of them."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import UTC, datetime

import sqlalchemy as sa
from pydantic import BaseModel, field_validator

from tabularmark.results.published import CopyRecord
from tabularmark.settings.models import MANIFEST
from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.grants import grants_in
from tabularmark.vault.overlaps import Overlaps
from tabularmark.vault.schema import copies, datasets, releases, segments
from tabularmark_core import keyed
from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tables.base import Format, ReadOptions
from tabularmark_core.tables.cells.typed import ColumnType

# In place of a copy's stamp.
COLLECTED = "collected"  # its owner took it as soon as it was written
WANTED_AGAIN = "wanted again"


class Details(BaseModel):
    """What it takes to make a further copy later, whatever the settings have become. None of it is secret."""

    rows: int
    files: list[str]  # the name of each part in a copy
    is_folder: bool
    format: Format
    read: ReadOptions
    types: list[ColumnType]
    manifest: str = MANIFEST
    partitions: list[str] = []  # columns that stand only in the parts' names
    suite: str | None = None  # a digest of the suite that its marks were chosen to keep
    # Of a query's rows, as a keyed digest. The same rows in another order are this release too.
    order: str | None = None

    @field_validator("read", mode="before")
    @classmethod
    def _as_it_was_read(cls, read: object) -> object:
        """A release that predates these settings did without them, and its marks go by the rows that it saw."""
        return {"quoting": "double", "totals": False, "header_lines": 1, **read} if isinstance(read, dict) else read


@dataclass(frozen=True)
class ReleaseRecord:
    name: str
    dataset: str
    created: float
    details: Details


def _copy_of(release: str, buyer: str) -> sa.ColumnElement[bool]:
    return sa.and_(copies.c.release == release, copies.c.buyer == buyer)


class Releases:
    def __init__(self, database: Database, audit: Audit, overlaps: Overlaps) -> None:
        self._database, self._audit, self._overlaps = database, audit, overlaps

    def dataset_key(self, dataset: str) -> bytes:
        """Made on first use. It ranks rows, so it stays for as long as the dataset does."""
        with self._database.write() as connection:
            if sealed := connection.scalar(sa.select(datasets.c.secret).where(datasets.c.name == dataset)):
                return self._database.cipher.open("datasets", dataset, sealed)
            key = keyed.new_secret()
            sealed = self._database.cipher.seal("datasets", dataset, key)
            connection.execute(datasets.insert().values(name=dataset, secret=sealed))
            return key

    def _select(self, *conditions: sa.ColumnElement[bool]) -> list[ReleaseRecord]:
        query = sa.select(*releases.c["name", "dataset", "created", "details"]).where(*conditions)
        with self._database.read() as connection:
            rows = connection.execute(query.order_by(releases.c.dataset, releases.c.number)).all()
        return [ReleaseRecord(row.name, row.dataset, row.created, Details(**row.details)) for row in rows]

    def all(self, dataset: str | None = None) -> list[ReleaseRecord]:
        """Oldest first."""
        return self._select(sa.true() if dataset is None else releases.c.dataset == dataset)

    def current_names(self) -> dict[str, str]:
        """By dataset, its newest release."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(*releases.c["dataset", "name"]).order_by(releases.c.number))
            return {row.dataset: row.name for row in rows}

    def last_delivered(self) -> dict[str, dict[str, str]]:
        """By dataset and buyer, the newest release that has reached them."""
        last = (
            sa.select(releases.c.dataset, copies.c.buyer, sa.func.max(releases.c.number).label("number"))
            .join(copies)
            .where(copies.c.delivered.is_not(None))
            .group_by(releases.c.dataset, copies.c.buyer)
            .subquery()
        )
        is_it = sa.and_(releases.c.dataset == last.c.dataset, releases.c.number == last.c.number)
        found = defaultdict[str, dict[str, str]](dict)
        with self._database.read() as connection:
            for row in connection.execute(sa.select(last, releases.c.name).join_from(last, releases, is_it)):
                found[row.dataset][row.buyer] = row.name
        return dict(found)

    def of_source(self, dataset: str, source_digest: str) -> ReleaseRecord | None:
        return next(iter(self._select(releases.c.dataset == dataset, releases.c.source_digest == source_digest)), None)

    def commit(
        self,
        dataset: str,
        source_digest: str,
        codebook: Codebook,
        details: Details,
        void_marks: Mapping[str, Hashes],
    ) -> ReleaseRecord:
        """With the segments that the vault lacks. Of two publishers with one source, the second adds nothing."""
        name = f"{datetime.now(UTC):%Y%m%d}-{source_digest[:10]}"
        sealed = self._database.cipher.seal("releases", name, codebook.index.packed())
        with self._database.write() as connection:
            digests = connection.scalars(sa.select(releases.c.source_digest).where(releases.c.dataset == dataset)).all()
            if source_digest not in digests:
                row = {"name": name, "dataset": dataset, "number": len(digests) + 1, "source_digest": source_digest}
                connection.execute(
                    releases.insert().values(**row, created=time.time(), details=details.model_dump(), secret=sealed)
                )
                held = set(connection.scalars(sa.select(segments.c.name).where(segments.c.dataset == dataset)))
                for segment in (own for own in codebook.index.names if own not in held):
                    secret = self._database.cipher.seal("segments", segment, codebook.read(segment))
                    connection.execute(segments.insert().values(name=segment, dataset=dataset, secret=secret))
                self._audit.append(connection, "release", dataset=dataset, release=name, rows=details.rows)
                self._overlaps.record(connection, name, void_marks)
        release = self.of_source(dataset, source_digest)
        assert release is not None
        return release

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
            if (before.uri, before.sha256) == (copy.uri, copy.sha256):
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

    def named(self, name: str) -> ReleaseRecord:
        (release,) = self._select(releases.c.name == name)
        return release

    def copies(
        self, release: str | None = None, buyer: str | None = None, dataset: str | None = None
    ) -> list[CopyRecord]:
        wanted = ((copies.c.release, release), (copies.c.buyer, buyer), (releases.c.dataset, dataset))
        columns = copies.c[tuple(field.name for field in fields(CopyRecord))]
        query = sa.select(*columns).join(releases).where(*(column == value for column, value in wanted if value))
        with self._database.read() as connection:
            rows = connection.execute(query.order_by(releases.c.number, copies.c.buyer)).all()
        return [CopyRecord(**row._asdict()) for row in rows]

"""Datasets' keys, and their releases."""

import secrets
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from pydantic import BaseModel, field_validator

from tabularmark.settings import of_product, printable, table_of
from tabularmark.settings.models import MANIFEST
from tabularmark.vault.audit import Audit
from tabularmark.vault.commitments import Commitments
from tabularmark.vault.database import Database
from tabularmark.vault.overlaps import Overlaps
from tabularmark.vault.schema import datasets, releases, segments
from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.codebook import Codebook, Read
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import Document
from tabularmark_core.tables.base import Format, ReadOptions
from tabularmark_core.tables.cells.typed import ColumnType, Kind

_IS_REMEMBERED = releases.c.forgotten.is_(None)
STANDS = sa.and_(releases.c.recalled.is_(None), _IS_REMEMBERED)
HAS_KEPT_ROWS = releases.c.kept_rows.is_distinct_from(0)
# In this order, the last release that stands is the current one.
IN_ORDER = (sa.func.coalesce(releases.c.published, 0), releases.c.number)


def _is_or_is_table_of(column: sa.Column[str], name: str) -> sa.ColumnElement[bool]:
    """Returns the SQL condition that a column holds this name, or that of one of its tables, NAME/TABLE."""
    return sa.or_(column == name, sa.func.substr(column, 1, len(name) + 1) == of_product(name, ""))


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
    # A keyed digest of a query's rows. The same rows in another order are this release too.
    order: str | None = None
    append: bool = False  # it is a feed's day
    # The columns that were on sale. It is None before revision 0010, which means all those that the release has.
    columns: dict[str, Kind] | None = None
    renamed: dict[str, str] = {}  # its `Naming`
    # The vault does not keep a day from before revision 0009. These are where it was, and a keyed digest of its files.
    source: str | None = None
    content: str | None = None
    # A product's tables each have a release of their own. These are the settings that tie those together.
    product: dict[str, Any] | None = None

    @field_validator("read", mode="before")
    @classmethod
    def _as_it_was_read(cls, read: object) -> object:
        """Fills in the reading options that an older release lacks.

        A release that predates these options did without them, and its marks go by the rows that it saw.
        """
        if not isinstance(read, dict):
            return read
        return {"quoting": "double", "totals": False, "header_lines": 1, **read}


@dataclass(frozen=True)
class ReleaseRecord:
    """A release as the vault records it, without its codebook. Times are seconds since 1970."""

    name: str
    dataset: str
    created: float
    details: Details
    number: int  # among its dataset's, in the order in which they were made
    recalled: float | None
    forgotten: float | None = None


class Releases:
    """The releases of all datasets. One stands unless it was recalled or forgotten."""

    def __init__(self, database: Database, audit: Audit, overlaps: Overlaps, commitments: Commitments) -> None:
        self._database, self._audit, self._overlaps, self._commitments = database, audit, overlaps, commitments

    def dataset_key(self, dataset: str) -> bytes:
        """Returns a dataset's key, which is made on first use. It ranks rows, so it never changes."""
        with self._database.write() as connection:
            if sealed := connection.scalar(sa.select(datasets.c.secret).where(datasets.c.name == dataset)):
                return self._database.cipher.open("datasets", dataset, sealed)
            key = new_secret("dataset", dataset)
            sealed = self._database.cipher.seal("datasets", dataset, key)
            connection.execute(datasets.insert().values(name=dataset, secret=sealed))
            return key

    def _select(self, *conditions: sa.ColumnElement[bool], current: bool = False) -> list[ReleaseRecord]:
        """Returns the releases that meet these conditions, by dataset and number; with `current`, at most one."""
        query = sa.select(*releases.c["name", "dataset", "created", "details", "number", "recalled", "forgotten"])
        query = query.where(*conditions)
        if current:
            query = query.where(STANDS).order_by(*[column.desc() for column in IN_ORDER]).limit(1)
        with self._database.read() as connection:
            rows = connection.execute(query.order_by(releases.c.dataset, releases.c.number)).all()
        return [ReleaseRecord(**{**row._asdict(), "details": Details(**row.details)}) for row in rows]

    def all(self, dataset: str | None = None) -> list[ReleaseRecord]:
        """Returns the releases of one dataset or of all, oldest first, without those that were forgotten.

        Those of a product's table are returned only if that table is named.
        """
        if dataset is None:
            return [release for release in self._select(_IS_REMEMBERED) if not table_of(release.dataset)]
        return self._select(releases.c.dataset == dataset, _IS_REMEMBERED)

    def ever(self, dataset: str) -> list[ReleaseRecord]:
        """Returns all the dataset's releases, oldest first, with those that were forgotten."""
        return self._select(releases.c.dataset == dataset)

    def days(self, feed: str) -> list[ReleaseRecord]:
        """Returns the releases that make up a feed, oldest first, with those that were forgotten.

        If it was once sold as a whole table, the last such release is its first day.
        """
        days: list[ReleaseRecord] = []
        for release in self._select(releases.c.dataset == feed, releases.c.recalled.is_(None)):
            if not release.details.append:
                days.clear()
            days.append(release)
        return days

    def dataset_names(self) -> list[str]:
        """Returns the names of all datasets that have had a release, with each table of a product."""
        with self._database.read() as connection:
            return sorted(connection.scalars(sa.select(releases.c.dataset).distinct()))

    def table_names(self, product: str) -> list[str]:
        """Returns all the tables that a product has had, as the names of datasets."""
        query = sa.select(releases.c.dataset).distinct().where(_is_or_is_table_of(releases.c.dataset, product))
        with self._database.read() as connection:
            return sorted(name for name in connection.scalars(query) if table_of(name))

    def current(self, dataset: str, before: ReleaseRecord | None = None) -> ReleaseRecord | None:
        """Returns the standing release that was published last. With `before`, only those made earlier count."""
        is_earlier = releases.c.number < before.number if before else sa.true()
        found = self._select(releases.c.dataset == dataset, is_earlier, current=True)
        return found[0] if found else None

    def current_names(self) -> dict[str, str]:
        """Returns the name of the current release of each dataset and product."""
        query = sa.select(*releases.c["dataset", "name"]).where(STANDS).order_by(*IN_ORDER)
        with self._database.read() as connection:
            return {row.dataset: row.name for row in connection.execute(query) if not table_of(row.dataset)}

    def make_current(self, release: ReleaseRecord) -> None:
        """Counts a release as published now, with the releases of its tables if it is a product's."""
        update = releases.update().where(_is_or_is_table_of(releases.c.name, release.name))
        with self._database.write() as connection:
            connection.execute(update.values(published=time.time()))
            self._audit.append(connection, "published again", dataset=release.dataset, release=release.name)

    def recall(self, release: ReleaseRecord, undo: bool = False) -> None:
        """Records a recall or undoes it, also for the releases of a product's tables."""
        with self._database.write() as connection:
            update = releases.update().where(_is_or_is_table_of(releases.c.name, release.name))
            connection.execute(update.values(recalled=None if undo else time.time()))
            if undo and release.forgotten:  # nothing is left of it, so its source makes a new release
                connection.execute(update.values(source_digest=releases.c.name))
            event = "recall undone" if undo else "recall"
            self._audit.append(connection, event, dataset=release.dataset, release=release.name)

    def recalled(self, dataset: str) -> list[ReleaseRecord]:
        return self._select(releases.c.dataset == dataset, releases.c.recalled.is_not(None))

    def names_ever(self) -> set[str]:
        """Returns the names of all releases, forgotten ones too."""
        with self._database.read() as connection:
            return set(connection.scalars(sa.select(releases.c.name)))

    def manifest_names(self, names: Collection[str]) -> dict[str, str]:
        """Returns the manifest's file name for each release. A forgotten one counts, as its copies stay in place."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(*releases.c["name", "details"]).where(releases.c.name.in_(names)))
            return {row.name: Details(**row.details).manifest for row in rows}

    def of_source(self, dataset: str, source_digest: str) -> ReleaseRecord | None:
        """Returns the release that was made of a source. A forgotten one is found only if it was recalled."""
        found = self._select(releases.c.dataset == dataset, releases.c.source_digest == source_digest)
        return found[0] if found else None

    def add_segments(self, dataset: str, names: Collection[str], read: Read) -> None:
        """Stores those of these segments that the vault lacks."""
        with self._database.write() as connection:
            held = set(connection.scalars(sa.select(segments.c.name).where(segments.c.dataset == dataset)))
            for name in names:
                if name not in held:
                    secret = self._database.cipher.seal("segments", name, read(name))
                    connection.execute(segments.insert().values(name=name, dataset=dataset, secret=secret))

    def commit(
        self,
        dataset: str,
        source_digest: str,
        codebook: Codebook,
        details: Details,
        void_marks: Mapping[str, Hashes],
        terms: Document | None = None,
        name: str | None = None,
    ) -> ReleaseRecord:
        """Stores a release, with the segments that the vault lacks, in one transaction, and returns its record.

        Of two publishers with one source, the second adds nothing. `terms` are what its commitment is to say.
        """
        with self._database.write() as connection:
            known = connection.execute(
                sa.select(*releases.c["name", "source_digest"]).where(releases.c.dataset == dataset)
            )
            digests = {row.name: row.source_digest for row in known}
            # A name is never given twice, even by a vault that was restored and has lost the release that had it.
            name = name or f"{datetime.fromtimestamp(time.time(), UTC):%Y%m%d}-{secrets.token_hex(5)}"
            if source_digest not in digests.values():
                insert = releases.insert().values(
                    name=name,
                    dataset=dataset,
                    number=len(digests) + 1,
                    source_digest=source_digest,
                    created=time.time(),
                    published=time.time(),
                    kept_rows=codebook.rows,
                    secret=self._database.cipher.seal("releases", name, codebook.index.packed()),
                    details=details.model_dump(),
                )
                connection.execute(insert)
                self.add_segments(dataset, codebook.index.names, codebook.read)
                self._audit.append(connection, "release", dataset=dataset, release=name, rows=details.rows)
                self._overlaps.record(connection, name, void_marks)
                if terms:
                    self._commitments.commit_to_release(dataset, name, terms)
        release = self.of_source(dataset, source_digest)
        assert release is not None
        return release

    def named(self, name: str) -> ReleaseRecord:
        """Returns the release of this name. One that is unknown or was forgotten is an error."""
        found = self._select(releases.c.name == name, _IS_REMEMBERED)
        if not found:
            raise TabularMarkError(f'There is no release "{printable(name)}". See `tabularmark releases`.')
        return found[0]

"""Releases' codebooks: an index for each release, over the segments that a dataset's releases share."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import sqlalchemy as sa

from tabularmark.vault.database import Database
from tabularmark.vault.namings import Namings
from tabularmark.vault.releases import HAS_KEPT_ROWS, STANDS
from tabularmark.vault.schema import releases, segments
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.loading import load_codebook, load_history, load_stored
from tabularmark_core.codebook.segments import Metadata, Pool, unpack_rows
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.codebook.synopsis import SYNOPSIS, companions, segment_of
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.running.threads import in_order

_NAMES_IN_A_QUERY = 500  # a database limits the parameters of one statement
_ROWS_REMEMBERED = 200_000  # so many kept rows of earlier releases are looked at, however small the table is


def lost(table: sa.Table) -> TabularMarkError:
    """Returns the error for rows that should be in this table, and are not."""
    return TabularMarkError(
        f"The vault has lost some of its {table.name}. Restore a backup with `tabularmark vault restore`."
    )


class Codebooks:
    """Reads codebooks from the vault. Whatever it returns as a codebook or a history has today's column names."""

    def __init__(self, database: Database, namings: Namings) -> None:
        self._database, self._namings = database, namings

    def _open(self, table: sa.Table, names: Collection[str]) -> dict[str, bytes]:
        """Returns the decrypted secrets of these rows, by name. Only a synopsis or a sample may be missing."""
        wanted = list(names)
        opened = {}
        with self._database.read() as connection:
            for start in range(0, len(wanted), _NAMES_IN_A_QUERY):
                in_batch = table.c.name.in_(wanted[start : start + _NAMES_IN_A_QUERY])
                for name, sealed in connection.execute(sa.select(*table.c["name", "secret"]).where(in_batch)):
                    opened[name] = self._database.cipher.open(table.name, name, sealed)
        missing = [name for name in wanted if name not in opened]
        if any(table is releases or segment_of(name) == name for name in missing):
            raise lost(table)
        return opened

    def indexes(self, names: Sequence[str]) -> list[bytes]:
        """Returns the index of each of these releases, packed as it is stored."""
        opened = self._open(releases, names)
        return [opened[name] for name in names]

    def segment(self, name: str) -> bytes:
        return self._open(segments, [name])[name]

    def read(self, release: str, spill_store: SpillStore | None = None) -> Codebook:
        """Returns a release's codebook. Its segments are fetched as they are needed."""
        return load_codebook(self.indexes([release])[0], self.segment, spill_store, self._namings.of_release(release))

    def history(self, names: Sequence[str]) -> History:
        """Returns the history of these releases, which are of one dataset and are given oldest first."""
        return load_history(self.indexes(names), partial(self._open, segments), self._namings.of_release(names[-1]))

    def _stored_history(self, dataset: str, *conditions: sa.ColumnElement[bool]) -> StoredHistory | None:
        query = sa.select(releases.c.name).where(releases.c.dataset == dataset, HAS_KEPT_ROWS, *conditions)
        with self._database.read() as connection:
            names = connection.scalars(query.order_by(releases.c.number)).all()
        if not names:
            return None
        return load_stored(self.indexes(names), partial(self._open, segments), self._namings.of(dataset))

    def last_metadata(self, dataset: str) -> Metadata | None:
        """Returns the metadata of the last release that has kept rows, even if it was recalled."""
        query = sa.select(releases.c.name).where(releases.c.dataset == dataset, HAS_KEPT_ROWS)
        with self._database.read() as connection:
            name = connection.scalar(query.order_by(releases.c.number.desc()).limit(1))
        return self.read(name).metadata if name else None

    def pools(self, dataset: str) -> dict[str, Pool]:
        """Returns every pool that the dataset's samples were ever drawn from. Each release lists the earlier ones."""
        last = self.last_metadata(dataset)
        return last.pools if last else {}

    def standing(self, dataset: str) -> StoredHistory | None:
        """Returns the history of the releases that stand, or None if none of them has kept rows."""
        return self._stored_history(dataset, STANDS)

    def earlier_history(self, dataset: str, plan: Plan) -> StoredHistory | None:
        """Returns the releases under this plan that may have rows which a table's current one, or a feed, lacks.

        Those are a feed's recalled days, or a table's latest releases, for as far back as doubles its kept rows.
        """
        query = sa.select(releases.c.name).where(releases.c.dataset == dataset, HAS_KEPT_ROWS)
        if plan.append:
            query = query.where(releases.c.recalled.is_not(None))
        with self._database.read() as connection:
            names = connection.scalars(query.order_by(releases.c.number.desc())).all()
        chosen: list[Codebook] = []
        segment_rows: dict[str, int] = {}  # the number of rows in each segment of the chosen releases
        largest = _ROWS_REMEMBERED // 2
        for codebook in map(self.read, names):
            largest = max(largest, codebook.rows)
            if sum((segment_rows | codebook.index.row_segments).values()) > 2 * largest:
                break
            if codebook.metadata.plan == str(plan) and codebook.metadata.withhold == plan.withhold:
                chosen.append(codebook)
                segment_rows |= codebook.index.row_segments
        return StoredHistory.of(chosen[::-1]) if chosen else None

    def without_synopsis(self, dataset: str) -> list[str]:
        """Returns the segments that lack a synopsis. A dataset that is small enough to be read whole needs none."""
        stored = self._stored_history(dataset)
        if stored is None or not stored.is_large:
            return []
        with self._database.read() as connection:
            held = set(connection.scalars(sa.select(segments.c.name).where(segments.c.dataset == dataset)))
        return [name for name in stored.segment_names if name in held and name + SYNOPSIS not in held]

    def add_synopses(self, dataset: str) -> int:
        """Gives a synopsis and a sample to each segment that lacks them, and returns how many did.

        Each segment has a transaction of its own, so that tracing and publishing go on meanwhile.
        """

        def with_companions(name: str) -> tuple[str, dict[str, bytes]]:
            return name, companions(name, self.segment(name))

        lacking = self.without_synopsis(dataset)
        for name, packed_companions in in_order(with_companions, lacking):
            self._store_companions(dataset, name, packed_companions)
        return len(lacking)

    def _store_companions(self, dataset: str, segment: str, packed_companions: dict[str, bytes]) -> None:
        query = sa.select(segments.c.name).where(segments.c.name.in_([segment, *packed_companions]))
        with self._database.write() as connection:
            if list(connection.scalars(query)) != [segment]:
                return  # meanwhile another process has added them, or forgotten the segment
            for name, packed in packed_companions.items():
                sealed = self._database.cipher.seal("segments", name, packed)
                connection.execute(segments.insert().values(name=name, dataset=dataset, secret=sealed))

    def some_rows(self, release: str) -> KeptRows:
        """Returns the kept rows in the largest segment of a release."""
        codebook = self.read(release)
        sizes = codebook.index.row_segments
        largest = max(sizes, key=lambda name: sizes[name])
        return replace(unpack_rows(codebook.read(largest)), names=codebook.metadata.names)

"""Releases' codebooks: an index for each release, over the segments that a dataset's releases share."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import sqlalchemy as sa

from tabularmark.vault.database import Database
from tabularmark.vault.grants import Namings
from tabularmark.vault.releases import HAS_KEPT_ROWS, STANDS
from tabularmark.vault.schema import releases, segments
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.loading import load_codebook, load_history, load_stored
from tabularmark_core.codebook.segments import unpack_rows
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.codebook.synopsis import SYNOPSIS, companions, segment_of
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.running.threads import in_order

_NAMES_IN_A_QUERY = 500
_ROWS_REMEMBERED = 200_000  # of kept rows, however small the table is


def lost(table: sa.Table) -> TabularMarkError:
    return TabularMarkError(
        f"The vault has lost some of its {table.name}. Restore a backup with `tabularmark vault restore`."
    )


class Codebooks:
    """Whatever it reads has today's names for the columns."""

    def __init__(self, database: Database, namings: Namings) -> None:
        self._database, self._namings = database, namings

    def _open(self, table: sa.Table, names: Collection[str]) -> dict[str, bytes]:
        opened, wanted = {}, list(names)
        with self._database.read() as connection:
            for start in range(0, len(wanted), _NAMES_IN_A_QUERY):
                some = table.c.name.in_(wanted[start : start + _NAMES_IN_A_QUERY])
                for name, sealed in connection.execute(sa.select(*table.c["name", "secret"]).where(some)):
                    opened[name] = self._database.cipher.open(table.name, name, sealed)
        if any(name not in opened and (table is releases or segment_of(name) == name) for name in wanted):
            raise lost(table)
        return opened

    def indexes(self, names: Sequence[str]) -> list[bytes]:
        """Of these releases, as they are stored."""
        opened = self._open(releases, names)
        return [opened[name] for name in names]

    def segment(self, name: str) -> bytes:
        return self._open(segments, [name])[name]

    def read(self, release: str, spill_store: SpillStore | None = None) -> Codebook:
        """Its segments are fetched as they are needed."""
        return load_codebook(self.indexes([release])[0], self.segment, spill_store, self._namings.of_release(release))

    def history(self, names: Sequence[str]) -> History:
        """Of these releases of one dataset, oldest first."""
        return load_history(self.indexes(names), partial(self._open, segments), self._namings.of_release(names[-1]))

    def _stored(self, dataset: str, *conditions: sa.ColumnElement[bool]) -> StoredHistory | None:
        query = sa.select(releases.c.name).where(releases.c.dataset == dataset, HAS_KEPT_ROWS, *conditions)
        with self._database.read() as connection:
            names = connection.scalars(query.order_by(releases.c.number)).all()
        if not names:
            return None
        return load_stored(self.indexes(names), partial(self._open, segments), self._namings.of(dataset))[0]

    def standing(self, dataset: str) -> StoredHistory | None:
        """Of all that were not recalled, if any has kept rows."""
        return self._stored(dataset, STANDS)

    def besides_the_last(self, dataset: str, plan: Plan) -> StoredHistory | None:
        """Returns the releases under this plan that may have rows which a table's current one, or a feed, lacks.

        Those are a feed's recalled days, or a table's latest releases, for as far back as doubles its kept rows.
        """
        query = sa.select(releases.c.name).where(releases.c.dataset == dataset, HAS_KEPT_ROWS)
        if plan.append:
            query = query.where(releases.c.recalled.is_not(None))
        with self._database.read() as connection:
            names = connection.scalars(query.order_by(releases.c.number.desc())).all()
        chosen, segment_rows, largest = list[Codebook](), dict[str, int](), _ROWS_REMEMBERED // 2
        for codebook in map(self.read, names):
            largest = max(largest, codebook.rows)
            if sum((segment_rows | codebook.index.row_segments).values()) > 2 * largest:
                break
            if codebook.metadata.plan == str(plan) and codebook.metadata.withhold == plan.withhold:
                chosen.append(codebook)
                segment_rows |= codebook.index.row_segments
        return StoredHistory.of(chosen[::-1]) if chosen else None

    def without_synopsis(self, dataset: str) -> list[str]:
        """The segments that should have one. A dataset that is small enough to be read whole needs none."""
        if (stored := self._stored(dataset)) is None or not stored.is_large:
            return []
        with self._database.read() as connection:
            held = set(connection.scalars(sa.select(segments.c.name).where(segments.c.dataset == dataset)))
        return [name for name in stored.segment_names if name in held and name + SYNOPSIS not in held]

    def add_synopses(self, dataset: str) -> int:
        """To those that lack one, each in a transaction of its own, so that tracing and publishing go on meanwhile."""

        def made(name: str) -> tuple[str, dict[str, bytes]]:
            return name, companions(name, self.segment(name))

        for name, own in in_order(made, wanted := self.without_synopsis(dataset)):
            with self._database.write() as connection:
                # Meanwhile another process may have added them, or forgotten the segment.
                if list(connection.scalars(sa.select(segments.c.name).where(segments.c.name.in_([name, *own])))) == [
                    name
                ]:
                    for companion, secret in own.items():
                        sealed = self._database.cipher.seal("segments", companion, secret)
                        connection.execute(segments.insert().values(name=companion, dataset=dataset, secret=sealed))
        return len(wanted)

    def some_rows(self, release: str) -> KeptRows:
        """Those of its largest segment."""
        sizes = (codebook := self.read(release)).index.row_segments
        return replace(unpack_rows(codebook.read(max(sizes, key=sizes.__getitem__))), names=codebook.metadata.names)

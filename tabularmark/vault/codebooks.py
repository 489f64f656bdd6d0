"""Releases' codebooks: an index for each release, over the segments that a dataset's releases share."""

from collections.abc import Collection, Sequence
from functools import partial

import sqlalchemy as sa

from tabularmark.vault.database import Database
from tabularmark.vault.releases import HAS_KEPT_ROWS, STANDS
from tabularmark.vault.schema import releases, segments
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.loading import load_codebook, load_history
from tabularmark_core.codebook.segments import unpack_rows
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.spill import SpillStore

_NAMES_IN_A_QUERY = 500


def lost(table: sa.Table) -> TabularMarkError:
    return TabularMarkError(
        f"The vault has lost some of its {table.name}. Restore a backup with `tabularmark vault restore`."
    )


class Codebooks:
    def __init__(self, database: Database) -> None:
        self._database = database

    def _open(self, table: sa.Table, names: Collection[str]) -> dict[str, bytes]:
        opened, wanted = {}, list(names)
        with self._database.read() as connection:
            for start in range(0, len(wanted), _NAMES_IN_A_QUERY):
                some = table.c.name.in_(wanted[start : start + _NAMES_IN_A_QUERY])
                for name, sealed in connection.execute(sa.select(*table.c["name", "secret"]).where(some)):
                    opened[name] = self._database.cipher.open(table.name, name, sealed)
        if len(opened) < len(wanted):
            raise lost(table)
        return opened

    def _releases(self, names: Sequence[str]) -> list[bytes]:
        opened = self._open(releases, names)
        return [opened[name] for name in names]

    def segment(self, name: str) -> bytes:
        return self._open(segments, [name])[name]

    def read(self, release: str, spill_store: SpillStore | None = None) -> Codebook:
        """Its segments are fetched as they are needed."""
        return load_codebook(self._releases([release])[0], self.segment, spill_store)

    def history(self, names: Sequence[str]) -> History:
        """Of these releases of one dataset, oldest first."""
        return load_history(self._releases(names), partial(self._open, segments))

    def standing(self, dataset: str) -> History | None:
        """Of all that were not recalled, if any has kept rows."""
        query = sa.select(releases.c.name).where(releases.c.dataset == dataset, STANDS, HAS_KEPT_ROWS)
        with self._database.read() as connection:
            names = connection.scalars(query.order_by(releases.c.number)).all()
        return self.history(names) if names else None

    def some_rows(self, release: str) -> KeptRows:
        """Those of its largest segment."""
        sizes = (codebook := self.read(release)).index.row_segments
        return unpack_rows(codebook.read(max(sizes, key=sizes.__getitem__)))

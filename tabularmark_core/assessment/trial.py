"""A release in memory: copies as arrays of encoded cells, traced by the code that traces real suspects."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, Hashes
from tabularmark_core.codebook.codebook import Record
from tabularmark_core.codebook.codeword import chosen_edits
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.marks import KeptRows, Pool
from tabularmark_core.constraints.plan import Limit, Plan
from tabularmark_core.embedding.decoys.screening import Decoys
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.selection import Selector
from tabularmark_core.embedding.suite import Suite
from tabularmark_core.granting.grant import Grant
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.profiling.sample import Batch
from tabularmark_core.tables.base import PLANTED
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tables.source import Source
from tabularmark_core.tracing.finding import FindingRecord
from tabularmark_core.tracing.trace import trace


@dataclass(frozen=True, repr=False)
class MemoryDataset:
    codebooks: Sequence[Pool]
    buyers: Mapping[str, bytes]
    name: str = "trial"
    granted: Mapping[str, frozenset[Grant]] = field(default_factory=dict)

    @property
    def releases(self) -> list[str]:
        return [str(number) for number in range(len(self.codebooks))]

    @property
    def buyer_count(self) -> int:
        return len(self.buyers)

    def some_rows(self) -> KeptRows:
        return self.codebooks[-1]

    def history(self) -> History:
        return History([Record.around(pool) for pool in self.codebooks], segments={})

    def seeds(self) -> Mapping[str, bytes]:
        return self.buyers

    def grants(self) -> Mapping[str, frozenset[Grant]]:
        return self.granted

    def void_marks(self) -> Hashes:
        return np.empty(0, np.uint64)

    def releases_of(self, buyer: str) -> set[str]:
        return set(self.releases)


def is_there(rows: Floats) -> Bools:
    return np.asarray(~np.isnan(rows).all(axis=1))


class Trial:
    """`batches` are all the profiled rows. Without them a large table's sample stands in, marked as densely."""

    def __init__(
        self,
        profile: Profile,
        plan: Plan,
        key: bytes,
        buyers: int,
        batches: Iterable[Batch] | None = None,
        decoys: Decoys | None = None,
        source: Source | None = None,
        suite: Suite | None = None,
    ) -> None:
        self.profile, self.names = profile, profile.names
        self.key, self.plan = key, plan.in_terms_of(self.names, profile.file)
        self.limits: dict[int, Limit] = {self.names.index(name): limit for name, limit in self.plan.limits.items()}
        self.changed = [self.names.index(name) for name in self.plan.changed]
        batches = list(batches or profile.sampled())
        self.source = np.vstack([batch.rows for batch in batches])
        self._places = np.concatenate([batch.places for batch in batches])
        decoys = decoys and decoys.thinned(len(self.source) / profile.rows)
        self.pool = Selector(profile, plan, key, source, suite).among(batches, decoys)
        planted = self.pool.edits().planted(self.names).columns
        self._decoys = np.column_stack(list(map(encode_column, planted, (kind.reading for kind in profile.types))))
        self._slots = np.searchsorted(self._places, self.pool.edits().planted_before)
        self.is_real = np.insert(np.ones(len(self.source), bool), self._slots, False)  # of a copy's rows
        self.seeds = {f"buyer-{number}": keyed.derive(key, "trial seed", str(number)) for number in range(buyers)}
        metadata = replace(self.pool.metadata, source_rows=len(self.source))
        self.dataset = MemoryDataset([replace(self.pool, metadata=metadata)], self.seeds)

    @cached_property
    def markers(self) -> list[Marker]:
        return Marker.all_of(self.profile, self.key, self.plan)

    def in_whole_table(self, count: float) -> int:
        """A count of the trial's cells, scaled up to all rows."""
        return round(count * self.profile.rows / len(self.source))

    def with_decoys(self, rows: Bools) -> Bools:
        """Of a copy's rows: these of the source, and all decoys."""
        return np.insert(rows, self._slots, True)

    def copy(self, buyer: str) -> Floats:
        """It has a row for each of the source's and each decoy. Those that it lacks are empty."""
        cells, chosen = self.source.copy(), chosen_edits(self.seeds[buyer], self.pool)
        edits = self.pool.edits(chosen)
        cells[np.searchsorted(self._places, edits.of_cells.rows), edits.of_cells.columns] = edits.of_cells.numbers
        cells[np.searchsorted(self._places, edits.withheld)] = np.nan
        planted = chosen[self.pool.edits().columns == PLANTED]
        return np.insert(cells, self._slots, np.where(planted[:, None], self._decoys, np.nan), axis=0)

    def grid(self, cells: Floats, rename: bool = False) -> Grid:
        """Rows and columns that are wholly empty count as dropped. With `rename`, columns lose names and order."""
        cells = cells[is_there(cells)] if self.plan.marks_rows else cells
        kept = np.flatnonzero(~np.isnan(cells).all(axis=0))
        if rename:
            kept = np.random.default_rng(len(cells)).permutation(kept)
        names = [f"field_{place}" if rename else self.names[column] for place, column in enumerate(kept)]
        return Grid.of(names, cells[:, kept])

    def trace(self, cells: Floats, rename: bool = False) -> FindingRecord:
        grid = self.grid(cells, rename)
        return trace(Suspect([grid] if grid.names else []), [self.dataset])

"""A release in memory: copies as arrays of encoded cells, traced by the code that traces real suspects."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Floats
from tabularmark_core.marking.choose import choose_pool
from tabularmark_core.marking.marker import Marker
from tabularmark_core.marking.offers import Veto
from tabularmark_core.marking.plan import Limit, Plan
from tabularmark_core.marking.pool import KeptRows, Pool
from tabularmark_core.marking.seeds import chosen_edits
from tabularmark_core.marking.survey import Batch, Survey
from tabularmark_core.stored.record import Record
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.finding import Finding
from tabularmark_core.tracing.history import History
from tabularmark_core.tracing.trace import trace


@dataclass(frozen=True, repr=False)
class MemoryDataset:
    pools: Sequence[Pool]
    buyers: Mapping[str, bytes]
    name: str = "trial"

    @property
    def releases(self) -> list[str]:
        return [str(number) for number in range(len(self.pools))]

    @property
    def buyer_count(self) -> int:
        return len(self.buyers)

    def some_rows(self) -> KeptRows:
        return self.pools[-1]

    def history(self) -> History:
        return History([Record.around(pool) for pool in self.pools], segments={})

    def seeds(self) -> Mapping[str, bytes]:
        return self.buyers

    def releases_of(self, buyer: str) -> set[str]:
        return set(self.releases)


class Trial:
    """`batches` are all the surveyed rows. Without them a large table's sample stands in, marked as densely."""

    def __init__(
        self,
        survey: Survey,
        plan: Plan,
        key: bytes,
        buyers: int,
        veto: Veto | None = None,
        batches: Iterable[Batch] | None = None,
    ) -> None:
        self.survey, self.names = survey, survey.names
        self.key, self.plan = key, plan.in_terms_of(self.names, survey.file)
        self.limits: dict[int, Limit] = {self.names.index(name): limit for name, limit in self.plan.limits.items()}
        self.changed = [self.names.index(name) for name in self.plan.changed]
        batches = list(batches or survey.sampled())
        self.pool = choose_pool(survey, batches, plan, key, veto=veto)
        self.source = np.vstack([batch.rows for batch in batches])
        self._places = np.concatenate([batch.places for batch in batches])
        self.seeds = {f"buyer-{number}": keyed.derive(key, "trial seed", str(number)) for number in range(buyers)}
        outline = replace(self.pool.outline, source_rows=len(self.source))
        self.dataset = MemoryDataset([replace(self.pool, outline=outline)], self.seeds)

    @cached_property
    def markers(self) -> list[Marker]:
        return Marker.all_of(self.survey, self.key, self.plan)

    def in_whole_table(self, count: float) -> int:
        """A count of the trial's cells, scaled up to all rows."""
        return round(count * self.survey.rows / len(self.source))

    def copy(self, buyer: str) -> Floats:
        cells, edits = self.source.copy(), self.pool.edits(chosen_edits(self.seeds[buyer], self.pool))
        cells[np.searchsorted(self._places, edits.rows), edits.columns] = edits.numbers
        return cells

    def grid(self, cells: Floats, rename: bool = False) -> Grid:
        """Columns that are wholly empty count as dropped. With `rename`, the rest lose their names and order."""
        kept = np.flatnonzero(~np.isnan(cells).all(axis=0))
        if rename:
            kept = np.random.default_rng(len(cells)).permutation(kept)
        names = [f"field_{place}" if rename else self.names[column] for place, column in enumerate(kept)]
        return Grid.of(names, cells[:, kept])

    def trace(self, cells: Floats, rename: bool = False) -> Finding:
        grid = self.grid(cells, rename)
        return trace(Suspect([grid] if grid.names else []), [self.dataset])

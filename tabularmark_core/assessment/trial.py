"""A release in memory: copies as arrays of encoded cells, traced by the code that traces real suspects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Floats
from tabularmark_core.marking.choose import Veto, choose_pool
from tabularmark_core.marking.plan import Limit, Plan
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.seeds import chosen_edits
from tabularmark_core.marking.survey import Survey
from tabularmark_core.tables.base import Table
from tabularmark_core.tables.encoder import encoded_batches
from tabularmark_core.tables.grid import Grid
from tabularmark_core.tables.suspect import Suspect
from tabularmark_core.tracing.finding import Finding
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

    def pool(self, release: str) -> Pool:
        return self.pools[int(release)]

    def seeds(self) -> Mapping[str, bytes]:
        return self.buyers

    def releases_of(self, buyer: str) -> set[str]:
        return set(self.releases)


class Trial:
    """`source` is the whole table, or for a large one the survey's sample, which holds every key row."""

    def __init__(self, survey: Survey, plan: Plan, key: bytes, buyers: int, veto: Veto | None = None) -> None:
        self.survey, self.names = survey, survey.names
        self.limits: dict[int, Limit] = {
            self.names.index(name): limit for name, limit in plan.in_terms_of(self.names, survey.file).limits.items()
        }
        self.pool = choose_pool(survey, plan, key, veto=veto)
        self.source, self._positions = survey.sample[survey.position_rows], survey.positions
        self.seeds = {f"buyer-{number}": keyed.derive(key, "trial seed", str(number)) for number in range(buyers)}

    def take_whole(self, table: Table) -> None:
        """Works on every row of the surveyed table from now on."""
        self.source = np.vstack([rows for _, _, rows in encoded_batches(table)])
        self._positions = np.arange(len(self.source))

    def copy(self, buyer: str) -> Floats:
        cells, edits = self.source.copy(), self.pool.edits().where(chosen_edits(self.seeds[buyer], self.pool))
        cells[np.searchsorted(self._positions, edits.rows), edits.columns] = edits.numbers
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
        return trace(Suspect([grid] if grid.names else []), [MemoryDataset([self.pool], self.seeds)])

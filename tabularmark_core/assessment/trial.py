"""A release in memory: copies as arrays of encoded cells, traced by the code that traces real suspects."""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.constraints.plan import Limit, Plan
from tabularmark_core.embedding.decoys.screening import Decoys
from tabularmark_core.embedding.encoder import Encoder, Recipient
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.protection import Protection
from tabularmark_core.embedding.selection import Selector
from tabularmark_core.embedding.suite import Suite
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tables.source import Source
from tabularmark_core.tracing.finding import FindingRecord
from tabularmark_core.tracing.score import DatasetBuyers
from tabularmark_core.tracing.trace import trace


def is_there(rows: Floats) -> Bools:
    return np.asarray(~np.isnan(rows).all(axis=1))


class Trial:
    """Unless it is to be `whole`, a large table's sample stands in for it, marked as densely."""

    def __init__(
        self,
        source: Source,
        profile: Profile,
        plan: Plan,
        key: bytes,
        buyers: int,
        decoys: Decoys | None = None,
        suite: Suite | None = None,
        whole: bool = False,
    ) -> None:
        self.profile, self.names, self.opening = profile, profile.names, source.opening
        self.key, self.plan = key, plan.in_terms_of(self.names, profile.file)
        self.limits: dict[int, Limit] = {self.names.index(name): limit for name, limit in self.plan.limits.items()}
        self.changed = [self.names.index(name) for name in self.plan.changed]
        batches = list(profile.identifier(key).batches(source.whole()) if whole else profile.sampled())
        self.source = np.vstack([batch.rows for batch in batches])
        self._places = np.concatenate([batch.places for batch in batches])

        decoys = decoys and decoys.thinned(len(self.source) / profile.rows)
        codebook = Selector(source, profile, plan, key, suite).select(decoys, only=self._places)
        self.protection = Protection.of(codebook, len(self.source), buyers)
        index = replace(codebook.index, metadata=replace(codebook.metadata, source_rows=len(self.source)))
        self.codebook = Codebook(index, {name: codebook.read(name) for name in index.names}.__getitem__)
        self.encoder, history = Encoder(codebook, {}), StoredHistory.of([self.codebook]).whole()
        self.kept, self.marks = history.kept, self.encoder.marks_of()
        self.codewords = {f"buyer-{n}": Codeword(keyed.derive(key, "trial seed", str(n))) for n in range(buyers)}
        self.dataset, self.buyers = ReleasedDataset.in_memory(history, buyers), DatasetBuyers(self.codewords)
        self._chosen = cache(self._chosen_for)

        planted = self.marks.edits.planted(self.names).columns
        self._decoys = np.column_stack(list(map(encode_column, planted, (kind.reading for kind in profile.types))))
        self._slots = np.searchsorted(self._places, self.marks.edits.planted_before)
        self.is_real = np.insert(np.ones(len(self.source), bool), self._slots, False)  # of a copy's rows

    @cached_property
    def markers(self) -> list[Marker]:
        return Marker.all_of(self.profile, self.key, self.plan)

    def in_whole_table(self, count: float) -> int:
        """A count of the trial's cells, scaled up to all rows."""
        return round(count * self.profile.rows / len(self.source))

    def with_decoys(self, rows: Bools) -> Bools:
        """Of a copy's rows: these of the source, and all decoys."""
        return np.insert(rows, self._slots, True)

    def _chosen_for(self, buyer: str) -> tuple[Edits, Bools]:
        """Their edits, and which of the decoys they have."""
        encoding = self.encoder.encode({buyer: Recipient(self.codewords[buyer])})[buyer]
        planted = [self.encoder.chosen(encoding, part)[own.is_planted] for part, own in enumerate(self.encoder.marks)]
        return self.encoder.marks_of(encoding).edits, np.concatenate(planted)

    def copy(self, buyer: str) -> Floats:
        """It has a row for each of the source's and each decoy. Those that it lacks are empty."""
        cells, (edits, planted) = self.source.copy(), self._chosen(buyer)
        cells[np.searchsorted(self._places, edits.of_cells.rows), edits.of_cells.columns] = edits.of_cells.numbers
        cells[np.searchsorted(self._places, edits.withheld)] = np.nan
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
        return trace(Suspect([grid] if grid.names else []), [self.dataset], lambda _: self.buyers)

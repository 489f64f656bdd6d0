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
from tabularmark_core.tracing.finding import Finding
from tabularmark_core.tracing.score import DatasetBuyers
from tabularmark_core.tracing.trace import trace


def is_there(rows: Floats) -> Bools:
    """Says for each row whether it has any cell. A copy in a trial has empty rows for those that it lacks."""
    return np.asarray(~np.isnan(rows).all(axis=1))


class Trial:
    """A table that is marked for made-up buyers, with secrets that all follow from `key`.

    Unless it is to be `whole`, a large table's sample stands in for it, marked as densely. `source` has those rows'
    encoded cells, in shape (rows, columns). `limits` and `changed` know columns by their index.
    """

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
        self.profile = profile
        self.names = profile.names
        self.opening = source.opening
        self.key = key
        self.plan = plan.in_terms_of(self.names, profile.file)
        self.limits: dict[int, Limit] = {self.names.index(name): limit for name, limit in self.plan.limits.items()}
        self.changed = [self.names.index(name) for name in self.plan.changed]
        batches = list(profile.identifier(key).batches(source.whole()) if whole else profile.sampled())
        self.source = np.vstack([batch.rows for batch in batches])
        self._places = np.concatenate([batch.places for batch in batches])  # each row's index in the whole table

        if decoys:
            decoys = decoys.thinned(len(self.source) / profile.rows)
        codebook = Selector(source, profile, plan, key, suite).select(decoys, only=self._places)
        self.protection = Protection.of(codebook, len(self.source), buyers)
        index = replace(codebook.index, metadata=replace(codebook.metadata, source_rows=len(self.source)))
        self.codebook = Codebook(index, {name: codebook.read(name) for name in index.names}.__getitem__)
        self.encoder = Encoder(codebook, {})
        history = StoredHistory.of([self.codebook]).whole()
        self.kept = history.kept
        self.marks = self.encoder.marks_of()
        self.codewords = {f"buyer-{n}": Codeword(keyed.derive(key, "trial seed", str(n))) for n in range(buyers)}
        self.dataset = ReleasedDataset.in_memory(history, buyers)
        self.buyers = DatasetBuyers(self.codewords)
        self._chosen = cache(self._chosen_for)

        planted = self.marks.edits.planted(self.names).columns
        readings = [kind.reading for kind in profile.types]
        self._decoys = np.column_stack(list(map(encode_column, planted, readings)))
        self._slots = np.searchsorted(self._places, self.marks.edits.planted_before)  # the row after each decoy
        self.is_real = np.insert(np.ones(len(self.source), bool), self._slots, False)  # of a copy's rows

    @cached_property
    def markers(self) -> list[Marker]:
        return Marker.all_of(self.profile, self.key, self.plan)

    def in_whole_table(self, count: float) -> int:
        """Scales a count of the trial's cells or rows up to the whole table."""
        return round(count * self.profile.rows / len(self.source))

    def with_decoys(self, rows: Bools) -> Bools:
        """Turns a choice of the source's rows into one of a copy's rows, with all the decoys."""
        return np.insert(rows, self._slots, True)

    def _chosen_for(self, buyer: str) -> tuple[Edits, Bools]:
        """Returns a buyer's edits, and for each decoy whether they have it."""
        encoding = self.encoder.encode({buyer: Recipient(self.codewords[buyer])})[buyer]
        planted = [
            self.encoder.chosen(encoding, part)[marks.is_planted] for part, marks in enumerate(self.encoder.marks)
        ]
        return self.encoder.marks_of(encoding).edits, np.concatenate(planted)

    def copy(self, buyer: str) -> Floats:
        """Returns a buyer's copy, in shape (the source's rows + decoys, columns). The rows that it lacks are empty."""
        edits, has_decoy = self._chosen(buyer)
        cells = self.source.copy()
        cells[np.searchsorted(self._places, edits.of_cells.rows), edits.of_cells.columns] = edits.of_cells.numbers
        cells[np.searchsorted(self._places, edits.withheld)] = np.nan
        return np.insert(cells, self._slots, np.where(has_decoy[:, None], self._decoys, np.nan), axis=0)

    def grid(self, cells: Floats, rename: bool = False) -> Grid:
        """Returns the cells as a suspect's table, in which rows and columns that are wholly empty count as dropped.

        With `rename`, the columns lose their names and their order.
        """
        cells = cells[is_there(cells)] if self.plan.marks_rows else cells
        kept = np.flatnonzero(~np.isnan(cells).all(axis=0))
        if rename:
            kept = np.random.default_rng(len(cells)).permutation(kept)
        names = [f"field_{place}" if rename else self.names[column] for place, column in enumerate(kept)]
        return Grid.of(names, cells[:, kept])

    def trace(self, cells: Floats, rename: bool = False) -> Finding:
        """Traces the cells as a suspect, among all the trial's buyers."""
        grid = self.grid(cells, rename)
        return trace(Suspect([grid] if grid.names else []), [self.dataset], lambda _: self.buyers)

"""Selects a release's marks, a partition of the source at a time, and writes them as its codebook.

What related tables have to say in one table's codebook.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tabularmark_core.arrays import Bools, Hashes, Ints, lookup
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.codebook.segments import Metadata
from tabularmark_core.codebook.writer import CodebookWriter
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.cells import CellSelector, sorted_columns
from tabularmark_core.embedding.decoys.planting import as_kept_rows
from tabularmark_core.embedding.decoys.screening import Decoys
from tabularmark_core.embedding.earlier import EarlierRows
from tabularmark_core.embedding.entities import EntityMarker
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.partitions import Lean, Partition, Partitions
from tabularmark_core.embedding.rate import marking_rate_for
from tabularmark_core.embedding.sampling import KeySampler, SampledRows, marked_beyond
from tabularmark_core.embedding.suite import Suite, are_in_source, check_in_sample, comes_again
from tabularmark_core.embedding.withholding import Withholding
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.profiling.sample import Batch
from tabularmark_core.running.spill import NO_CHECKPOINT, Checkpoint, SpillStore
from tabularmark_core.tables.naming import quoted_names, stored_key
from tabularmark_core.tables.source import Source


def _stands_in(places: Ints, batch: Batch) -> Bools:
    return np.isin(batch.places, places)


@dataclass(frozen=True, repr=False)
class Echoes:
    effects: MarkTable  # of their marks, in this table's places
    refused: Hashes  # marks whose consequences they cannot take, by the first words of their ids

    @property
    def moves_rows(self) -> bool:
        return self.effects.edits.moves_rows

    @property
    def pickers(self) -> list[Callable[[Batch], Bools]]:
        """They hold only places, so a worker may have them."""
        return [partial(_stands_in, np.unique(self.effects.rows))] if len(self.effects) else []

    def among(self, sampled: SampledRows, own: MarkTable) -> MarkTable:
        """With the table's `own` marks in the sampled rows. A repeated row has the echoes of its first place."""
        if not len(self.effects):
            return own.without(self.refused)
        effects = replace(self.effects, rows=lookup(sampled.first_places, self.effects.rows))
        return MarkTable.joined([own.without(self.refused), effects[effects.rows >= 0]]).in_order()


NO_ECHOES = Echoes(MarkTable.empty(), np.empty(0, np.uint64))


SAMPLING, SELECTING = "Sampling key rows", "Selecting key cells"


class Selector:
    """Marks of the `previous` release, and of `others`, stay where they can. None that breaks the `suite` is taken."""

    def __init__(
        self,
        source: Source,
        profile: Profile,
        plan: Plan,
        key: bytes,
        suite: Suite | None = None,
        previous: Codebook | None = None,
        needs_marks: bool = True,
        others: Codebook | None = None,
    ) -> None:
        self._needs_marks = needs_marks
        plan = plan.in_terms_of(profile.names, profile.file)
        self._source, self._profile, self._plan, self._key = source, profile, plan, key
        self._suite, self._previous, self._runner = suite, previous, source.runner
        self._refuse_clash(profile.clash)
        self._earlier = earlier = EarlierRows(profile, plan, previous, others)
        self._markers = Marker.all_of(profile, key, plan)
        by_cell = [marker for marker in self._markers if marker.constraints.entity is None]
        by_entity = [marker for marker in self._markers if marker.constraints.entity]
        self._by_entity = [EntityMarker.of(marker, plan, earlier, len(by_entity)) for marker in by_entity]
        check = check_in_sample(suite, profile, source) if suite else None
        self._rate = marking_rate_for(profile, plan, by_cell, earlier, check)
        self._withholding = Withholding.of(profile, plan, key, earlier)
        self._orders, self._readings = sorted_columns(self._markers), [kind.reading for kind in profile.types]

    def select(
        self,
        decoys: Decoys | None = None,
        checkpoint: Checkpoint = NO_CHECKPOINT,
        only: Ints | None = None,
        echoes: Echoes = NO_ECHOES,
    ) -> Codebook:
        """With `only`, of just the rows in those places, marked as densely as all would be."""
        sampled, selected = (checkpoint.of(stage) or self._runner.spill_store() for stage in (SAMPLING, SELECTING))
        partitions = self._sample(self._lean().of_rows(sampled), only, echoes)
        if partitions.clash and self._plan.known_by:  # they are too few to have shown in the profile
            self._profile = replace(self._profile, twins=self._profile.identifier(self._key).twins_in(self._source))
            sampled = self._runner.spill_store()
            partitions = self._sample(self._lean().of_rows(sampled), only, echoes)
        self._refuse_clash(partitions.clash)
        lean = self._lean()
        cells, by_entity = self._select_cells(partitions, lean.of_marks(selected, partitions.sampled))
        # Lean segments take longer to read. That is worth it only where the scratch folder does not hold the source.
        for_rows = lean.of_segments(self._runner.spill_store()) if self._runner.is_remote else None
        # The days of a feed share no segment, so each can be forgotten by itself.
        writer = CodebookWriter(self._runner, None if self._plan.append else self._previous, for_rows)
        of_cells = of_rows = 0
        for partition, own in zip(partitions.each(self._orders), cells, strict=True):
            kept, places, words = self._assemble(
                partition, own, decoys and decoys.within(partition.span), by_entity, echoes
            )
            writer.add(kept, places, words, partition.sampled.identities[partition.is_shared, 0])
            of_cells, of_rows = of_cells + len(kept.cells), of_rows + len(kept.row_marks)
        if self._needs_marks:
            self._require_marks(of_cells, of_rows)
        if checkpoint.store is None:
            sampled.clear()
            selected.clear()
        return writer.finish(self._metadata(partitions.covered_rows, echoes))

    def _lean(self) -> Lean:
        columns = [self._plan.naming.identity(name) for name in self._profile.names]
        return Lean(self._key, self._profile.identifier(self._key), columns, self._plan.colluders)

    def _sample(self, keep: SpillStore, only: Ints | None, echoes: Echoes) -> Partitions:
        """One pass over the source, for the rows that the codebook is to keep."""
        sampler = KeySampler(
            identifier=self._profile.identifier(self._key),
            source_rows=self._profile.rows,
            horizon=self._rate.horizon,
            earlier=marked_beyond(self._rate.horizon, self._earlier.segments()),
            pickers=[self._withholding.picks, *echoes.pickers, *(own.picks for own in self._by_entity)],
            orders=self._orders,
            text_columns=self._suite.columns if self._suite else (),
            caseless=self._readings if self._plan.marks_rows or echoes.moves_rows else None,
            only=only,
        )
        spans = self._source.spans(self._profile.part_rows)
        pieces = self._source.pieces.each(SAMPLING, sampler, [(span,) for span in spans], keep)
        return Partitions(pieces, keep, spans, self._rate.horizon, self._runner.spill_store())

    def _select_cells(self, partitions: Partitions, keep: SpillStore) -> tuple[Iterator[MarkTable], list[EntityMarker]]:
        """Of each partition, and the entities' marks as they are in the end. A mark that any refuses is in none."""
        if not self._markers:
            return (MarkTable.empty() for _ in range(len(partitions))), []
        by_entity = [
            own.settled([own.sighted(partition.sampled) for partition in partitions.each(self._orders)])
            for own in self._by_entity
        ]
        work = CellSelector(self._markers, by_entity, self._rate, self._suite, self._earlier.is_same_plan)
        jobs = map(self._job, partitions.each(self._orders))
        refused = [marks for _, marks in self._runner.map(SELECTING, work, jobs, len(partitions), keep)]
        refused += self._repeated_values(keep[number][0] for number in range(len(partitions)))
        marks = np.concatenate(refused)
        cells = (keep[number][0].without(marks) for number in range(len(partitions)))
        return cells, [own.without(marks) for own in by_entity]

    def _job(self, partition: Partition) -> tuple[Partition, KeptRows | None]:
        """Adds the earlier key cells in it, but not their biases, which a worker must not have."""
        partition = replace(partition, sampled=replace(partition.sampled, caseless=None))
        before = self._earlier.versions_of(partition.sampled)
        if before is None:
            return partition, None
        cells = replace(before.cells, biases=np.full(len(before.cells), np.nan))
        return partition, replace(before, marks=cells)

    def _repeated_values(self, cells: Iterable[MarkTable]) -> Iterator[Hashes]:
        """The marks that would give a unique column a value which another partition has, or another mark."""
        if self._suite and (columns := self._suite.unique):
            marks = MarkTable.joined([own[np.isin(own.columns, columns)] for own in cells])
            for column in columns:
                own = marks[marks.columns == column]
                is_taken = comes_again(own.values) | are_in_source(own.values, column, self._profile, self._source)
                yield own.ids[is_taken, 0]

    def _assemble(
        self,
        partition: Partition,
        cells: MarkTable,
        decoys: Decoys | None,
        by_entity: Sequence[EntityMarker],
        echoes: Echoes,
    ) -> tuple[KeptRows, Ints, Hashes]:
        """A partition's own rows with all their marks, and where which rows stand in it, as the writer takes them."""
        sampled, is_own = partition.sampled, partition.is_own
        marks = echoes.among(sampled, MarkTable.joined([cells, self._withholding.marks(sampled.identities)]))
        kept = KeptRows(self._profile.names, sampled.rows, sampled.identities, marks, sampled.caseless)
        kept = kept if is_own.all() else kept.take(np.flatnonzero(is_own))
        places, words = sampled.places, sampled.identities[sampled.place_rows, 0]
        if decoys:
            planted, below = as_kept_rows(decoys, self._markers, by_entity, self._readings, self._key)
            # Kept rows stay in the order of a copy, from which tracing tells which stretch of it a suspect has.
            order = np.argsort(np.append(sampled.first_places[is_own], below), kind="stable")
            kept = KeptRows.joined([kept, planted]).take(order)
            places, words = np.append(places, below), np.append(words, planted.identities[:, 0])
        biases = tardos.biases(self._key, kept.marks.ids, self._plan.colluders)
        biases = np.where(kept.marks.kinds == MarkKind.ECHO, kept.marks.biases, biases)
        return replace(kept, marks=replace(kept.marks, biases=biases)), places, words

    def _metadata(self, covered_rows: int, echoes: Echoes) -> Metadata:
        profile, plan = self._profile, self._plan
        repairable = [
            name for marker in self._markers if marker.constraints.broken for name in marker.constraints.changed
        ]
        return Metadata(
            names=profile.names,
            steps=[domain.step for domain in profile.domains],
            categorical=[column in profile.labels for column in range(len(profile.names))],
            source_rows=profile.rows,
            part_rows=profile.part_rows,
            row_id=stored_key(plan.row_id),
            plan=str(plan),
            threshold=self._rate.threshold,
            horizon=self._rate.horizon,
            covered_rows=covered_rows,
            entities=[marker.entities for marker in self._by_entity],
            repairable=None if plan.rules is None else repairable,
            withhold=plan.withhold,
            withheld_share=self._withholding.share,
            caseless=plan.marks_rows or echoes.moves_rows,
            append=plan.append,
            known_by=list(plan.known_by),
            renamed=dict(plan.naming.names),
        )

    def _refuse_clash(self, clash: bool) -> None:
        if clash:
            raise TabularMarkError(
                f"In {self._profile.file}, different rows share a value of {quoted_names(self._plan.row_id)}, so it "
                "cannot be the row id. Name columns with a different value in every row, or leave `row_id` out."
            )

    def _require_marks(self, cells: int, rows: int) -> None:
        file = self._profile.file
        if not self._markers and not rows:
            raise TabularMarkError(f"{file} has too few rows to withhold any, and no decoy. Allow more, or plant some.")
        if self._markers and not cells:
            raise TabularMarkError(
                f"No cell of {file} can take a mark: it has too few rows, the marked columns are empty or constant, "
                "each limit is below its column's precision, or every mark would break its suite or a rule. "
                "Raise a limit, mark more columns, or loosen the expectations on the marked ones."
            )

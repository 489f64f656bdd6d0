"""Selects a release's marks, a partition of the source at a time, and writes them as its codebook.

1. Set the marking rate, from the profile and the earlier releases.
2. Sample the rows to keep, in one pass over the source.
3. Choose the key cells and their marked values in each partition.
4. Add withheld rows, decoys and the effects of related tables' marks, and give each mark its bias by the dataset's law.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tabularmark_core.arrays import Bools, Hashes, Ints, lookup
from tabularmark_core.codebook.biases import BiasLaws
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
from tabularmark_core.embedding.partitions import Partition, Partitions, SpillCompactor
from tabularmark_core.embedding.rate import law_of_cells, marking_rate_for
from tabularmark_core.embedding.samples import NO_POOLS, Pools
from tabularmark_core.embedding.sampling import KeySampler, SampledRows, marked_beyond
from tabularmark_core.embedding.suite import Suite, are_in_source, check_in_sample, comes_again
from tabularmark_core.embedding.withholding import Withholding, law_of_withheld_rows
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.profiling.sample import Batch
from tabularmark_core.profiling.twins import find_twins
from tabularmark_core.running.spill import NO_CHECKPOINT, Checkpoint, SpillStore
from tabularmark_core.tables.naming import quoted_names, stored_key
from tabularmark_core.tables.source import Source

SAMPLING = "Sampling key rows"
SELECTING = "Selecting key cells"


@dataclass(frozen=True, repr=False)
class Echoes:
    """What the related tables of a product have to say in one table's codebook.

    An echo is a cell or row that changes because of a mark in another table, such as an order's total when the price
    of one of its lines is marked. It has that mark's id and bias.
    """

    effects: MarkTable  # the echoes. Their rows are places in this table's source
    refused: Hashes  # this table's marks whose consequences the others cannot take, by the first words of their ids

    @property
    def moves_rows(self) -> bool:
        return self.effects.edits.moves_rows

    @property
    def pickers(self) -> list[Callable[[Batch], Bools]]:
        """Returns what picks the rows with echoes for the sample. It holds only places, so a worker may have it."""
        return [partial(_stands_in, np.unique(self.effects.rows))] if len(self.effects) else []

    def added_to(self, marks: MarkTable, sampled: SampledRows) -> MarkTable:
        """Returns this table's marks in the sampled rows, without the refused ones and with the echoes.

        A repeated row has the echoes of its first place.
        """
        allowed = marks.without(self.refused)
        if not len(self.effects):
            return allowed
        effects = replace(self.effects, rows=lookup(sampled.first_places, self.effects.rows))
        return MarkTable.joined([allowed, effects[effects.rows >= 0]]).in_order()


NO_ECHOES = Echoes(MarkTable.empty(), np.empty(0, np.uint64))


def _stands_in(places: Ints, batch: Batch) -> Bools:
    return np.isin(batch.places, places)


class Selector:
    """Makes the codebook of one source.

    Marks of the `previous` release, and of `others`, stay where they can. None that breaks the `suite` is taken. With
    `needs_marks`, a source that takes no mark is refused. `last` is of the last release with marks, if that is not the
    previous one, as after a recall. The rows of the `pools` are kept too.
    """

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
        last: Metadata | None = None,
        pools: Pools = NO_POOLS,
    ) -> None:
        plan = plan.in_terms_of(profile.names, profile.file)
        self._source = source
        self._runner = source.runner
        self._profile = profile
        self._plan = plan
        self._key = key
        self._suite = suite
        self._previous = previous
        self._needs_marks = needs_marks
        self._pools = pools
        self._refuse_clash(profile.clash)

        self._earlier = EarlierRows(profile, plan, previous, others)
        self._markers = Marker.all_of(profile, key, plan)
        by_cell = [marker for marker in self._markers if marker.constraints.entity is None]
        by_entity = [marker for marker in self._markers if marker.constraints.entity]
        self._by_entity = [EntityMarker.of(marker, plan, self._earlier, len(by_entity)) for marker in by_entity]
        check = check_in_sample(suite, profile, source) if suite else None
        if previous and not last:
            last = previous.metadata
        self._laws = BiasLaws(law_of_cells(profile, plan, by_cell, last), law_of_withheld_rows(profile, plan, last))
        self._rate = marking_rate_for(profile, plan, self._laws.cells, by_cell, self._earlier, check)
        self._withholding = Withholding.of(profile, plan, self._laws.withheld, key, self._earlier)
        self._orders = sorted_columns(self._markers)
        self._readings = [kind.reading for kind in profile.types]

    def select(
        self,
        decoys: Decoys | None = None,
        checkpoint: Checkpoint = NO_CHECKPOINT,
        only: Ints | None = None,
        echoes: Echoes = NO_ECHOES,
    ) -> Codebook:
        """Returns the codebook. With `only`, it has just the rows in those places, as densely marked as all."""
        sample_store = checkpoint.of(SAMPLING) or self._runner.spill_store()
        cell_store = checkpoint.of(SELECTING) or self._runner.spill_store()
        partitions = self._sample(sample_store, only, echoes)
        if partitions.clash and self._plan.known_by:  # rows share the guessed key, but too few to show in the profile
            twins = find_twins(self._profile.identifier(self._key), self._source, self._profile.rows)
            self._profile = replace(self._profile, twins=twins)
            sample_store = self._runner.spill_store()
            partitions = self._sample(sample_store, only, echoes)
        self._refuse_clash(partitions.clash)

        compactor = self._compactor()
        cells, by_entity = self._select_cells(partitions, compactor.for_marks(cell_store, partitions.sampled))

        # Compacted segments take longer to read. That is worth it only where the scratch folder lacks the source.
        segment_store = compactor.for_segments(self._runner.spill_store()) if self._runner.is_remote else None
        # The days of a feed share no segment, so each can be forgotten by itself.
        writer = CodebookWriter(self._runner, None if self._plan.append else self._previous, segment_store)
        cell_effects = 0
        row_marks = 0
        for partition, partition_cells in zip(partitions.each(self._orders), cells, strict=True):
            partition_decoys = decoys.within(partition.span) if decoys else None
            kept, places, words = self._assemble(partition, partition_cells, partition_decoys, by_entity, echoes)
            writer.add(kept, places, words, partition.sampled.identities[partition.is_shared, 0])
            cell_effects += len(kept.cells)
            row_marks += len(kept.row_marks)
        partitions.sampled.cache_clear()  # or the last one stays in memory until the garbage collector comes
        if self._needs_marks:
            self._require_marks(cell_effects, row_marks)
        if checkpoint.store is None:
            sample_store.clear()
            cell_store.clear()
        return writer.finish(self._metadata(partitions.covered_rows, echoes))

    def _goes_by_rows(self, echoes: Echoes) -> bool:
        """Says whether a row may tell by merely being there. Then it must be found in any letter case."""
        return self._plan.marks_rows or echoes.moves_rows or bool(self._pools.conditions)

    def _compactor(self) -> SpillCompactor:
        columns = [self._plan.naming.identity(name) for name in self._profile.names]
        return SpillCompactor(self._key, self._profile.identifier(self._key), columns, self._laws)

    def _sample(self, store: SpillStore, only: Ints | None, echoes: Echoes) -> Partitions:
        """Makes one pass over the source, for the rows that the codebook is to keep. They wait in `store`."""
        store = self._compactor().for_rows(store)
        pickers: list[Callable[[Batch], Bools]] = [
            self._withholding.picks,
            partial(self._pools.picks, self._profile.names),
            *echoes.pickers,
        ]
        sampler = KeySampler(
            identifier=self._profile.identifier(self._key),
            source_rows=self._profile.rows,
            horizon=self._rate.horizon,
            earlier=marked_beyond(self._rate.horizon, self._earlier.segments()),
            pickers=[*pickers, *(marker.picks for marker in self._by_entity)],
            orders=self._orders,
            text_columns=self._suite.columns if self._suite else (),
            caseless=self._readings if self._goes_by_rows(echoes) else None,
            only=only,
        )
        spans = self._source.spans(self._profile.part_rows)
        pieces = self._source.pieces.each(SAMPLING, sampler, [(span,) for span in spans], store)
        return Partitions(pieces, store, spans, self._rate.horizon, self._runner.spill_store())

    def _select_cells(
        self, partitions: Partitions, store: SpillStore
    ) -> tuple[Iterator[MarkTable], list[EntityMarker]]:
        """Returns the effects on each partition's cells, which wait in `store`, and the entities' final marks.

        A mark that any partition refuses is in none.
        """
        if not self._markers:
            return (MarkTable.empty() for _ in range(len(partitions))), []
        by_entity = []
        for marker in self._by_entity:
            key_entities = [marker.key_entities(partition.sampled) for partition in partitions.each(self._orders)]
            by_entity.append(marker.with_marked_values(key_entities))

        def stored_cells() -> Iterator[MarkTable]:
            return (store[number][0] for number in range(len(partitions)))

        work = CellSelector(self._markers, by_entity, self._rate, self._suite, self._earlier.is_same_plan)
        jobs = map(self._job, partitions.each(self._orders))
        refusals = [words for _, words in self._runner.map(SELECTING, work, jobs, len(partitions), store)]
        refusals += self._marks_against_uniqueness(stored_cells())
        refused = np.concatenate(refusals)
        return (cells.without(refused) for cells in stored_cells()), [marker.without(refused) for marker in by_entity]

    def _job(self, partition: Partition) -> tuple[Partition, KeptRows | None]:
        """Returns a partition with its earlier key cells, but not their biases, which a worker must not have."""
        partition = replace(partition, sampled=replace(partition.sampled, caseless=None))
        before = self._earlier.versions_of(partition.sampled)
        if before is None:
            return partition, None
        cells = replace(before.cells, biases=np.full(len(before.cells), np.nan))
        return partition, replace(before, marks=cells)

    def _marks_against_uniqueness(self, by_partition: Iterable[MarkTable]) -> Iterator[Hashes]:
        """Yields the marks that would give a unique column a value which another partition has, or another mark."""
        columns = self._suite.unique if self._suite else ()
        if not columns:
            return
        marks = MarkTable.joined([cells[np.isin(cells.columns, columns)] for cells in by_partition])
        for column in columns:
            in_column = marks[marks.columns == column]
            values = in_column.values
            is_taken = comes_again(values) | are_in_source(values, column, self._profile, self._source)
            yield in_column.ids[is_taken, 0]

    def _assemble(
        self,
        partition: Partition,
        cells: MarkTable,
        decoys: Decoys | None,
        by_entity: Sequence[EntityMarker],
        echoes: Echoes,
    ) -> tuple[KeptRows, Ints, Hashes]:
        """Returns what the codebook's writer takes of a partition.

        That is the rows that it keeps, with all their marks. Then the places at which kept rows stand in it, and the
        first word of the identity of the row at each.
        """
        sampled = partition.sampled
        marks = echoes.added_to(MarkTable.joined([cells, self._withholding.marks(sampled.identities)]), sampled)
        kept = KeptRows(self._profile.names, sampled.rows, sampled.identities, marks, sampled.caseless)
        if not partition.is_first_seen.all():
            kept = kept.take(np.flatnonzero(partition.is_first_seen))
        places = sampled.places
        words = sampled.identities[sampled.place_rows, 0]
        if decoys:
            planted, decoy_places = as_kept_rows(decoys, self._markers, by_entity, self._readings, self._key)
            # Kept rows stay in the order of a copy, from which tracing tells which stretch of it a suspect has.
            order = np.argsort(np.append(sampled.first_places[partition.is_first_seen], decoy_places), kind="stable")
            kept = KeptRows.joined([kept, planted]).take(order)
            places = np.append(places, decoy_places)
            words = np.append(words, planted.identities[:, 0])
        biases = self._laws.biases(self._key, kept.marks)
        biases = np.where(kept.marks.kinds == MarkKind.ECHO, kept.marks.biases, biases)
        return replace(kept, marks=replace(kept.marks, biases=biases)), places, words

    def _metadata(self, covered_rows: int, echoes: Echoes) -> Metadata:
        profile = self._profile
        plan = self._plan
        repairable: list[str] = []
        for marker in self._markers:
            if marker.constraints.broken:
                repairable += marker.constraints.changed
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
            caseless=self._goes_by_rows(echoes),
            append=plan.append,
            known_by=list(plan.known_by),
            renamed=dict(plan.naming.names),
            rare_cells=self._laws.cells.rare,
            rare_withheld=self._laws.withheld.rare,
            pools=dict(self._pools.by_name),
        )

    def _refuse_clash(self, clash: bool) -> None:
        if clash:
            raise TabularMarkError(
                f"In {self._profile.file}, different rows share a value of {quoted_names(self._plan.row_id)}, so it "
                "cannot be the row id. Name columns with a different value in every row, or leave `row_id` out."
            )

    def _require_marks(self, cell_effects: int, row_marks: int) -> None:
        file = self._profile.file
        if not self._markers and not row_marks:
            raise TabularMarkError(f"{file} has too few rows to withhold any, and no decoy. Allow more, or plant some.")
        if self._markers and not cell_effects:
            raise TabularMarkError(
                f"No cell of {file} can take a mark: it has too few rows, the marked columns are empty or constant, "
                "each limit is below its column's precision, or every mark would break its suite or a rule. "
                "Raise a limit, mark more columns, or loosen the expectations on the marked ones."
            )

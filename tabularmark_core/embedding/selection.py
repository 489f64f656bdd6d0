"""One partition's share of a codebook, put together from its rows and their marks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tabularmark_core.arrays import Hashes, Ints
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.marks import Earlier, KeptRows, Metadata, Pool, RowMarks
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.cells import CellSelector, sorted_columns
from tabularmark_core.embedding.decoys.planting import with_decoys, with_entity_marks
from tabularmark_core.embedding.decoys.screening import Decoys
from tabularmark_core.embedding.entities import EntityMarker
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.offers import Offers
from tabularmark_core.embedding.partitions import Partition, Partitions
from tabularmark_core.embedding.rate import marking_rate_for
from tabularmark_core.embedding.sampling import KeySampler, marked_beyond
from tabularmark_core.embedding.suite import Suite, are_in_source, comes_again, veto_in_sample
from tabularmark_core.embedding.withholding import Withholding
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.profiling.sample import Batch
from tabularmark_core.running.runner import InMemory
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.tables.source import Source


@dataclass(frozen=True, repr=False)
class Chosen:
    pool: Pool  # of the rows that first stand in the partition
    rows: int  # of the source's
    # Where rows of earlier partitions stand in it, and the first words of their identities.
    places_again: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    words_again: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))


def assemble(
    partition: Partition, cells: Offers, withheld: RowMarks, metadata: Metadata, key: bytes, colluders: int
) -> Chosen:
    found = partition.found
    kept = KeptRows(
        names=metadata.names,
        rows=found.rows,
        identities=found.identities,
        cell_rows=cells.rows,
        cell_ids=cells.ids,
        cell_columns=cells.columns,
        marked=cells.marked,
        texts=cells.texts,
        biases=tardos.biases(key, cells.ids, colluders),
        kinds=cells.kinds,
        row_marks=withheld,
        caseless=found.caseless,
    )
    is_own = partition.is_own[found.place_rows]
    edited = is_own & ((kept.cell_counts[found.place_rows] > 0) | np.isin(found.place_rows, withheld.rows))
    pool = Pool.of(
        kept if is_own.all() else kept.take(np.flatnonzero(partition.is_own)),
        replace(metadata, caseless=found.caseless is not None),
        found.places[edited],
        partition.is_own.cumsum()[found.place_rows[edited]] - 1,
    )
    return Chosen(pool, len(partition.span), found.places[~is_own], found.identities[found.place_rows[~is_own], 0])


FINDING, SELECTING = "Finding key rows", "Choosing key cells"


class Selector:
    """A `suite` needs the `source`."""

    def __init__(
        self,
        profile: Profile,
        plan: Plan,
        key: bytes,
        source: Source | None = None,
        suite: Suite | None = None,
        previous: Earlier | None = None,
    ) -> None:
        plan = plan.in_terms_of(profile.names, profile.file)
        self._survey, self._plan, self._key, self._source, self._suite = profile, plan, key, source, suite
        self._previous, self._runner = previous, source.runner if source else InMemory()
        self._spill_stores: list[SpillStore] = []
        self._refuse_clash(profile.clash)
        self._markers = Marker.all_of(profile, key, plan)
        by_cell = [marker for marker in self._markers if marker.constraints.entity is None]
        like_it = len(self._markers) - len(by_cell)
        self._by_entity = [
            EntityMarker.of(own, plan, previous, like_it) for own in self._markers if own.constraints.entity
        ]
        veto = veto_in_sample(suite, profile, source) if suite and source else None
        self._marking_rate = marking_rate_for(profile, plan, by_cell, previous, veto)
        self._withholding = Withholding.of(profile, plan, key, previous)
        self._orders, self._readings = sorted_columns(self._markers), [kind.reading for kind in profile.types]
        self._finder = KeySampler(
            profile.identifier(key),
            profile.rows,
            self._marking_rate.horizon,
            marked_beyond(self._marking_rate.horizon, previous),
            [self._withholding.picks, *(own.picks for own in self._by_entity)],
            self._orders,
            suite.columns if suite else (),
            self._readings if plan.marks_rows else None,
        )

    def _spill_store_for(self, stage: str) -> SpillStore:
        self._spill_stores.append(self._runner.finished(stage) or self._runner.spill_store())
        return self._spill_stores[-1]

    def clear(self) -> None:
        """Removes the jobs' results, once the codebook is stored."""
        for spill_store in self._spill_stores:
            spill_store.clear()

    def in_source(self, decoys: Decoys | None = None) -> Iterator[Chosen]:
        assert self._source is not None
        spans, kept = self._source.spans(self._survey.part_rows), self._spill_store_for(FINDING)
        found = self._source.pieces.each(FINDING, self._finder, [(span,) for span in spans], kept)
        return self._choose(
            Partitions(found, kept, spans, self._marking_rate.horizon, self._runner.spill_store()), decoys
        )

    def among(self, batches: Iterable[Batch], decoys: Decoys | None = None) -> Pool:
        """Of rows that are in memory, such as the sample's, to see what a release would be like."""
        found, profile = self._finder.among(batches), self._survey
        if self._source and (columns := self._finder.text_columns):
            found = replace(found, texts=self._source.take(found.first_places, profile.part_rows, columns))
        (chosen,) = self._choose(
            Partitions([found], {0: found}, [range(profile.rows)], self._marking_rate.horizon, {}), decoys
        )
        return chosen.pool

    def _choose(self, partitions: Partitions, decoys: Decoys | None) -> Iterator[Chosen]:
        self._refuse_clash(partitions.clash)
        (effects, by_entity), metadata, cells, rows = (
            self._effects(partitions),
            self._outline(partitions.covered_rows),
            0,
            0,
        )
        for partition, own in zip(partitions.each(self._orders), effects, strict=True):
            withheld = self._withholding.marks(partition.found, self._key, self._plan.colluders)
            chosen = assemble(partition, own, withheld, metadata, self._key, self._plan.colluders)
            if decoys and (here := decoys.within(partition.span)):
                places, planted = (
                    partition.found.first_places[partition.is_own],
                    with_entity_marks(here, self._markers, by_entity),
                )
                chosen = replace(
                    chosen, pool=with_decoys(chosen.pool, places, *planted, self._readings, self._plan, self._key)
                )
            cells, rows = cells + len(chosen.pool.cell_ids), rows + len(chosen.pool.row_marks)
            yield chosen
        self._require_marks(cells, rows)

    def _effects(self, partitions: Partitions) -> tuple[Iterator[Offers], list[EntityMarker]]:
        """Of each partition, and the entities' marks as they are in the end. A mark that any refuses is in none."""
        if not self._markers:
            return (Offers.none() for _ in range(len(partitions))), []
        by_entity = [
            own.settled([own.sighted(partition.found) for partition in partitions.each(self._orders)])
            for own in self._by_entity
        ]
        last = self._previous and self._previous.metadata
        asks_no_more = bool(last and last.plan == str(self._plan) and last.threshold >= self._marking_rate.threshold)
        work = CellSelector(self._markers, by_entity, self._marking_rate, self._suite, asks_no_more)
        jobs, kept = map(self._job, partitions.each(self._orders)), self._spill_store_for(SELECTING)
        refused = [marks for _, marks in self._runner.map(SELECTING, work, jobs, len(partitions), kept)]
        refused += self._repeated_values(kept[number][0] for number in range(len(partitions)))
        marks = np.concatenate(refused)
        effects = (kept[number][0].without(marks) for number in range(len(partitions)))
        return effects, [own.without(marks) for own in by_entity]

    def _job(self, partition: Partition) -> tuple[Partition, KeptRows | None]:
        partition = replace(partition, found=replace(partition.found, caseless=None))
        before = self._previous and self._previous.rows_with(partition.found.identities)[0]
        if not before or not len(before.rows):
            return partition, None
        return partition, replace(before, biases=np.zeros(len(before.biases)), row_marks=RowMarks(), caseless=None)

    def _repeated_values(self, effects: Iterable[Offers]) -> Iterator[Hashes]:
        """The marks that would give a unique column a value which another partition has, or another mark."""
        if self._suite and self._source and (columns := self._suite.unique):
            offers = Offers.joined([own[np.isin(own.columns, columns)] for own in effects])
            for column in columns:
                own = offers[offers.columns == column]
                is_taken = comes_again(own.marked) | are_in_source(own.marked, column, self._survey, self._source)
                yield own.ids[is_taken, 0]

    def _outline(self, covered_rows: int) -> Metadata:
        profile, plan = self._survey, self._plan
        repairable = [
            name for marker in self._markers if marker.constraints.broken for name in marker.constraints.changed
        ]
        return Metadata(
            names=profile.names,
            steps=[domain.step for domain in profile.domains],
            categorical=[column in profile.labels for column in range(len(profile.names))],
            source_rows=profile.rows,
            part_rows=profile.part_rows,
            row_id=plan.row_id,
            plan=str(plan),
            threshold=self._marking_rate.threshold,
            horizon=self._marking_rate.horizon,
            covered_rows=covered_rows,
            entities=[marker.entities for marker in self._by_entity],
            repairable=None if plan.rules is None else repairable,
            withhold=plan.withhold,
            withheld_share=self._withholding.share,
        )

    def _refuse_clash(self, clash: bool) -> None:
        if clash:
            raise TabularMarkError(
                f'In {self._survey.file}, different rows share a value of "{self._plan.row_id}", so it cannot be the '
                "row id. Name a column with a different value in every row, or leave `row_id` out."
            )

    def _require_marks(self, cells: int, rows: int) -> None:
        file = self._survey.file
        if not self._markers and not rows:
            raise TabularMarkError(f"{file} has too few rows to withhold any, and no decoy. Allow more, or plant some.")
        if self._markers and not cells:
            raise TabularMarkError(
                f"No cell of {file} can take a mark: it has too few rows, the marked columns are empty or constant, "
                "each limit is below its column's precision, or every mark would break its suite or a rule. "
                "Raise a limit, mark more columns, or loosen the expectations on the marked ones."
            )

"""Chooses a release's pool. Rows are key rows by their rank alone, so every slice of the table has its share.

Jobs find the key rows of each piece, and then the marks of each stretch. Only the biases are added here.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Hashes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking.cells import CellChooser
from tabularmark_core.marking.chosen import Chosen, assemble
from tabularmark_core.marking.decoys.choosing import Decoys
from tabularmark_core.marking.decoys.planting import with_decoys, with_entity_marks
from tabularmark_core.marking.effects import sorted_columns
from tabularmark_core.marking.entities import EntityMarker
from tabularmark_core.marking.finder import Finder, marked_beyond
from tabularmark_core.marking.identity import Batch
from tabularmark_core.marking.marker import Marker
from tabularmark_core.marking.offers import Offers
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.pool import Earlier, KeptRows, Outline, Pool
from tabularmark_core.marking.row_marks import RowMarks
from tabularmark_core.marking.stretches import Stretch, Stretches
from tabularmark_core.marking.survey import Survey
from tabularmark_core.marking.threshold import set_quota
from tabularmark_core.marking.vetoing import Suite, are_in_source, comes_again, veto_in_sample
from tabularmark_core.marking.withholding import Withholding
from tabularmark_core.running.runner import InMemory
from tabularmark_core.running.spool import Shelf
from tabularmark_core.tables.source import Source

FINDING, CHOOSING = "Finding key rows", "Choosing key cells"


class Chooser:
    """A `suite` needs the `source`."""

    def __init__(
        self,
        survey: Survey,
        plan: Plan,
        key: bytes,
        source: Source | None = None,
        suite: Suite | None = None,
        previous: Earlier | None = None,
    ) -> None:
        plan = plan.in_terms_of(survey.names, survey.file)
        self._survey, self._plan, self._key, self._source, self._suite = survey, plan, key, source, suite
        self._previous, self._runner = previous, source.runner if source else InMemory()
        self._shelves: list[Shelf] = []
        self._refuse_clash(survey.clash)
        self._markers = Marker.all_of(survey, key, plan)
        by_cell = [marker for marker in self._markers if marker.ties.entity is None]
        like_it = len(self._markers) - len(by_cell)
        self._by_entity = [EntityMarker.of(own, plan, previous, like_it) for own in self._markers if own.ties.entity]
        veto = veto_in_sample(suite, survey, source) if suite and source else None
        self._quota = set_quota(survey, plan, by_cell, previous, veto)
        self._withholding = Withholding.of(survey, plan, key, previous)
        self._orders, self._readings = sorted_columns(self._markers), [kind.reading for kind in survey.types]
        self._finder = Finder(
            survey.identifier(key),
            survey.rows,
            self._quota.horizon,
            marked_beyond(self._quota.horizon, previous),
            [self._withholding.picks, *(own.picks for own in self._by_entity)],
            self._orders,
            suite.columns if suite else (),
            self._readings if plan.marks_rows else None,
        )

    def _shelf_for(self, stage: str) -> Shelf:
        self._shelves.append(self._runner.finished(stage) or self._runner.shelf())
        return self._shelves[-1]

    def clear(self) -> None:
        """Removes the jobs' results, once the pool is stored."""
        for shelf in self._shelves:
            shelf.clear()

    def in_source(self, decoys: Decoys | None = None) -> Iterator[Chosen]:
        assert self._source is not None
        spans, kept = self._source.spans(self._survey.part_rows), self._shelf_for(FINDING)
        found = self._source.pieces.each(FINDING, self._finder, [(span,) for span in spans], kept)
        return self._choose(Stretches(found, kept, spans, self._quota.horizon, self._runner.shelf()), decoys)

    def among(self, batches: Iterable[Batch], decoys: Decoys | None = None) -> Pool:
        """Of rows that are in memory, such as the sample's, to see what a release would be like."""
        found, survey = self._finder.among(batches), self._survey
        if self._source and (columns := self._finder.text_columns):
            found = replace(found, texts=self._source.take(found.first_places, survey.part_rows, columns))
        (chosen,) = self._choose(Stretches([found], {0: found}, [range(survey.rows)], self._quota.horizon, {}), decoys)
        return chosen.pool

    def _choose(self, stretches: Stretches, decoys: Decoys | None) -> Iterator[Chosen]:
        self._refuse_clash(stretches.clash)
        (effects, by_entity), outline, cells, rows = (
            self._effects(stretches),
            self._outline(stretches.covered_rows),
            0,
            0,
        )
        for stretch, own in zip(stretches.each(self._orders), effects, strict=True):
            withheld = self._withholding.marks(stretch.found, self._key, self._plan.colluders)
            chosen = assemble(stretch, own, withheld, outline, self._key, self._plan.colluders)
            if decoys and (here := decoys.within(stretch.span)):
                places, planted = (
                    stretch.found.first_places[stretch.is_own],
                    with_entity_marks(here, self._markers, by_entity),
                )
                chosen = replace(
                    chosen, pool=with_decoys(chosen.pool, places, *planted, self._readings, self._plan, self._key)
                )
            cells, rows = cells + len(chosen.pool.cell_ids), rows + len(chosen.pool.row_marks)
            yield chosen
        self._require_marks(cells, rows)

    def _effects(self, stretches: Stretches) -> tuple[Iterator[Offers], list[EntityMarker]]:
        """Of each stretch, and the entities' marks as they are in the end. A mark that any refuses is in none."""
        if not self._markers:
            return (Offers.none() for _ in range(len(stretches))), []
        by_entity = [
            own.settled([own.sighted(stretch.found) for stretch in stretches.each(self._orders)])
            for own in self._by_entity
        ]
        last = self._previous and self._previous.outline
        asks_no_more = bool(last and last.plan == str(self._plan) and last.threshold >= self._quota.threshold)
        work = CellChooser(self._markers, by_entity, self._quota, self._suite, asks_no_more)
        jobs, kept = map(self._job, stretches.each(self._orders)), self._shelf_for(CHOOSING)
        refused = [marks for _, marks in self._runner.map(CHOOSING, work, jobs, len(stretches), kept)]
        refused += self._repeated_values(kept[number][0] for number in range(len(stretches)))
        marks = np.concatenate(refused)
        effects = (kept[number][0].without(marks) for number in range(len(stretches)))
        return effects, [own.without(marks) for own in by_entity]

    def _job(self, stretch: Stretch) -> tuple[Stretch, KeptRows | None]:
        stretch = replace(stretch, found=replace(stretch.found, caseless=None))
        before = self._previous and self._previous.rows_with(stretch.found.identities)[0]
        if not before or not len(before.rows):
            return stretch, None
        return stretch, replace(before, biases=np.zeros(len(before.biases)), row_marks=RowMarks(), caseless=None)

    def _repeated_values(self, effects: Iterable[Offers]) -> Iterator[Hashes]:
        """The marks that would give a unique column a value which another stretch has, or another mark."""
        if self._suite and self._source and (columns := self._suite.unique):
            offers = Offers.joined([own[np.isin(own.columns, columns)] for own in effects])
            for column in columns:
                own = offers[offers.columns == column]
                is_taken = comes_again(own.marked) | are_in_source(own.marked, column, self._survey, self._source)
                yield own.ids[is_taken, 0]

    def _outline(self, covered_rows: int) -> Outline:
        survey, plan = self._survey, self._plan
        repairable = [name for marker in self._markers if marker.ties.broken for name in marker.ties.changed]
        return Outline(
            names=survey.names,
            steps=[profile.step for profile in survey.profiles],
            categorical=[column in survey.labels for column in range(len(survey.names))],
            source_rows=survey.rows,
            part_rows=survey.part_rows,
            row_id=plan.row_id,
            plan=str(plan),
            threshold=self._quota.threshold,
            horizon=self._quota.horizon,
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

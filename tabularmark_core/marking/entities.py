"""Marks in an entity's value, such as a customer's credit limit. Each changes all the entity's rows, or none."""

from dataclasses import dataclass

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, lookup, mix
from tabularmark_core.marking import capacity
from tabularmark_core.marking.gather import Gathered
from tabularmark_core.marking.marker import Marker
from tabularmark_core.marking.offers import Offers
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.pool import Entities, Kind, Pool
from tabularmark_core.marking.rules.base import by_name, unbounded
from tabularmark_core.marking.rules.dependency import Dependency
from tabularmark_core.marking.survey import Batch, Survey


def _attributes(survey: Survey, keys: tuple[str, ...]) -> list[str]:
    """The keys, and all that follows from them."""
    known = set(keys)
    rules = [rule for rule in survey.tallies if isinstance(rule, Dependency)]
    while more := {rule.column for rule in rules if known.issuperset(rule.keys)} - known:
        known |= more
    return [name for name in survey.names if name in known]


def _distinct_share(survey: Survey, rule: Dependency, rows: int) -> float:
    """Entities for each row, in a run of this many rows."""
    named, entities = rule.entities(by_name(survey.names, survey.head))
    return max(len(np.unique(mix(entities, (named // rows).astype(np.float64)))), 1) / len(survey.head)


@dataclass(frozen=True, repr=False)
class EntityMarker:
    """An entity is a key entity when its id, read as a rank, is under a share. All its rows are then kept."""

    marker: Marker
    entities: Entities
    earlier: tuple[np.typing.NDArray[np.uint64], Floats]  # the last release's ids, and their marked values

    @classmethod
    def of(cls, marker: Marker, plan: Plan, previous: Pool | None, like_it: int) -> "EntityMarker":
        """`like_it` is the number of columns that are marked by entity, and share the marks that are wanted."""
        survey, rule = marker.survey, marker.ties.entity
        assert rule is not None
        count = max(survey.tallies[rule].entities, 1)
        dense = capacity.density(plan.trace_from, plan.colluders) / _distinct_share(survey, rule, plan.trace_from)
        share = min(max(dense, capacity.floor_cells(plan.colluders, count) / count) / like_it, marker.most_share)
        own = np.empty(0, np.int64)
        if previous and marker.name in previous.names:
            is_own = previous.cell_columns == previous.names.index(marker.name)
            own = np.flatnonzero(is_own & (previous.kinds == Kind.ENTITY) & previous.leads)
            same_plan = previous.outline.entities if previous.outline.plan == str(plan) else []
            for last in (entities["share"] for entities in same_plan if entities["column"] == marker.name):
                share = capacity.steadied(share, last)
        columns = _attributes(survey, rule.keys)
        entities = Entities(column=marker.name, keys=list(rule.keys), columns=columns, count=count, share=share)
        earlier = (
            (previous.cell_ids[own, 0], previous.marked[own]) if previous else (np.empty(0, np.uint64), np.empty(0))
        )
        return cls(marker, entities, earlier)

    def picks(self, batch: Batch) -> Bools:
        return self._is_key(batch.rows)

    def _is_key(self, rows: Floats) -> Bools:
        ids, keys = self.marker.entity_ids(rows), map(self.marker.survey.names.index, self.entities["keys"])
        is_key = (keyed.fraction(ids) < self.entities["share"]) | np.isin(ids[:, 0], self.earlier[0])
        return np.asarray(is_key & self.marker.can_mark(rows) & ~np.isnan(rows[:, list(keys)]).any(axis=1))

    def offers(self, found: Gathered) -> Offers:
        """An offer for each row of each key entity whose mark suits all its rows."""
        marker, rows = self.marker, np.flatnonzero(self._is_key(found.rows))
        cells, room = by_name(marker.survey.names, found.rows[rows]), found.room_of(rows)
        ids = marker.entity_ids(found.rows[rows])
        _, first, entity = np.unique(ids[:, 0], return_index=True, return_inverse=True)
        low, high = unbounded(len(first))
        for tighten, bound, own in zip(
            (np.maximum, np.minimum), (low, high), marker.ties.bounds(marker.name, cells, room), strict=True
        ):
            tighten.at(bound, entity, own)

        values = cells[marker.name][first]
        marked = marker.carry_over(
            values, np.append(self.earlier[1], np.nan)[lookup(self.earlier[0], ids[first, 0])], values
        )
        new = np.isnan(marked)
        own_room = {marker.name: (low[new], high[new])}
        marked[new] = marker.propose(found.rows[rows[first[new]]], ids[first[new]], own_room)[0]
        marked[entity[~marker.ties.allows(cells, marked[entity], room)]] = np.nan
        return Offers.of(marker, ids, rows, marked[entity], np.zeros(len(rows)))

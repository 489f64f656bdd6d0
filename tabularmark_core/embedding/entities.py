"""Marks in an entity's value, such as a customer's credit limit. Each changes all the entity's rows, or none."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, lookup, mix
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.codebook.segments import Entities
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.constraints.rules import Dependency, by_name, unbounded
from tabularmark_core.embedding.earlier import EarlierRows
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.profiling.sample import Batch


def _attributes(profile: Profile, keys: tuple[str, ...]) -> list[str]:
    """The keys, and all that follows from them."""
    known = set(keys)
    rules = [rule for rule in profile.tallies if isinstance(rule, Dependency)]
    while more := {rule.column for rule in rules if known.issuperset(rule.keys)} - known:
        known |= more
    return [name for name in profile.names if name in known]


def _distinct_share(profile: Profile, rule: Dependency, rows: int) -> float:
    """Entities for each row, in a run of this many rows."""
    named, entities = rule.entities(by_name(profile.names, profile.head))
    return max(len(np.unique(mix(entities, (named // rows).astype(np.float64)))), 1) / len(profile.head)


def _earlier_values(earlier: EarlierRows, name: str) -> tuple[Hashes, Floats]:
    ids, values = [np.empty(0, np.uint64)], [np.empty(0)]
    for kept in earlier.segments():
        if name not in kept.names:
            continue
        cells = kept.cells
        own = cells[(cells.columns == kept.names.index(name)) & (cells.kinds == MarkKind.ENTITY) & cells.leads]
        words, first = np.unique(own.ids[:, 0], return_index=True)
        ids, values = [*ids, words], [*values, own.values[first]]
    return np.concatenate(ids), np.concatenate(values)


@dataclass(frozen=True, repr=False)
class Sighted:
    """Key entities, each with its first row and the bounds that its rows set on its value."""

    ids: Blocks
    rows: Floats
    low: Floats
    high: Floats

    @classmethod
    def each_once(cls, parts: Sequence["Sighted"]) -> "Sighted":
        ids, rows, lows, highs = (np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(cls))
        _, first, entity = np.unique(ids[:, 0], return_index=True, return_inverse=True)
        low, high = unbounded(len(first))
        np.maximum.at(low, entity, lows)
        np.minimum.at(high, entity, highs)
        return cls(ids[first], rows[first], low, high)


@dataclass(frozen=True, repr=False)
class EntityMarker:
    """An entity is a key entity when its id, read as a rank, is under a share. All its rows are then kept."""

    marker: Marker
    entities: Entities
    values: tuple[Hashes, Floats]  # ids and marked values: the last release's, until this one's are `settled`

    @classmethod
    def of(cls, marker: Marker, plan: Plan, earlier: EarlierRows, like_it: int) -> "EntityMarker":
        """`like_it` is the number of columns that are marked by entity, and share the marks that are wanted."""
        profile, rule = marker.profile, marker.constraints.entity
        assert rule is not None
        count = max(profile.tallies[rule].entities, 1)
        dense = tardos.density(plan.trace_from, plan.colluders) / _distinct_share(profile, rule, plan.trace_from)
        floor = 0 if plan.append else tardos.floor_cells(plan.colluders, count) / count
        share = min(max(dense, floor) / like_it, marker.most_share)
        same_plan = earlier.last.metadata.entities if earlier.last and earlier.is_same_plan else []
        for last in (entities["share"] for entities in same_plan if entities["column"] == marker.name):
            share = last if plan.append else tardos.steadied(share, last)
            if earlier.holds_marks_in_place:
                share = min(share, last)
        columns = _attributes(profile, rule.keys)
        entities = Entities(column=marker.name, keys=list(rule.keys), columns=columns, count=count, share=share)
        return cls(marker, entities, _earlier_values(earlier, marker.name))

    def picks(self, batch: Batch) -> Bools:
        return self._is_key(batch.rows)

    def _is_key(self, rows: Floats) -> Bools:
        ids, keys = self.marker.entity_ids(rows), map(self.marker.profile.names.index, self.entities["keys"])
        is_key = (keyed.fraction(ids) < self.entities["share"]) | np.isin(ids[:, 0], self.values[0])
        return np.asarray(is_key & self.marker.can_mark(rows) & ~np.isnan(rows[:, list(keys)]).any(axis=1))

    def _value_of(self, ids: Blocks) -> Floats:
        return np.asarray(np.append(self.values[1], np.nan)[lookup(self.values[0], ids[:, 0])])

    def has_mark(self, rows: Floats) -> Bools:
        return ~np.isnan(self._value_of(self.marker.entity_ids(rows)))

    def without(self, refused: Hashes) -> "EntityMarker":
        return replace(
            self, values=(self.values[0], np.where(np.isin(self.values[0], refused), np.nan, self.values[1]))
        )

    def sighted(self, sampled: SampledRows) -> Sighted:
        marker, rows = self.marker, np.flatnonzero(self._is_key(sampled.rows))
        bounds = marker.constraints.bounds(
            marker.name, by_name(marker.profile.names, sampled.rows[rows]), sampled.intervals_of(rows)
        )
        return Sighted.each_once([Sighted(marker.entity_ids(sampled.rows[rows]), sampled.rows[rows], *bounds)])

    def settled(self, parts: Sequence[Sighted]) -> "EntityMarker":
        """With one marked value for each key entity, in whichever parts its rows are."""
        seen = Sighted.each_once(parts)
        marker = self.marker.with_range_of(seen.rows)
        marked = marker.carry_over(values := seen.rows[:, marker.column], self._value_of(seen.ids), values)
        new = np.isnan(marked)
        marked[new] = marker.propose(seen.rows[new], seen.ids[new], {marker.name: (seen.low[new], seen.high[new])})[0]
        return replace(self, values=(seen.ids[:, 0], marked))

    def candidates(self, sampled: SampledRows) -> tuple[MarkTable, Hashes]:
        """The marks of the key entities that suit all their rows here. Then all key entities with a row here."""
        marker, ids = self.marker, self.marker.entity_ids(sampled.rows)
        rows = np.flatnonzero(~np.isnan(marked := self._value_of(ids)))
        ids, marked = ids[rows], marked[rows]
        suits = marker.constraints.allows(
            by_name(marker.profile.names, sampled.rows[rows]), marked, sampled.intervals_of(rows)
        )
        return marker.candidates(ids, rows, marked).without(ids[~suits, 0]), np.unique(ids[:, 0])

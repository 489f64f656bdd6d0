"""Marks in an entity's value, such as a customer's credit limit. Each changes all the entity's rows, or none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, is_among, lookup, mix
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


@dataclass(frozen=True, repr=False)
class KeyEntities:
    """Key entities, each with its first row and the bounds that its rows set on its value."""

    ids: Blocks  # shape (entities, 2)
    rows: Floats  # shape (entities, columns)
    low: Floats  # shape (entities,)
    high: Floats

    @classmethod
    def merged(cls, parts: Sequence["KeyEntities"]) -> "KeyEntities":
        """Returns each entity once, with the narrowest of its bounds."""
        ids = np.concatenate([part.ids for part in parts])
        rows = np.concatenate([part.rows for part in parts])
        _, first, entity = np.unique(ids[:, 0], return_index=True, return_inverse=True)
        low, high = unbounded(len(first))
        np.maximum.at(low, entity, np.concatenate([part.low for part in parts]))
        np.minimum.at(high, entity, np.concatenate([part.high for part in parts]))
        return cls(ids[first], rows[first], low, high)


@dataclass(frozen=True, repr=False)
class EntityMarker:
    """Marks one column by entity.

    An entity is a key entity when its id, read as a rank, is under a share. All its rows are then kept. `words` and
    `values` are the earlier releases', until `with_marked_values` has chosen this one's.
    """

    marker: Marker
    entities: Entities
    words: Hashes  # the first word of each key entity's id
    values: Floats  # its marked value, or NaN

    @classmethod
    def of(cls, marker: Marker, plan: Plan, earlier: EarlierRows, entity_columns: int) -> "EntityMarker":
        """Sets the share of key entities. So many `entity_columns` are marked by entity, and share the wanted marks."""
        profile = marker.profile
        rule = marker.constraints.entity
        assert rule is not None
        count = max(profile.tallies[rule].entities, 1)
        law = tardos.tardos_law(plan.colluders)
        density = tardos.density(plan.trace_from, law)
        for_small_leaks = density / _entities_per_row(profile, rule, plan.trace_from)
        for_colluders = 0 if plan.append else tardos.floor_cells(law, count) / count
        share = min(max(for_small_leaks, for_colluders) / entity_columns, marker.most_share(law))
        last_share = _last_share(earlier, marker.name)
        if last_share is not None:
            share = last_share if plan.append else tardos.steadied(share, last_share)
            if earlier.holds_marks_in_place:
                share = min(share, last_share)
        columns = _attributes(profile, rule.keys)
        entities = Entities(column=marker.name, keys=list(rule.keys), columns=columns, count=count, share=share)
        words, values = _earlier_values(earlier, marker.name)
        return cls(marker, entities, words, values)

    def picks(self, batch: Batch) -> Bools:
        """Says for each row of a batch whether it is a key entity's."""
        return self._is_key(batch.rows)

    def key_entities(self, sampled: SampledRows) -> KeyEntities:
        """Returns the key entities that have a row among these."""
        marker = self.marker
        key_rows = np.flatnonzero(self._is_key(sampled.rows))
        rows = sampled.rows[key_rows]
        columns = by_name(marker.profile.names, rows)
        low, high = marker.constraints.bounds(marker.name, columns, sampled.intervals_of(key_rows))
        return KeyEntities.merged([KeyEntities(marker.entity_ids(rows), rows, low, high)])

    def with_marked_values(self, by_partition: Sequence[KeyEntities]) -> "EntityMarker":
        """Chooses one marked value for each key entity, in whichever partitions its rows are. Earlier ones stay."""
        entities = KeyEntities.merged(by_partition)
        marker = self.marker.with_range_of(entities.rows)
        # An entity's id goes by its value too, so one with an earlier mark has the value that it had.
        originals = entities.rows[:, marker.column]
        marked = marker.carry_over(originals, self._marked_value_of(entities.ids), originals)
        is_new = np.isnan(marked)
        intervals = {marker.name: (entities.low[is_new], entities.high[is_new])}
        marked[is_new] = marker.propose(entities.rows[is_new], entities.ids[is_new], intervals)[0]
        return replace(self, words=entities.ids[:, 0], values=marked)

    def candidates(self, sampled: SampledRows) -> tuple[MarkTable, Hashes]:
        """Returns the marks that suit all of their entity's rows here.

        Then it returns the first words of the ids of all marked entities with a row here, suited or not.
        """
        marker = self.marker
        ids = marker.entity_ids(sampled.rows)
        marked = self._marked_value_of(ids)
        rows = np.flatnonzero(~np.isnan(marked))
        ids, marked = ids[rows], marked[rows]
        columns = by_name(marker.profile.names, sampled.rows[rows])
        suits = marker.constraints.allows(columns, marked, sampled.intervals_of(rows))
        return marker.candidates(ids, rows, marked).without(ids[~suits, 0]), np.unique(ids[:, 0])

    def without(self, refused: Hashes) -> "EntityMarker":
        """Drops the marks whose ids start with these words."""
        return replace(self, values=np.where(np.isin(self.words, refused), np.nan, self.values))

    def has_mark(self, rows: Floats) -> Bools:
        return ~np.isnan(self._marked_value_of(self.marker.entity_ids(rows)))

    def _is_key(self, rows: Floats) -> Bools:
        ids = self.marker.entity_ids(rows)
        is_key = (keyed.fraction(ids) < self.entities["share"]) | is_among(ids[:, 0], self.words)
        key_columns = [self.marker.profile.names.index(name) for name in self.entities["keys"]]
        names_an_entity = ~np.isnan(rows[:, key_columns]).any(axis=1)
        return np.asarray(is_key & self.marker.can_mark(rows) & names_an_entity)

    def _marked_value_of(self, ids: Blocks) -> Floats:
        """Returns each entity's marked value, or NaN. An unknown id is looked up as -1, where a NaN is appended."""
        return np.asarray(np.append(self.values, np.nan)[lookup(self.words, ids[:, 0])])


def _attributes(profile: Profile, keys: tuple[str, ...]) -> list[str]:
    """Returns an entity's key columns, and all that follow from them, in the table's order."""
    known = set(keys)
    rules = [rule for rule in profile.tallies if isinstance(rule, Dependency)]
    while more := {rule.column for rule in rules if known.issuperset(rule.keys)} - known:
        known |= more
    return [name for name in profile.names if name in known]


def _entities_per_row(profile: Profile, rule: Dependency, run_rows: int) -> float:
    """Returns the different entities for each row in a run of this many rows, as the source's first rows show it."""
    rows, entities = rule.entities(by_name(profile.names, profile.head))
    runs = (rows // run_rows).astype(np.float64)
    return max(len(np.unique(mix(entities, runs))), 1) / len(profile.head)


def _last_share(earlier: EarlierRows, name: str) -> float | None:
    """Returns the share of key entities that this column had in the last release, if that had the same plan."""
    if earlier.last and earlier.is_same_plan:
        for entities in earlier.last.metadata.entities:
            if entities["column"] == name:
                return entities["share"]
    return None


def _earlier_values(earlier: EarlierRows, name: str) -> tuple[Hashes, Floats]:
    """Returns the first words of the ids of the entities' earlier marks in this column, and their marked values."""
    all_words = [np.empty(0, np.uint64)]
    all_values = [np.empty(0)]
    for kept in earlier.segments():
        if name not in kept.names:
            continue
        cells = kept.cells
        marks = cells[(cells.columns == kept.names.index(name)) & (cells.kinds == MarkKind.ENTITY) & cells.leads]
        words, first = np.unique(marks.ids[:, 0], return_index=True)
        all_words.append(words)
        all_values.append(marks.values[first])
    return np.concatenate(all_words), np.concatenate(all_values)

"""A column that follows from others: an attribute of the customer, product or route that they name."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats, Hashes, Ints, row_hashes
from tabularmark_core.marking.rules.base import Columns, spelled

_MOST_PAIRS = 200_000  # of an entity and a value. Past these, a random share of the entities stands for all


@dataclass(frozen=True)
class Dependency:
    column: str
    keys: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return [self.column, *self.keys]

    def __str__(self) -> str:
        return f"{spelled(self.column)} follows from {' and '.join(map(spelled, self.keys))}"

    def entities(self, columns: Columns) -> tuple[Ints, Hashes]:
        """The rows that name an entity and give its value, and a hash of the entity in each."""
        cells = np.column_stack([columns[name] for name in self.columns])
        rows = np.flatnonzero(~np.isnan(cells).any(axis=1))
        return rows, row_hashes(cells[rows, 1:])

    def repaired(self, columns: Columns) -> Floats:
        """The column with each entity's commonest value in all its rows."""
        values, (rows, entities) = columns[self.column].copy(), self.entities(columns)
        group = np.unique(entities, return_inverse=True)[1]
        pairs, counts = np.unique(group + 1j * values[rows], return_counts=True)
        pairs = pairs[np.argsort(-counts, kind="stable")]
        values[rows] = pairs[np.unique(pairs.real, return_index=True)[1]].imag[group]
        return values


class EntityCount:
    """Counts the rows of each entity and value, in bounded memory."""

    def __init__(self, rule: Dependency) -> None:
        self._rule, self._halvings = rule, 0
        self._parts: list[pa.Table] = []

    def _is_kept(self, entities: Hashes) -> np.typing.NDArray[np.bool_]:
        return np.asarray(entities <= np.uint64((2**64 - 1) >> self._halvings))

    def add(self, columns: Columns) -> "EntityCount":
        rows, entities = self._rule.entities(columns)
        values, kept = columns[self._rule.column][rows] + 0.0, self._is_kept(entities)
        self._hold(pa.table({"entity": entities[kept], "value": values[kept], "rows": np.ones(kept.sum())}))
        return self

    def merge(self, other: "EntityCount") -> None:
        if other._halvings > self._halvings:
            self._halvings = other._halvings
            self._parts = list(map(self._thinned, self._parts))
        for part in other._parts:
            self._hold(self._thinned(part))

    def _thinned(self, pairs: pa.Table) -> pa.Table:
        return pairs.filter(self._is_kept(pairs["entity"].to_numpy()))

    def _hold(self, pairs: pa.Table) -> None:
        self._parts.append(pairs)
        if sum(part.num_rows for part in self._parts) > 2 * _MOST_PAIRS:
            self.compact()

    def compact(self) -> None:
        if self._parts:
            pairs = self._pairs()
            while pairs.num_rows > _MOST_PAIRS and self._halvings < 40:
                self._halvings += 1
                pairs = self._thinned(pairs)
            self._parts = [pairs]

    def _pairs(self) -> pa.Table:
        grouped = pa.concat_tables(self._parts).group_by(["entity", "value"], use_threads=False)
        return grouped.aggregate([("rows", "sum")]).rename_columns(["entity", "value", "rows"])

    def tally(self) -> tuple[int, int, int]:
        """Of the rows that repeat an entity: those with its commonest value, and all. Then the entities."""
        grouped = self._pairs().group_by("entity", use_threads=False).aggregate([("rows", "max"), ("rows", "sum")])
        entities, scale = grouped.num_rows, 2**self._halvings
        agreeing, rows = (int(grouped[name].to_numpy().sum()) for name in ("rows_max", "rows_sum"))
        return scale * (agreeing - entities), scale * (rows - entities), scale * entities

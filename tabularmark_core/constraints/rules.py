"""Integrity constraints: functional dependencies, orders and bands. `formulas` and `derived` have the rest."""

import json
import keyword
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, row_hashes
from tabularmark_core.constraints.domain import Domain
from tabularmark_core.tables.cells.values import numbers_only

Columns = Mapping[str, Floats]  # encoded cells, by their column's name
Bounds = tuple[Floats, Floats]  # the least and the greatest value that each cell may take

# A rule counts if it holds in this share of the rows. Lower, and tendencies pass for rules; higher, and a few typing
# errors hide a rule by which a buyer could still repair nearly every mark.
NEARLY_ALL = 0.97
REPEATED = 0.2  # of a table's rows repeat a usual entity, such as a customer. A house is sold again far more seldom
FEWEST_REPEATS = 10  # rows that repeat an entity. Fewer may agree in a column by chance
_WORDS = {"a", "at", "band", "clock", "days", "follows", "hours", "minutes", "never", "of", "seconds", "to"}
PREVIOUS = "\n"  # before a column's name, it stands for that column in the row before. No name has a line break


def by_name(names: Sequence[str], rows: Floats) -> dict[str, Floats]:
    return dict(zip(names, rows.T, strict=True))


def spelled(name: str) -> str:
    """A column's name as it stands in a rule: in double quotes, unless it is one plain word."""
    if name.startswith(PREVIOUS):
        return f"previous({spelled(name.removeprefix(PREVIOUS))})"
    is_plain = re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and not keyword.iskeyword(name) and name not in _WORDS
    return name if is_plain else json.dumps(name, ensure_ascii=False)


def unbounded(count: int) -> Bounds:
    return np.full(count, -np.inf), np.full(count, np.inf)


def amounts(values: Floats, domain: Domain) -> Floats:
    """NaN for text and for codes such as -999. A zero is an amount, however common."""
    return np.where(domain.is_ordinary(values) | (values == 0), values, np.nan)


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


def strictly_between(low: Floats, values: Floats, high: Floats) -> Bounds:
    """A side that is empty, or that the value is already past, sets no bound. A mark makes no new tie."""
    low, high = np.where(low <= values, low, -np.inf), np.where(high >= values, high, np.inf)
    return np.minimum(np.nextafter(low, np.inf), values), np.maximum(np.nextafter(high, -np.inf), values)


@dataclass(frozen=True)
class AtMost:
    lesser: str
    greater: str

    @property
    def columns(self) -> list[str]:
        return [self.lesser, self.greater]

    def __str__(self) -> str:
        return f"{spelled(self.lesser)} is at most {spelled(self.greater)}"

    def gaps(self, columns: Columns) -> Floats:
        return numbers_only(columns[self.greater]) - numbers_only(columns[self.lesser])

    def bounds(self, name: str, columns: Columns) -> Bounds:
        nothing = np.full(len(columns[name]), np.nan)
        if name == self.lesser:
            return strictly_between(nothing, columns[name], numbers_only(columns[self.greater]))
        return strictly_between(numbers_only(columns[self.lesser]), columns[name], nothing)


@dataclass(frozen=True)
class Sorted:
    column: str
    rising: bool

    @property
    def columns(self) -> list[str]:
        return [self.column]

    def __str__(self) -> str:
        return f"{spelled(self.column)} never {'falls' if self.rising else 'rises'} down the rows"

    def gaps(self, columns: Columns) -> Floats:
        """Of rows that stand in the source's order."""
        return np.diff(numbers_only(columns[self.column])) * (1 if self.rising else -1)

    def repaired(self, columns: Columns) -> Floats:
        """The column with each cell put back between the ones above and below it."""
        cells = np.pad(columns[self.column], 1, mode="edge")
        middle = np.median([cells[:-2], cells[1:-1], cells[2:]], axis=0)
        return np.where(np.isnan(middle), cells[1:-1], middle)

    def bounds(self, before: Floats, values: Floats, after: Floats) -> Bounds:
        before, after = numbers_only(before), numbers_only(after)
        return strictly_between(before, values, after) if self.rising else strictly_between(after, values, before)


@dataclass(frozen=True)
class Band:
    """A label or a flag that changes only where a number passes a border."""

    label: str
    number: str

    @property
    def columns(self) -> list[str]:
        return [self.label, self.number]

    def __str__(self) -> str:
        return f"{spelled(self.label)} is a band of {spelled(self.number)}"

    def fit(self, sample: Columns) -> "FittedBand":
        numbers, labels = numbers_only(sample[self.number]), np.fmin(sample[self.label], np.inf)
        order = np.lexsort((labels, numbers))[: np.isfinite(numbers).sum()]
        numbers, labels = numbers[order], labels[order]
        # A row or two amid a band are exceptions, and no bands of their own.
        starts, ends = _runs(labels)
        is_stray = np.zeros(len(starts), bool)
        is_stray[1:-1] = (ends - starts <= 2)[1:-1] & (labels[starts[:-2]] == labels[starts[2:]])
        usual = ~np.repeat(is_stray, ends - starts)
        numbers, labels = numbers[usual], labels[usual]
        starts, ends = _runs(labels)
        return FittedBand(self, numbers[starts], numbers[ends - 1], labels[starts])


def _runs(labels: Floats) -> tuple[np.typing.NDArray[np.int64], np.typing.NDArray[np.int64]]:
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1])[: len(labels)])
    return starts, np.append(starts[1:], len(labels))[: len(starts)]


@dataclass(frozen=True, repr=False)
class FittedBand:
    """Each band as far as the sample shows it. The true border lies somewhere between two of them."""

    rule: Band
    lows: Floats
    highs: Floats
    labels: Floats

    def _place(self, columns: Columns) -> tuple[np.typing.NDArray[np.int64], Bools]:
        numbers = numbers_only(columns[self.rule.number])
        at = np.maximum(np.searchsorted(self.lows, numbers, "right") - 1, 0)
        return at, (numbers >= self.lows[at]) & (numbers <= self.highs[at])

    def tally(self, columns: Columns) -> tuple[int, int]:
        """The rows that keep the rule, and those that fall into a band."""
        if not len(self.lows):
            return 0, 0
        inside = int(self._place(columns)[1].sum())
        return inside - int(self.is_broken(columns).sum()), inside

    def is_broken(self, columns: Columns) -> Bools:
        if not len(self.lows):
            return np.zeros(len(columns[self.rule.number]), bool)
        at, inside = self._place(columns)
        return np.asarray(inside & (self.labels[at] != np.fmin(columns[self.rule.label], np.inf)))

    def bounds(self, columns: Columns) -> Bounds:
        numbers = columns[self.rule.number]
        if not len(self.lows):
            return numbers, numbers
        at, inside = self._place(columns)
        return np.where(inside, self.lows[at], numbers), np.where(inside, self.highs[at], numbers)

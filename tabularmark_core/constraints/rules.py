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

Columns = Mapping[str, Floats]  # encoded cells of shape (rows,), by their column's name
Bounds = tuple[Floats, Floats]  # the least and the greatest value that each cell may take

# A rule counts if it holds in this share of the rows. Lower, and tendencies pass for rules; higher, and a few typing
# errors hide a rule by which a buyer could still repair nearly every mark.
NEARLY_ALL = 0.97
REPEATED = 0.2  # of a table's rows repeat a usual entity, such as a customer. A house is sold again far more seldom
FEWEST_REPEATS = 10  # rows that repeat an entity. Fewer may agree in a column by chance
PREVIOUS = "\n"  # before a column's name, it stands for that column in the row before. No name has a line break

# The words of the rules' own grammar. A column of such a name is quoted.
_RESERVED_WORDS = {"a", "at", "band", "clock", "days", "follows", "hours", "minutes", "never", "of", "seconds", "to"}
_MOST_PAIRS = 200_000  # of an entity and a value. Past these, a random share of the entities stands for all
_MOST_HALVINGS = 40  # ends the thinning if one entity alone has too many values
_LONGEST_STRAY_RUN = 2  # so few rows amid a band are exceptions, and no band of their own


def by_name(names: Sequence[str], rows: Floats) -> dict[str, Floats]:
    """Returns the columns of `rows`, which has shape (rows, columns), by their names."""
    return dict(zip(names, rows.T, strict=True))


def spelled(name: str) -> str:
    """Returns a column's name as it stands in a rule: in double quotes, unless it is one plain word."""
    if name.startswith(PREVIOUS):
        return f"previous({spelled(name.removeprefix(PREVIOUS))})"
    is_plain = (
        re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and not keyword.iskeyword(name) and name not in _RESERVED_WORDS
    )
    return name if is_plain else json.dumps(name, ensure_ascii=False)


def unbounded(count: int) -> Bounds:
    return np.full(count, -np.inf), np.full(count, np.inf)


def amounts(values: Floats, domain: Domain) -> Floats:
    """Returns the values with NaN for texts, and for sentinels such as -999. A zero is an amount, however common."""
    return np.where(domain.is_ordinary(values) | (values == 0), values, np.nan)


@dataclass(frozen=True)
class Dependency:
    """A functional dependency, such as `limit follows from customer`.

    The `keys` name an entity, and all rows of one entity have the same value in the `column`.
    """

    column: str
    keys: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return [self.column, *self.keys]

    def __str__(self) -> str:
        return f"{spelled(self.column)} follows from {' and '.join(map(spelled, self.keys))}"

    def entities(self, columns: Columns) -> tuple[Ints, Hashes]:
        """Returns the indexes of the rows that name an entity and give its value, and a hash of the entity in each."""
        cells = np.column_stack([columns[name] for name in self.columns])
        rows = np.flatnonzero(~np.isnan(cells).any(axis=1))
        return rows, row_hashes(cells[rows, 1:])

    def repaired(self, columns: Columns) -> Floats:
        """Returns the column with each entity's commonest value in all its rows."""
        values = columns[self.column].copy()
        rows, entities = self.entities(columns)
        _, group = np.unique(entities, return_inverse=True)
        # As complex numbers, the pairs of an entity and a value are counted in one pass.
        pairs, counts = np.unique(group + 1j * values[rows], return_counts=True)
        pairs = pairs[np.argsort(-counts, kind="stable")]
        _, commonest = np.unique(pairs.real, return_index=True)
        values[rows] = pairs[commonest].imag[group]
        return values


class EntityCount:
    """Counts the rows of each entity and value, in bounded memory.

    When there are too many pairs, it halves the range of the entities' hashes that it keeps. An entity is thus counted
    in all its rows or in none, and `tally` scales the counts back up.
    """

    def __init__(self, rule: Dependency) -> None:
        self._rule = rule
        self._halvings = 0
        self._parts: list[pa.Table] = []

    def _is_kept(self, entities: Hashes) -> Bools:
        return np.asarray(entities <= np.uint64((2**64 - 1) >> self._halvings))

    def add(self, columns: Columns) -> "EntityCount":
        rows, entities = self._rule.entities(columns)
        values = columns[self._rule.column][rows] + 0.0  # turns -0.0 into 0.0
        kept = self._is_kept(entities)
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
        """Adds up what is held into one table, and thins the entities until that is small enough."""
        if self._parts:
            pairs = self._pairs()
            while pairs.num_rows > _MOST_PAIRS and self._halvings < _MOST_HALVINGS:
                self._halvings += 1
                pairs = self._thinned(pairs)
            self._parts = [pairs]

    def _pairs(self) -> pa.Table:
        grouped = pa.concat_tables(self._parts).group_by(["entity", "value"], use_threads=False)
        return grouped.aggregate([("rows", "sum")]).rename_columns(["entity", "value", "rows"])

    def tally(self) -> tuple[int, int, int]:
        """Returns the number of repeats that have their entity's commonest value, of all repeats, and of entities.

        One row of each entity is no repeat, as it could not break the rule. So a customer with the limits 5, 5, 5 and 7
        gives (2, 3, 1).
        """
        grouped = self._pairs().group_by("entity", use_threads=False).aggregate([("rows", "max"), ("rows", "sum")])
        entities = grouped.num_rows
        agreeing = int(grouped["rows_max"].to_numpy().sum())
        rows = int(grouped["rows_sum"].to_numpy().sum())
        scale = 2**self._halvings
        return scale * (agreeing - entities), scale * (rows - entities), scale * entities


def _strictly_between(low: Floats, values: Floats, high: Floats) -> Bounds:
    """Returns bounds that keep each value strictly between `low` and `high`, so that a mark makes no new tie.

    A side that is empty, or that the value is already past, sets no bound.
    """
    low, high = np.where(low <= values, low, -np.inf), np.where(high >= values, high, np.inf)
    return np.minimum(np.nextafter(low, np.inf), values), np.maximum(np.nextafter(high, -np.inf), values)


@dataclass(frozen=True)
class AtMost:
    """An order between two columns of a row: `low is at most high`."""

    lesser: str
    greater: str

    @property
    def columns(self) -> list[str]:
        return [self.lesser, self.greater]

    def __str__(self) -> str:
        return f"{spelled(self.lesser)} is at most {spelled(self.greater)}"

    def gaps(self, columns: Columns) -> Floats:
        """Returns each row's greater value less its lesser one, which is negative where the rule is broken."""
        return numbers_only(columns[self.greater]) - numbers_only(columns[self.lesser])

    def bounds(self, name: str, columns: Columns) -> Bounds:
        """Returns how far each cell of the column `name` may move without reaching the other column's."""
        nothing = np.full(len(columns[name]), np.nan)
        if name == self.lesser:
            return _strictly_between(nothing, columns[name], numbers_only(columns[self.greater]))
        return _strictly_between(numbers_only(columns[self.lesser]), columns[name], nothing)


@dataclass(frozen=True)
class Sorted:
    """An order down the rows: `time never falls down the rows`."""

    column: str
    rising: bool

    @property
    def columns(self) -> list[str]:
        return [self.column]

    def __str__(self) -> str:
        return f"{spelled(self.column)} never {'falls' if self.rising else 'rises'} down the rows"

    def gaps(self, columns: Columns) -> Floats:
        """Returns the step from each row to the next, which is negative where the rule is broken.

        The rows must stand in the source's order. The shape is (rows - 1,).
        """
        return np.diff(numbers_only(columns[self.column])) * (1 if self.rising else -1)

    def repaired(self, columns: Columns) -> Floats:
        """Returns the column with each cell replaced by the median of itself and the ones above and below it."""
        cells = np.pad(columns[self.column], 1, mode="edge")
        middle = np.median([cells[:-2], cells[1:-1], cells[2:]], axis=0)
        return np.where(np.isnan(middle), cells[1:-1], middle)

    def bounds(self, before: Floats, values: Floats, after: Floats) -> Bounds:
        """Returns how far each value may move without reaching those of the rows `before` and `after` it."""
        before, after = numbers_only(before), numbers_only(after)
        return _strictly_between(before, values, after) if self.rising else _strictly_between(after, values, before)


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
        """Finds the bands: the runs of one label when the rows are sorted by the number."""
        numbers = numbers_only(sample[self.number])
        labels = np.fmin(sample[self.label], np.inf)  # an empty label becomes one that equals itself
        order = np.lexsort((labels, numbers))[: np.isfinite(numbers).sum()]
        numbers, labels = numbers[order], labels[order]

        starts, ends = _runs(labels)
        lengths = ends - starts
        is_stray = np.zeros(len(starts), bool)
        is_amid_one_band = labels[starts[:-2]] == labels[starts[2:]]
        is_stray[1:-1] = (lengths[1:-1] <= _LONGEST_STRAY_RUN) & is_amid_one_band
        is_usual = ~np.repeat(is_stray, lengths)
        numbers, labels = numbers[is_usual], labels[is_usual]

        starts, ends = _runs(labels)
        return FittedBand(self, numbers[starts], numbers[ends - 1], labels[starts])


def _runs(labels: Floats) -> tuple[Ints, Ints]:
    """Returns the index at which each run of equal labels starts, and the one just past its end."""
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1])[: len(labels)])
    return starts, np.append(starts[1:], len(labels))[: len(starts)]


@dataclass(frozen=True, repr=False)
class FittedBand:
    """Each band as far as the sample shows it. The true border lies somewhere between two of them.

    The arrays have shape (bands,), and are in the order of the number.
    """

    rule: Band
    lows: Floats
    highs: Floats
    labels: Floats

    def _place(self, columns: Columns) -> tuple[Ints, Bools]:
        """Returns for each row the last band that starts at or under its number, and whether it lies inside that."""
        numbers = numbers_only(columns[self.rule.number])
        band = np.maximum(np.searchsorted(self.lows, numbers, "right") - 1, 0)
        return band, (numbers >= self.lows[band]) & (numbers <= self.highs[band])

    def tally(self, columns: Columns) -> tuple[int, int]:
        """Counts the rows that keep the rule, and those that fall into a band."""
        if not len(self.lows):
            return 0, 0
        inside = int(self._place(columns)[1].sum())
        return inside - int(self.is_broken(columns).sum()), inside

    def is_broken(self, columns: Columns) -> Bools:
        """Says for each row whether its number lies in the band of another label."""
        if not len(self.lows):
            return np.zeros(len(columns[self.rule.number]), bool)
        band, inside = self._place(columns)
        return np.asarray(inside & (self.labels[band] != np.fmin(columns[self.rule.label], np.inf)))

    def bounds(self, columns: Columns) -> Bounds:
        """Returns the ends of each number's band. A number that is in no band may not move."""
        numbers = columns[self.rule.number]
        if not len(self.lows):
            return numbers, numbers
        band, inside = self._place(columns)
        return np.where(inside, self.lows[band], numbers), np.where(inside, self.highs[band], numbers)

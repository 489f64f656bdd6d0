"""Finds what ties a product's tables together: the foreign keys, and the rules across them.

A key is an inclusion dependency on a unique column, or on a few that are unique together. Small whole numbers and dates
are included in one another by chance, so for those the names have to agree as well. Other values are included by chance
too, as one table's captions are among another's. So a key that only the values suggest stays a guess until something
else bears it out.

The rules across a key are learnt from some parents with all their children.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, permutations

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly, row_hashes
from tabularmark_core.constraints.relations import (
    STATISTICS,
    ForeignKey,
    GroupTotal,
    Relation,
    Relations,
    SharedValue,
    TableColumn,
)
from tabularmark_core.constraints.rules import NEARLY_ALL
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.products.joins import Join, values_of
from tabularmark_core.products.steps import inputs_of, presence, steps_from, total_of
from tabularmark_core.products.table import RelatedTable
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import examples, is_text, numbers_only

Sample = dict[TableColumn, Floats]

# Keys
# The share of the filled keys that must have a parent. Real tables lack some: nycflights13 has 85% of planes.
_INCLUDED = 0.7
_INCLUDED_IF_UNNAMED = 0.9  # nycflights13 has the airports of 98% of its flights
_FEWEST_UNNAMED = 3  # distinct values, where only they speak for a key. Two may be yes and no
_FEWEST_AMOUNTS = 12  # distinct numbers. A column with fewer may be a flag or a kind
_SPARSE = 0.01  # of the whole numbers in its range. A column that has fewer includes no other by chance
# A key has at most so many columns, out of the first so many that two tables have in common.
_MOST_IN_A_KEY = 3
_MOST_IN_COMMON = 12
# Any table may have a column of such a name, as `_stem` gives it.
_GENERIC = {"id", "key", "code", "no", "nr", "number", "name", "index", "row", "rowname", "column1", "unnamed0"}

# Rules
# The sample has as many parents as give about so many children, within these bounds.
_CHILDREN = 100_000
_FEWEST_PARENTS = 8
_MOST_PARENTS = 1000
# A rule counts if it holds in this share of the rows that could tell against it. A list price that half of the lines
# repeat shows a mark as plainly as one that all do, and a rule is only ever applied to the rows as they stand.
_OFTEN = 0.5
_LEAST_SHARED = 0.1  # of all the children. Two columns that agree in no more are not looked at further
_FEWEST_TELLING = 2  # rows
_MOST_FACTORS = 20  # columns that are tried in pairs


def _stem(name: str) -> str:
    """Returns a name without case, signs, a plural, or a prefix such as the o_ of TPC-H."""
    plain = re.sub(r"[\W_]", "", re.sub(r"^[a-z]{1,2}_(?=\w{4})", "", name.lower()))
    return re.sub(r"ies$", "y", plain).removesuffix("s")


def _names_agree(child: RelatedTable, column: str, parent: str, parent_column: str) -> bool:
    """Says whether a column has the name of the parent's, or is named after the parent, as customer_id is.

    Any table may have an id of its own, so a generic name does not count. But an id that repeats is another table's.
    """
    name, table, parent_name = _stem(column), _stem(parent), _stem(parent_column)
    if name == parent_name:
        return name not in _GENERIC or (name == "id" and not _seems_unique(child, [column]))
    is_named_after = any(name.endswith(table + ending) for ending in ("", parent_name, "id", "key", "code"))
    return is_named_after and (parent_name in _GENERIC or table in parent_name)


def _could_be_keys(table: RelatedTable) -> list[str]:
    """Returns the columns that are not empty, and hold no amounts with fractions."""
    profile = table.profile
    kinds = zip(profile.names, profile.types, profile.sample.T, strict=True)
    return [name for name, kind, cells in kinds if (kind.whole or not kind.numeric) and not np.isnan(cells).all()]


def _sampled(table: RelatedTable, names: Sequence[str]) -> Floats:
    return table.profile.sample[:, list(map(table.profile.names.index, names))]


def _seems_unique(table: RelatedTable, names: Sequence[str]) -> bool:
    """Says whether these columns tell apart all the rows of the table's sample."""
    cells = _sampled(table, names)
    return len(np.unique(row_hashes(cells))) == len(cells) > 1


def _is_beyond_chance(cells: Floats, known: Floats) -> bool:
    """Says whether it would be no chance for the `cells` to be among the `known` values, whatever their names."""
    is_sparse = is_text(known).any() or len(known) < _SPARSE * (np.nanmax(known) - np.nanmin(known))
    return bool(is_sparse) and len(np.unique(cells)) >= _FEWEST_UNNAMED


def _have_other_columns(one: RelatedTable, other: RelatedTable) -> bool:
    return set(one.profile.names) != set(other.profile.names)


def _single_column_keys(parent: RelatedTable, children: Sequence[RelatedTable]) -> Iterator[tuple[bool, ForeignKey]]:
    """Yields the keys to one unique column of the parent that the children's samples suggest.

    Each comes after whether its names agree.
    """
    for parent_column in _could_be_keys(parent):
        if not _seems_unique(parent, [parent_column]):
            continue
        known = np.sort(values_of(parent.source, parent_column))
        is_time = parent.profile.types[parent.profile.names.index(parent_column)].reading.kind == "date"
        for child in children:
            for column in _could_be_keys(child):
                cells = _sampled(child, [column])[:, 0]
                cells = cells[~np.isnan(cells)]
                is_known = known[np.searchsorted(known, cells).clip(0, len(known) - 1)] == cells
                if is_known.mean() < _INCLUDED:
                    continue
                is_named = _names_agree(child, column, parent.name, parent_column)
                if is_named or (not is_time and _is_beyond_chance(cells, known)):
                    yield is_named, ForeignKey(child.name, (column,), parent.name, (parent_column,))


def _composite_key(child: RelatedTable, parent: RelatedTable) -> ForeignKey | None:
    """Returns a key of the fewest columns that both tables have under one name, and that are unique in the parent."""
    common = [name for name in _could_be_keys(parent) if name in _could_be_keys(child)][:_MOST_IN_COMMON]
    common = [name for name in common if not _seems_unique(parent, [name])]
    for size in range(2, _MOST_IN_A_KEY + 1):
        for names in combinations(common, size):
            if _seems_unique(parent, names):
                return ForeignKey(child.name, names, parent.name, names)
    return None


def _included(join: Join) -> float:
    """Returns the share of the filled keys that have a parent, or 0 if the parent's key is not unique."""
    if join.repeats:
        return 0.0
    matched = int(np.count_nonzero(join.parents >= 0))
    return matched / max(matched + join.orphans, 1)


def _restates(join: Join, other: Join) -> bool:
    """Says whether a key would give a column a second parent, run back along the other, or join the same rows."""
    key, other_key = join.key, other.key
    if (key.child, key.parent) == (other_key.parent, other_key.child):
        shares_an_end = key.columns == other_key.parent_columns or key.parent_columns == other_key.columns
        return shares_an_end or _leads_back(join, other)
    if key.child != other_key.child:
        return False
    is_alike = key.parent == other_key.parent and (join.parents == other.parents).mean() >= _INCLUDED
    return key.columns == other_key.columns or bool(is_alike)


def _leads_back(join: Join, other: Join) -> bool:
    """Says whether following one key and then the other brings most rows back to themselves."""
    return bool((join.down(other.parents.astype(float)) == np.arange(len(join.parents))).mean() >= _INCLUDED)


def has_second_witness(
    join: Join, tables: Mapping[str, RelatedTable], rules: Sequence[Relation], all_keys: Relations
) -> bool:
    """Says whether anything but its values speaks for a key that was found: names, codes, or an amount across it.

    That both rows have the same value in another key is no witness. It is so for any caption of that key's rows.
    """
    key = join.key
    child, parent = tables[key.child], tables[key.parent]
    if len(key.columns) > 1:  # such a key is found by its names
        return True
    if _names_agree(child, key.columns[0], key.parent, key.parent_columns[0]):
        return True
    if _included(join) < _INCLUDED_IF_UNNAMED:
        return False
    amounts = [rule.target for rule in rules if rule.key == key and rule.target not in all_keys.key_columns]
    has_an_amount = any(_is_amount(tables[table], name) for table, name in amounts)
    return has_an_amount or _is_own_code(parent, key.parent_columns[0])


def _is_amount(table: RelatedTable, name: str) -> bool:
    """Says whether a column has many different numbers, and so is no flag or kind."""
    return len(np.unique(table.profile.domain_of[name].values)) >= _FEWEST_AMOUNTS


def _is_own_code(table: RelatedTable, name: str) -> bool:
    """Says whether a column is the first that tells the table's rows apart, and holds codes such as JFK or C-104."""
    first = next(column for column in _could_be_keys(table) if _seems_unique(table, [column]))
    texts = examples(table.source.opening.column(table.source.names.index(name))).to_pylist()
    return name == first and all(re.fullmatch(r"\S*\d\S*|[A-Z_.-]{1,8}", text) for text in texts)


def _merit(candidate: tuple[bool, Join]) -> tuple[float, ...]:
    """Ranks a key by whether it is named after its parent, its included share, its names, and its parent's size."""
    is_named, join = candidate
    is_named_after_parent = _stem(join.key.parent) in _stem(join.key.columns[0])
    return is_named_after_parent, round(_included(join), 2), is_named, join.parent_rows


def _with_confirmed(
    known: Sequence[Join], candidates: Sequence[tuple[bool, ForeignKey]], tables: Mapping[str, RelatedTable]
) -> list[Join]:
    """Returns the known keys, and then, best first, the candidates that all rows bear out and that restate no other."""
    sources = {name: table.source for name, table in tables.items()}
    joined = [(is_named, Join.of(key, sources)) for is_named, key in candidates]
    joins = list(known)
    for _, join in sorted(joined, key=_merit, reverse=True):
        if _included(join) >= _INCLUDED and not any(_restates(join, other) for other in joins):
            joins.append(join)
    return joins


def find_keys(tables: Mapping[str, RelatedTable], known: Sequence[Join] = ()) -> list[Join]:
    """Returns the `known` keys, and those that the values show.

    Tables with the same columns do not refer to each other. A key of several columns is sought only between tables that
    no other key joins.
    """
    filled = [table for table in tables.values() if table.profile.rows]
    singles: list[tuple[bool, ForeignKey]] = []
    for parent in filled:
        children = [table for table in filled if _have_other_columns(table, parent)]
        singles += _single_column_keys(parent, children)
    joins = _with_confirmed(known, singles, tables)

    related = [{join.key.child, join.key.parent} for join in joins]
    composites = []
    for child, parent in permutations(filled, 2):
        if not _have_other_columns(child, parent) or {child.name, parent.name} in related:
            continue
        if key := _composite_key(child, parent):
            composites.append((True, key))
    return _with_confirmed(joins, composites, tables)


def _sample(table: RelatedTable, rows: Ints, keys: tuple[str, ...]) -> Sample:
    """Reads these rows of a table as encoded cells, without the key's own columns."""
    texts = table.source.take(rows, table.profile.part_rows)
    sample = {}
    for name, cells, reading in zip(table.source.names, texts.columns, table.source.readings, strict=True):
        if name not in keys:
            sample[TableColumn(table.name, name)] = encode_column(cells, reading)
    return sample


def _with_numbers(sample: Sample) -> list[TableColumn]:
    return [column for column, cells in sample.items() if np.isfinite(numbers_only(cells)).any()]


def _holds(agrees: Bools, values: Floats, could_tell: Bools | bool = True) -> bool:
    """Says whether a rule `agrees` with a column's values far more often than by chance, in the rows that could tell.

    It must get `_OFTEN` of the way from chance to always, as in Cohen's kappa. Chance is how often two random rows have
    one value, and is taken as a half for a flag. For four equally common values it is 0.25, so the rule must hold in
    0.25 + 0.5 * 0.75 = 62.5% of the rows.

    Rows with the commonest value tell nothing: two columns that are nearly all zeros agree by chance.
    """
    distinct, counts = np.unique(values, return_counts=True)
    telling = could_tell & ~np.isnan(values) & (values != distinct[counts.argmax()])
    by_chance = float(((counts / len(values)) ** 2).sum()) if len(distinct) > 2 else 0.5
    return bool(telling.sum() >= _FEWEST_TELLING and agrees[telling].mean() >= by_chance + _OFTEN * (1 - by_chance))


def _possible_totals(
    key: ForeignKey, target: TableColumn, parent_columns: list[TableColumn], child_columns: list[TableColumn]
) -> Iterator[GroupTotal]:
    """Yields the totals that the target could be, the plainest first."""
    plain = [GroupTotal(key, target, "count", ())]
    for statistic in STATISTICS:
        if statistic != "count":
            plain += [GroupTotal(key, target, statistic, (column,)) for column in child_columns]
    plain += [GroupTotal(key, target, "sum", pair) for pair in combinations(child_columns[:_MOST_FACTORS], 2)]
    yield from plain

    sums = [rule for rule in plain if rule.statistic == "sum"]
    terms = [column for column in parent_columns if column != target]
    for term in terms[:_MOST_FACTORS]:
        for sign in (1, -1):
            for rule in sums:
                yield replace(rule, term=term, sign=sign)


class _RuleSearch:
    """Finds the rules across one key in some of its parents, with all their children.

    `parent_rows` are the parents' indexes, and `child_counts` says how many children each has.
    """

    def __init__(self, join: Join, tables: Mapping[str, RelatedTable], parent_rows: Ints, child_counts: Ints) -> None:
        self._key = join.key
        self._domains = tables[join.key.parent].profile.domain_of
        self._child_counts = child_counts
        child_rows, self._parent_of_child = join.children_of(parent_rows)
        self._parents = _sample(tables[join.key.parent], parent_rows, join.key.parent_columns)
        self._children = _sample(tables[join.key.child], child_rows, join.key.columns)
        self._cells = {**self._parents, **self._children, presence(join.key.child): np.ones(len(child_rows))}
        self._statistics: dict[tuple[str, tuple[TableColumn, ...]], Floats] = {}
        self._shared = self._shared_values()

    def rules(self) -> list[Relation]:
        """Returns the shared values and then the totals. A column that is summed into its origin is not shared."""
        parent_columns, child_columns = _with_numbers(self._parents), _with_numbers(self._children)
        totals = []
        for target in parent_columns:
            for total in _possible_totals(self._key, target, parent_columns, child_columns):
                if self._is_true(total):
                    totals.append(total)
                    break
        summed = {(total.target, factor) for total in totals for factor in total.factors}
        shared = [rule for rule in self._shared.values() if (rule.origin, rule.target) not in summed]
        return [*shared, *totals]

    def _shared_values(self) -> dict[TableColumn, SharedValue]:
        """Returns a rule for each column of the child that repeats one of the parent's: the first, if several."""
        shared = {}
        for origin, values in reversed(self._parents.items()):
            for column, cells in self._children.items():
                agrees = cells == values[self._parent_of_child]
                if agrees.mean() > _LEAST_SHARED and _holds(agrees, cells):
                    shared[column] = SharedValue(self._key, column, origin)
        return shared

    def _computed(self, rule: GroupTotal) -> Floats:
        """Computes a total for each parent. Its statistic is kept, as it is tried for many targets and terms."""
        statistic = rule.statistic, rule.factors
        if statistic not in self._statistics:
            bare = replace(rule, term=None)
            self._statistics[statistic] = total_of(bare, self._cells, self._parent_of_child, len(self._child_counts))
        if not rule.term:
            return self._statistics[statistic]
        return self._statistics[statistic] + rule.sign * np.nan_to_num(numbers_only(self._cells[rule.term]))

    def _is_true(self, rule: GroupTotal) -> bool:
        """Says whether a total holds, to within its rounding."""
        values = self._parents[rule.target]
        decimals = self._domains[rule.target.name].decimals
        # Each child's product may have been rounded before it was added.
        roundings = self._child_counts if len(rule.factors) > 1 and decimals else 1
        agrees = np.abs(self._computed(rule) - values) <= roundings * 10.0**-decimals / 2 + 1e-6 * np.abs(values)
        is_extreme = rule.statistic in ("min", "max")  # which some child's cell often equals by chance
        if agrees.mean() <= (NEARLY_ALL if is_extreme else _OFTEN):
            return False
        if rule.statistic != "sum":  # a value that all the children repeat is their mean, min and max too
            for factor in rule.factors:
                if factor in self._shared and (self._children[factor] == values[self._parent_of_child]).all():
                    return False
        # A parent with one child cannot tell a total from a shared value.
        return _holds(agrees, values, could_tell=self._child_counts > 1)


def _rules_across(join: Join, tables: Mapping[str, RelatedTable]) -> list[Relation]:
    child_counts = np.bincount(join.parents[join.parents >= 0], minlength=join.parent_rows)
    parents = np.flatnonzero(child_counts)
    if join.key.child == join.key.parent or not len(parents):
        return []
    wanted = int(np.clip(_CHILDREN / child_counts[parents].mean(), _FEWEST_PARENTS, _MOST_PARENTS))
    parents = parents[evenly(len(parents), wanted)]
    return _RuleSearch(join, tables, parents, child_counts[parents]).rules()


def learn_relations(joins: Sequence[Join], tables: Mapping[str, RelatedTable]) -> list[Relation]:
    """Returns the rules across these keys. Of those that compute each other in a circle, the shared values stay."""
    candidates = [rule for join in joins for rule in _rules_across(join, tables)]
    kept: list[Relation] = []
    for rule in sorted(candidates, key=lambda rule: isinstance(rule, GroupTotal)):
        try:
            steps_from(inputs_of(rule), [*kept, rule], tables, None)
        except TabularMarkError:  # it would close a circle
            continue
        kept.append(rule)
    return kept

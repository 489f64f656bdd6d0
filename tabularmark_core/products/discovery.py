"""Finds foreign keys from the values: inclusion dependencies on a unique column, or on a few that are unique together.

Small whole numbers and dates are included in one another by chance, so for those the names have to agree as well.
Other values are included by chance too, as one table's captions are among another's. So a key that only the values
suggest stays a guess until something else bears it out.

Learns the rules across a key from some parents with all their children.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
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

# The share of the filled keys that must have a parent. Real tables lack some: nycflights13 has 85% of planes.
_INCLUDED = 0.7
_FEWEST_AMOUNTS = 12
_INCLUDED_IF_UNNAMED = 0.9  # nycflights13 has the airports of 98% of its flights
_FEWEST_UNNAMED = 3  # distinct values, where only they speak for a key. Two may be yes and no
_SPARSE = 0.01  # of the whole numbers in its range. A column that has fewer includes no other by chance
_MOST_IN_A_KEY, _MOST_IN_COMMON = 3, 12  # columns
_GENERIC = {"id", "key", "code", "no", "nr", "number", "name", "index", "row", "rowname", "column1", "unnamed0"}


def _stem(name: str) -> str:
    """Without case, signs, a plural, and a prefix such as the o_ of TPC-H."""
    plain = re.sub(r"[\W_]", "", re.sub(r"^[a-z]{1,2}_(?=\w{4})", "", name.lower()))
    return re.sub(r"ies$", "y", plain).removesuffix("s")


def _names_agree(child: RelatedTable, column: str, parent: str, parent_column: str) -> bool:
    """Any table may have an id of its own. One that repeats is another table's."""
    own, table, theirs = map(_stem, (column, parent, parent_column))
    if own == theirs:
        return own not in _GENERIC or (own == "id" and not _seems_unique(child, [column]))
    is_named_after = any(own.endswith(table + ending) for ending in ("", theirs, "id", "key", "code"))
    return is_named_after and (theirs in _GENERIC or table in theirs)


def _could_be_keys(table: RelatedTable) -> list[str]:
    """Amounts with fractions are not."""
    profile = table.profile
    kinds = zip(profile.names, profile.types, profile.sample.T, strict=True)
    return [name for name, kind, cells in kinds if (kind.whole or not kind.numeric) and not np.isnan(cells).all()]


def _sampled(table: RelatedTable, names: Sequence[str]) -> Floats:
    return table.profile.sample[:, list(map(table.profile.names.index, names))]


def _seems_unique(table: RelatedTable, names: Sequence[str]) -> bool:
    cells = _sampled(table, names)
    return len(np.unique(row_hashes(cells))) == len(cells) > 1


def _values_speak(cells: Floats, known: Floats) -> bool:
    is_sparse = is_text(known).any() or len(known) < _SPARSE * (np.nanmax(known) - np.nanmin(known))
    return bool(is_sparse) and len(np.unique(cells)) >= _FEWEST_UNNAMED


def _to_one_column(parent: RelatedTable, others: Sequence[RelatedTable]) -> Iterator[tuple[bool, ForeignKey]]:
    """Each with whether the names agree."""
    for theirs in (name for name in _could_be_keys(parent) if _seems_unique(parent, [name])):
        known = np.sort(values_of(parent.source, theirs))
        is_time = parent.profile.types[parent.profile.names.index(theirs)].reading.kind == "date"
        for child, name in ((table, name) for table in others for name in _could_be_keys(table)):
            cells = (cells := _sampled(child, [name])[:, 0])[~np.isnan(cells)]
            if (known[np.searchsorted(known, cells).clip(0, len(known) - 1)] == cells).mean() >= _INCLUDED:
                is_named = _names_agree(child, name, parent.name, theirs)
                if is_named or (not is_time and _values_speak(cells, known)):
                    yield is_named, ForeignKey(child.name, (name,), parent.name, (theirs,))


def _to_several_columns(child: RelatedTable, parent: RelatedTable) -> ForeignKey | None:
    """The fewest that both have under one name."""
    common = [name for name in _could_be_keys(parent) if name in _could_be_keys(child)][:_MOST_IN_COMMON]
    common = [name for name in common if not _seems_unique(parent, [name])]
    for names in (own for size in range(2, _MOST_IN_A_KEY + 1) for own in combinations(common, size)):
        if _seems_unique(parent, names):
            return ForeignKey(child.name, names, parent.name, names)
    return None


def _included(join: Join) -> float:
    found = int(np.count_nonzero(join.parents >= 0))
    return found / max(found + join.orphans, 1) if not join.repeats else 0.0


def _restates(join: Join, other: Join) -> bool:
    """It would give a column a second parent, run back along another key, or join the same rows as that does."""
    own, theirs = join.key, other.key
    if (own.child, own.parent) == (theirs.parent, theirs.child):
        return own.columns == theirs.parent_columns or own.parent_columns == theirs.columns or _is_back(join, other)
    if own.child != theirs.child:
        return False
    is_alike = own.parent == theirs.parent and (join.parents == other.parents).mean() >= _INCLUDED
    return own.columns == theirs.columns or bool(is_alike)


def _is_back(join: Join, other: Join) -> bool:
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


def find_keys(tables: Mapping[str, RelatedTable], known: Sequence[Join] = ()) -> list[Join]:
    """The `known` ones, and those that the values show. Tables with the same columns do not refer to each other."""
    sources, filled = {name: own.source for name, own in tables.items()}, [t for t in tables.values() if t.profile.rows]

    def differ(one: RelatedTable, other: RelatedTable) -> bool:
        return set(one.profile.names) != set(other.profile.names)

    def merit(named_and_join: tuple[bool, Join]) -> tuple[float, ...]:
        is_named, join = named_and_join
        is_named_after_parent = _stem(join.key.parent) in _stem(join.key.columns[0])
        return is_named_after_parent, round(_included(join), 2), is_named, join.parent_rows

    def with_new(found: Sequence[Join], candidates: Sequence[tuple[bool, ForeignKey]]) -> list[Join]:
        found = list(found)
        for _, join in sorted(((named, Join.of(key, sources)) for named, key in candidates), key=merit, reverse=True):
            if _included(join) >= _INCLUDED and not any(_restates(join, other) for other in found):
                found.append(join)
        return found

    singles = [own for table in filled for own in _to_one_column(table, [t for t in filled if differ(t, table)])]
    found = with_new(known, singles)
    related = [{join.key.child, join.key.parent} for join in found]
    pairs = (pair for pair in permutations(filled, 2) if differ(*pair) and {own.name for own in pair} not in related)
    return with_new(found, [(True, key) for pair in pairs if (key := _to_several_columns(*pair))])


_PARENTS, _FEWEST_PARENTS, _CHILDREN = 1000, 8, 100_000
# A rule counts if it holds in this share of the rows that could tell against it. A list price that half of the lines
# repeat shows a mark as plainly as one that all do, and a rule is only ever applied to the rows as they stand.
_OFTEN = 0.5
_FEWEST_TELLING = 2  # rows
_MOST_FACTORS = 20  # columns that are tried in pairs

Sample = dict[TableColumn, Floats]


def _sample(table: RelatedTable, rows: Ints, keys: tuple[str, ...]) -> Sample:
    texts, readings = table.source.take(rows, table.profile.part_rows), table.source.readings
    columns = zip(table.source.names, texts.columns, readings, strict=True)
    return {TableColumn(table.name, name): encode_column(own, how) for name, own, how in columns if name not in keys}


def _holds(agrees: Bools, values: Floats, could_tell: Bools | bool = True) -> bool:
    """The commonest value tells nothing: two columns that are nearly all zeros agree by chance."""
    distinct, counts = np.unique(values, return_counts=True)
    telling = could_tell & ~np.isnan(values) & (values != distinct[counts.argmax()])
    by_chance = float(((counts / len(values)) ** 2).sum()) if len(distinct) > 2 else 0.5
    return bool(telling.sum() >= _FEWEST_TELLING and agrees[telling].mean() >= by_chance + _OFTEN * (1 - by_chance))


def _totals(join: Join, target: TableColumn, own: list[TableColumn], theirs: list[TableColumn]) -> Iterator[GroupTotal]:
    """The plainest first."""
    plain = [GroupTotal(join.key, target, "count", ())]
    plain += [
        GroupTotal(join.key, target, name, (column,)) for name in STATISTICS if name != "count" for column in theirs
    ]
    plain += [GroupTotal(join.key, target, "sum", pair) for pair in combinations(theirs[:_MOST_FACTORS], 2)]
    yield from plain
    sums, terms = [rule for rule in plain if rule.statistic == "sum"], [column for column in own if column != target]
    yield from (
        replace(rule, term=term, sign=sign) for term in terms[:_MOST_FACTORS] for sign in (1, -1) for rule in sums
    )


def _across(join: Join, tables: Mapping[str, RelatedTable]) -> list[Relation]:
    key, counts = join.key, np.bincount(join.parents[join.parents >= 0], minlength=join.parent_rows)
    if key.child == key.parent or not len(parents := np.flatnonzero(counts)):
        return []
    wanted = int(np.clip(_CHILDREN / counts[parents].mean(), _FEWEST_PARENTS, _PARENTS))
    children, groups = join.children_of(parents := parents[evenly(len(parents), wanted)])
    above, below = (
        _sample(tables[key.parent], parents, key.parent_columns),
        _sample(tables[key.child], children, key.columns),
    )
    shared = {
        column: SharedValue(key, column, origin)
        for origin, values in reversed(above.items())
        for column, cells in below.items()
        if (agrees := cells == values[groups]).mean() > 0.1 and _holds(agrees, cells)
    }
    own, theirs = (
        [name for name, cells in side.items() if np.isfinite(numbers_only(cells)).any()] for side in (above, below)
    )
    cells, known = {**above, **below, presence(key.child): np.ones(len(children))}, dict[GroupTotal, Floats]()

    def is_true(rule: GroupTotal) -> bool:
        """A parent with one child cannot tell a total from a shared value."""
        if (plain := replace(rule, target=own[0], term=None, sign=1)) not in known:
            known[plain] = total_of(plain, cells, groups, len(parents))
        computed = known[plain] + (rule.sign * np.nan_to_num(numbers_only(cells[rule.term])) if rule.term else 0)
        values, domain = above[rule.target], tables[key.parent].profile.domain_of[rule.target.name]
        roundings = counts[parents] if len(rule.factors) > 1 and domain.decimals else 1
        agrees = np.abs(computed - values) <= roundings * 10.0**-domain.decimals / 2 + 1e-6 * np.abs(values)
        is_same = rule.statistic != "sum" and any(
            name in shared and (below[name] == values[groups]).all() for name in rule.factors
        )
        is_extreme = rule.statistic in ("min", "max")  # which some child's cell often equals by chance
        return (
            agrees.mean() > (NEARLY_ALL if is_extreme else _OFTEN)
            and not is_same
            and _holds(agrees, values, counts[parents] > 1)
        )

    totals = [rule for target in own if (rule := next(filter(is_true, _totals(join, target, own, theirs)), None))]
    summed = {(rule.target, factor) for rule in totals for factor in rule.factors}
    return [*(rule for rule in shared.values() if (rule.origin, rule.target) not in summed), *totals]


def learn_relations(joins: Sequence[Join], tables: Mapping[str, RelatedTable]) -> list[Relation]:
    """Of rules that would compute each other in a circle, the shared values stay."""
    kept = list[Relation]()
    found = (rule for join in joins for rule in _across(join, tables))
    for rule in sorted(found, key=lambda rule: isinstance(rule, GroupTotal)):
        with suppress(TabularMarkError):
            steps_from(inputs_of(rule), [*kept, rule], tables, None)
            kept.append(rule)
    return kept

"""Finds foreign keys from the values: inclusion dependencies on a unique column, or on a few that are unique together.

Small whole numbers and dates are included in one another by chance, so for those the names have to agree as well.
Other values are included by chance too, as one table's captions are among another's. So a key that only the values
suggest stays a guess until something else bears it out.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, permutations

import numpy as np

from tabularmark_core.arrays import Floats, row_hashes
from tabularmark_core.constraints.relations import ForeignKey, Relation, Relations
from tabularmark_core.products.joins import Join, values_of
from tabularmark_core.products.table import RelatedTable
from tabularmark_core.tables.cells.values import examples, is_text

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

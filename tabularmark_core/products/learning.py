"""Learns the rules across a key from some parents with all their children."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly
from tabularmark_core.constraints.relations import STATISTICS, GroupTotal, Relation, SharedValue, TableColumn
from tabularmark_core.constraints.rules import NEARLY_ALL
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.products.joins import Join
from tabularmark_core.products.steps import inputs_of, presence, steps_from, total_of
from tabularmark_core.products.table import RelatedTable
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import numbers_only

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

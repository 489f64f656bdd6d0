"""Finds functional dependencies, orders and bands."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly, row_hashes
from tabularmark_core.constraints.learning.sample import RuleSample
from tabularmark_core.constraints.rules import (
    FEWEST_REPEATS,
    NEARLY_ALL,
    REPEATED,
    AtMost,
    Band,
    Dependency,
    EntityCount,
    Sorted,
    by_name,
)

# Dependencies
_FEWEST_USUAL_REPEATS = 30  # rows that repeat an entity, unless `_from_rare_repeats` finds the rule
_REPEATED_MEASUREMENT = 0.5  # the share of the rows that must repeat a key that is no single label
_ROWS_FOR_CHANCE = 2000  # they show how often any two rows differ
_TRIED_PAIRS = 500  # of rows with the same key, before a column is counted in full
_MOST_DIFFERING = 3 * (1 - NEARLY_ALL)  # of those pairs. It is lenient, as one odd row is in two of them
_UNLIKE_CHANCE = 0.1  # rows of one entity may differ this many times as often as any two rows
_VARIES_WIDELY = 0.65  # two rows differ this often, so ten pairs all agree by chance once in 36,000 times
# Pairs of key columns grow with the square of their number, so they are taken from few columns and tried on few rows.
_MOST_COLUMNS_IN_PAIRS = 24
_ROWS_FOR_PAIRS = 20_000
_ROWS_FOR_A_PAIRED_VALUE = 4  # on average, in a column that may be half of a key
_NUMBER_KEY_PENALTY = 4  # a key counts as so many times its entities for each column that is no text

# Bands and orders
_FEWEST_ROWS = 50  # fewer may be in order by chance
_FEWEST_VALUES = 10  # of a number that has bands, or is sorted
_ROWS_FOR_BANDS = 10_000
_ROWS_IN_A_BAND = 10  # on average, for each value of a label
_VALUES_IN_A_BAND = 3  # distinct numbers, on average. With fewer, the label just renames the number
_ROWS_FOR_ORDERS = 2000
_ORDER_UNLIKE_CHANCE = 0.05  # a rule's exceptions, for each that shuffled rows would have
_ORDERED_BY_CHANCE = 0.95  # two columns that are in order this often anyway are just of different sizes
_NEAR = 0.05  # of a column's spread. If two columns never come this near, no mark can cross them
_STEPS_FOR_AN_EXCEPTION = 5  # in a sorted column's direction, for each against it. Ties do not count


def _differing(values: Floats, others: Floats, fewest_pairs: float = _FEWEST_USUAL_REPEATS / 2) -> Floats:
    """Returns for each column the share of the pairs of filled cells that differ, or infinity for too few pairs.

    `values` and `others` have shape (pairs, columns).
    """
    filled = ~np.isnan(values + others)
    pairs = filled.sum(axis=0)
    differing = (filled & (values != others)).sum(axis=0)
    return np.asarray(np.where(pairs >= fewest_pairs, differing, np.inf) / np.maximum(pairs, 1))


def _candidates_for(
    rule_sample: RuleSample, keys: tuple[str, ...], by_chance: Floats
) -> Iterator[tuple[Dependency, int]]:
    """Yields each dependency on these keys that a few pairs of rows suggest, with its number of entities.

    `by_chance` has for each column how often any two rows differ in it.
    """
    sample = rule_sample.sample[:_ROWS_FOR_PAIRS] if len(keys) > 1 else rule_sample.sample
    cells = np.column_stack([rule_sample.columns[key][: len(sample)] for key in keys])
    rows = np.flatnonzero(~np.isnan(cells).any(axis=1))
    entities = row_hashes(cells[rows])
    order = np.argsort(entities)
    repeats = np.flatnonzero(entities[order][1:] == entities[order][:-1])
    # A number that is seldom repeated is a measurement. The rows that share one are alike for other reasons.
    is_label = len(keys) == 1 and rule_sample.is_label(keys[0])
    least_share = REPEATED * rule_sample.share if is_label else _REPEATED_MEASUREMENT
    if len(repeats) < max(_FEWEST_USUAL_REPEATS, len(rows) * least_share):
        return
    tried = repeats[evenly(len(repeats), _TRIED_PAIRS)]
    differing = _differing(sample[rows[order[tried]]], sample[rows[order[tried + 1]]])
    for column in np.flatnonzero((differing <= _MOST_DIFFERING) & (differing < _UNLIKE_CHANCE * by_chance)):
        name = rule_sample.names[int(column)]
        if name not in keys:
            yield Dependency(name, keys), len(rows) - len(repeats)


def _holds(rule_sample: RuleSample, rule: Dependency) -> bool:
    """Says whether a dependency holds in the sample, and would not if its column were shuffled.

    A column that nearly always has one value would follow from anything.
    """
    kept, rows, _ = EntityCount(rule).add(rule_sample.columns).tally()
    if kept < NEARLY_ALL * rows:
        return False
    filled_rows, _ = rule.entities(rule_sample.columns)
    shuffled = rule_sample.columns[rule.column].copy()
    shuffled[filled_rows] = np.roll(shuffled[filled_rows], 1)
    kept_by_chance, _, _ = EntityCount(rule).add({**rule_sample.columns, rule.column: shuffled}).tally()
    return rows - kept_by_chance >= max(_FEWEST_USUAL_REPEATS, (rows - kept) / _UNLIKE_CHANCE, _UNLIKE_CHANCE * rows)


def learn_dependencies(rule_sample: RuleSample) -> list[Dependency]:
    """Returns at most one dependency for each column.

    A key of one column wins over a pair. Then the key with the fewest entities wins, and a text rather than a number.
    """

    def weighted_entities(candidate: tuple[Dependency, int]) -> float:
        rule, entities = candidate
        number_keys = set(rule.keys) - rule_sample.texts
        return float(entities * _NUMBER_KEY_PENALTY ** len(number_keys))

    rows = rule_sample.sample[:_ROWS_FOR_CHANCE]
    by_chance = np.nan_to_num(_differing(rows[1:], rows[:-1]), posinf=1)
    varied = [name for name in rule_sample.names if rule_sample.distinct[name] > 1]
    most_values = len(rule_sample.sample) / _ROWS_FOR_A_PAIRED_VALUE
    coarse = [name for name in varied if rule_sample.distinct[name] <= most_values]
    coarse.sort(key=lambda name: (name not in rule_sample.texts, rule_sample.domain_of[name].decimals > 0))
    single_keys = [(name,) for name in varied]
    paired_keys = list(combinations(coarse[:_MOST_COLUMNS_IN_PAIRS], 2))

    chosen: dict[str, Dependency] = {}
    for possible_keys in (single_keys, paired_keys):
        candidates: list[tuple[Dependency, int]] = []
        for keys in possible_keys:
            candidates += _candidates_for(rule_sample, keys, by_chance)
        for rule, _ in sorted(candidates, key=weighted_entities):
            if rule.column not in chosen and _holds(rule_sample, rule):
                chosen[rule.column] = rule
    usual = _without_reversals(rule_sample, chosen)
    rare = [rule for rule in _from_rare_repeats(rule_sample, by_chance) if rule.column not in chosen]
    return usual + rare


def _pairs_with_one_name(names: Floats) -> tuple[Ints, Ints]:
    """Returns the rows that repeat an earlier row's value, and that earlier row for each."""
    rows = np.flatnonzero(~np.isnan(names))
    rows = rows[np.argsort(names[rows], kind="stable")]
    repeats = np.flatnonzero(names[rows][1:] == names[rows][:-1])
    return rows[repeats + 1], rows[repeats]


def _from_rare_repeats(rule_sample: RuleSample, by_chance: Floats) -> list[Dependency]:
    """Finds what stays the same in the few rows that name one thing, as its size does when a house is sold again.

    Rows that share a value by chance agree in nothing else. So the thing's name is the column whose repeats agree in
    the most others that vary widely; on a tie a text, and then the first.
    """
    rules_by_key: list[list[Dependency]] = []
    for key in sorted(rule_sample.names, key=lambda name: name not in rule_sample.texts):
        is_measured = key not in rule_sample.texts and (rule_sample.domain_of[key].decimals or key in rule_sample.times)
        if is_measured or rule_sample.distinct[key] < (1 - REPEATED) * len(rule_sample.sample):
            continue
        later, earlier = _pairs_with_one_name(rule_sample.columns[key])
        differing = _differing(rule_sample.sample[later], rule_sample.sample[earlier], FEWEST_REPEATS)
        stays = np.flatnonzero((differing <= 1 - NEARLY_ALL) & (by_chance > _VARIES_WIDELY)).tolist()
        names = [rule_sample.names[column] for column in stays]
        rules_by_key.append([Dependency(name, (key,)) for name in names if name != key])
    return max(rules_by_key, key=len, default=[])


def _without_reversals(rule_sample: RuleSample, chosen: dict[str, Dependency]) -> list[Dependency]:
    """Returns the dependencies without those by which a name follows from a number that follows from it.

    A customer's credit limit may tell the customer, but it is the limit that follows.
    """

    def is_reversal(rule: Dependency) -> bool:
        rules_of_number_keys = [chosen[key] for key in rule.keys if key in chosen and key not in rule_sample.texts]
        is_name = rule.column in rule_sample.texts or any(rule_sample.domain_of[key].decimals for key in rule.keys)
        return is_name and any(rule.column in other.keys for other in rules_of_number_keys)

    return [chosen[name] for name in rule_sample.names if name in chosen and not is_reversal(chosen[name])]


def _changes(labels: Floats) -> Ints:
    """Counts for each column of `labels`, which has shape (rows, columns), how often it changes from row to row."""
    return np.asarray((labels[1:] != labels[:-1]).sum(axis=0))


def learn_bands(rule_sample: RuleSample) -> Iterator[Band]:
    """Yields for each label the number under whose order it changes least, if that is far less than by chance.

    Sorted by area, a size of S, M or L changes twice. In the sample's random order it changes in most rows.
    """
    sample = rule_sample.sample[:_ROWS_FOR_BANDS]
    distinct = rule_sample.distinct
    names = [name for name in rule_sample.names if 1 < distinct[name] <= len(sample) / _ROWS_IN_A_BAND]
    if not names:
        return
    labels = np.fmin(sample[:, [rule_sample.names.index(name) for name in names]], np.inf)
    label_counts = np.array([distinct[name] for name in names])
    best: dict[str, tuple[float, str]] = {}  # by label, its fewest changes and the number that gives them
    for number in rule_sample.numbers:
        values = rule_sample.columns[number][: len(sample)]
        order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
        if distinct[number] < _FEWEST_VALUES or len(order) < _FEWEST_ROWS or rule_sample.is_counter(number):
            continue
        changes = _changes(labels[order])
        by_chance = _changes(labels[np.sort(order)])
        has_few_exceptions = changes - label_counts < _ORDER_UNLIKE_CHANCE * by_chance
        is_unlike_chance = by_chance > _FEWEST_ROWS + 2 * changes
        has_wide_bands = _VALUES_IN_A_BAND * np.maximum(label_counts, changes) <= distinct[number]
        for column in np.flatnonzero((changes > 0) & has_few_exceptions & is_unlike_chance & has_wide_bands):
            label = names[column]
            best[label] = min(best.get(label, (np.inf, "")), (changes[column], number))
    for label, (_, number) in best.items():
        yield Band(label, number)


def learn_order_between(rule_sample: RuleSample) -> Iterator[AtMost]:
    """Yields the pairs of columns that are in order in nearly every row, and often would not be across two rows."""
    names = [name for name in rule_sample.numbers if rule_sample.distinct[name] >= _FEWEST_VALUES]
    if len(names) < 2:
        return
    values = np.column_stack([rule_sample.numbers[name][:_ROWS_FOR_ORDERS] for name in names])
    is_at_most = np.zeros((len(names), len(names)), bool)  # by the lesser column, and then the greater
    for column, cells in enumerate(values.T):
        gaps = values - cells[:, None]
        shuffled_gaps = values - np.roll(cells, 1)[:, None]
        rows = np.maximum(np.isfinite(gaps).sum(axis=0), 1)
        broken = (gaps < 0).sum(axis=0) / rows
        by_chance = (shuffled_gaps < 0).sum(axis=0) / rows
        holds = broken <= np.minimum(1 - NEARLY_ALL, _ORDER_UNLIKE_CHANCE * by_chance)
        is_unlike_chance = by_chance > 1 - _ORDERED_BY_CHANCE
        for other in np.flatnonzero(holds & is_unlike_chance & (rows >= _FEWEST_ROWS) & (gaps > 0).any(axis=0)):
            is_at_most[column, other] = np.nanquantile(gaps[:, other], 0.01) <= _NEAR * np.nanstd(cells)
    is_implied = (is_at_most.astype(np.float32) @ is_at_most) > 0  # by way of a third column
    for lesser, greater in np.argwhere(is_at_most & ~is_implied):
        yield AtMost(names[lesser], names[greater])


def learn_order_down(rule_sample: RuleSample) -> Iterator[Sorted]:
    """Yields the columns by which the table's first rows are sorted, other than running numbers."""
    head = by_name(rule_sample.names, rule_sample.head)
    for name in rule_sample.numbers:
        for rising in (True, False):
            rule = Sorted(name, rising)
            gaps = rule.gaps(head)
            along, against = (gaps > 0).sum(), (gaps < 0).sum()
            holds = against <= (1 - NEARLY_ALL) * np.isfinite(gaps).sum()
            moves_enough = along >= max(_STEPS_FOR_AN_EXCEPTION * against, _FEWEST_VALUES)
            if holds and moves_enough and not rule_sample.is_counter(name):
                yield rule

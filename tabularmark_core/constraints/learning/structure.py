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

_FEWEST_USUAL_REPEATS = 30
_VARIES_WIDELY = 0.65  # two rows differ this often, so ten pairs all agree by chance once in 36,000 times
_TRIED_PAIRS = 500  # of rows with the same key, before a column is counted in full
_MOST_IN_PAIRS, _ROWS_FOR_PAIRS = 24, 20_000  # pairs of key columns grow with the square of their number
_UNLIKE_CHANCE = 0.1  # rows of one entity may differ this many times as often as any two rows


def _differing(values: Floats, others: Floats, fewest_pairs: float = _FEWEST_USUAL_REPEATS / 2) -> Floats:
    """For each column, the share of the pairs of filled cells that differ."""
    filled = ~np.isnan(values + others)
    pairs, differing = filled.sum(axis=0), (filled & (values != others)).sum(axis=0)
    return np.asarray(np.where(pairs >= fewest_pairs, differing, np.inf) / np.maximum(pairs, 1))


def _follow_from(rule_sample: RuleSample, keys: tuple[str, ...], by_chance: Floats) -> Iterator[tuple[Dependency, int]]:
    """Each with its number of entities."""
    sample = rule_sample.sample[: _ROWS_FOR_PAIRS if len(keys) > 1 else None]
    cells = np.column_stack([rule_sample.columns[key][: len(sample)] for key in keys])
    rows = np.flatnonzero(~np.isnan(cells).any(axis=1))
    order = np.argsort(entities := row_hashes(cells[rows]))
    repeats = np.flatnonzero(entities[order][1:] == entities[order][:-1])
    # A number that is seldom repeated is a measurement. The rows that share one are alike for other reasons.
    is_label = len(keys) == 1 and rule_sample.is_label(keys[0])
    if len(repeats) < max(_FEWEST_USUAL_REPEATS, len(rows) * (REPEATED * rule_sample.share if is_label else 0.5)):
        return
    some = repeats[evenly(len(repeats), _TRIED_PAIRS)]
    differing = _differing(sample[rows[order[some]]], sample[rows[order[some + 1]]])
    for column in np.flatnonzero((differing <= 3 * (1 - NEARLY_ALL)) & (differing < _UNLIKE_CHANCE * by_chance)):
        if (name := rule_sample.names[int(column)]) not in keys:
            yield Dependency(name, keys), len(rows) - len(repeats)


def _holds(rule_sample: RuleSample, rule: Dependency) -> bool:
    """And would not if the column were shuffled, as it would if that nearly always had one value."""
    kept, rows, _ = EntityCount(rule).add(rule_sample.columns).tally()
    if kept < NEARLY_ALL * rows:
        return False
    named, shuffled = rule.entities(rule_sample.columns)[0], rule_sample.columns[rule.column].copy()
    shuffled[named] = np.roll(shuffled[named], 1)
    broken_by_chance = rows - EntityCount(rule).add({**rule_sample.columns, rule.column: shuffled}).tally()[0]
    return broken_by_chance >= max(_FEWEST_USUAL_REPEATS, (rows - kept) / _UNLIKE_CHANCE, _UNLIKE_CHANCE * rows)


def learn_dependencies(rule_sample: RuleSample) -> list[Dependency]:
    """For each column one at most: from the fewest entities, and rather from a text than from a number."""
    some = rule_sample.sample[:2000]
    by_chance = np.nan_to_num(_differing(some[1:], some[:-1]), posinf=1)
    varied = [name for name in rule_sample.names if rule_sample.distinct[name] > 1]
    coarse = [name for name in varied if rule_sample.distinct[name] <= len(rule_sample.sample) / 4]
    coarse.sort(key=lambda name: (name not in rule_sample.texts, rule_sample.domain_of[name].decimals > 0))
    chosen: dict[str, Dependency] = {}
    for candidates in ([(name,) for name in varied], list(combinations(coarse[:_MOST_IN_PAIRS], 2))):
        found = [pair for keys in candidates for pair in _follow_from(rule_sample, keys, by_chance)]
        found.sort(key=lambda pair: pair[1] * 4 ** len(set(pair[0].keys) - rule_sample.texts))
        for rule, _ in found:
            if rule.column not in chosen and _holds(rule_sample, rule):
                chosen[rule.column] = rule
    usual = _without_reversals(rule_sample, chosen)
    return [*usual, *(rule for rule in _of_rare_repeats(rule_sample, by_chance) if rule.column not in chosen)]


def _pairs_with_one_name(names: Floats) -> tuple[Ints, Ints]:
    """Returns the rows that repeat an earlier row's value, and that earlier row for each."""
    rows = np.flatnonzero(~np.isnan(names))
    rows = rows[np.argsort(names[rows], kind="stable")]
    repeats = np.flatnonzero(names[rows][1:] == names[rows][:-1])
    return rows[repeats + 1], rows[repeats]


def _of_rare_repeats(rule_sample: RuleSample, by_chance: Floats) -> list[Dependency]:
    """Finds what stays the same in the few rows that name one thing, as its size does when a house is sold again.

    Rows that share a value by chance agree in nothing else. So the thing's name is the column whose repeats agree in
    the most others that vary widely; on a tie a text, and then the first.
    """
    found: list[list[Dependency]] = []
    for key in sorted(rule_sample.names, key=lambda name: name not in rule_sample.texts):
        is_measured = key not in rule_sample.texts and (rule_sample.domain_of[key].decimals or key in rule_sample.times)
        if is_measured or rule_sample.distinct[key] < (1 - REPEATED) * len(rule_sample.sample):
            continue
        later, earlier = _pairs_with_one_name(rule_sample.columns[key])
        differing = _differing(rule_sample.sample[later], rule_sample.sample[earlier], FEWEST_REPEATS)
        stays = np.flatnonzero((differing <= 1 - NEARLY_ALL) & (by_chance > _VARIES_WIDELY)).tolist()
        found.append([Dependency(rule_sample.names[at], (key,)) for at in stays if rule_sample.names[at] != key])
    return max(found, key=len, default=[])


def _without_reversals(rule_sample: RuleSample, chosen: dict[str, Dependency]) -> list[Dependency]:
    """A customer's credit limit may tell the customer, but it is the limit that follows."""

    def is_reversal(rule: Dependency) -> bool:
        numbers = [chosen[key] for key in rule.keys if key in chosen and key not in rule_sample.texts]
        is_name = rule.column in rule_sample.texts or any(rule_sample.domain_of[key].decimals for key in rule.keys)
        return is_name and any(rule.column in other.keys for other in numbers)

    return [chosen[name] for name in rule_sample.names if name in chosen and not is_reversal(chosen[name])]


_FEWEST_ROWS = 50
_ROWS_FOR_BANDS = 10_000
_FEWEST_VALUES = 10  # of a number that has bands, or is sorted
_ORDER_UNLIKE_CHANCE = 0.05  # a rule's exceptions, for each that shuffled rows would have
_ORDERED_BY_CHANCE = 0.95  # two columns that are in order this often anyway are just of different sizes
_NEAR = 0.05  # of a column's spread. If two columns never come this near, no mark can cross them


def _changes(labels: Floats) -> Ints:
    return np.asarray((labels[1:] != labels[:-1]).sum(axis=0))


def learn_bands(rule_sample: RuleSample) -> Iterator[Band]:
    """For each label, the number under whose order it changes least."""
    sample, distinct = rule_sample.sample[:_ROWS_FOR_BANDS], rule_sample.distinct
    names = [name for name in rule_sample.names if 1 < distinct[name] <= len(sample) / 10]
    labels = np.fmin(sample[:, [rule_sample.names.index(name) for name in names]], np.inf)
    best: dict[str, tuple[float, str]] = {}
    kinds = np.array([distinct[name] for name in names])
    for number in rule_sample.numbers if names else ():
        values = rule_sample.columns[number][: len(sample)]
        order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
        if distinct[number] < _FEWEST_VALUES or len(order) < _FEWEST_ROWS or rule_sample.is_counter(number):
            continue
        changes = _changes(labels[order])
        by_chance = _changes(labels[np.sort(order)])
        is_unlike_chance = (changes - kinds < _ORDER_UNLIKE_CHANCE * by_chance) & (
            by_chance > _FEWEST_ROWS + 2 * changes
        )
        fits = (changes > 0) & is_unlike_chance & (3 * np.maximum(kinds, changes) <= distinct[number])
        for at in np.flatnonzero(fits):
            best[names[at]] = min(best.get(names[at], (np.inf, "")), (changes[at], number))
    return (Band(label, number) for label, (_, number) in best.items())


def learn_order_between(rule_sample: RuleSample) -> Iterator[AtMost]:
    names = [name for name in rule_sample.numbers if rule_sample.distinct[name] >= _FEWEST_VALUES]
    if len(names) < 2:
        return
    values, under = (
        np.column_stack([rule_sample.numbers[name][:2000] for name in names]),
        np.zeros((len(names),) * 2, bool),
    )
    for at, lesser in enumerate(values.T):
        gaps, shuffled = values - lesser[:, None], values - np.roll(lesser, 1)[:, None]
        rows = np.maximum(np.isfinite(gaps).sum(axis=0), 1)
        broken, by_chance = (gaps < 0).sum(axis=0) / rows, (shuffled < 0).sum(axis=0) / rows
        is_rule = (broken <= np.minimum(1 - NEARLY_ALL, _ORDER_UNLIKE_CHANCE * by_chance)) & (
            by_chance > 1 - _ORDERED_BY_CHANCE
        )
        for other in np.flatnonzero(is_rule & (rows >= _FEWEST_ROWS) & (gaps > 0).any(axis=0)):
            under[at, other] = np.nanquantile(gaps[:, other], 0.01) <= _NEAR * np.nanstd(lesser)
    is_implied = (under.astype(np.float32) @ under) > 0  # by way of a third column
    yield from (AtMost(names[lesser], names[greater]) for lesser, greater in np.argwhere(under & ~is_implied))


def learn_order_down(rule_sample: RuleSample) -> Iterator[Sorted]:
    head = by_name(rule_sample.names, rule_sample.head)
    for rule in (Sorted(name, rising) for name in rule_sample.numbers for rising in (True, False)):
        gaps = rule.gaps(head)
        along, against = (gaps > 0).sum(), (gaps < 0).sum()
        is_sorted = against <= (1 - NEARLY_ALL) * np.isfinite(gaps).sum() and along >= max(5 * against, _FEWEST_VALUES)
        if is_sorted and not rule_sample.is_counter(rule.column):
            yield rule

"""Learns bands, order between columns, and order down the rows."""

from collections.abc import Iterator

import numpy as np

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.marking.rules.base import NEARLY_ALL, by_name
from tabularmark_core.marking.rules.learning.specimen import Specimen
from tabularmark_core.marking.rules.orders import AtMost, Band, Sorted

_FEWEST_ROWS = 50
_ROWS_FOR_BANDS = 10_000
_FEWEST_VALUES = 10  # of a number that has bands, or is sorted
_UNLIKE_CHANCE = 0.05  # a rule's exceptions, for each that shuffled rows would have
_ORDERED_BY_CHANCE = 0.95  # two columns that are in order this often anyway are just of different sizes
_NEAR = 0.05  # of a column's spread. If two columns never come this near, no mark can cross them


def _changes(labels: Floats) -> Ints:
    return np.asarray((labels[1:] != labels[:-1]).sum(axis=0))


def learn_bands(specimen: Specimen) -> Iterator[Band]:
    """For each label, the number under whose order it changes least."""
    sample, distinct = specimen.sample[:_ROWS_FOR_BANDS], specimen.distinct
    names = [name for name in specimen.names if 1 < distinct[name] <= len(sample) / 10]
    labels = np.fmin(sample[:, [specimen.names.index(name) for name in names]], np.inf)
    best: dict[str, tuple[float, str]] = {}
    kinds = np.array([distinct[name] for name in names])
    for number in specimen.numbers if names else ():
        values = specimen.columns[number][: len(sample)]
        order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
        if distinct[number] < _FEWEST_VALUES or len(order) < _FEWEST_ROWS or specimen.is_counter(number):
            continue
        changes = _changes(labels[order])
        by_chance = _changes(labels[np.sort(order)])
        is_unlike_chance = (changes - kinds < _UNLIKE_CHANCE * by_chance) & (by_chance > _FEWEST_ROWS + 2 * changes)
        fits = (changes > 0) & is_unlike_chance & (3 * np.maximum(kinds, changes) <= distinct[number])
        for at in np.flatnonzero(fits):
            best[names[at]] = min(best.get(names[at], (np.inf, "")), (changes[at], number))
    return (Band(label, number) for label, (_, number) in best.items())


def learn_order_between(specimen: Specimen) -> Iterator[AtMost]:
    names = [name for name in specimen.numbers if specimen.distinct[name] >= _FEWEST_VALUES]
    if len(names) < 2:
        return
    values, under = (
        np.column_stack([specimen.numbers[name][:2000] for name in names]),
        np.zeros((len(names),) * 2, bool),
    )
    for at, lesser in enumerate(values.T):
        gaps, shuffled = values - lesser[:, None], values - np.roll(lesser, 1)[:, None]
        rows = np.maximum(np.isfinite(gaps).sum(axis=0), 1)
        broken, by_chance = (gaps < 0).sum(axis=0) / rows, (shuffled < 0).sum(axis=0) / rows
        is_rule = (broken <= np.minimum(1 - NEARLY_ALL, _UNLIKE_CHANCE * by_chance)) & (
            by_chance > 1 - _ORDERED_BY_CHANCE
        )
        for other in np.flatnonzero(is_rule & (rows >= _FEWEST_ROWS) & (gaps > 0).any(axis=0)):
            under[at, other] = np.nanquantile(gaps[:, other], 0.01) <= _NEAR * np.nanstd(lesser)
    is_implied = (under.astype(np.float32) @ under) > 0  # by way of a third column
    yield from (AtMost(names[lesser], names[greater]) for lesser, greater in np.argwhere(under & ~is_implied))


def learn_order_down(specimen: Specimen) -> Iterator[Sorted]:
    head = by_name(specimen.names, specimen.head)
    for rule in (Sorted(name, rising) for name in specimen.numbers for rising in (True, False)):
        gaps = rule.gaps(head)
        along, against = (gaps > 0).sum(), (gaps < 0).sum()
        is_sorted = against <= (1 - NEARLY_ALL) * np.isfinite(gaps).sum() and along >= max(5 * against, _FEWEST_VALUES)
        if is_sorted and not specimen.is_counter(rule.column):
            yield rule

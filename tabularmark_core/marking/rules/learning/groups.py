"""Learns which columns follow from one or two others."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from tabularmark_core.arrays import Floats, evenly, row_hashes
from tabularmark_core.marking.rules.base import NEARLY_ALL, REPEATED
from tabularmark_core.marking.rules.dependency import Dependency, EntityCount
from tabularmark_core.marking.rules.learning.specimen import Specimen

_FEWEST_REPEATS = 30
_TRIED_PAIRS = 500  # of rows with the same key, before a column is counted in full
_MOST_IN_PAIRS, _ROWS_FOR_PAIRS = 24, 20_000  # pairs of key columns grow with the square of their number
_UNLIKE_CHANCE = 0.1  # rows of one entity may differ this many times as often as any two rows


def _differing(values: Floats, others: Floats) -> Floats:
    """For each column, the share of the pairs of filled cells that differ."""
    filled = ~np.isnan(values + others)
    pairs, differing = filled.sum(axis=0), (filled & (values != others)).sum(axis=0)
    return np.asarray(np.where(pairs >= _FEWEST_REPEATS / 2, differing, np.inf) / np.maximum(pairs, 1))


def _is_label(specimen: Specimen, name: str) -> bool:
    profile = specimen.profile_of[name]
    return name in specimen.texts or not (profile.decimals or name in specimen.times or profile.is_like_epochs)


def _follow_from(specimen: Specimen, keys: tuple[str, ...], by_chance: Floats) -> Iterator[tuple[Dependency, int]]:
    """Each with its number of entities."""
    sample = specimen.sample[: _ROWS_FOR_PAIRS if len(keys) > 1 else None]
    cells = np.column_stack([specimen.columns[key][: len(sample)] for key in keys])
    rows = np.flatnonzero(~np.isnan(cells).any(axis=1))
    order = np.argsort(entities := row_hashes(cells[rows]))
    repeats = np.flatnonzero(entities[order][1:] == entities[order][:-1])
    # A number that is seldom repeated is a measurement. The rows that share one are alike for other reasons.
    is_label = len(keys) == 1 and _is_label(specimen, keys[0])
    if len(repeats) < max(_FEWEST_REPEATS, len(rows) * (REPEATED * specimen.share if is_label else 0.5)):
        return
    some = repeats[evenly(len(repeats), _TRIED_PAIRS)]
    differing = _differing(sample[rows[order[some]]], sample[rows[order[some + 1]]])
    for column in np.flatnonzero((differing <= 3 * (1 - NEARLY_ALL)) & (differing < _UNLIKE_CHANCE * by_chance)):
        if (name := specimen.names[int(column)]) not in keys:
            yield Dependency(name, keys), len(rows) - len(repeats)


def _holds(specimen: Specimen, rule: Dependency) -> bool:
    """And would not if the column were shuffled, as it would if that nearly always had one value."""
    kept, rows, _ = EntityCount(rule).add(specimen.columns).tally()
    if kept < NEARLY_ALL * rows:
        return False
    named, shuffled = rule.entities(specimen.columns)[0], specimen.columns[rule.column].copy()
    shuffled[named] = np.roll(shuffled[named], 1)
    broken_by_chance = rows - EntityCount(rule).add({**specimen.columns, rule.column: shuffled}).tally()[0]
    return broken_by_chance >= max(_FEWEST_REPEATS, (rows - kept) / _UNLIKE_CHANCE, _UNLIKE_CHANCE * rows)


def learn_dependencies(specimen: Specimen) -> list[Dependency]:
    """For each column one at most: from the fewest entities, and rather from a text than from a number."""
    some = specimen.sample[:2000]
    by_chance = np.nan_to_num(_differing(some[1:], some[:-1]), posinf=1)
    varied = [name for name in specimen.names if specimen.distinct[name] > 1]
    coarse = [name for name in varied if specimen.distinct[name] <= len(specimen.sample) / 4]
    coarse.sort(key=lambda name: (name not in specimen.texts, specimen.profile_of[name].decimals > 0))
    chosen: dict[str, Dependency] = {}
    for candidates in ([(name,) for name in varied], list(combinations(coarse[:_MOST_IN_PAIRS], 2))):
        found = [pair for keys in candidates for pair in _follow_from(specimen, keys, by_chance)]
        found.sort(key=lambda pair: pair[1] * 4 ** len(set(pair[0].keys) - specimen.texts))
        for rule, _ in found:
            if rule.column not in chosen and _holds(specimen, rule):
                chosen[rule.column] = rule
    return _without_reversals(specimen, chosen)


def _without_reversals(specimen: Specimen, chosen: dict[str, Dependency]) -> list[Dependency]:
    """A customer's credit limit may tell the customer, but it is the limit that follows."""

    def is_reversal(rule: Dependency) -> bool:
        numbers = [chosen[key] for key in rule.keys if key in chosen and key not in specimen.texts]
        is_name = rule.column in specimen.texts or any(specimen.profile_of[key].decimals for key in rule.keys)
        return is_name and any(rule.column in other.keys for other in numbers)

    return [chosen[name] for name in specimen.names if name in chosen and not is_reversal(chosen[name])]

"""Learns over derived columns: the row before in each group, the numbers inside texts, and each group's step."""

from collections.abc import Iterator, Sequence

import numpy as np

from tabularmark_core.arrays import Floats, evenly
from tabularmark_core.constraints.derived import AcrossRows, Repeated, Stepped, numbers_inside, rows_before
from tabularmark_core.constraints.learning.formulas import learn_formulas
from tabularmark_core.constraints.learning.sample import RuleSample
from tabularmark_core.constraints.rules import NEARLY_ALL, PREVIOUS, amounts, by_name

_FEWEST_ROWS, _FEWEST_VALUES = 30, 10
_ROWS_TO_SEARCH, _TEXTS_TO_SEARCH = 1500, 300
_COLUMNS_AT_ONCE = 30  # the search grows with the cube of this, so a rule across rows must lie among neighbours
_GROUPS_TRIED = 3
_CLOSER = 0.5  # nats by which the row before in a group must tell more than the row above, for that group to be tried
_STEADY = 0.9  # a column that changes by the same amount in this share of the rows adds nothing by its last value
_BY_CHANCE = 0.3  # the share of other rows' texts that may have a row's number
_COARSER = 0.05  # the share of the rows whose step must be coarser than their column's


def _labels(rule_sample: RuleSample) -> list[str]:
    """The columns by which rows could be grouped."""
    most = len(rule_sample.sample) / 1.5
    return [name for name in rule_sample.names if 1 < rule_sample.distinct[name] < most and rule_sample.is_label(name)]


def _with_row_before(values: Floats, groups: Floats) -> tuple[Floats, Floats]:
    """Some rows, and the row before each."""
    rows = np.flatnonzero((before := rows_before(groups)) >= 0)
    rows = rows[evenly(len(rows), _ROWS_TO_SEARCH)]
    return values[rows], values[before[rows]]


def _is_steady(changes: Floats) -> bool:
    changes = changes[np.isfinite(changes)]
    return len(changes) < _FEWEST_ROWS or (changes == np.sort(changes)[len(changes) // 2]).mean() > _STEADY


def _closeness(rows: Floats, before: Floats) -> Floats:
    """For each pair of a column and a column of the row before, the nats that one tells of the other."""

    def standardised(values: Floats) -> Floats:
        values = np.nan_to_num(values - np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1))
        return np.asarray(values / np.maximum(np.linalg.norm(values, axis=0), 1e-300))

    varies = [not _is_steady(changes) for changes in (rows - before).T]
    return np.asarray(-np.log(1.001 - (standardised(rows).T @ standardised(before) * varies) ** 2) / 2)


def _groups(rule_sample: RuleSample, values: Floats) -> list[str]:
    """Those in which the row before tells most."""
    head, gains = by_name(rule_sample.names, rule_sample.head), {}
    plain = _closeness(*_with_row_before(values, np.zeros(len(values))))
    for name in _labels(rule_sample):
        if len((pairs := _with_row_before(values, head[name]))[0]) >= _FEWEST_ROWS:
            gains[name] = float((_closeness(*pairs) - plain).max())
            # Where a table is sorted by its group, the row above is that group's in all but its first row.
            gains[name] += _CLOSER * (0 < (head[name][1:] != head[name][:-1]).mean() < 0.5) * (plain.max() > _CLOSER)
    return [
        name for name in sorted(gains, key=lambda name: -gains[name])[:_GROUPS_TRIED] if gains[name] > _CLOSER * 0.9
    ]


def _needs_order(rule: AcrossRows, rule_sample: RuleSample) -> bool:
    """What holds between any two rows of a group is a rule within one row, in disguise."""
    terms = rule.terms(by_name(rule_sample.names, np.random.default_rng(0).permutation(rule_sample.head)))
    fitted = rule.formula.fit(terms, {name: rule_sample.domain_of[name.removeprefix(PREVIOUS)] for name in terms})
    return bool(fitted.holds(terms).sum() < fitted.applies(terms).sum() / 2)


def _in_group(rule_sample: RuleSample, names: Sequence[str], values: Floats, group: str | None) -> Iterator[AcrossRows]:
    groups = rule_sample.head[:, rule_sample.names.index(group)] if group else np.zeros(len(values))
    rows, before = _with_row_before(values, groups)
    varying = [at for at in range(len(names)) if not _is_steady(rows[:, at] - before[:, at])]
    if not varying:
        return
    both = [*names, *(PREVIOUS + names[at] for at in varying)]
    domains = [rule_sample.domain_of[name.removeprefix(PREVIOUS)] for name in both]
    times = [name for name in both if name.removeprefix(PREVIOUS) in rule_sample.times]
    cells = np.random.default_rng(0).permutation(np.hstack([rows, before[:, varying]]))
    for formula in learn_formulas(RuleSample(both, cells, domains, times, cells[:0], 1), with_curves=False):
        is_across = any(name.startswith(PREVIOUS) for name in formula.columns) and len(AcrossRows(formula).columns) > 1
        if (
            is_across
            and names.index(formula.target) in varying
            and _needs_order(AcrossRows(formula, group), rule_sample)
        ):
            yield AcrossRows(formula, group)


def learn_across_rows(rule_sample: RuleSample) -> Iterator[AcrossRows]:
    """A table that has its newest row first keeps such a rule too, with each term one row further down."""
    numbers, head = [name for name in rule_sample.numbers if rule_sample.distinct[name] > 2], rule_sample.head
    for first in range(0, len(numbers) if len(head) > _FEWEST_ROWS else 0, _COLUMNS_AT_ONCE):
        names = numbers[first : first + _COLUMNS_AT_ONCE]
        columns = [amounts(head[:, rule_sample.names.index(name)], rule_sample.domain_of[name]) for name in names]
        values, tied = np.column_stack(columns), list[set[str]]()
        for group in (*_groups(rule_sample, values), None):
            for rule in _in_group(rule_sample, names, values, group):
                if (own := set(rule.columns) - {group}) not in tied:
                    tied.append(own)
                    yield rule


def learn_repeats(rule_sample: RuleSample) -> Iterator[Repeated]:
    if rule_sample.opening is None:
        return
    rows = evenly(min(len(rule_sample.opening), len(rule_sample.head)), _TEXTS_TO_SEARCH)
    head = by_name(rule_sample.names, rule_sample.head[rows])
    numbers = [name for name in rule_sample.numbers if len(np.unique(head[name])) >= _FEWEST_VALUES]
    for text in (name for name in rule_sample.names if name in rule_sample.texts):
        inside = numbers_inside(rule_sample.opening.column(rule_sample.names.index(text)).take(rows))
        for name in numbers if inside.size else ():
            kept, both = Repeated.tally(head[name], inside)
            if both >= _FEWEST_ROWS and kept >= NEARLY_ALL * both:
                by_chance = Repeated.tally(np.random.default_rng(0).permutation(head[name]), inside)[0]
                yield from [Repeated(name, text)] * (by_chance < _BY_CHANCE * both)


def _is_often_round(values: Floats, step: float) -> bool:
    steps = np.rint(values[np.isfinite(values)] / step)
    return any((steps % prime == 0).mean() > 1 / prime + _COARSER / 2 for prime in (2, 3, 5))


def learn_steps(rule_sample: RuleSample) -> Iterator[Stepped]:
    """For each column one at most: by the group that gives most rows a coarser step."""
    labels = _labels(rule_sample)
    for name, values in rule_sample.numbers.items():
        domain = rule_sample.domain_of[name]
        if (
            domain.step
            and name not in rule_sample.times
            and np.isfinite(values).any()
            and _is_often_round(values, domain.step)
        ):
            sample = {own: rule_sample.columns[own][: len(values)] for own in (name, *labels)}
            rules = [Stepped(name, label) for label in labels if label != name]
            shares = [rule.fit(sample, domain).is_coarser(sample).mean() for rule in rules]
            if max(shares, default=0) >= _COARSER:
                rule = rules[int(np.argmax(shares))]
                shuffled = {**sample, rule.group: np.random.default_rng(0).permutation(sample[rule.group])}
                yield from [rule] * int(rule.fit(shuffled, domain).is_coarser(shuffled).mean() < max(shares) / 10)

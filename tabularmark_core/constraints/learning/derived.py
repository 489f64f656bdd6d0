"""Learns the rules of `constraints.derived`: across rows, of the numbers inside texts, and of each group's step.

Each candidate is tried on shuffled rows too, and is dropped if it holds there as well.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from tabularmark_core.arrays import Floats, evenly
from tabularmark_core.constraints.derived import AcrossRows, Repeated, Stepped, numbers_inside, rows_before
from tabularmark_core.constraints.learning.formulas import learn_formulas
from tabularmark_core.constraints.learning.sample import RuleSample
from tabularmark_core.constraints.rules import NEARLY_ALL, PREVIOUS, amounts, by_name

_FEWEST_ROWS = 30  # fewer may keep a rule by chance
_ROWS_FOR_A_LABEL = 1.5  # on average, for each value of a column by which rows could be grouped

_ROWS_TO_SEARCH = 1500  # each with the row before it
_COLUMNS_AT_ONCE = 30  # the search grows with the cube of this, so a rule across rows must lie among neighbours
_GROUPS_TRIED = 3
_CLOSER = 0.5  # nats by which the row before in a group must tell more than the row above, for that group to be tried
_LEAST_GAIN = _CLOSER * 0.9  # a little less, so that a group passes by the bonus for a sorted table alone
_SORTED_CHANGES = 0.5  # a table is taken as sorted by a group if that changes in under this share of the rows
_STEADY = 0.9  # a column that changes by the same amount in this share of the rows adds nothing by its last value

_TEXTS_TO_SEARCH = 300  # searching a text is slow
_FEWEST_VALUES = 10  # a number with fewer stands in many texts by chance
_BY_CHANCE = 0.3  # the share of other rows' texts that may have a row's number

_COARSER = 0.05  # the share of the rows whose step must be coarser than their column's
_COARSER_THAN_CHANCE = 10  # times the share that shuffled groups give


def _labels(rule_sample: RuleSample) -> list[str]:
    """Returns the columns by which rows could be grouped."""
    most = len(rule_sample.sample) / _ROWS_FOR_A_LABEL
    return [name for name in rule_sample.names if 1 < rule_sample.distinct[name] < most and rule_sample.is_label(name)]


def _with_row_before(values: Floats, groups: Floats) -> tuple[Floats, Floats]:
    """Returns some rows of `values`, and the row before each in its group. Both have shape (pairs, columns)."""
    before = rows_before(groups)
    rows = np.flatnonzero(before >= 0)
    rows = rows[evenly(len(rows), _ROWS_TO_SEARCH)]
    return values[rows], values[before[rows]]


def _is_steady(changes: Floats) -> bool:
    """Says whether a column's changes from row to row are too few, or too much alike, to show a rule."""
    changes = changes[np.isfinite(changes)]
    return len(changes) < _FEWEST_ROWS or (changes == np.sort(changes)[len(changes) // 2]).mean() > _STEADY


def _standardised(values: Floats) -> Floats:
    """Centres each column, puts its gaps at the mean, and scales it to a length of 1."""
    means = np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
    centred = np.nan_to_num(values - means)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300))


def _mutual_information(rows: Floats, before: Floats) -> Floats:
    """Estimates the nats that each column tells of each column of the row before, in shape (columns, columns).

    It takes them for Gaussian, so that a correlation r gives -log(1 - r²) / 2, or 0.83 nats for r = 0.9. With 1.001 for
    the 1, a perfect correlation stays finite. A steady column of the row before counts as uncorrelated.
    """
    varies = [not _is_steady(changes) for changes in (rows - before).T]
    correlations = _standardised(rows).T @ _standardised(before) * varies
    return np.asarray(-np.log(1.001 - correlations**2) / 2)


def _likely_groups(rule_sample: RuleSample, values: Floats) -> list[str]:
    """Returns the columns in whose groups the row before tells most, beyond what the row above does."""
    head = by_name(rule_sample.names, rule_sample.head)
    ungrouped = _mutual_information(*_with_row_before(values, np.zeros(len(values))))
    gains = {}
    for name in _labels(rule_sample):
        rows, before = _with_row_before(values, head[name])
        if len(rows) < _FEWEST_ROWS:
            continue
        gains[name] = float((_mutual_information(rows, before) - ungrouped).max())
        # Where a table is sorted by its group, the row above is that group's in all but its first row.
        is_sorted_by_group = 0 < (head[name][1:] != head[name][:-1]).mean() < _SORTED_CHANGES
        if is_sorted_by_group and ungrouped.max() > _CLOSER:
            gains[name] += _CLOSER
    best = sorted(gains, key=lambda name: -gains[name])[:_GROUPS_TRIED]
    return [name for name in best if gains[name] > _LEAST_GAIN]


def _needs_order(rule: AcrossRows, rule_sample: RuleSample) -> bool:
    """Says whether a rule fails in most rows once they are shuffled.

    What holds between any two rows of a group is a rule within one row, in disguise.
    """
    terms = rule.terms(by_name(rule_sample.names, np.random.default_rng(0).permutation(rule_sample.head)))
    fitted = rule.formula.fit(terms, {name: rule_sample.domain_of[name.removeprefix(PREVIOUS)] for name in terms})
    return bool(fitted.holds(terms).sum() < fitted.applies(terms).sum() / 2)


def _rules_in_group(
    rule_sample: RuleSample, names: Sequence[str], values: Floats, group: str | None
) -> Iterator[AcrossRows]:
    """Yields the formulas that hold once the row before, in this group, is set beside each row as further columns.

    `values` has the first rows of the columns `names`.
    """
    groups = rule_sample.head[:, rule_sample.names.index(group)] if group else np.zeros(len(values))
    rows, before = _with_row_before(values, groups)
    varying = [column for column in range(len(names)) if not _is_steady(rows[:, column] - before[:, column])]
    if not varying:
        return
    terms = [*names, *(PREVIOUS + names[column] for column in varying)]
    domains = [rule_sample.domain_of[term.removeprefix(PREVIOUS)] for term in terms]
    times = [term for term in terms if term.removeprefix(PREVIOUS) in rule_sample.times]
    cells = np.random.default_rng(0).permutation(np.hstack([rows, before[:, varying]]))
    widened = RuleSample(terms, cells, domains, times, head=cells[:0], share=1)
    for formula in learn_formulas(widened, with_curves=False):
        is_across = any(name.startswith(PREVIOUS) for name in formula.columns) and len(AcrossRows(formula).columns) > 1
        rule = AcrossRows(formula, group)
        if is_across and names.index(formula.target) in varying and _needs_order(rule, rule_sample):
            yield rule


def learn_across_rows(rule_sample: RuleSample) -> Iterator[AcrossRows]:
    """Yields formulas that draw on the row before, such as `balance = previous(balance) + amount for each account`.

    They are sought in the table's first rows, among 30 neighbouring columns of numbers, and by one grouping column at
    most. A table that has its newest row first keeps such a rule too, with each term one row further down.
    """
    head = rule_sample.head
    if len(head) <= _FEWEST_ROWS:
        return
    numbers = [name for name in rule_sample.numbers if rule_sample.distinct[name] > 2]
    for first in range(0, len(numbers), _COLUMNS_AT_ONCE):
        names = numbers[first : first + _COLUMNS_AT_ONCE]
        columns = [amounts(head[:, rule_sample.names.index(name)], rule_sample.domain_of[name]) for name in names]
        values = np.column_stack(columns)
        already_tied: list[set[str]] = []
        for group in (*_likely_groups(rule_sample, values), None):
            for rule in _rules_in_group(rule_sample, names, values, group):
                tied = set(rule.columns) - {group}
                if tied not in already_tied:
                    already_tied.append(tied)
                    yield rule


def learn_repeats(rule_sample: RuleSample) -> Iterator[Repeated]:
    """Yields each number that stands in a text of its own row, and seldom in that of another."""
    if rule_sample.opening is None:
        return
    rows = evenly(min(len(rule_sample.opening), len(rule_sample.head)), _TEXTS_TO_SEARCH)
    head = by_name(rule_sample.names, rule_sample.head[rows])
    numbers = [name for name in rule_sample.numbers if len(np.unique(head[name])) >= _FEWEST_VALUES]
    texts = [name for name in rule_sample.names if name in rule_sample.texts]
    for text in texts:
        inside = numbers_inside(rule_sample.opening.column(rule_sample.names.index(text)).take(rows))
        if not inside.size:
            continue
        for name in numbers:
            kept, compared = Repeated.tally(head[name], inside)
            if compared < _FEWEST_ROWS or kept < NEARLY_ALL * compared:
                continue
            kept_by_chance, _ = Repeated.tally(np.random.default_rng(0).permutation(head[name]), inside)
            if kept_by_chance < _BY_CHANCE * compared:
                yield Repeated(name, text)


def _is_often_round(values: Floats, step: float) -> bool:
    """Says whether more values are multiples of 2, 3 or 5 steps than chance would give, as under a coarser step."""
    steps = np.rint(values[np.isfinite(values)] / step)
    return any((steps % prime == 0).mean() > 1 / prime + _COARSER / 2 for prime in (2, 3, 5))


def learn_steps(rule_sample: RuleSample) -> Iterator[Stepped]:
    """Yields at most one rule for each column: by the group that gives most rows a coarser step."""
    labels = _labels(rule_sample)
    for name, values in rule_sample.numbers.items():
        domain = rule_sample.domain_of[name]
        if not domain.step or name in rule_sample.times:
            continue
        if not np.isfinite(values).any() or not _is_often_round(values, domain.step):
            continue
        sample = {column: rule_sample.columns[column][: len(values)] for column in (name, *labels)}
        rules = [Stepped(name, label) for label in labels if label != name]
        shares = [rule.fit(sample, domain).is_coarser(sample).mean() for rule in rules]
        if max(shares, default=0) < _COARSER:
            continue
        best = rules[int(np.argmax(shares))]
        shuffled = {**sample, best.group: np.random.default_rng(0).permutation(sample[best.group])}
        share_by_chance = best.fit(shuffled, domain).is_coarser(shuffled).mean()
        if share_by_chance < max(shares) / _COARSER_THAN_CHANCE:
            yield best

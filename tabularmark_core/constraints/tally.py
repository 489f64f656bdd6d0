"""How far a whole table keeps its rules, counted batch by batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import evenly
from tabularmark_core.constraints.derived import AcrossRows, Repeated, Stepped, numbers_inside
from tabularmark_core.constraints.domain import Domain
from tabularmark_core.constraints.formulas import FittedFormula, Formula
from tabularmark_core.constraints.rules import (
    FEWEST_REPEATS,
    NEARLY_ALL,
    REPEATED,
    AtMost,
    Band,
    Columns,
    Dependency,
    EntityCount,
    Sorted,
)
from tabularmark_core.constraints.wording import Rule

_ROWS_TO_FIT = 5000  # of the first batch, from which a formula's rounding is learnt
_TEXTS_IN_A_BATCH = 500  # searching a text is slow, so these stand for the others
_STILL_KEPT = NEARLY_ALL - 0.02  # so that a rule near the line is not reported broken one week and kept the next


@dataclass(frozen=True)
class Tally:
    """The number of rows that keep a rule, out of those that could."""

    kept: int
    rows: int  # to which the rule applies
    entities: int = 0  # of a dependency

    @property
    def share(self) -> float:
        return self.kept / self.rows if self.rows else 1.0

    @property
    def is_kept(self) -> bool:
        """Says whether a rule that is already in the settings still holds."""
        return self.share >= _STILL_KEPT

    def confirms(self, rule: Rule) -> bool:
        """Says whether a rule that was learnt from a sample holds in the whole table."""
        return self.share >= NEARLY_ALL and (not isinstance(rule, Dependency) or self.rows >= FEWEST_REPEATS)

    @property
    def is_often_repeated(self) -> bool:
        """Says whether a dependency's entities have several rows each, so that a mark in one changes many cells."""
        return self.rows >= REPEATED * (self.rows + self.entities)


class Tallies:
    """Running counts for a table's rules. Those of several pieces of the table can be merged."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self._rules = rules
        self._counts = {rule: np.zeros(2, np.int64) for rule in rules}  # the rows that keep it, and all
        self._entities = {rule: EntityCount(rule) for rule in rules if isinstance(rule, Dependency)}
        self._fitted: dict[Formula, FittedFormula] = {}

    def add(self, columns: Columns, texts: pa.Table) -> None:
        """Counts the next rows of the source, in its order. `columns` has them encoded, and `texts` as written."""
        for rule in self._rules:
            if isinstance(rule, Dependency):
                self._entities[rule].add(columns)
            elif isinstance(rule, Formula):
                self._counts[rule] += self._count_formula(rule, columns)
            elif isinstance(rule, AcrossRows):
                self._counts[rule] += self._count_formula(rule.formula, rule.terms(columns))
            elif isinstance(rule, Repeated):
                rows = evenly(texts.num_rows, _TEXTS_IN_A_BATCH)
                inside = numbers_inside(texts.column(list(columns).index(rule.text)).take(rows))
                sampled_counts = np.array(rule.tally(columns[rule.column][rows], inside))
                self._counts[rule] += sampled_counts * len(texts) // len(rows)
            elif isinstance(rule, AtMost | Sorted):
                gaps = rule.gaps(columns)
                self._counts[rule] += (gaps >= 0).sum(), (~np.isnan(gaps)).sum()

    def compact(self) -> None:
        for count in self._entities.values():
            count.compact()

    def merge(self, other: "Tallies") -> None:
        for rule, counts in other._counts.items():
            self._counts[rule] += counts
        for rule, count in other._entities.items():
            self._entities[rule].merge(count)

    def _count_formula(self, rule: Formula, columns: Columns) -> tuple[int, int]:
        """Counts the rows in which a formula holds, and those to which it applies."""
        if rule not in self._fitted:
            sample = {name: columns[name][evenly(len(columns[name]), _ROWS_TO_FIT)] for name in rule.columns}
            self._fitted[rule] = rule.fit(sample, {name: Domain.of(cells) for name, cells in sample.items()})
        return self._fitted[rule].holds(columns).sum(), self._fitted[rule].applies(columns).sum()

    def result(self, sample: Columns) -> dict[Rule, Tally]:
        """Returns each rule's tally.

        Bands and steps move with the data, so they are judged on the `sample` from which they are taken.
        """
        tallies: dict[Rule, Tally] = {}
        for rule in self._rules:
            if isinstance(rule, Band | Stepped):
                tallies[rule] = _tally_held_out(rule, sample)
            elif isinstance(rule, Dependency):
                tallies[rule] = Tally(*self._entities[rule].tally())
            else:
                tallies[rule] = Tally(*self._counts[rule].tolist())
        return tallies


def _tally_held_out(rule: Band | Stepped, sample: Columns) -> Tally:
    """Fits the borders or the steps to every other row, and counts how the remaining rows keep them."""
    training = {name: sample[name][0::2] for name in rule.columns}
    held_out = {name: sample[name][1::2] for name in rule.columns}
    if isinstance(rule, Band):
        return Tally(*rule.fit(training).tally(held_out))
    steps = rule.fit(training, Domain.of(sample[rule.column]))
    applies = steps.applies(held_out)
    return Tally(int((applies & steps.holds(held_out)).sum()), int(applies.sum()))


def lapsed(rules: Sequence[Rule], tallies: Mapping[Rule, Tally], file: str) -> list[str]:
    """Returns a warning for each rule that a source no longer keeps."""
    warnings = []
    for rule in rules:
        tally = tallies.get(rule)
        if tally is None:
            warnings.append(f"{file} lacks a column of the rule `{rule}`. Mend the source, or take it out of `rules`.")
        elif not tally.is_kept:
            warnings.append(
                f"{file} no longer keeps the rule `{rule}`: {tally.rows - tally.kept:,} of {tally.rows:,} rows break "
                "it. Look for a fault in the source, or take it out of `rules`."
            )
    return warnings

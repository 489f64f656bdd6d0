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

_ROWS_TO_FIT = 5000
_TEXTS_IN_A_BATCH = 500  # searching a text is slow, so these stand for the others
_STILL_KEPT = NEARLY_ALL - 0.02  # so that a rule near the line is not reported broken one week and kept the next


@dataclass(frozen=True)
class Tally:
    kept: int
    rows: int  # to which the rule applies
    entities: int = 0  # of a dependency

    @property
    def share(self) -> float:
        return self.kept / self.rows if self.rows else 1.0

    @property
    def is_kept(self) -> bool:
        return self.share >= _STILL_KEPT

    def confirms(self, rule: Rule) -> bool:
        return self.share >= NEARLY_ALL and (not isinstance(rule, Dependency) or self.rows >= FEWEST_REPEATS)

    @property
    def is_often_repeated(self) -> bool:
        """Says whether a dependency's entities have several rows each, so that a mark in one changes many cells."""
        return self.rows >= REPEATED * (self.rows + self.entities)


class Tallies:
    def __init__(self, rules: Sequence[Rule]) -> None:
        self._rules = rules
        self._counts = {rule: np.zeros(2, np.int64) for rule in rules}
        self._entities = {rule: EntityCount(rule) for rule in rules if isinstance(rule, Dependency)}
        self._fitted: dict[Formula, FittedFormula] = {}

    def add(self, columns: Columns, texts: pa.Table) -> None:
        """The next rows, in the source's order, and the same as they are written."""
        for rule in self._rules:
            if isinstance(rule, Dependency):
                self._entities[rule].add(columns)
            elif isinstance(rule, Formula):
                self._counts[rule] += self._of_formula(rule, columns)
            elif isinstance(rule, AcrossRows):
                self._counts[rule] += self._of_formula(rule.formula, rule.terms(columns))
            elif isinstance(rule, Repeated):
                some = evenly(texts.num_rows, _TEXTS_IN_A_BATCH)
                inside = numbers_inside(texts.column(list(columns).index(rule.text)).take(some))
                self._counts[rule] += np.array(rule.tally(columns[rule.column][some], inside)) * len(texts) // len(some)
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

    def _of_formula(self, rule: Formula, columns: Columns) -> tuple[int, int]:
        if rule not in self._fitted:
            some = {name: columns[name][evenly(len(columns[name]), _ROWS_TO_FIT)] for name in rule.columns}
            self._fitted[rule] = rule.fit(some, {name: Domain.of(cells) for name, cells in some.items()})
        return self._fitted[rule].holds(columns).sum(), self._fitted[rule].applies(columns).sum()

    def result(self, sample: Columns) -> dict[Rule, Tally]:
        """Bands and steps move with the data, so they are judged on the sample from which they are taken."""

        def tally(rule: Rule) -> Tally:
            if isinstance(rule, Band | Stepped):
                return _on_halves(rule, sample)
            return Tally(*self._entities[rule].tally() if isinstance(rule, Dependency) else self._counts[rule].tolist())

        return {rule: tally(rule) for rule in self._rules}


def _on_halves(rule: Band | Stepped, sample: Columns) -> Tally:
    """Half of the rows give the borders or the steps, and the others try them."""
    halves = [{name: sample[name][start::2] for name in rule.columns} for start in (0, 1)]
    if isinstance(rule, Band):
        return Tally(*rule.fit(halves[0]).tally(halves[1]))
    steps = rule.fit(halves[0], Domain.of(sample[rule.column]))
    applies = steps.applies(halves[1])
    return Tally(int((applies & steps.holds(halves[1])).sum()), int(applies.sum()))


def lapsed(rules: Sequence[Rule], tallies: Mapping[Rule, Tally], file: str) -> list[str]:
    """A warning for each rule that a source no longer keeps."""
    warnings = []
    for rule in rules:
        if rule not in tallies:
            warnings.append(f"{file} lacks a column of the rule `{rule}`. Mend the source, or take it out of `rules`.")
        elif not (tally := tallies[rule]).is_kept:
            warnings.append(
                f"{file} no longer keeps the rule `{rule}`: {tally.rows - tally.kept:,} of {tally.rows:,} rows break "
                "it. Look for a fault in the source, or take it out of `rules`."
            )
    return warnings

"""What leakers do to a copy. They know which columns are marked and by how much, but not which cells.

Leaks that hold none of a copy's rows: its summaries, and its values as someone would look them up.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Literal, get_args

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly, lookup, row_hashes
from tabularmark_core.assessment.trial import Trial, is_there
from tabularmark_core.constraints.derived import AcrossRows, Repeated
from tabularmark_core.constraints.formulas import Formula
from tabularmark_core.constraints.learning import is_restated, learn_rules
from tabularmark_core.constraints.plan import Limit
from tabularmark_core.constraints.rules import Columns, Dependency, Sorted, by_name
from tabularmark_core.constraints.wording import Rule
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import numbers_only
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.finding import FindingRecord
from tabularmark_core.tracing.look_ups import LookUps
from tabularmark_core.tracing.probing import FEWEST_LOOK_UPS, Candidates, rows_to_ask
from tabularmark_core.tracing.search import BeyondRows
from tabularmark_core.tracing.summaries.search import Unmarked
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable
from tabularmark_core.tracing.trace import Witness, trace

Strategy = Literal["mix", "vote", "rarer", "average", "drop", "stitch", "blank"]
STRATEGIES: tuple[Strategy, ...] = get_args(Strategy)
_MOST_CATEGORIES = 20  # a number with no more values is attacked as a category


class Repairs:
    """What a buyer can put right by the table's rules. They learn those anew, so the settings hide none."""

    def __init__(self, trial: Trial) -> None:
        self._trial, self._profile, known = trial, trial.profile, list(trial.profile.tallies)
        self._rules = known + [
            rule for rule in learn_rules(trial.profile.rule_sample(trial.opening)) if not is_restated(rule, known)
        ]

    def _repaired(self, rule: Rule, name: str, columns: Columns) -> Floats:
        if isinstance(rule, Formula) and rule.can_solve_for(name):
            fitted = rule.fit(by_name(self._profile.names, self._profile.sample), self._profile.domain_of)
            return fitted.repaired(name, columns)
        if isinstance(rule, Dependency | Sorted) and rule.column == name:
            return rule.repaired(columns)
        if (
            isinstance(rule, AcrossRows | Repeated)
            and name in rule.columns
            and len(columns[name]) == len(self._trial.is_real)
        ):
            # These give the true value back. A trial lacks the texts, and may lack the rows between, to work it out.
            true = columns[name].copy()
            true[self._trial.is_real] = self._trial.source[:, self._profile.names.index(name)]
            return np.where(np.isnan(columns[name]), np.nan, true)
        return columns[name]

    def applied(self, cells: Floats) -> Floats:
        columns = by_name(self._profile.names, cells)
        for name in self._trial.plan.changed:
            for rule in self._rules:
                columns[name] = self._repaired(rule, name, columns)
        return np.column_stack(list(columns.values()))


@dataclass(frozen=True)
class Leaker:
    trial: Trial
    random: np.random.Generator

    @property
    def numeric(self) -> list[int]:
        trial = self.trial
        numbers = {column for column, kind in enumerate(trial.profile.types) if kind.reading.kind == "number"}
        return sorted(numbers.union(trial.limits).difference(trial.profile.labels))

    @cached_property
    def _limits(self) -> dict[int, Limit]:
        """In each column's own unit."""
        return {marker.column: marker.limit for marker in self.trial.markers}

    @cached_property
    def _repairs(self) -> Repairs:
        return Repairs(self.trial)

    def buyers(self, count: int) -> list[str]:
        return [str(buyer) for buyer in self.random.choice(list(self.trial.codewords), count, replace=False)]

    def sample(self, cells: Floats, share: float) -> Floats:
        """Shuffled, too."""
        return cells[self.random.permutation(len(cells))[: max(round(share * len(cells)), 1)]]

    def share_of_table(self, cells: Floats, share: float) -> Floats:
        """As many rows as that share of the whole table has, or all that the trial has."""
        return self.sample(cells, share * self.trial.profile.rows / len(self.trial.source))

    def excerpt(self, cells: Floats, rows: float) -> Floats:
        """So many rows: at random, as in a teaser, or as they stand together, as in one day's."""
        if self.random.random() < 0.5:
            return self.sample(cells, rows / len(self.trial.source))
        count = min(round(rows * len(cells) / len(self.trial.source)), len(cells))
        return cells[self.random.integers(len(cells) - count + 1) :][:count]

    def noise(self, cells: Floats, times: float) -> Floats:
        """Marked numbers move by up to `times` their limit; the others by `times` 2% of their deviation."""
        cells = cells.copy()
        for column in self.numeric:
            domain, limit = self.trial.profile.domains[column], self._limits.get(column)
            if (rows := np.flatnonzero(domain.is_ordinary(cells[:, column]))).size:
                values = cells[rows, column]
                if limit:
                    error = self.random.uniform(-1, 1, len(rows)) * limit.allowed(values)
                else:
                    error = self.random.normal(0, 0.02 * values.std(), len(rows))
                cells[rows, column] = domain.snap(values + times * error)
        return cells

    def alter(self, cells: Floats, share: float) -> Floats:
        """A share of each marked column is overwritten with other rows' values."""
        return self._replace(cells, share, self.trial.changed)

    def repair(self, cells: Floats, share: float) -> Floats:
        """In a share of the rows, each cell that breaks a rule of the table is put right."""
        return np.where(self.random.random((len(cells), 1)) < share, self._repairs.applied(cells), cells)

    def insert(self, cells: Floats, times: float) -> Floats:
        """Adds `times` as many rows, invented column by column."""
        invented = np.column_stack([self.random.choice(column, round(times * len(cells))) for column in cells.T])
        return self.sample(np.vstack([cells, invented]), 1)

    def drop_columns(self, cells: Floats, share: float) -> Floats:
        """That share of the marked columns, rounded down, and of the others. A dropped column is left empty."""
        cells, marked = cells.copy(), self.trial.changed
        for columns in (marked, [column for column in range(cells.shape[1]) if column not in marked]):
            cells[:, self.random.permutation(columns)[: int(share * len(columns) + 1e-9)].astype(int)] = np.nan
        return cells

    def drop_worst_columns(self, cells: Floats, share: float) -> Floats:
        """That share of all columns: those with most marks."""
        marks = np.bincount(self.trial.kept.cells.columns, minlength=cells.shape[1])
        worst = np.argsort(-marks, kind="stable")[: round(share * len(marks))]
        return np.where(np.isin(np.arange(len(marks)), worst), np.nan, cells)

    # The attacks by which the field's papers compare (TAB-DRW, arXiv 2511.21600), besides shuffling and sampling.

    @cached_property
    def _measured(self) -> list[int]:
        return [at for at in self.numeric if len(np.unique(self.trial.profile.domains[at].values)) > _MOST_CATEGORIES]

    def _each_number(self, cells: Floats, change: Callable[[Floats], Floats]) -> Floats:
        cells = cells.copy()
        for column in self._measured:
            if (known := np.isfinite(numbers_only(cells[:, column]))).any():
                cells[known, column] = change(cells[known, column])
        return cells

    def _replace(self, cells: Floats, share: float, columns: Iterable[int]) -> Floats:
        cells = cells.copy()
        for column in columns:
            hit = (self.random.random(len(cells)) < share) & is_there(cells)
            cells[hit, column] = self.random.choice(cells[:, column], hit.sum())
        return cells

    def noise_by_spread(self, cells: Floats, share: float) -> Floats:
        return self._each_number(cells, lambda own: own + self.random.normal(0, share * own.std(), len(own)))

    def noise_by_value(self, cells: Floats, share: float) -> Floats:
        return self._each_number(cells, lambda own: own * self.random.normal(1, share, len(own)))

    def quantise(self, cells: Floats, levels: float) -> Floats:
        """Each number becomes the nearest of so many quantiles of its column."""

        def quantised(values: Floats) -> Floats:
            ordered = np.sort(values)
            ranks = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2 / len(values)
            quantiles: Floats = np.quantile(ordered, np.linspace(0, 1, int(levels)))
            return quantiles.take(np.rint(ranks * (levels - 1)).astype(int))

        return self._each_number(cells, quantised)

    def cut_decimals(self, cells: Floats, decimals: float) -> Floats:
        return self._each_number(cells, lambda own: np.trunc(own * 10**decimals) / 10**decimals)

    def replace_cells(self, cells: Floats, share: float) -> Floats:
        return self._replace(cells, share, range(cells.shape[1]))

    def replace_categories(self, cells: Floats, share: float) -> Floats:
        return self._replace(cells, share, (column for column in range(cells.shape[1]) if column not in self._measured))

    def replace_columns(self, cells: Floats, count: float) -> Floats:
        return self._replace(cells, 1, self.random.permutation(cells.shape[1])[: int(count)].tolist())

    def balance(self, cells: Floats, share: float) -> Floats:
        """Resamples that share of the rows, so that the column with the fewest values has each equally often."""
        cells = cells[is_there(cells)]
        groups = (np.unique(column, return_inverse=True)[1] for column in cells.T)
        classes = min(groups, key=lambda own: own.max() or len(own))
        chances = 1 / np.bincount(classes)[classes]
        return cells[self.random.choice(len(cells), round(share * len(cells)), p=chances / chances.sum())]

    def collude(self, copies: Sequence[Floats], strategy: Strategy) -> Floats:
        """Of rows that only some have, "average" keeps all, and "drop" and "blank" none."""
        if strategy == "stitch":
            return np.vstack([np.array_split(copy, len(copies))[place] for place, copy in enumerate(copies)])
        if not self.trial.plan.marks_rows:
            return self._merged_cells(copies, strategy)
        has, anyone_s = np.array(list(map(is_there, copies))), np.fmax.reduce(copies)
        share, lot = has.mean(axis=0), self.random.random(len(anyone_s))
        is_kept = {
            "mix": lot < share,
            "vote": share + (lot - 0.5) / len(copies) / 2 > 0.5,
            "rarer": (share == 1) | (share + (lot - 0.5) / len(copies) / 2 < 0.5),
            "average": share > 0,
        }.get(strategy, share == 1)
        filled = [np.where(own[:, None], copy, anyone_s)[is_kept] for own, copy in zip(has, copies, strict=True)]
        return self._merged_cells(filled, strategy)

    def _merged_cells(self, copies: Sequence[Floats], strategy: Strategy) -> Floats:
        merged = copies[0].copy()
        disputed = np.zeros(len(merged), bool)
        for column in self.trial.changed:
            values = np.column_stack([copy[:, column] for copy in copies])
            rows = np.flatnonzero((values != values[:, :1]).any(axis=1) & ~np.isnan(values[:, 0]))
            disputed[rows] = True
            seen = self.random.permuted(values[rows], axis=1)
            votes = (seen[:, :, None] == seen[:, None, :]).sum(axis=2)
            pick = {"vote": votes.argmax(axis=1), "rarer": votes.argmin(axis=1)}.get(strategy, 0)
            merged[rows, column] = np.nan if strategy == "blank" else seen[np.arange(len(rows)), pick]
            if strategy == "average" and column not in self.trial.profile.labels:
                merged[rows, column] = seen.mean(axis=1)
        return merged[~disputed] if strategy == "drop" else merged


USUAL_GROUPS = 365  # as daily figures of a year have
_FEWEST_GROUPS, _FEWEST_IN_A_GROUP = 30, 10
_MOST_COLUMNS = 12


class DerivedLeaks:
    """Of the cells of a copy, or of merged ones. Each is traced as a real suspect is."""

    def __init__(self, trial: Trial, random: np.random.Generator, witness: Witness | None = None) -> None:
        self._trial, self._random, self._witness = trial, random, witness
        self.measure = next(
            (at for at in trial.limits if at not in trial.profile.labels and trial.kept.has_keys[at]), None
        )
        self._sheets: dict[int, list[LookUps]] = {}

    @cached_property
    def by(self) -> list[int]:
        """The one or two unmarked columns that make about the usual number of groups. None, if too few or too small."""
        source, kept = self._trial.source, self._trial.kept
        some, most = source[evenly(len(source), 20_000)], len(source) / _FEWEST_IN_A_GROUP

        def groups(columns: Sequence[int]) -> int:
            return len(np.unique(row_hashes(some[:, columns])))

        coarse = [at for at in np.flatnonzero(~kept.has_keys).tolist() if 1 < groups([at]) <= most][:_MOST_COLUMNS]
        counts = {own: groups(own) for size in (1, 2) for own in combinations(coarse, size)}
        usable = [own for own, count in counts.items() if _FEWEST_GROUPS <= count <= most]
        return list(min(usable, key=lambda own: abs(np.log(counts[own] / USUAL_GROUPS)), default=()))

    @property
    def grouping(self) -> str:
        return " and ".join(f'"{self._trial.names[at]}"' for at in self.by)

    @cached_property
    def _unmarked(self) -> list[UnmarkedTable]:
        trial = self._trial
        return list(filter(None, [UnmarkedTable.restored("0", trial.codebook, [trial.source], lambda *_: None)]))

    def _traced(self, names: Sequence[str], cells: Floats, sheets: Sequence[LookUps] = ()) -> FindingRecord:
        trial, beyond = self._trial, BeyondRows(lambda _: sheets, lambda _: Unmarked(self._unmarked))
        return trace(
            Suspect([Grid.of(names, cells)]),
            [trial.dataset],
            lambda _: trial.buyers,
            beyond=beyond,
            witness=self._witness,
        )

    def means(self, cells: Floats, groups: int | None = None, digits: int = 6, lost: float = 0) -> FindingRecord:
        """Of the largest `groups`, to so many more `digits` than a cell has, without a share of the rows."""
        assert self.measure is not None
        values = numbers_only(cells[:, self.measure])
        cells = cells[~np.isnan(values + cells[:, self.by].sum(axis=1)) & (self._random.random(len(cells)) >= lost)]
        _, first, group, sizes = np.unique(
            row_hashes(cells[:, self.by]), return_index=True, return_inverse=True, return_counts=True
        )
        step = self._trial.profile.domains[self.measure].step
        means = np.round(
            np.bincount(group, cells[:, self.measure]) / sizes, digits - int(np.floor(np.log10(step) + 1e-9))
        )
        table = np.column_stack([cells[first][:, self.by], means])[np.argsort(-sizes, kind="stable")[:groups]]
        return self._traced([*(self._trial.names[at] for at in self.by), "mean"], table)

    def sheet(self, colluders: int = 1) -> list[LookUps]:
        """It is empty where too few rows can be asked for."""
        if colluders not in self._sheets:
            trial, count, self._sheets[colluders] = self._trial, rows_to_ask(colluders), []
            with suppress(TabularMarkError):
                candidates = Candidates.of({"0": trial.codebook}, (), (), np.empty(0, np.uint64), count)
                at = lookup(candidates.key_hashes, row_hashes(trial.source[:, self._columns(candidates.keys)]))
                rows, sheets = candidates.chosen(np.bincount(at[at >= 0], minlength=len(candidates.releases)), count)
                self._sheets[colluders] = sheets if len(rows) >= FEWEST_LOOK_UPS else []
        return self._sheets[colluders]

    def _columns(self, names: Sequence[str]) -> Ints:
        return np.array([self._trial.names.index(name) for name in names])

    def answers(self, cells: Floats, wrong: float = 0, colluders: int = 1) -> FindingRecord:
        """A share of them is `wrong`: half of those are missing, and the others are another row's."""
        (asked,), cells = self.sheet(colluders), cells[is_there(cells)]
        keys, (column,) = self._columns(asked.keys), self._columns([asked.column])
        rows = lookup(row_hashes(cells[:, keys]), row_hashes(asked.kept.rows[:, keys]))
        lots, answers = self._random.random(len(rows)), np.append(cells[:, column], np.nan)[rows]
        answers = np.where(lots < wrong / 2, np.nan, np.where(lots < wrong, self._random.permutation(answers), answers))
        return self._traced([*asked.keys, asked.column], np.column_stack([asked.kept.rows[:, keys], answers]), [asked])

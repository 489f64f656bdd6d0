"""What leakers do to a copy. They know which columns are marked and by how much, but not which cells.

A `Leaker` disturbs or merges copies. `DerivedLeaks` makes leaks that hold none of a copy's rows: its summaries, and its
values as someone would look them up. Cells are a trial's, in shape (rows, columns), and are never changed in place.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Literal, get_args

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly, lookup, row_hashes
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
from tabularmark_core.tracing.finding import Finding
from tabularmark_core.tracing.look_ups import LookUps
from tabularmark_core.tracing.probing import FEWEST_LOOK_UPS, Candidates, rows_to_ask
from tabularmark_core.tracing.search import BeyondRows
from tabularmark_core.tracing.summaries.search import Unmarked
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable
from tabularmark_core.tracing.trace import Witness, trace

# How colluders settle a cell in which their copies differ: by one copy's value at random, the commonest, the rarest, or
# the mean; by dropping its row; by taking a block of rows from each copy; or by leaving it empty.
Strategy = Literal["mix", "vote", "rarer", "average", "drop", "stitch", "blank"]
STRATEGIES: tuple[Strategy, ...] = get_args(Strategy)

_MOST_CATEGORIES = 20  # a number with no more values is attacked as a category
_UNMARKED_NOISE = 0.02  # of its standard deviation. It stands in for the limit of a number that has no marks

_USUAL_GROUPS = 365  # as daily figures of a year have
# A summary is tried only if it has so many groups, with so many rows in each on average.
_FEWEST_GROUPS = 30
_FEWEST_IN_A_GROUP = 10
# Groupings are tried among so many columns, as pairs grow with their square, and counted in so many rows.
_MOST_COLUMNS = 12
_ROWS_FOR_GROUPS = 20_000


class _Repairs:
    """What a buyer can put right by the table's rules. They learn those anew, so the settings hide none."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        self._profile = trial.profile
        known = list(trial.profile.tallies)
        learnt = learn_rules(trial.profile.rule_sample(trial.opening))
        self._rules = known + [rule for rule in learnt if not is_restated(rule, known)]

    def applied(self, cells: Floats) -> Floats:
        """Returns the cells with each column that may change repaired by every rule in turn."""
        columns = by_name(self._profile.names, cells)
        for name in self._trial.plan.changed:
            for rule in self._rules:
                columns[name] = self._repaired(rule, name, columns)
        return np.column_stack(list(columns.values()))

    def _repaired(self, rule: Rule, name: str, columns: Columns) -> Floats:
        if isinstance(rule, Formula) and rule.can_solve_for(name):
            fitted = rule.fit(by_name(self._profile.names, self._profile.sample), self._profile.domain_of)
            return fitted.repaired(name, columns)
        if isinstance(rule, Dependency | Sorted) and rule.column == name:
            return rule.repaired(columns)
        is_whole_copy = len(columns[name]) == len(self._trial.is_real)
        if isinstance(rule, AcrossRows | Repeated) and name in rule.columns and is_whole_copy:
            # These give the true value back. A trial lacks the texts, and may lack the rows between, to work it out.
            true_values = columns[name].copy()
            true_values[self._trial.is_real] = self._trial.source[:, self._profile.names.index(name)]
            return np.where(np.isnan(columns[name]), np.nan, true_values)
        return columns[name]


@dataclass(frozen=True)
class Leaker:
    """Makes leaks of a trial's copies. Most methods take a copy's cells and a level, and return the leak's cells."""

    trial: Trial
    random: np.random.Generator

    @property
    def numeric(self) -> list[int]:
        """Lists the columns of numbers and the marked times, without any that is marked as a category."""
        trial = self.trial
        numbers = {column for column, kind in enumerate(trial.profile.types) if kind.reading.kind == "number"}
        return sorted(numbers.union(trial.limits).difference(trial.profile.labels))

    @cached_property
    def _limits(self) -> dict[int, Limit]:
        """Returns each marked column's limit, in that column's own unit."""
        return {marker.column: marker.limit for marker in self.trial.markers}

    @cached_property
    def _repairs(self) -> _Repairs:
        return _Repairs(self.trial)

    def buyers(self, count: int) -> list[str]:
        """Draws so many different buyers."""
        return [str(buyer) for buyer in self.random.choice(list(self.trial.codewords), count, replace=False)]

    def sample(self, cells: Floats, share: float) -> Floats:
        """Keeps a share of the rows, and shuffles them."""
        return cells[self.random.permutation(len(cells))[: max(round(share * len(cells)), 1)]]

    def share_of_table(self, cells: Floats, share: float) -> Floats:
        """Keeps as many rows as that share of the whole table has, or all that the trial has."""
        return self.sample(cells, share * self.trial.profile.rows / len(self.trial.source))

    def excerpt(self, cells: Floats, rows: float) -> Floats:
        """Keeps so many rows: at random, as in a teaser, or as they stand together, as in one day's."""
        if self.random.random() < 0.5:
            return self.sample(cells, rows / len(self.trial.source))
        count = min(round(rows * len(cells) / len(self.trial.source)), len(cells))
        start = self.random.integers(len(cells) - count + 1)
        return cells[start : start + count]

    def excerpt_without_marks(self, cells: Floats, rows: float) -> Floats:
        """Keeps so many rows, and empties every column that a mark may change."""
        return np.where(np.isin(np.arange(cells.shape[1]), self.trial.changed), np.nan, self.excerpt(cells, rows))

    def noise(self, cells: Floats, times: float) -> Floats:
        """Moves marked numbers by up to `times` their limit, and the others by `times` 2% of their deviation."""
        cells = cells.copy()
        for column in self.numeric:
            domain = self.trial.profile.domains[column]
            limit = self._limits.get(column)
            rows = np.flatnonzero(domain.is_ordinary(cells[:, column]))
            if not len(rows):
                continue
            values = cells[rows, column]
            if limit:
                error = self.random.uniform(-1, 1, len(rows)) * limit.allowed(values)
            else:
                error = self.random.normal(0, _UNMARKED_NOISE * values.std(), len(rows))
            cells[rows, column] = domain.snap(values + times * error)
        return cells

    def alter(self, cells: Floats, share: float) -> Floats:
        """Overwrites a share of each marked column with other rows' values."""
        return self._replace(cells, share, self.trial.changed)

    def repair(self, cells: Floats, share: float) -> Floats:
        """Puts right, in a share of the rows, each cell that breaks a rule of the table."""
        return np.where(self.random.random((len(cells), 1)) < share, self._repairs.applied(cells), cells)

    def insert(self, cells: Floats, times: float) -> Floats:
        """Adds `times` as many rows, invented column by column."""
        invented = np.column_stack([self.random.choice(column, round(times * len(cells))) for column in cells.T])
        return self.sample(np.vstack([cells, invented]), 1)

    def drop_columns(self, cells: Floats, share: float) -> Floats:
        """Empties a share of the marked columns, rounded down, and the same share of the others."""
        cells = cells.copy()
        marked = self.trial.changed
        unmarked = [column for column in range(cells.shape[1]) if column not in marked]
        for columns in (marked, unmarked):
            count = int(share * len(columns) + 1e-9)
            cells[:, self.random.permutation(columns)[:count].astype(int)] = np.nan
        return cells

    def drop_worst_columns(self, cells: Floats, share: float) -> Floats:
        """Empties a share of all columns: those with most marks."""
        marks = np.bincount(self.trial.kept.cells.columns, minlength=cells.shape[1])
        worst = np.argsort(-marks, kind="stable")[: round(share * len(marks))]
        return np.where(np.isin(np.arange(len(marks)), worst), np.nan, cells)

    # The attacks by which the field's papers compare (TAB-DRW, arXiv 2511.21600), besides shuffling and sampling.

    @cached_property
    def _measured(self) -> list[int]:
        """Lists the numeric columns that have too many values to be categories."""
        return [
            column
            for column in self.numeric
            if len(np.unique(self.trial.profile.domains[column].values)) > _MOST_CATEGORIES
        ]

    def _each_number(self, cells: Floats, change: Callable[[Floats], Floats]) -> Floats:
        """Applies a change to the numbers of each measured column."""
        cells = cells.copy()
        for column in self._measured:
            is_number = np.isfinite(numbers_only(cells[:, column]))
            if is_number.any():
                cells[is_number, column] = change(cells[is_number, column])
        return cells

    def _replace(self, cells: Floats, share: float, columns: Iterable[int]) -> Floats:
        """Overwrites a share of the cells in these columns with others of the same column."""
        cells = cells.copy()
        for column in columns:
            hit = (self.random.random(len(cells)) < share) & is_there(cells)
            cells[hit, column] = self.random.choice(cells[:, column], hit.sum())
        return cells

    def noise_by_spread(self, cells: Floats, share: float) -> Floats:
        """Adds Gaussian noise of a share of each column's standard deviation."""
        return self._each_number(
            cells, lambda values: values + self.random.normal(0, share * values.std(), len(values))
        )

    def noise_by_value(self, cells: Floats, share: float) -> Floats:
        """Adds Gaussian noise of a share of each value."""
        return self._each_number(cells, lambda values: values * self.random.normal(1, share, len(values)))

    def quantise(self, cells: Floats, levels: float) -> Floats:
        """Replaces each number with the nearest by rank of so many quantiles of its column."""

        def quantised(values: Floats) -> Floats:
            ordered = np.sort(values)
            ranks = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2 / len(values)
            quantiles: Floats = np.quantile(ordered, np.linspace(0, 1, int(levels)))
            return quantiles.take(np.rint(ranks * (levels - 1)).astype(int))

        return self._each_number(cells, quantised)

    def cut_decimals(self, cells: Floats, decimals: float) -> Floats:
        return self._each_number(cells, lambda values: np.trunc(values * 10**decimals) / 10**decimals)

    def replace_cells(self, cells: Floats, share: float) -> Floats:
        return self._replace(cells, share, range(cells.shape[1]))

    def replace_categories(self, cells: Floats, share: float) -> Floats:
        return self._replace(cells, share, (column for column in range(cells.shape[1]) if column not in self._measured))

    def replace_columns(self, cells: Floats, count: float) -> Floats:
        return self._replace(cells, 1, self.random.permutation(cells.shape[1])[: int(count)].tolist())

    def balance(self, cells: Floats, share: float) -> Floats:
        """Resamples that share of the rows, so that the column with the fewest values has each equally often."""
        cells = cells[is_there(cells)]
        codes_by_column = (np.unique(column, return_inverse=True)[1] for column in cells.T)
        classes = min(codes_by_column, key=lambda codes: codes.max() or len(codes))  # a constant column comes last
        chances = 1 / np.bincount(classes)[classes]
        return cells[self.random.choice(len(cells), round(share * len(cells)), p=chances / chances.sum())]

    def collude(self, copies: Sequence[Floats], strategy: Strategy) -> Floats:
        """Merges several buyers' copies into one, by a `Strategy`."""
        if strategy == "stitch":
            return np.vstack([np.array_split(copy, len(copies))[place] for place, copy in enumerate(copies)])
        if not self.trial.plan.marks_rows:
            return self._merged_cells(copies, strategy)
        has_row = np.array([is_there(copy) for copy in copies])
        is_kept = self._rows_kept(has_row, strategy)
        # Each copy borrows the rows that it lacks, so that only marked cells are left to differ.
        from_any_copy = np.fmax.reduce(copies)
        filled = [
            np.where(has[:, None], copy, from_any_copy)[is_kept] for has, copy in zip(has_row, copies, strict=True)
        ]
        return self._merged_cells(filled, strategy)

    def _rows_kept(self, has_row: Bools, strategy: Strategy) -> Bools:
        """Says for each row whether the colluders keep it. `has_row` has shape (copies, rows).

        Of rows that only some have, "average" keeps all, and "drop" and "blank" none.
        """
        share = has_row.mean(axis=0)
        lots = self.random.random(len(share))
        votes = share + (lots - 0.5) / len(has_row) / 2  # the lot is under half a vote, so it only breaks ties
        match strategy:
            case "mix":
                is_kept = lots < share
            case "vote":
                is_kept = votes > 0.5
            case "rarer":
                is_kept = (share == 1) | (votes < 0.5)
            case "average":
                is_kept = share > 0
            case _:
                is_kept = share == 1
        return np.asarray(is_kept)

    def _merged_cells(self, copies: Sequence[Floats], strategy: Strategy) -> Floats:
        """Merges copies that have the same rows, settling each cell in which they differ."""
        merged = copies[0].copy()
        disputed = np.zeros(len(merged), bool)
        for column in self.trial.changed:
            values = np.column_stack([copy[:, column] for copy in copies])
            rows = np.flatnonzero((values != values[:, :1]).any(axis=1) & ~np.isnan(values[:, 0]))
            disputed[rows] = True
            seen = self.random.permuted(values[rows], axis=1)  # (rows, copies), so that the first is a random one
            votes = (seen[:, :, None] == seen[:, None, :]).sum(axis=2)
            pick = {"vote": votes.argmax(axis=1), "rarer": votes.argmin(axis=1)}.get(strategy, 0)
            merged[rows, column] = np.nan if strategy == "blank" else seen[np.arange(len(rows)), pick]
            if strategy == "average" and column not in self.trial.profile.labels:
                merged[rows, column] = seen.mean(axis=1)
        return merged[~disputed] if strategy == "drop" else merged


class DerivedLeaks:
    """Makes leaks without rows from the cells of a copy, or of merged ones, and traces each as a real suspect is.

    `measure` is the first marked column of numbers, which summaries average, or None if there is none.
    """

    def __init__(self, trial: Trial, random: np.random.Generator, witness: Witness | None = None) -> None:
        self._trial = trial
        self._random = random
        self._witness = witness
        self.measure = next(
            (column for column in trial.limits if column not in trial.profile.labels and trial.kept.has_keys[column]),
            None,
        )
        self._sheets: dict[int, list[LookUps]] = {}  # by the number of colluders

    @cached_property
    def by(self) -> list[int]:
        """Lists the one or two unmarked columns that make about the usual number of groups.

        The list is empty if any would make too few groups, or too small ones.
        """
        source = self._trial.source
        sample = source[evenly(len(source), _ROWS_FOR_GROUPS)]
        most_groups = len(source) / _FEWEST_IN_A_GROUP

        def count_groups(columns: Sequence[int]) -> int:
            return len(np.unique(row_hashes(sample[:, columns])))

        unmarked = np.flatnonzero(~self._trial.kept.has_keys).tolist()
        coarse = [column for column in unmarked if 1 < count_groups([column]) <= most_groups][:_MOST_COLUMNS]
        groupings: list[tuple[int, ...]] = [*combinations(coarse, 1), *combinations(coarse, 2)]
        counts = {columns: count_groups(columns) for columns in groupings}
        usable = [columns for columns, count in counts.items() if _FEWEST_GROUPS <= count <= most_groups]
        return list(min(usable, key=lambda columns: abs(np.log(counts[columns] / _USUAL_GROUPS)), default=()))

    @property
    def grouping(self) -> str:
        """Names the columns of `by`, for a sentence."""
        return " and ".join(f'"{self._trial.names[column]}"' for column in self.by)

    @cached_property
    def _unmarked(self) -> list[UnmarkedTable]:
        trial = self._trial
        table = UnmarkedTable.restored("0", trial.codebook, [trial.source], lambda *_: None)
        return [table] if table else []

    def _traced(self, names: Sequence[str], cells: Floats, sheets: Sequence[LookUps] = ()) -> Finding:
        trial = self._trial
        beyond = BeyondRows(lambda _: sheets, lambda _: Unmarked(self._unmarked))
        return trace(
            Suspect([Grid.of(names, cells)]),
            [trial.dataset],
            lambda _: trial.buyers,
            beyond=beyond,
            witness=self._witness,
        )

    def means(self, cells: Floats, groups: int | None = None, digits: int = 6, lost: float = 0) -> Finding:
        """Traces a table of the measure's means by group.

        It has only the largest `groups`, gives so many more `digits` than a cell has, and is made without the share of
        the rows that is `lost`.
        """
        assert self.measure is not None
        is_complete = ~np.isnan(numbers_only(cells[:, self.measure]) + cells[:, self.by].sum(axis=1))
        cells = cells[is_complete & (self._random.random(len(cells)) >= lost)]
        _, first, group, sizes = np.unique(
            row_hashes(cells[:, self.by]), return_index=True, return_inverse=True, return_counts=True
        )
        step = self._trial.profile.domains[self.measure].step
        decimals = digits - int(np.floor(np.log10(step) + 1e-9))
        means = np.round(np.bincount(group, cells[:, self.measure]) / sizes, decimals)
        largest = np.argsort(-sizes, kind="stable")[:groups]
        table = np.column_stack([cells[first][:, self.by], means])[largest]
        return self._traced([*(self._trial.names[column] for column in self.by), "mean"], table)

    def sheet(self, colluders: int = 1) -> list[LookUps]:
        """Returns the look-ups to ask for against so many colluders, or none where too few rows can be asked for."""
        if colluders not in self._sheets:
            self._sheets[colluders] = self._new_sheet(rows_to_ask(colluders))
        return self._sheets[colluders]

    def _new_sheet(self, count: int) -> list[LookUps]:
        trial = self._trial
        try:
            candidates = Candidates.of({"0": trial.codebook}, (), (), np.empty(0, np.uint64), count)
            matches = lookup(candidates.key_hashes, row_hashes(trial.source[:, self._columns(candidates.keys)]))
            rows_with_key = np.bincount(matches[matches >= 0], minlength=len(candidates.releases))
            rows, sheets = candidates.chosen(rows_with_key, count)
        except TabularMarkError:
            return []
        return sheets if len(rows) >= FEWEST_LOOK_UPS else []

    def _columns(self, names: Sequence[str]) -> Ints:
        return np.array([self._trial.names.index(name) for name in names])

    def answers(self, cells: Floats, wrong: float = 0, colluders: int = 1) -> Finding:
        """Answers the sheet from these cells, and traces the answers.

        A share of them is `wrong`: half of those are missing, and the others are another row's.
        """
        (asked,) = self.sheet(colluders)
        cells = cells[is_there(cells)]
        keys = self._columns(asked.keys)
        column = self._trial.names.index(asked.column)
        rows = lookup(row_hashes(cells[:, keys]), row_hashes(asked.kept.rows[:, keys]))
        answers = np.append(cells[:, column], np.nan)[rows]
        lots = self._random.random(len(rows))
        answers = np.where(lots < wrong, self._random.permutation(answers), answers)
        answers[lots < wrong / 2] = np.nan
        return self._traced([*asked.keys, asked.column], np.column_stack([asked.kept.rows[:, keys], answers]), [asked])

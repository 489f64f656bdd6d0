"""Leaks that hold none of a copy's rows: its summaries, and its values as someone would look them up."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import combinations

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly, lookup, row_hashes
from tabularmark_core.assessment.trial import Trial, is_there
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

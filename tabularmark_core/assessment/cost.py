"""What marks do to the statistics that buyers compute."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.constraints.domain import plain_number
from tabularmark_core.constraints.plan import FOLLOWS, Limit
from tabularmark_core.tables.cells.values import numbers_only

_IN_PERCENT = Limit(100, percent=True)  # the terms for a column that follows, which has no limit of its own


@dataclass(frozen=True)
class ColumnCost:
    """Each figure is the worst of the copies tried. A column has either a share drift or the four before it."""

    column: str
    limit: str
    changed_cells: int
    largest_change: str | None = None  # in the limit's own terms
    mean_drift: float | None = None  # in standard deviations
    spread_drift: float | None = None  # of the standard deviation, as a share of it
    correlation_drift: float | None = None  # with any other numeric column
    share_drift: float | None = None  # of any one category


def _numbers(trial: Trial, cells: Floats) -> pd.DataFrame:
    """Without sentinels, which would swamp every statistic."""
    ordinary = [p.is_ordinary(column) for p, column in zip(trial.profile.domains, cells.T, strict=True)]
    frame = pd.DataFrame(np.where(np.column_stack(ordinary), numbers_only(cells), np.nan))
    return frame.drop(columns=list(trial.profile.labels)).loc[:, lambda kept: kept.std() > 0]


def _drifts(source: pd.DataFrame, copy: pd.DataFrame, column: int) -> list[float]:
    old, new = source[column], copy[column]
    with np.errstate(all="ignore"):  # a column may be constant wherever this one is filled
        correlations = (copy.corrwith(new) - source.corrwith(old)).abs().fillna(0)
    return [abs(new.mean() - old.mean()) / old.std(), abs(new.std() / old.std() - 1), correlations.max()]


def measure_cost(trial: Trial, copies: list[Floats]) -> list[ColumnCost]:
    source, numbers, costs = _numbers(trial, trial.source), [_numbers(trial, copy) for copy in copies], []
    for column in trial.changed:
        limit = trial.limits.get(column, _IN_PERCENT)
        old, new = trial.source[:, column], np.array([copy[:, column] for copy in copies])
        changed = (new != old) & ~np.isnan(new)
        known = (
            trial.names[column],
            str(trial.limits.get(column, FOLLOWS)),
            trial.in_whole_table(changed.sum(axis=1).max()),
        )
        if limit.categorical:
            shares = pd.DataFrame([pd.Series(cells).value_counts(normalize=True) for cells in (old, *new)]).fillna(0)
            costs.append(ColumnCost(*known, share_drift=float((shares - shares.iloc[0]).abs().to_numpy().max())))
        elif changed.any():
            scale = np.abs(np.broadcast_to(old, new.shape)[changed]) / 100 if limit.percent else 1
            largest = plain_number((np.abs(new - old)[changed] / scale).max(), 3) + "%" * limit.percent
            costs.append(
                ColumnCost(*known, largest, *np.max([_drifts(source, n, column) for n in numbers], axis=0).tolist())
            )
        else:
            costs.append(ColumnCost(*known))
    return costs

"""What marks do to the statistics that buyers compute.

A probe for a buyer's model: gradient-boosted trees, trained on what the buyer has and tested on true rows.

What `survive_noise` costs, and whether the marks do survive that noise.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
import pandas as pd

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, lookup
from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.constraints.domain import plain_number
from tabularmark_core.constraints.plan import FOLLOWS, Limit
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.cells.values import is_text, numbers_only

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


_MOST_CLASSES = 50
_MOST_CATEGORIES = 250
_MOST_ROWS = 150_000


class Model:
    def __init__(self, trial: Trial, target: str) -> None:
        if find_spec("sklearn") is None:
            raise TabularMarkError("--target needs TabularMark's `ml` extra. Install it, or leave --target out.")
        self._source, self._target = trial.source, find_column(target, trial.names, trial.profile.file)
        distinct = [np.unique(column[~np.isnan(column)]) for column in trial.source.T]
        self._categories = {c: values for c, values in enumerate(distinct) if is_text(values).sum() > len(values) / 2}
        classes = distinct[self._target]
        few = len(classes) <= 10 and trial.profile.types[self._target].whole
        self._classifies = few or self._target in self._categories or self._target in trial.profile.labels
        if len(classes) < 2 or (self._classifies and len(classes) > _MOST_CLASSES):
            raise TabularMarkError(f'"{target}" has {len(classes):,} different value(s). Name a number or a category.')
        self.metric = "macro F1" if self._classifies else "R²"
        self._classes = classes

    def _features(self, cells: Floats) -> Floats:
        features = numbers_only(cells)
        for column, values in self._categories.items():
            codes = lookup(values, cells[:, column])
            features[:, column] = np.where((codes >= 0) & (len(values) <= _MOST_CATEGORIES), codes, np.nan)
        features[:, self._target] = np.nan
        return features

    def _labelled(self, cells: Floats) -> tuple[Floats, Floats]:
        labels = cells[:, self._target]
        if self._classifies:
            labels = np.where((codes := lookup(self._classes, labels)) >= 0, codes, np.nan)
        known = np.flatnonzero(~np.isnan(numbers_only(labels)))[:_MOST_ROWS]
        return self._features(cells[known]), labels[known]

    def score(self, training_rows: Callable[[Bools], Floats], seed: int) -> float | None:
        """`training_rows` is given a 70% split of the source. None if what it returns leaves nothing to learn from."""
        from sklearn import ensemble, metrics

        # Keyed, since a generated table may itself have been drawn from NumPy's stream for this seed.
        split = keyed.stream(keyed.derive(b"split", str(seed)), len(self._source)) < 0.7
        (features, labels), (tested, truth) = self._labelled(training_rows(split)), self._labelled(self._source[~split])
        usable = np.flatnonzero(~np.isnan(features).all(axis=0))
        if len(np.unique(labels)) < 2 or not len(usable):
            return None
        kind = ensemble.HistGradientBoostingClassifier if self._classifies else ensemble.HistGradientBoostingRegressor
        categorical = np.isin(usable, list(self._categories))
        model = kind(
            max_iter=60, early_stopping=False, categorical_features=categorical, l2_regularization=1, random_state=seed
        )
        guesses = model.fit(features[:, usable], labels).predict(tested[:, usable])
        if self._classifies:
            return float(metrics.f1_score(truth, guesses, average="macro"))
        return float(metrics.r2_score(truth, guesses))


def cost_of_noise(trial: Trial) -> Iterator[str]:
    if not trial.plan.survive_noise:
        return
    cells, domains = trial.kept.cells, trial.profile.domains
    moves = np.abs(cells.values - trial.kept.originals)
    spreads = [
        np.mean(moves[cells.columns == at]) / domains[at].values.std()
        for at in np.unique(cells.columns)
        if at not in trial.profile.labels
    ]
    if spreads:
        yield (
            f"To outlast noise of {100 * trial.plan.survive_noise:g}%, a changed cell moves by about "
            f"{np.mean(spreads):.0%} of its column's spread, which buyers may notice."
        )


def noise_warning(trial: Trial) -> str | None:
    """Tries it on a whole copy."""
    if not (share := trial.plan.survive_noise):
        return None
    leaker, copy = Leaker(trial, np.random.default_rng(0)), trial.copy("buyer-0")
    leaks = {"each column's spread": leaker.noise_by_spread, "each value": leaker.noise_by_value}
    if failed := [what for what, leak in leaks.items() if not trial.trace(leak(copy, share)).accused]:
        return (
            f"A copy with noise of {100 * share:g}% of {' or of '.join(failed)} was tried, and could not be traced. "
            "Allow larger changes or more marks (--trace-from), or keep a column of ids in the table."
        )
    return None

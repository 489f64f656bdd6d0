"""What marks cost buyers: how far they move a column's statistics, and what they do to a model that is trained on them.

Marks that are sized for `survive_noise` cost most, so it also checks that they do survive that noise.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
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

_FEW_CLASSES = 10  # a target of whole numbers with no more values is classified, not regressed
_MOST_CLASSES = 50  # a tree is grown for each class in each round
_MOST_CATEGORIES = 250  # of a feature. scikit-learn's trees take 255 at most
_MOST_ROWS = 150_000  # to train on, and to test on
_TRAINING_SHARE = 0.7


@dataclass(frozen=True)
class ColumnCost:
    """What marks do to one column.

    Each figure is the worst of the copies tried. A column has either a share drift or the four before it.
    """

    column: str
    limit: str
    changed_cells: int
    largest_change: str | None = None  # in the limit's own terms
    mean_drift: float | None = None  # in standard deviations
    spread_drift: float | None = None  # of the standard deviation, as a share of it
    correlation_drift: float | None = None  # with any other numeric column
    share_drift: float | None = None  # of any one category


def _numbers(trial: Trial, cells: Floats) -> pd.DataFrame:
    """Returns the numeric columns that vary, by their index. Sentinels are left out, as they would swamp every
    statistic.
    """
    is_ordinary = [domain.is_ordinary(column) for domain, column in zip(trial.profile.domains, cells.T, strict=True)]
    frame = pd.DataFrame(np.where(np.column_stack(is_ordinary), numbers_only(cells), np.nan))
    frame = frame.drop(columns=list(trial.profile.labels))
    return frame.loc[:, frame.std() > 0]


def _drifts(source: pd.DataFrame, copy: pd.DataFrame, column: int) -> list[float]:
    """Returns how far a column's mean, its standard deviation, and its correlation with any other move in a copy.

    The first two are shares of its standard deviation: with one of 50, a mean that goes from 200 to 200.1 drifts by
    0.002.
    """
    old, new = source[column], copy[column]
    with np.errstate(all="ignore"):  # a column may be constant wherever this one is filled
        correlations = (copy.corrwith(new) - source.corrwith(old)).abs().fillna(0)
    return [abs(new.mean() - old.mean()) / old.std(), abs(new.std() / old.std() - 1), correlations.max()]


def _share_drift(old: Floats, new: Floats) -> float:
    """Returns the most that any category's share moves. `old` has shape (rows,), and `new` (copies, rows)."""
    shares = pd.DataFrame([pd.Series(cells).value_counts(normalize=True) for cells in (old, *new)]).fillna(0)
    return float((shares - shares.iloc[0]).abs().to_numpy().max())


def _largest_change(old: Floats, new: Floats, is_changed: Bools, limit: Limit, ticks: int) -> str:
    """Writes the largest change in the limit's terms. `old` has shape (rows,), and the others (copies, rows).

    A column of times has so many `ticks` in a second.
    """
    changes = np.abs(new - old)[is_changed]
    if limit.is_time:
        return str(replace(limit, size=float(changes.max()) / ticks))
    if not limit.percent:
        return plain_number(changes.max(), 3)
    one_percent = np.abs(np.broadcast_to(old, new.shape)[is_changed]) / 100
    return plain_number((changes / one_percent).max(), 3) + "%"


def measure_cost(trial: Trial, copies: list[Floats]) -> list[ColumnCost]:
    """Returns the cost in each column that may change. Each copy has the shape of the trial's source."""
    source_numbers = _numbers(trial, trial.source)
    copies_numbers = [_numbers(trial, copy) for copy in copies]
    ticks = {marker.column: marker.ticks for marker in trial.markers}
    costs = []
    for column in trial.changed:
        limit = trial.limits.get(column, _IN_PERCENT)
        old = trial.source[:, column]
        new = np.array([copy[:, column] for copy in copies])
        is_changed = (new != old) & ~np.isnan(new)
        cost = ColumnCost(
            column=trial.names[column],
            limit=str(trial.limits.get(column, FOLLOWS)),
            changed_cells=trial.in_whole_table(is_changed.sum(axis=1).max()),
        )
        if limit.categorical:
            cost = replace(cost, share_drift=_share_drift(old, new))
        elif is_changed.any():
            drifts = [_drifts(source_numbers, numbers, column) for numbers in copies_numbers]
            mean, spread, correlation = np.max(drifts, axis=0).tolist()
            cost = replace(
                cost,
                largest_change=_largest_change(old, new, is_changed, limit, ticks.get(column, 1)),
                mean_drift=mean,
                spread_drift=spread,
                correlation_drift=correlation,
            )
        costs.append(cost)
    return costs


class Model:
    """A stand-in for a buyer's model: gradient-boosted trees, trained on what the buyer has and tested on true rows."""

    def __init__(self, trial: Trial, target: str) -> None:
        if find_spec("sklearn") is None:
            raise TabularMarkError("--target needs TabularMark's `ml` extra. Install it, or leave --target out.")
        self._source = trial.source
        self._target = find_column(target, trial.names, trial.profile.file)
        distinct = [np.unique(column[~np.isnan(column)]) for column in trial.source.T]
        self._categories = {
            column: values for column, values in enumerate(distinct) if is_text(values).sum() > len(values) / 2
        }
        classes = distinct[self._target]
        is_small_count = len(classes) <= _FEW_CLASSES and trial.profile.types[self._target].whole
        self._classifies = is_small_count or self._target in self._categories or self._target in trial.profile.labels
        if len(classes) < 2 or (self._classifies and len(classes) > _MOST_CLASSES):
            raise TabularMarkError(f'"{target}" has {len(classes):,} different value(s). Name a number or a category.')
        self.metric = "macro F1" if self._classifies else "R²"
        self._classes = classes

    def _features(self, cells: Floats) -> Floats:
        """Returns the cells with each category numbered. The target, and any column of too many categories, is left
        empty.
        """
        features = numbers_only(cells)
        for column, values in self._categories.items():
            codes = lookup(values, cells[:, column])
            features[:, column] = np.where((codes >= 0) & (len(values) <= _MOST_CATEGORIES), codes, np.nan)
        features[:, self._target] = np.nan
        return features

    def _labelled(self, cells: Floats) -> tuple[Floats, Floats]:
        """Returns the features, of shape (rows, columns), and the labels of the rows that have a target."""
        labels = cells[:, self._target]
        if self._classifies:
            codes = lookup(self._classes, labels)
            labels = np.where(codes >= 0, codes, np.nan)
        known = np.flatnonzero(~np.isnan(numbers_only(labels)))[:_MOST_ROWS]
        return self._features(cells[known]), labels[known]

    def score(self, training_rows: Callable[[Bools], Floats], seed: int) -> float | None:
        """Trains the model, and returns its `metric` on the 30% of the source's rows that were held out.

        `training_rows` is told which of the source's rows are the other 70%, and returns the cells to train on. If
        those leave nothing to learn from, the score is None.
        """
        from sklearn import ensemble, metrics

        # Keyed, since a generated table may itself have been drawn from NumPy's stream for this seed.
        is_training = keyed.stream(keyed.derive(b"split", str(seed)), len(self._source)) < _TRAINING_SHARE
        features, labels = self._labelled(training_rows(is_training))
        tested, truth = self._labelled(self._source[~is_training])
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
    """Yields a warning of how far cells move, if the marks are sized for `survive_noise`."""
    if not trial.plan.survive_noise:
        return
    cells = trial.kept.cells
    moves = np.abs(cells.values - trial.kept.originals)
    spreads = [
        np.mean(moves[cells.columns == column]) / trial.profile.domains[column].values.std()
        for column in np.unique(cells.columns)
        if column not in trial.profile.labels
    ]
    if spreads:
        yield (
            f"To outlast noise of {100 * trial.plan.survive_noise:g}%, a changed cell moves by about "
            f"{np.mean(spreads):.0%} of its column's spread, which buyers may notice."
        )


def noise_warning(trial: Trial) -> str | None:
    """Adds the noise of `survive_noise` to a whole copy, and returns a warning if that cannot be traced."""
    share = trial.plan.survive_noise
    if not share:
        return None
    leaker = Leaker(trial, np.random.default_rng(0))
    copy = trial.copy("buyer-0")
    leaks = {"each column's spread": leaker.noise_by_spread, "each value": leaker.noise_by_value}
    if failed := [what for what, leak in leaks.items() if not trial.trace(leak(copy, share)).accused]:
        return (
            f"A copy with noise of {100 * share:g}% of {' or of '.join(failed)} was tried, and could not be traced. "
            "Allow larger changes or more marks (--trace-from), or keep a column of ids in the table."
        )
    return None

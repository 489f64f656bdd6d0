"""A probe for a buyer's model: gradient-boosted trees, trained on what the buyer has and tested on true rows."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, lookup
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.cells.values import is_text, numbers_only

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

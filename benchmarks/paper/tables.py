"""The paper's four tables, each with its model, its watermark and its alteration attack."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from skimage.feature import hog
from sklearn import metrics
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from xgboost import XGBClassifier

from benchmarks.common import data_file
from tabularmark_core import Watermark, embed, keyed
from tabularmark_core.arrays import Floats

SIGMA = 20  # the standard deviation of the synthetic table's columns
SHARES = (0.2, 0.4, 0.6, 0.8, 1.0)  # of the marked column, which an attacker alters
PERCENTS = [f"{share:.0%}" for share in SHARES]
STAGES = ["of the source", "of the marked", *(f"with {share} altered" for share in PERCENTS)]
FOREST_CLASSES = (2, 4, 6)  # those for which the paper gives an F1


@dataclass(frozen=True)
class Setup:
    """A table, with the way in which the paper marks it, attacks it and scores a model of it."""

    frame: pd.DataFrame
    column: str  # the marked one
    target: str  # the column that the model predicts
    options: dict[str, Any]  # of `embed`
    disturb: Callable[[Floats, np.random.Generator], Floats]  # gives the values that an attacker puts in place of these
    judge: Callable[[Any, Any, Any, Any], Any]  # scores a model: training features and labels, then those to test on

    def embed(self, seed: int, **changes: Any) -> tuple[pd.DataFrame, Watermark]:
        """Marks the table under the seed's key, with any changes to its options."""
        return embed(self.frame, self.column, **{**self.options, **changes}, key=keyed.derive(b"paper", str(seed)))

    def alter(self, frame: pd.DataFrame, share: float, seed: int) -> pd.DataFrame:
        """Returns the frame with a random share of its marked column disturbed."""
        random = np.random.default_rng([seed, 1])
        values = frame[self.column].to_numpy(copy=True)
        rows = random.permutation(len(frame))[: round(share * len(frame))]
        values[rows] = self.disturb(values[rows], random)
        return frame.assign(**{self.column: values})

    def score(self, frame: pd.DataFrame, seed: int) -> Any:
        """Trains on 70% of these rows, and tests on the other 30% as they are in the source."""
        rows = np.random.default_rng([seed, 2]).permutation(len(frame))
        training_rows = len(rows) * 7 // 10
        train = frame.iloc[rows[:training_rows]]
        test = self.frame.iloc[rows[training_rows:]]
        return self.judge(*self._features_and_labels(train), *self._features_and_labels(test))

    def _features_and_labels(self, frame: pd.DataFrame) -> tuple[Any, Any]:
        return frame.drop(columns=self.target).to_numpy(), frame[self.target].to_numpy()


def _uniform_noise(reach: float) -> Callable[[Floats, np.random.Generator], Floats]:
    return lambda values, random: values + random.uniform(-reach, reach, len(values))


def synthetic(seed: int, attack: float = 2 * SIGMA) -> Setup:
    """Returns 2,000 normal points in a plane with logistic labels. Its attack adds uniform noise of up to `attack`."""

    def accuracy(features: Floats, labels: Floats, test_features: Floats, test_labels: Floats) -> float:
        return float(LogisticRegression().fit(features, labels).score(test_features, test_labels))

    random = np.random.default_rng([seed, 0])
    points = random.normal(0, SIGMA, (2000, 2))
    labels = random.binomial(1, expit(points @ random.uniform(-1, 1, 2)))
    frame = pd.DataFrame({"first": points[:, 0], "second": points[:, 1], "label": labels})
    options = {"key_cells": 300, "p": 2 * SIGMA, "k": 500}
    return Setup(frame, "first", "label", options, _uniform_noise(attack), accuracy)


def _forest_f1(features: Floats, labels: Floats, test_features: Floats, test_labels: Floats) -> Floats:
    """Returns XGBoost's F1 in each of the seven classes."""
    classes, codes = np.unique(labels, return_inverse=True)
    guesses = classes[XGBClassifier(n_estimators=30, max_depth=10).fit(features, codes).predict(test_features)]
    return np.asarray(metrics.f1_score(test_labels, guesses, labels=range(1, 8), average=None, zero_division=0))


def in_three_classes(f1: Floats) -> Floats:
    """Keeps the `FOREST_CLASSES` of scores whose last axis has all seven."""
    return f1[..., np.array(FOREST_CLASSES) - 1]


@cache
def forest() -> Setup:
    """Returns the forest cover types, from 1 to 7. Its attack always changes the category."""

    def another_category(values: Floats, random: np.random.Generator) -> Floats:
        return (values - 1 + random.integers(1, 7, len(values))) % 7 + 1

    frame = pd.read_csv(data_file("covertype_large.csv.gz"))
    return Setup(frame, "Cover_Type", "Cover_Type", {"key_cells": 300}, another_category, _forest_f1)


@cache
def digits() -> Setup:
    """Returns the HOG features of scikit-learn's digits. Its attack draws any category, the old one included."""

    def any_category(values: Floats, random: np.random.Generator) -> Floats:
        return random.integers(10, size=len(values)).astype(np.float64)

    def accuracy(features: Floats, labels: Floats, test_features: Floats, test_labels: Floats) -> float:
        model = RandomForestClassifier(100, random_state=0, n_jobs=-1).fit(features, labels)
        return float(model.score(test_features, test_labels))

    data = load_digits()
    features = [hog(image, orientations=9, pixels_per_cell=(2, 2), cells_per_block=(1, 1)) for image in data.images]
    frame = pd.DataFrame(features).add_prefix("hog_").assign(category=data.target)
    return Setup(frame, "category", "category", {"key_cells": 150}, any_category, accuracy)


@cache
def boston() -> Setup:
    """Returns Boston's house prices. Its attack adds uniform noise of up to 40."""

    def squared_error(features: Floats, labels: Floats, test_features: Floats, test_labels: Floats) -> float:
        predicted = LinearRegression().fit(features, labels).predict(test_features)
        return float(metrics.mean_squared_error(test_labels, predicted))

    options = {"key_cells": 50, "p": 25, "k": 500}
    return Setup(pd.read_csv(data_file("boston.csv")), "MEDV", "MEDV", options, _uniform_noise(40), squared_error)

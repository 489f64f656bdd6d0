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

SIGMA = 20
SHARES = (0.2, 0.4, 0.6, 0.8, 1.0)
PERCENTS = [f"{share:.0%}" for share in SHARES]
STAGES = ["of the source", "of the marked", *(f"with {share} altered" for share in PERCENTS)]
FOREST_CLASSES = (2, 4, 6)


@dataclass(frozen=True)
class Setup:
    frame: pd.DataFrame
    column: str  # the marked one
    target: str
    options: dict[str, Any]
    disturb: Callable[[Floats, np.random.Generator], Floats]
    judge: Callable[[Any, Any, Any, Any], Any]  # training features and labels, then those to test on

    def embed(self, seed: int, **changes: Any) -> tuple[pd.DataFrame, Watermark]:
        return embed(self.frame, self.column, **{**self.options, **changes}, key=keyed.derive(b"paper", str(seed)))

    def alter(self, frame: pd.DataFrame, share: float, seed: int) -> pd.DataFrame:
        random, values = np.random.default_rng([seed, 1]), frame[self.column].to_numpy(copy=True)
        hit = random.permutation(len(frame))[: round(share * len(frame))]
        values[hit] = self.disturb(values[hit], random)
        return frame.assign(**{self.column: values})

    def score(self, frame: pd.DataFrame, seed: int) -> Any:
        """Trains on 70% of these rows, and tests on the other 30% as they are in the source."""
        rows = np.random.default_rng([seed, 2]).permutation(len(frame))
        train, test = frame.iloc[rows[: len(rows) * 7 // 10]], self.frame.iloc[rows[len(rows) * 7 // 10 :]]
        return self.judge(
            *(
                part
                for t in (train, test)
                for part in (t.drop(columns=self.target).to_numpy(), t[self.target].to_numpy())
            )
        )


def uniform_noise(reach: float) -> Callable[[Floats, np.random.Generator], Floats]:
    return lambda values, random: values + random.uniform(-reach, reach, len(values))


def synthetic(seed: int, attack: float = 2 * SIGMA) -> Setup:
    random = np.random.default_rng([seed, 0])
    points = random.normal(0, SIGMA, (2000, 2))
    labels = random.binomial(1, expit(points @ random.uniform(-1, 1, 2)))
    frame = pd.DataFrame({"first": points[:, 0], "second": points[:, 1], "label": labels})
    options = {"key_cells": 300, "p": 2 * SIGMA, "k": 500}
    return Setup(
        frame,
        "first",
        "label",
        options,
        uniform_noise(attack),
        lambda x, y, *test: LogisticRegression().fit(x, y).score(*test),
    )


def _forest_f1(features: Floats, labels: Floats, tested: Floats, truth: Floats) -> Floats:
    classes, codes = np.unique(labels, return_inverse=True)
    guesses = classes[XGBClassifier(n_estimators=30, max_depth=10).fit(features, codes).predict(tested)]
    return np.asarray(metrics.f1_score(truth, guesses, labels=range(1, 8), average=None, zero_division=0))


def in_three_classes(f1: Floats) -> Floats:
    return f1[..., np.array(FOREST_CLASSES) - 1]


@cache
def forest() -> Setup:
    """Its attack always changes the category."""
    frame = pd.read_csv(data_file("covertype_large.csv.gz"))
    return Setup(
        frame,
        "Cover_Type",
        "Cover_Type",
        {"key_cells": 300},
        lambda v, r: (v - 1 + r.integers(1, 7, len(v))) % 7 + 1,
        _forest_f1,
    )


@cache
def digits() -> Setup:
    """Its attack draws any category, the old one included."""
    data = load_digits()
    frame = (
        pd.DataFrame([hog(image, 9, (2, 2), (1, 1)) for image in data.images])
        .add_prefix("hog_")
        .assign(category=data.target)
    )

    def accuracy(features: Floats, labels: Floats, *test: Floats) -> float:
        return float(RandomForestClassifier(100, random_state=0, n_jobs=-1).fit(features, labels).score(*test))

    return Setup(
        frame,
        "category",
        "category",
        {"key_cells": 150},
        lambda v, r: r.integers(10, size=len(v)).astype(np.float64),
        accuracy,
    )


@cache
def boston() -> Setup:
    def error(features: Floats, labels: Floats, tested: Floats, truth: Floats) -> float:
        return float(metrics.mean_squared_error(truth, LinearRegression().fit(features, labels).predict(tested)))

    options = {"key_cells": 50, "p": 25, "k": 500}
    return Setup(pd.read_csv(data_file("boston.csv")), "MEDV", "MEDV", options, uniform_noise(40), error)

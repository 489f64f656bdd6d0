"""Can one buyer tell their marked cells? A classifier gets one copy, and half of its labels."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_predict
from sklearn.neighbors import NearestNeighbors

from benchmarks.common import MARKS, data_file, print_table, recording, trial_of
from benchmarks.speed.rig import flights
from tabularmark_core.arrays import Bools, Floats, row_hashes
from tabularmark_core.constraints.domain import decimals_of
from tabularmark_core.tables.cells.values import is_text

_TRIALS = 3
_COARSE_UNDER = 300  # distinct values. Rows that agree in all such columns count as similar


def _against_groups(values: Floats, groups: np.typing.NDArray[np.generic]) -> list[Floats]:
    """Returns for each row the size of its group, how many there share its value, and how far off their median is."""
    cells = pd.DataFrame({"value": values, "group": groups})
    by_group = cells.groupby("group")["value"]
    group_size = by_group.transform("size")
    with_same_value = cells.groupby(["group", "value"], dropna=False)["value"].transform("size")
    from_median = (values - by_group.transform("median")).abs()
    return [group_size.to_numpy(float), with_same_value.to_numpy(float), from_median.to_numpy(float)]


def _clues_of_similar_rows(values: Floats, others: Floats) -> list[Floats]:
    """Compares each value with those of the rows that are equal, coarsely equal or nearest in the other columns."""
    scaled = (others - others.mean(axis=0)) / (others.std(axis=0) + 1e-9)
    nearest = values[NearestNeighbors(n_neighbors=10).fit(scaled).kneighbors(return_distance=False)]  # (rows, 10)
    coarse = others[:, [len(np.unique(other)) < _COARSE_UNDER for other in others.T]]
    return [
        *_against_groups(values, row_hashes(others)),
        *_against_groups(values, row_hashes(coarse)),
        (nearest == values[:, None]).sum(axis=1),
        np.abs(nearest - values[:, None]).min(axis=1),
    ]


def _clues_of_a_model(values: Floats, others: Floats, categorical: bool) -> list[Floats]:
    """Measures how much each value surprises a model that predicts it from the other columns, by cross-validation."""
    if categorical:
        codes = pd.factorize(values)[0]
        classifier = HistGradientBoostingClassifier(max_iter=40, early_stopping=False, l2_regularization=1)
        chances = cross_val_predict(classifier, others, codes, cv=3, method="predict_proba")
        return [chances[np.arange(len(codes)), codes], chances.max(axis=1)]
    error = values - cross_val_predict(HistGradientBoostingRegressor(max_iter=200), others, values, cv=3)
    return [np.abs(error), error / (np.abs(values) + 1e-9)]


def _clues(copy: Floats, column: int, categorical: bool) -> dict[str, list[Floats]]:
    """Returns the features by which a buyer might tell a column's marks, by kind. Each has the shape (rows,)."""
    as_numbers = [pd.factorize(cells)[0] if is_text(cells).any() else cells for cells in copy.T]
    table = np.nan_to_num(np.column_stack(as_numbers), nan=-1)
    values = table[:, column]
    others = np.delete(table, column, axis=1)
    order = [np.abs(values - (np.roll(values, 1) + np.roll(values, -1)) / 2)]
    frequency = pd.Series(values).map(pd.Series(values).value_counts()).to_numpy(float)
    commonness = [frequency, decimals_of(values).astype(float)]
    similar = _clues_of_similar_rows(values, others)
    model = _clues_of_a_model(values, others, categorical)
    return {
        "row order": order,
        "commonness": commonness,
        "similar rows": similar,
        "a model of the column": model,
        "all": [*order, *commonness, *similar, *model, *table.T],
    }


def _area_under_roc(clues: list[Floats], is_marked: Bools) -> float:
    """Trains a classifier on every second row, and returns its area under the ROC curve on the others."""
    features = np.column_stack(clues)
    is_known = np.arange(len(is_marked)) % 2 == 0
    model = HistGradientBoostingClassifier(max_depth=4, learning_rate=0.05, early_stopping=False)
    chances = model.fit(features[is_known], is_marked[is_known]).predict_proba(features[~is_known])[:, 1]
    return float(roc_auc_score(is_marked[~is_known], chances))


def _measure(name: str, table: pd.DataFrame, marks: Mapping[str, str]) -> Iterator[dict[str, object]]:
    """Yields the areas by kind of clue, for each marked column in each trial.

    Named marks are tried in a shuffled table. If there are none, proposed marks are tried in the table's own order.
    """
    for _ in range(_TRIALS):
        trial = trial_of(table.sample(frac=1) if marks else table, marks)
        copy = trial.copy("buyer-0")
        for column, limit in trial.limits.items():
            is_marked = (copy[:, column] != trial.source[:, column]) & ~np.isnan(copy[:, column])
            # Any buyer can tell that an empty cell has no mark.
            is_filled = trial.profile.domains[column].is_ordinary(copy[:, column]) | limit.categorical
            clues = _clues(copy[is_filled], column, limit.categorical)
            areas = {kind: _area_under_roc(features, is_marked[is_filled]) for kind, features in clues.items()}
            yield {"column": f"{name}: {trial.names[column]}={limit}", **areas}


def _print_means(tables: Mapping[str, pd.DataFrame], marks: Mapping[str, Mapping[str, str]]) -> None:
    """Measures each table, with its `marks` or else with proposed ones, and prints the means over the trials."""
    measured: list[dict[str, object]] = []
    for name, table in tables.items():
        measured += _measure(name, table, marks.get(name, {}))
    means = pd.DataFrame(measured).groupby("column", sort=False).mean().map("{:.2f}".format).reset_index()
    print_table(list(means.columns), means.to_numpy().tolist())


def main() -> None:
    tables = {name: pd.read_csv(data_file(f"{name}.csv")) for name in ("diamonds", "adult", "covertype")}
    with recording(__file__, "stealth"):
        print("\nNamed marks:")
        _print_means(tables, MARKS)
        tables["flights"] = flights().head(80_000)
        tables["weather"] = flights("weather.csv")
        tables["airports"] = flights("airports.csv")
        print("\nProposed marks:")
        _print_means(tables, {})


if __name__ == "__main__":
    main()

"""Can one buyer tell their marked cells? A classifier gets one copy, and half of its labels."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_predict
from sklearn.neighbors import NearestNeighbors

from benchmarks.common import MARKS, data_file, print_table, trial_of
from benchmarks.speed.rig import flights
from tabularmark_core.arrays import Floats, row_hashes
from tabularmark_core.constraints.domain import decimals_of
from tabularmark_core.tables.cells.values import is_text

_TRIALS = 3


def _against_groups(values: Floats, groups: np.typing.NDArray[np.generic]) -> list[Floats]:
    cells = pd.DataFrame({"value": values, "group": groups})
    by_group = cells.groupby("group")["value"]
    same = cells.groupby(["group", "value"], dropna=False)["value"].transform("size")
    return [
        f.to_numpy(float) for f in (by_group.transform("size"), same, (values - by_group.transform("median")).abs())
    ]


def _clues(copy: Floats, column: int, categorical: bool) -> dict[str, list[Floats]]:
    cells = np.nan_to_num(np.column_stack([pd.factorize(c)[0] if is_text(c).any() else c for c in copy.T]), nan=-1)
    values, others = cells[:, column], np.delete(cells, column, axis=1)
    scaled = (others - others.mean(axis=0)) / (others.std(axis=0) + 1e-9)
    nearest = values[NearestNeighbors(n_neighbors=10).fit(scaled).kneighbors(return_distance=False)]
    coarse = others[:, [len(np.unique(other)) < 300 for other in others.T]]
    twins = [*_against_groups(values, row_hashes(others)), *_against_groups(values, row_hashes(coarse))]
    twins += [(nearest == values[:, None]).sum(axis=1), np.abs(nearest - values[:, None]).min(axis=1)]
    if categorical:
        codes = pd.factorize(values)[0]
        classifier = HistGradientBoostingClassifier(max_iter=40, early_stopping=False, l2_regularization=1)
        chances = cross_val_predict(classifier, others, codes, cv=3, method="predict_proba")
        model = [chances[np.arange(len(codes)), codes], chances.max(axis=1)]
    else:
        error = values - cross_val_predict(HistGradientBoostingRegressor(max_iter=200), others, values, cv=3)
        model = [np.abs(error), error / (np.abs(values) + 1e-9)]
    commonness = [
        pd.Series(values).map(pd.Series(values).value_counts()).to_numpy(float),
        decimals_of(values).astype(float),
    ]
    order = [np.abs(values - (np.roll(values, 1) + np.roll(values, -1)) / 2)]
    everything = [*order, *commonness, *twins, *model, *cells.T]
    return {"row order": order, "commonness": commonness, "similar rows": twins, "a model": model, "all": everything}


def _auc(clues: list[Floats], marked: np.typing.NDArray[np.bool_]) -> float:
    features, known = np.column_stack(clues), np.arange(len(marked)) % 2 == 0
    model = HistGradientBoostingClassifier(max_depth=4, learning_rate=0.05, early_stopping=False)
    chances = model.fit(features[known], marked[known]).predict_proba(features[~known])[:, 1]
    return float(roc_auc_score(marked[~known], chances))


def _measure(name: str, table: pd.DataFrame, marks: Mapping[str, str]) -> Iterator[dict[str, object]]:
    for _ in range(_TRIALS):
        trial = trial_of(table.sample(frac=1) if marks else table, marks)
        copy = trial.copy("buyer-0")
        for column, limit in trial.limits.items():
            marked = (copy[:, column] != trial.source[:, column]) & ~np.isnan(copy[:, column])
            # Any buyer can tell that an empty cell has no mark.
            filled = trial.profile.domains[column].is_ordinary(copy[:, column]) | limit.categorical
            clues = _clues(copy[filled], column, limit.categorical)
            scores = {clue: _auc(features, marked[filled]) for clue, features in clues.items()}
            yield {"column": f"{name}: {trial.names[column]}={limit}", **scores}


def _print(rows: Iterable[dict[str, object]]) -> None:
    means = pd.DataFrame(rows).groupby("column", sort=False).mean().map("{:.2f}".format).reset_index()
    print_table(list(means.columns), means.to_numpy().tolist())


def main() -> None:
    tables = {name: pd.read_csv(data_file(f"{name}.csv")) for name in ("diamonds", "adult", "covertype")}
    _print(row for name, table in tables.items() for row in _measure(name, table, MARKS[name]))
    tables |= {"flights": flights().head(80_000)} | {name: flights(f"{name}.csv") for name in ("weather", "airports")}
    print("\nProposed marks:")
    _print(row for name, table in tables.items() for row in _measure(name, table, {}))


if __name__ == "__main__":
    main()

"""Scores innocent buyers against every kind of leak, and counts how often their p-values are small."""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import MARKS, data_file, print_table, trial_of
from benchmarks.tracing.derived import attempts, flights_trial, look_ups, summaries
from benchmarks.tracing.disguises import leaks
from tabularmark import Workspace
from tabularmark.folder import WorkspaceFolder
from tabularmark.searching.datasets import datasets_and_buyers
from tabularmark_core.assessment.example import web_shop
from tabularmark_core.assessment.leaks import DerivedLeaks, Leaker
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.entropy import new_secret
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.score import score
from tabularmark_core.tracing.search import examine

_LEVELS = (0.1, 0.01, 0.001, 0.0001)


def _of_disguises() -> Iterator[Evidence]:
    for table, marks in MARKS.items():
        leaker = Leaker(trial_of(data_file(f"{table}.csv"), marks), np.random.default_rng())
        for _, _, cells, rename in leaks(leaker, table):
            if examined := examine(Reference(leaker.trial.dataset.history()), leaker.trial.grid(cells, rename)):
                yield examined.evidence


def _of_joins() -> Iterator[Evidence]:
    """Sums over a product's tables, in which one mark shows as a price in two tables, an amount, a total and a tax."""
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "shop")).mkdir()
        for name, table in web_shop(6000).items():
            table.to_csv(source / f"{name}.csv", index=False)
        (workspace := Workspace.create(Path(folder, "workspace"))).add_buyers("one", "other")
        marks, follow = (
            {"articles.price": "2%", "lines.weight_kg": "1%"},
            ["lines.amount", "orders.total", "orders.vat"],
        )
        workspace.add_product("shop", source, marks, follow=follow, withhold={"customers": "2%"})
        one, other = (
            {path.stem: pd.read_csv(path) for path in Path(copy.uri).glob("*.csv")}
            for copy in workspace.publish("shop").copies.values()
        )
        joined = one["lines"].merge(one["orders"]).merge(one["customers"]).merge(one["articles"])
        suspects = [[joined.sample(rows)] for rows in (100, 300, 1000, 3000, len(joined))]
        suspects += [[pd.concat([joined.sample(300)] * 10)], [joined[["article", "price", "total"]]]]
        suspects += [[own.sample(min(rows, len(own))) for own in one.values()] for rows in (100, 300, 100_000)]
        suspects += [[one["lines"].merge(other["orders"])], [one["articles"], other["lines"]]]
        datasets, _ = datasets_and_buyers(WorkspaceFolder.open(workspace.folder))
        for tables in suspects:
            paths = [Path(folder, f"{number}.csv") for number in range(len(tables))]
            for table, path in zip(tables, paths, strict=True):
                table.to_csv(path, index=False)
            pairs = product(datasets, read_suspect(paths, "suspect", Path(folder)).tables)
            found = filter(None, (examine(Reference(own.history()), grid, thorough=False) for own, grid in pairs))
            yield Evidence.added_up([examined.evidence for examined in found])


def _of_derived() -> Iterator[Evidence]:
    leaker, seen = Leaker(flights_trial(), np.random.default_rng()), list[Evidence]()
    derived = DerivedLeaks(leaker.trial, leaker.random, lambda _, own: seen.append(own.evidence))
    for leak in (*summaries(derived), *look_ups(derived)):
        next(attempts(leaker, leak, 1))
    # A summary has one weight for each mark, which it gives to every decoder.
    return (replace(own, weights=own.weights[:1]) if (own.weights == own.weights[0]).all() else own for own in seen)


def _is_calibrated(what: str, all_evidence: Iterable[Evidence], innocents: int) -> bool:
    found = [10 ** score(own, [Codeword(new_secret("innocent")) for _ in range(innocents)]) for own in all_evidence]
    p = np.hstack([np.broadcast_to(own, (max(map(len, found)), innocents)) for own in found])
    worst = [float((p < level).mean(axis=1).max()) for level in _LEVELS]
    print(f"\n{p.shape[1]:,} innocent buyers on {len(found)} {what}, each scored by {len(p)} decoders.")
    print_table(
        ["x", *map(str, _LEVELS)], [["share with p under x, for the worst decoder", *(f"{w:.2g}" for w in worst)]]
    )
    return all(share <= level for share, level in zip(worst, _LEVELS, strict=True))


def main() -> None:
    kinds = {
        "leaks": (_of_disguises, 12_000),
        "joins": (_of_joins, 90_000),
        "summaries and sheets": (_of_derived, 50_000),
    }
    wanted = [what for what in kinds if not sys.argv[2:] or what.split()[0] in sys.argv[2:]]
    results = [_is_calibrated(what, kinds[what][0](), kinds[what][1]) for what in wanted]
    raise SystemExit(not all(results))


if __name__ == "__main__":
    main()

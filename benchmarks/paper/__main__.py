"""Prints the paper's figures beside ours. Fails on a miss that no cause explains, or on our own Forest target."""

from collections import Counter
from collections.abc import Callable, Iterator

from benchmarks.common import data_file, print_table, recording
from benchmarks.paper import comparison, fingerprints, forest, removal, small_tables, trade_offs
from benchmarks.paper.figures import Figure

# By the name of the README's block in which their output is recorded.
_EXPERIMENTS: dict[str, list[Callable[[], Iterator[Figure]]]] = {
    "figures": [
        small_tables.synthetic_figures,
        small_tables.hog_figures,
        small_tables.boston_figures,
        forest.marking_figures,
        forest.matching_figures,
        trade_offs.figures,
    ],
    "comparison": [comparison.figures],
    "removal": [removal.figures],
}


def main() -> None:
    for name in ("boston.csv", "covertype_large.csv.gz", "diamonds.csv"):
        data_file(name)  # fails before the long run, if one is missing
    results: Counter[str] = Counter()
    for block, experiments in _EXPERIMENTS.items():
        with recording(__file__, block):
            for experiment in experiments:
                figures = list(experiment())
                rows = [(figure.name, f"{figure.paper:.3g}", f"{figure.ours:.3g}", figure.result) for figure in figures]
                print_table(["figure", "paper", "ours", "result"], rows)
                results.update(figure.result.partition(":")[0] for figure in figures)
    with recording(__file__, "side_by_side"):
        fingerprints.side_by_side()
    with recording(__file__, "forest_cost"):
        is_cheap_enough = fingerprints.forest_cost()
    with recording(__file__, "totals"):
        print(
            f"\n{results['agrees']} of {results.total()} figures are within tolerance; "
            f"{results['explained']} misses are explained, and {results['UNEXPLAINED']} are not."
        )
    raise SystemExit(results["UNEXPLAINED"] > 0 or not is_cheap_enough)


if __name__ == "__main__":
    main()

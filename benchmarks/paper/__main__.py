"""Prints the paper's figures beside ours. Fails on a miss that no cause explains, or on our own Forest target."""

from collections import Counter

from benchmarks.common import data_file, print_table
from benchmarks.paper import comparison, fingerprints, forest, removal, small_tables, trade_offs

_EXPERIMENTS = (
    small_tables.synthetic_figures,
    small_tables.hog_figures,
    small_tables.boston_figures,
    forest.marking_figures,
    forest.matching_figures,
    trade_offs.figures,
    comparison.figures,
    removal.figures,
)


def main() -> None:
    for name in ("boston.csv", "covertype_large.csv.gz", "diamonds.csv"):
        data_file(name)
    results: Counter[str] = Counter()
    for experiment in _EXPERIMENTS:
        figures = list(experiment())
        print_table(
            ["figure", "paper", "ours", "result"],
            [(f.name, f"{f.paper:.3g}", f"{f.ours:.3g}", f.result) for f in figures],
        )
        results.update(figure.result.partition(":")[0] for figure in figures)
    fingerprints.side_by_side()
    cheap = fingerprints.forest_cost()
    print(
        f"\n{results['agrees']} of {results.total()} figures are within tolerance; "
        f"{results['explained']} misses are explained, and {results['UNEXPLAINED']} are not."
    )
    raise SystemExit(results["UNEXPLAINED"] > 0 or not cheap)


if __name__ == "__main__":
    main()

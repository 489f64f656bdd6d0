"""Scores innocent buyers against every kind of leak, and counts how often their p-values are small.

Arguments: the data folder, then any of "leaks", "rare", "joins" and "summaries".
"""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import MARKS, data_file, print_table, recording, trial_of
from benchmarks.tracing.derived import attempt, flights_trial, look_ups, summaries
from benchmarks.tracing.disguises import leaks
from benchmarks.tracing.rows import contacts_trial
from tabularmark import Workspace
from tabularmark.folder import WorkspaceFolder
from tabularmark.searching.datasets import datasets_and_buyers
from tabularmark_core.assessment.example import web_shop
from tabularmark_core.assessment.leaks import DerivedLeaks, Leaker
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.pools import sample_ids
from tabularmark_core.embedding.samples import SAMPLES_IN_A_POOL
from tabularmark_core.entropy import new_secret
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.samples import FoundRows
from tabularmark_core.tracing.score import score
from tabularmark_core.tracing.search import examine

_LEVELS = (0.1, 0.01, 0.001, 0.0001)  # at most this share of innocent buyers may have a p-value under each


def _evidence_of_disguises() -> Iterator[Evidence]:
    """Yields the evidence in each disguise of each real table, unless none of its rows is matched."""
    for table, marks in MARKS.items():
        trial = trial_of(data_file(f"{table}.csv"), marks)
        for leak in leaks(Leaker(trial, np.random.default_rng()), table):
            if examined := examine(Reference(trial.dataset.history()), trial.grid(leak.cells, leak.rename)):
                yield examined.evidence


def _evidence_of_rare_marks() -> Iterator[Evidence]:
    """Yields the evidence in slices with rare marks, of cells and of withheld rows, and in rows as a sample's."""
    random = np.random.default_rng()
    for trial in (flights_trial(), contacts_trial(planted=False, random=random)):
        leaker = Leaker(trial, random)
        reference = Reference(trial.dataset.history())
        copies = [trial.copy(buyer) for buyer in leaker.buyers(5)]
        for cells, rows in product((copies[0], leaker.collude(copies, "vote"), trial.source), (300, 1000, 10_000)):
            if examined := examine(reference, trial.grid(cells[random.choice(len(cells), rows, replace=False)])):
                yield examined.evidence
    for rows in (5, 30, 300, 3000):
        found = FoundRows(sample_ids(trial.kept.identities[:rows]), np.arange(rows))
        yield found.evidence(1 / SAMPLES_IN_A_POOL)


def _publish_shop(folder: Path) -> tuple[Workspace, list[dict[str, pd.DataFrame]]]:
    """Publishes a shop to two buyers, and returns the workspace and each buyer's tables by name.

    One mark shows as a price in two tables, an amount, a total and a tax.
    """
    source = folder / "shop"
    source.mkdir()
    for name, table in web_shop(6000).items():
        table.to_csv(source / f"{name}.csv", index=False)
    workspace = Workspace.create(folder / "workspace")
    workspace.add_buyers("one", "other")
    marks = {"articles.price": "2%", "lines.weight_kg": "1%"}
    follow = ["lines.amount", "orders.total", "orders.vat"]
    workspace.add_product("shop", source, marks, follow=follow, withhold={"customers": "2%"})
    copies = []
    for copy in workspace.publish("shop").copies.values():
        copies.append({path.stem: pd.read_csv(path) for path in Path(copy.uri).glob("*.csv")})
    return workspace, copies


def _shop_suspects(one: dict[str, pd.DataFrame], other: dict[str, pd.DataFrame]) -> Iterator[list[pd.DataFrame]]:
    """Yields the tables of each suspect that is made from two buyers' copies of the shop."""
    joined = one["lines"].merge(one["orders"]).merge(one["customers"]).merge(one["articles"])
    for rows in (100, 300, 1000, 3000, len(joined)):
        yield [joined.sample(rows)]
    yield [pd.concat([joined.sample(300)] * 10)]
    yield [joined[["article", "price", "total"]]]
    for rows in (100, 300, 100_000):
        yield [table.sample(min(rows, len(table))) for table in one.values()]
    yield [one["lines"].merge(other["orders"])]
    yield [one["articles"], other["lines"]]


def _evidence_of_joins() -> Iterator[Evidence]:
    """Yields the evidence in each suspect of a shop, summed over the product's tables."""
    with tempfile.TemporaryDirectory() as folder:
        workspace, (one, other) = _publish_shop(Path(folder))
        datasets, _ = datasets_and_buyers(WorkspaceFolder.open(workspace.folder))
        for tables in _shop_suspects(one, other):
            paths = [Path(folder, f"{number}.csv") for number in range(len(tables))]
            for table, path in zip(tables, paths, strict=True):
                table.to_csv(path, index=False)
            found = []
            for dataset, grid in product(datasets, read_suspect(paths, "suspect", Path(folder)).tables):
                if examined := examine(Reference(dataset.history()), grid, thorough=False):
                    found.append(examined.evidence)
            yield Evidence.added_up(found)


def _evidence_of_derived() -> Iterator[Evidence]:
    """Yields the evidence in each summary and each sheet of look-ups of the flights."""
    leaker = Leaker(flights_trial(), np.random.default_rng())
    witnessed: list[Evidence] = []
    derived = DerivedLeaks(leaker.trial, leaker.random, lambda _, admissible: witnessed.append(admissible.evidence))
    for leak in (*summaries(derived), *look_ups(derived)):
        attempt(leaker, leak)
    for evidence in witnessed:
        # A summary has one weight for each mark, which it gives to every decoder, so one decoder stands for all.
        if (evidence.weights == evidence.weights[0]).all():
            yield replace(evidence, weights=evidence.weights[:1])
        else:
            yield evidence


def _is_calibrated(what: str, all_evidence: Iterable[Evidence], innocents: int) -> bool:
    """Scores so many fresh innocent buyers on each evidence, and prints the share with a p-value under each level.

    Returns whether no decoder's share is above its level.
    """
    by_suspect = []  # each in shape (decoders, innocents), or (1, innocents) where one decoder stands for all
    for evidence in all_evidence:
        codewords = [Codeword(new_secret("innocent")) for _ in range(innocents)]
        by_suspect.append(10 ** score(evidence, codewords))
    decoders = max(map(len, by_suspect))
    p_values = np.hstack([np.broadcast_to(values, (decoders, innocents)) for values in by_suspect])
    worst = [float((p_values < level).mean(axis=1).max()) for level in _LEVELS]
    print(f"\n{p_values.shape[1]:,} innocent buyers on {len(by_suspect)} {what}, each scored by {decoders} decoders.")
    row = ["share with p under x, for the worst decoder", *(f"{share:.2g}" for share in worst)]
    print_table(["x", *map(str, _LEVELS)], [row])
    return all(share <= level for share, level in zip(worst, _LEVELS, strict=True))


def main() -> None:
    # By the argument that picks each: what its suspects are, their evidence, and the innocent buyers for each suspect.
    kinds = {
        "leaks": ("leaks", _evidence_of_disguises, 12_000),
        "rare": ("slices with rare marks, and samples", _evidence_of_rare_marks, 50_000),
        "joins": ("joins", _evidence_of_joins, 90_000),
        "summaries": ("summaries and sheets", _evidence_of_derived, 50_000),
    }
    wanted = sys.argv[2:] or list(kinds)
    results = []
    for kind, (what, all_evidence, innocents) in kinds.items():
        if kind in wanted:
            with recording(__file__, f"calibration {kind}"):
                results.append(_is_calibrated(what, all_evidence(), innocents))
    raise SystemExit(not all(results))


if __name__ == "__main__":
    main()

"""Evidence adds up over a suspect's files, and over the tables that a join draws on."""

import numpy as np
import pandas as pd
import pytest

from tabularmark import Workspace
from tabularmark_core.tracing.evidence import Evidence
from tests.support.products import named
from tests.support.tables import accused, sales


@pytest.fixture
def copies(folder):
    """Of three datasets that are no product, with about 20 marks in a hundred rows."""
    workspace = Workspace.create(".")
    workspace.add_buyers("acme", "globex")
    found = {}
    for number in range(3):
        table = sales(3000, seed=number).add_suffix(f"_{number}")
        workspace.add_dataset(f"table {number}", table, {f"price_{number}": "2%"}, trace_from=800)
        for buyer, copy in workspace.publish(f"table {number}", table).copies.items():
            found.setdefault(buyer, []).append(pd.read_parquet(copy.uri))
    return found


def test_slices_that_name_nobody_do_so_together_and_a_repeated_row_counts_once(copies, cli):
    workspace, slices = Workspace.open(), [table[:230] for table in copies["globex"]]
    files = [f"{number}.csv" for number in range(len(slices))]
    for rows, file in zip(slices, files, strict=True):
        rows.to_csv(file, index=False)
    alone = min(
        (entry["log10_p"] for finding in cli("trace", *files, "--json").lines for entry in finding["accused"]),
        default=-6,
    )
    together = cli("trace", *files, "--together", "--json").json
    assert set(accused(together)) == {"globex"}
    assert together["accused"][0]["log10_p"] < alone - 3
    assert sorted(together["added_up"]) == ["table 0", "table 1", "table 2"]

    joined = pd.concat(slices, axis=1)
    once, repeated = (workspace.trace(table).accused for table in (joined, pd.concat([joined] * 5)))
    assert {entry.buyer for entry in once} == {entry.buyer for entry in repeated} == {"globex"}
    assert once[0].log10_p < alone - 3
    assert once[0].log10_p - 2 < repeated[0].log10_p < alone - 3
    assert named(workspace, copies["acme"][0], copies["globex"][1]) == ["acme", "globex"]


def test_a_mark_that_two_tables_show_counts_once():
    ids = np.array([[1, 1], [2, 2], [2, 2], [3, 3]], np.uint64)
    one = Evidence(ids[:2], np.array([0.1, 0.2]), np.array([[1.0, 0.5], [1.1, 0.6], [9, 9]]))
    other = Evidence(ids[2:], np.array([0.2, 0.3]), np.array([[-2.0, 3.0], [-2.1, 3.1]]))
    both = Evidence.added_up([one, other])
    assert both.biases.tolist() == [0.1, 0.2, 0.3]
    assert both.weights.tolist() == [[1, -2, 3], [1.1, -2.1, 3.1]]

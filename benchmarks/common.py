"""What the benchmarks share: the real tables, trials on them, and Markdown output."""

import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from tabularmark.datasets.trials import DryRun
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.constraints.plan import Limit, Plan
from tabularmark_core.embedding.proposing import propose
from tabularmark_core.tables.source import Source

MARKS = {
    "diamonds": {"price": "3%", "depth": "0.3", "z": "0.05"},
    "adult": {"fnlwgt": "2%", "age": "1", "occupation": "category"},
    "covertype": {"Cover_Type": "category"},
    "boston": {"MEDV": "1", "RM": "0.1", "LSTAT": "0.5"},
}


def data_file(name: str) -> Path:
    """From the folder that is the first argument."""
    if len(sys.argv) < 2 or not (path := Path(sys.argv[1], name)).is_file():
        raise SystemExit(f"Give DATA=folder, a folder that holds {name}. docs/paper.md says where the tables are from.")
    return path


def trial_of(
    table: Path | pd.DataFrame,
    marks: Mapping[str, str],
    buyers: int = 20,
    colluders: int = 5,
    withhold: float = 0,
    decoys: pd.DataFrame | None = None,
    survive_noise: float = 0,
) -> Trial:
    """As `dataset add` would set it up: with the table's rules, and with proposed marks if none are named."""
    plan = Plan({name: Limit.parse(limit) for name, limit in marks.items()}, colluders=colluders)
    plan = replace(plan, withhold=withhold, plant=decoys is not None, survive_noise=survive_noise)
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(table, pd.DataFrame):
            table.to_parquet(path := Path(scratch, "table.parquet"), index=False)
        else:
            path = table
        tried = DryRun.of(Source.open(path, Path(scratch)), plan).with_learnt_rules()
        profile, key = tried.profile, tried.key
        plan = tried.plan if marks or plan.marks_rows else propose(profile, key, tried.plan).plan
        placed = None if decoys is None else tried.screened(pa.table(decoys.to_dict("list"))).placed(None)
        return Trial(tried.source, profile, plan, key, buyers, placed, whole=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)

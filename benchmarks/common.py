"""What the benchmarks share: the real tables, trials on them, and Markdown output that is recorded in a README."""

import io
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import pandas as pd
import pyarrow as pa

from tabularmark.datasets.trials import DryRun
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.constraints.plan import Limit, Plan
from tabularmark_core.embedding.proposing import propose
from tabularmark_core.tables.source import Source

# The marked columns of each real table, with their limits.
MARKS = {
    "diamonds": {"price": "3%", "depth": "0.3", "z": "0.05"},
    "adult": {"fnlwgt": "2%", "age": "1", "occupation": "category"},
    "covertype": {"Cover_Type": "category"},
    "boston": {"MEDV": "1", "RM": "0.1", "LSTAT": "0.5"},
}


def data_file(name: str) -> Path:
    """Returns a file of the folder that is the command's first argument, or exits if it is not there."""
    if len(sys.argv) > 1:
        path = Path(sys.argv[1], name)
        if path.is_file():
            return path
    raise SystemExit(
        f"Give DATA=folder, a folder that holds {name}. benchmarks/paper/README.md says where the tables are from."
    )


def trial_of(
    table: Path | pd.DataFrame,
    marks: Mapping[str, str],
    buyers: int = 20,
    colluders: int = 5,
    withhold: float = 0,
    decoys: pd.DataFrame | None = None,
    survive_noise: float = 0,
    trace_from: int = 1000,
) -> Trial:
    """Makes a release of the whole table in memory, under a fresh key.

    It is set up as `dataset add` would: with the table's rules, and with proposed marks if none are named.
    """
    limits = {name: Limit.parse(limit) for name, limit in marks.items()}
    plan = Plan(limits, colluders=colluders, trace_from=trace_from)
    plan = replace(plan, withhold=withhold, plant=decoys is not None, survive_noise=survive_noise)
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(table, pd.DataFrame):
            path = Path(scratch, "table.parquet")
            table.to_parquet(path, index=False)
        else:
            path = table
        dry_run = DryRun.of(Source.open(path, Path(scratch)), plan).with_learnt_rules()
        needs_proposal = not marks and not plan.marks_rows
        plan = dry_run.plan
        if needs_proposal:
            plan = propose(dry_run.profile, dry_run.key, plan).plan
        placed_decoys = None
        if decoys is not None:
            placed_decoys = dry_run.screened(pa.table(decoys.to_dict("list"))).placed(None)
        return Trial(dry_run.source, dry_run.profile, plan, dry_run.key, buyers, placed_decoys, whole=True)


def print_row(cells: Sequence[object]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a Markdown table, each row as soon as it is there."""
    print()
    print_row(header)
    print_row(["---"] * len(header))
    for row in rows:
        print_row(row)


class _Tee(io.StringIO):
    """Keeps what is written to it, and passes it on to another stream."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(text)
        return super().write(text)

    def flush(self) -> None:
        self._stream.flush()


def _around_block(readme: Path, part: str) -> tuple[str, str]:
    """Returns the README's text up to the part's block and from its end on, with the comments that enclose it."""
    start = f"<!-- {part} -->"
    end = f"<!-- /{part} -->"
    before, _, rest = readme.read_text(encoding="utf-8").partition(start)
    if end not in rest:
        raise SystemExit(f"{readme} has no block for these figures. Add the lines {start} and {end}.")
    return before + start, rest[rest.index(end) :]


@contextmanager
def recording(module_file: str, part: str) -> Iterator[None]:
    """Puts all that is printed meanwhile into the part's block, in the README beside `module_file`.

    The block stands between `<!-- part -->` and `<!-- /part -->`. Any exception leaves it alone, so a benchmark that
    missed its target exits only after the `with` statement.
    """
    readme = Path(module_file).with_name("README.md")
    _around_block(readme, part)  # fails before a long run, not after it
    with redirect_stdout(_Tee(sys.stdout)) as printed:
        yield
    before, after = _around_block(readme, part)  # the README may have been edited meanwhile
    readme.write_text(f"{before}\n\n{printed.getvalue().strip()}\n\n{after}", encoding="utf-8")

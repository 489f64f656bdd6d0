"""Delta tables. Their folders keep files that were deleted or replaced, and only the log says which are the table.

A log may be a stranger's, so it is read by this module in a process of its own.
"""

import json
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.confined import limit_memory, run_confined

LOG = "_delta_log/"
_SECONDS = 600
_LOG_FILE = re.compile(r"_delta_log/((?P<version>\d{20})\.[\w.-]*(json|parquet)|_sidecars/\w[\w.-]*)")

Fetch = Callable[[str], Path]  # gives a file of the folder by its name


@dataclass(frozen=True)
class DeltaTable:
    """What a Delta table's log says of it."""

    files: list[str]  # the live ones, by their names in its folder
    columns: list[str]  # those that the files should hold, which are all but the partitions'
    is_plain: bool  # the files and their names say it all: no row is deleted in place, and no column renamed


def log_files(names: Collection[str], fetch: Fetch) -> list[str]:
    """Returns the names of the log's files from its last checkpoint on, with any sidecars."""
    first = 0
    if f"{LOG}_last_checkpoint" in names:
        with suppress(ValueError, LookupError, TypeError):
            first = int(json.loads(fetch(f"{LOG}_last_checkpoint").read_bytes())["version"])
    wanted = []
    for name in names:
        match = _LOG_FILE.fullmatch(name)
        if match and (match["version"] is None or int(match["version"]) >= first):
            wanted.append(name)
    return wanted


def read_log(names: Collection[str], fetch: Fetch, scratch: Path) -> DeltaTable:
    """Reads a table's log in a confined process. `names` are those of all the files in the table's folder."""
    if find_spec("deltalake") is None:
        raise UnreadableError("it is a Delta table, which needs TabularMark's `delta` extra. Install it.")
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        Path(folder, LOG, "_sidecars").mkdir(parents=True)
        for name in log_files(names, fetch):
            shutil.copyfile(fetch(name), Path(folder, name))
        answer = run_confined(__name__, {"folder": folder}, _SECONDS)
    if not answer:
        raise UnreadableError(
            "it is a Delta table whose log is damaged, or has a feature that `deltalake` cannot read. "
            "Export its rows as Parquet to another folder."
        )
    return DeltaTable(**answer)


def rows_of(folder: Path) -> Iterator[pa.Table]:
    """Yields the rows of a table on this machine, in no set order and in at least one batch."""
    import deltalake

    table = deltalake.DeltaTable(folder)
    schema = pa.schema(table.schema().to_arrow())
    schema = pa.schema([field.remove_metadata() for field in schema])
    yield schema.empty_table()
    yield from (pa.table(batch).cast(schema) for batch in pa.RecordBatchReader.from_stream(table.scan()))


def _under(root: str, fetch: Fetch, name: str) -> Path:
    return fetch(root + name)


def superseded(names: Collection[str], fetch: Fetch, scratch: Path) -> tuple[set[str], list[str]]:
    """Returns those of a suspect's files that are in a Delta table's folder and hold none of its rows, and notes."""
    left_behind: set[str] = set()
    notes = []
    for root in {name.partition(LOG)[0] for name in names if re.search(f"(^|/){LOG}", name)}:
        in_table = {name.removeprefix(root) for name in names if name.startswith(root)}
        left_behind |= {root + name for name in in_table if name.startswith(LOG)}
        try:
            live = read_log(in_table, partial(_under, root, fetch), scratch).files
        except UnreadableError as error:
            notes.append(f"read old versions too, since {str(error).partition('. ')[0]}")
            continue
        old = {name for name in in_table.difference(live) if name.endswith(".parquet") and not name.startswith(LOG)}
        if old and in_table.intersection(live):  # a table that was emptied may still have ours in its past
            left_behind |= {root + name for name in old}
            notes.append(f"skipped {len(old):,} file(s) that are no longer part of a Delta table")
    return left_behind, notes


def _describe(folder: str) -> DeltaTable:
    import deltalake

    table = deltalake.DeltaTable(folder)
    about = table.metadata()
    features = table.protocol().reader_features or []
    files = [unquote(path) for path in pa.table(table.get_add_actions())["path"].to_pylist()]
    is_plain = (
        about.configuration.get("delta.columnMapping.mode", "none") == "none"
        and set(features) <= {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}
        and all(f"/{column}=" in f"/{unquote(name)}" for name in files for column in about.partition_columns)
    )
    columns = [field.name for field in table.schema().fields if field.name not in about.partition_columns]
    return DeltaTable(sorted(files), columns, is_plain)


if __name__ == "__main__":
    limit_memory()
    print(json.dumps(asdict(_describe(json.load(sys.stdin)["folder"]))))

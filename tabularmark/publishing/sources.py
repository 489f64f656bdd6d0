"""Takes a source in: finds it, snapshots it and opens it."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import TypeAlias

import pyarrow as pa

from tabularmark.databases import save_query
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.in_memory import save_source
from tabularmark.settings import printable
from tabularmark.storage import LocalLocation
from tabularmark.storage.settling import files_being_written
from tabularmark.storage.snapshot import Fetched, Snapshot, newest, snapshot
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.marking.plan import Plan
from tabularmark_core.tables.base import Format, ReadOptions
from tabularmark_core.tables.source import Part, Source
from tabularmark_core.tables.text import scratch_file

Given: TypeAlias = str | pa.Table  # an absolute path, an address, or a table in memory

_SUFFIXES = {
    "csv": r"\.(csv|tsv|tab|txt|psv|dat)",
    "jsonl": r"\.(jsonl|ndjson|json)",
    "parquet": r"\.(parquet|parq|pq)",
    "xlsx": r"\.(xlsx|xlsm)",
}


def _of_own_file(path: Path, name: str, of_rows: str | None = None) -> Snapshot:
    with path.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    entry = LocalLocation(path).entry(name)
    assert entry is not None
    return Snapshot(name, [Fetched(entry, path, sha256)], is_folder=False, of_rows=of_rows)


def take_source(workspace: WorkspaceFolder, dataset: Dataset, table: Given | None, scratch: Path) -> Snapshot:
    """`table`, or else the dataset's own source."""
    if isinstance(table, pa.Table):
        return _of_own_file(save_source(table, scratch_file(scratch)), dataset.name)
    if not (uri := table or dataset.settings.source):
        raise TabularMarkError(f'"{dataset.name}" has no source of its own. Give a table, or set its `source`.')
    if (query := dataset.settings.query) and uri == dataset.settings.source:
        return _of_own_file(path := scratch_file(scratch), dataset.name, save_query(uri, query, workspace.root, path))
    location = workspace.locate(uri)
    taken = snapshot(newest(location) if dataset.settings.newest else location, scratch)
    paths = {str(f.entry.location.path.resolve()) for f in taken.files if isinstance(f.entry.location, LocalLocation)}
    if paths and paths & files_being_written():
        raise RetryableError(f"{taken.name} is open for writing. Try again once the program that has it is done.")
    return taken


def open_source(taken: Snapshot, scratch: Path, options: ReadOptions) -> Source:
    return Source(taken.name, [Part(file.path, printable(file.entry.name), scratch, options) for file in taken.files])


def reading_warnings(source: Source, plan: Plan) -> Iterator[str]:
    """What was not taken for data. It is known once the source has been read."""
    yield from (f"In {source.name}, marking {note}; copies keep those as they are." for note in source.notes)
    if rows := sum(len(part.totals.rows) for part in source.parts):
        yield (
            f"In {source.name}, {rows:,} row(s) are totals: they take no marks, their sums follow each copy, and "
            "converted copies leave them out. If they are data, set `read.totals: false`."
        )
    unexplained = {source.names[column] for part in source.parts for column in part.totals.unexplained}
    for name in sorted(unexplained if plan.marks_rows else unexplained.intersection(plan.changed)):
        yield (
            f'In {source.name}, a total of "{name}" is no sum or mean of the rows in its file, so copies keep it as it '
            "is. If it follows from them in another way, it tells a buyer that their copy differs; take it out."
        )


def copy_names(dataset: str, taken: Snapshot, source: Source) -> list[str]:
    """A single file is named after its dataset. Parts keep their names, in which folders may hold partition values."""
    if taken.is_folder:
        names = [file.entry.name for file in taken.files]
        for name in names:
            if name != printable(name) or {"", ".", ".."} & set(name.split("/")) or name == "manifest.json":
                raise TabularMarkError(f'The part "{printable(name)}" cannot keep that name in a copy. Rename it.')
        return names
    part = source.parts[0]
    suffix = re.search(_SUFFIXES[part.format] + r"(?=(\.gz)?$)", taken.name.lower())
    return [dataset + (suffix[0] if suffix else f".{part.format}") + ".gz" * part.gzipped]


def converted_name(name: str, target: Format) -> str:
    return str(PurePosixPath(name.removesuffix(".gz")).with_suffix(f".{target}"))

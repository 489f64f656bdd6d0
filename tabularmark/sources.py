"""Takes a source in: finds it, snapshots it and opens it."""

import hashlib
import re
import tempfile
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from tabularmark.databases import save_query
from tabularmark.databases.spool import save_rows
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.in_memory import save_source
from tabularmark.settings import printable, table_of
from tabularmark.storage import LocalLocation
from tabularmark.storage.listing import Listing, files_being_written, list_source, newest
from tabularmark.storage.snapshot import File, Snapshot, snapshot
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import NO_CHECKPOINT, Checkpoint
from tabularmark_core.tables import delta
from tabularmark_core.tables.base import Format, ReadOptions
from tabularmark_core.tables.cells.values import as_text
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.formats.sniff import reading
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.source import Source, partition_of
from tabularmark_core.tables.text import scratch_file
from tabularmark_core.tables.view import ALL_COLUMNS, ColumnView

Given: TypeAlias = str | pa.Table  # an absolute path, an address, or a table in memory

_DELTA_STAGE = "Reading the Delta table"
# By format, a regular expression for the endings of its files' names.
SUFFIXES = {
    "csv": r"\.(csv|tsv|tab|txt|psv|dat)",
    "jsonl": r"\.(jsonl|ndjson|json)",
    "parquet": r"\.(parquet|parq|pq)",
    "xlsx": r"\.(xlsx|xlsm)",
}


def snapshot_of_private_file(path: Path, name: str, of_rows: str | None = None) -> Snapshot:
    """Returns the snapshot of a private file, which needs no copy. `of_rows` is the digest of rows saved in it."""
    with path.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    entry = LocalLocation(path).entry(name)
    assert entry is not None
    return Snapshot(name, [File(entry, sha256, path)], is_folder=False, of_rows=of_rows)


def _is_query(dataset: Dataset, table: Given | None) -> bool:
    """Checks whether the rows come from the dataset's query, and not from another table that was given."""
    is_own_source = table is None or (isinstance(table, str) and table == dataset.settings.source)
    return bool(dataset.settings.query) and is_own_source


def is_fetchable(dataset: Dataset, table: Given | None) -> bool:
    """Checks whether workers can fetch the source. A table in memory and a query's rows are only on this machine."""
    return not isinstance(table, pa.Table) and not _is_query(dataset, table)


def _has_columns(columns: Sequence[str], file: File, scratch: Path) -> bool:
    """Checks whether a Parquet file has just these columns. Older files of a Delta table lack those added since."""
    return set(pq.read_schema(file.open(scratch)).names) == set(columns)


def _of_delta_rows(listing: Listing, name: str, scratch: Path) -> Snapshot:
    """Returns a snapshot of a Delta table's rows, read into one file as a query's are.

    It is for a table whose files are not its rows as they stand.
    """
    with tempfile.TemporaryDirectory(dir=scratch) as folder, reading(printable(listing.location.name)):
        for entry in (*listing.entries, *listing.log):
            copy = Path(folder, entry.name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_chunks(entry.location.read(), copy)
        rows_file = scratch_file(scratch)
        digest = save_rows(delta.rows_of(Path(folder)), rows_file)
    return snapshot_of_private_file(rows_file, name, digest)


def source_files(workspace: WorkspaceFolder, dataset: Dataset, uri: str, scratch: Path) -> Listing:
    """Lists the files of the source at `uri`, or of the newest one there if the dataset's settings ask for that."""
    location = workspace.locate(uri)
    if dataset.settings.newest:
        location = newest(location, dataset.settings.newest)
    return list_source(location, scratch, workspace.locate)


def snapshot_source(
    workspace: WorkspaceFolder,
    dataset: Dataset,
    table: Given | None,
    runner: Runner,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Snapshot:
    """Returns a snapshot of `table`, or else of the dataset's own source."""
    if isinstance(table, pa.Table):
        return snapshot_of_private_file(save_source(table, scratch_file(runner.scratch)), dataset.name)
    uri = table or dataset.settings.source
    if not uri:
        raise TabularMarkError(f'"{dataset.name}" has no source of its own. Give a table, or set its `source`.')
    query = dataset.settings.query
    if query and _is_query(dataset, table):
        path = scratch_file(runner.scratch)
        digest = save_query(uri, query, workspace.root, path)
        return snapshot_of_private_file(path, dataset.name, digest)
    return snapshot_files(source_files(workspace, dataset, uri, runner.scratch), dataset.name, runner, checkpoint)


def snapshot_files(listing: Listing, name: str, runner: Runner, checkpoint: Checkpoint = NO_CHECKPOINT) -> Snapshot:
    """Returns a snapshot of the listed files or Delta table. It refuses a local file that is open for writing."""
    if listing.table and not listing.table.is_plain:
        return _of_delta_rows(listing, name, runner.scratch)
    taken = snapshot(listing, runner, checkpoint=checkpoint)
    if listing.table:
        has_columns = partial(_has_columns, listing.table.columns)
        if not all(runner.map(_DELTA_STAGE, has_columns, taken.files, len(taken.files))):
            return _of_delta_rows(listing, name, runner.scratch)
    locations = [file.entry.location for file in taken.files]
    local_paths = {str(location.path.resolve()) for location in locations if isinstance(location, LocalLocation)}
    if local_paths and local_paths & files_being_written():
        raise RetryableError(f"{taken.name} is open for writing. Try again once the program that has it is done.")
    return taken


@dataclass(frozen=True, repr=False)
class _UnopenedPart:
    """A file of a snapshot with the way to read it, so that whichever machine gets its job can open it."""

    file: File
    options: ReadOptions
    view: ColumnView

    @property
    def name(self) -> str:
        return printable(self.file.entry.name)

    @property
    def size(self) -> int:
        return self.file.size

    def open(self, scratch: Path, names: Sequence[str] = ()) -> Part:
        return self.view.open(self.file.open(scratch), self.name, scratch, self.options, names)


def open_source(taken: Snapshot, runner: Runner, options: ReadOptions, view: ColumnView = ALL_COLUMNS) -> Source:
    """Opens a snapshot's files as the parts of one table, with only the columns in `view`."""
    if runner.is_remote and taken.files[0].copy:  # it was made here, so workers cannot fetch it
        runner = Runner(runner.scratch, runner.progress)
    return Source(taken.name, [_UnopenedPart(file, options, view) for file in taken.files], runner, options.day_first)


def read_texts(workspace: WorkspaceFolder, table: Given, options: ReadOptions, scratch: Path, most: int) -> pa.Table:
    """Reads a small table that is no dataset's source, of up to `most` rows, with every cell as text."""
    if isinstance(table, str):
        runner = Runner(scratch)
        taken = snapshot(list_source(workspace.locate(table), scratch, workspace.locate), runner)
        name = taken.name
        batches = open_source(taken, runner, options).whole().batches()
    else:
        name = "The table"
        batches = iter([table])
    texts = []
    rows = 0
    for batch in batches:
        rows += batch.num_rows
        if rows > most:
            raise TabularMarkError(f"{name} has over {most:,} rows. Give fewer.")
        texts.append(pa.table([as_text(column) for column in batch.columns], names=batch.column_names))
    if not rows:
        raise TabularMarkError(f"{name} has no rows under its header.")
    return pa.concat_tables(texts)


def reading_warnings(taken: Snapshot, profile: Profile, plan: Plan) -> Iterator[str]:
    """Yields a warning for each thing in a source that was not taken for data."""
    yield from (f"In {profile.file}, {note}." for note in taken.notes)
    yield from (f"In {profile.file}, marking {note}; copies keep those as they are." for note in profile.notes)
    if rows := profile.totals:
        yield (
            f"In {profile.file}, {rows:,} row(s) are totals: they take no marks, their sums follow each copy, and "
            "converted copies leave them out. If they are data, set `read.totals: false`."
        )
    # Row marks would move the total of any column, and marks in cells only those of the columns that change.
    unexplained = profile.unexplained if plan.marks_rows else profile.unexplained.intersection(plan.changed)
    for name in sorted(unexplained):
        yield (
            f'In {profile.file}, a total of "{name}" is no sum or mean of the rows in its file, so copies keep it as '
            "it is. If it follows from them in another way, it tells a buyer that their copy differs; take it out."
        )


def copy_names(dataset: Dataset, taken: Snapshot, source: Source) -> list[str]:
    """Returns the name in a copy of each of the source's files.

    A single file is named after its dataset. Parts keep their names, in which folders may hold partition values.
    """
    table = table_of(dataset.name)
    if taken.is_folder:
        prefix = f"{table}/" if table else ""
        names = [prefix + file.entry.name for file in taken.files]
        for name in names:
            is_plain_path = {"", ".", ".."}.isdisjoint(name.split("/"))
            if name != printable(name) or not is_plain_path or name == dataset.settings.manifest:
                raise TabularMarkError(f'The part "{printable(name)}" cannot keep that name in a copy. Rename it.')
        return names
    part = source.header
    source_suffix = re.search(SUFFIXES[part.format] + r"(?=(\.gz)?$)", taken.name.lower())
    suffix = source_suffix[0] if source_suffix else f".{part.format}"
    if part.gzipped:
        suffix += ".gz"
    return [(table or dataset.name) + suffix]


def without_partitions(name: str, number: int, hidden: Collection[str]) -> str:
    """Returns a part's name without the folders that show `hidden` columns. Its `number` then keeps it distinct.

    With "region" hidden, part 7, "year=2020/region=east/a.csv", becomes "year=2020/00007-a.csv".
    """
    *folders, file = name.split("/")
    shown = [folder for folder in folders if partition_of(f"{folder}/").keys().isdisjoint(hidden)]
    return name if shown == folders else "/".join([*shown, f"{number:05}-{file}"])


def converted_name(name: str, target: Format) -> str:
    """Returns a file's name after it is converted to another format: "a.csv.gz" becomes "a.parquet"."""
    return str(PurePosixPath(name.removesuffix(".gz")).with_suffix(f".{target}"))

"""Finds a product's tables in a folder, a zip, a workbook or a database, and snapshots each."""

import re
import shutil
import zipfile
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import pyarrow as pa

from tabularmark.databases import read_tables
from tabularmark.databases.address import Catalog
from tabularmark.databases.others import with_its_log
from tabularmark.databases.spool import save_rows
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.settings import printable
from tabularmark.settings.names import table_name
from tabularmark.sources import SUFFIXES, Given, open_source, snapshot_files, snapshot_of_private_file
from tabularmark.storage import Entry, LocalLocation, Location
from tabularmark.storage.listing import is_hidden, list_source, newest
from tabularmark.storage.snapshot import Snapshot
from tabularmark_core.changes.files import as_fields, csv_chunks
from tabularmark_core.constraints.relations import ForeignKey
from tabularmark_core.errors import LimitError, RetryableError, TabularMarkError, UnreadableError, suggestion
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import NO_CHECKPOINT, Checkpoint
from tabularmark_core.tables.base import ReadOptions, tidy_name
from tabularmark_core.tables.convert import AS_WRITTEN
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.formats.sniff import container_of, reading
from tabularmark_core.tables.formats.workbook import sheet_titles
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.text import scratch_file
from tabularmark_core.tables.view import ALL_COLUMNS, ColumnView

_TABLE_FILE = re.compile(rf"(?is)(?P<stem>.+?)(?:{'|'.join(SUFFIXES.values())})(\.gz)?")
_DOCUMENTATION_FILE = re.compile(
    r"(?i)(read_?me|licen[cs]e|notice|changelog)\b.*|(datapackage|_?manifest|metadata)\.json"
)
_STORE_SCHEMES = ("s3", "gs", "az", "sftp")
_MOST_TABLES = 200  # more files than this are likelier the parts of one table


@dataclass(repr=False)
class FoundTables:
    """A snapshot of each table in a product's source, and what else was seen there."""

    name: str  # the source's, in messages
    wanted: Collection[str]  # the tables to take; without any, all are taken
    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    passed_over: list[str] = field(default_factory=list)  # files that are no tables, and tables that are not wanted
    unreadable: list[str] = field(default_factory=list)  # a database's tables on which the login has no right
    is_database: bool = False
    sheets: set[str] = field(default_factory=set)  # the tables that were sheets, and are now CSV files of ours
    catalog: Catalog = field(default_factory=Catalog)  # under the names that the tables have here

    def open(self, table: str, runner: Runner, options: ReadOptions, view: ColumnView = ALL_COLUMNS) -> Source:
        """Opens a table. A sheet was read with `options` once already, so only their notation applies again."""
        if table in self.sheets:
            options = replace(AS_WRITTEN, decimal=options.decimal, day_first=options.day_first)
        return open_source(self.snapshots[table], runner, options, view)

    def is_wanted(self, stem: str) -> bool:
        return not self.wanted or table_name(stem) in self.wanted

    def takes(self, label: str, stem: str) -> bool:
        """Checks whether a table is to be taken, and notes it as passed over if not. Raises if it cannot be added.

        `label` is what the source calls it, and its name is made from `stem`.
        """
        if not self.is_wanted(stem):
            self.passed_over.append(printable(label))
            return False
        if table_name(stem).casefold() in map(str.casefold, self.snapshots):
            raise TabularMarkError(f'{self.name} has two tables that would be called "{table_name(stem)}". Rename one.')
        if len(self.snapshots) == _MOST_TABLES:
            raise LimitError(
                f"{self.name} has over {_MOST_TABLES} tables. If they are parts of one, put them in a folder."
            )
        return True


def is_database(uri: str) -> bool:
    """Checks whether an address is a database's, and not a path or a place in a store."""
    return "://" in uri and uri.partition("://")[0] not in _STORE_SCHEMES


class _Finder:
    """Fills a `FoundTables` from one source. `options` say, by table, how its sheet is read."""

    def __init__(
        self,
        workspace: WorkspaceFolder,
        found: FoundTables,
        runner: Runner,
        options: Mapping[str, ReadOptions],
        checkpoint: Checkpoint,
    ) -> None:
        self._workspace = workspace
        self._found = found
        self._runner = runner
        self._local_runner = Runner(runner.scratch, runner.progress)  # for what must be opened on this machine
        self._options = options
        self._checkpoint = checkpoint

    def _snapshot(self, location: Location, runner: Runner) -> Snapshot:
        listing = list_source(location, runner.scratch, self._workspace.locate)
        return snapshot_files(listing, location.name, runner, self._checkpoint.within(location.uri))

    def _local_copy(self, location: Location) -> Path:
        return self._snapshot(location, self._local_runner).files[0].open(self._runner.scratch)

    def in_database(self, url: str) -> None:
        """Saves the rows of each table to a file, and takes the keys that the database declares."""
        found = self._found

        def save(name: str, rows: Iterable[pa.Table]) -> None:
            if found.takes(name, name):
                path = scratch_file(self._runner.scratch)
                digest = save_rows(rows, path)
                found.snapshots[table_name(name)] = snapshot_of_private_file(path, printable(name), digest)

        def tidy(columns: Iterable[str]) -> tuple[str, ...]:
            return tuple(map(tidy_name, columns))

        declared = read_tables(url, self._workspace.root, save, found.is_wanted)
        found.is_database = True
        found.unreadable = [table_name(name) for name in declared.unreadable if found.is_wanted(name)]
        foreign_keys = [
            ForeignKey(table_name(key.child), tidy(key.columns), table_name(key.parent), tidy(key.parent_columns))
            for key in declared.foreign_keys
        ]
        primary_keys = {table_name(name): tidy(columns) for name, columns in declared.primary_keys.items()}
        found.catalog = Catalog(primary_keys, foreign_keys)

    def _in_workbook(self, path: Path, name: str) -> None:
        """Saves each sheet as a CSV file, since a copy of the workbook would hold the other sheets unmarked."""
        with reading(name):
            titles = sheet_titles(path)
        file_stem = name.rpartition(".")[0] or name
        for title in titles:
            stem = title if len(titles) > 1 else file_stem
            if not self._found.takes(title, stem):
                continue
            table = table_name(stem)
            options = replace(self._options.get(table, ReadOptions()), sheet=title)
            part = Part(path, f"{name}, sheet {printable(title)}", self._runner.scratch, options)
            if part.doubt:
                raise UnreadableError(f"Cannot read {part.name}: {part.doubt}")
            rows = (as_fields(batch, has_nulls=False) for batch in part.batches())
            file = write_chunks(csv_chunks(part.schema, rows), scratch_file(self._runner.scratch))
            self._found.snapshots[table] = snapshot_of_private_file(file, f"{table}.csv")
            self._found.sheets.add(table)

    def _in_zip(self, path: Path, name: str) -> None:
        """Unpacks a zip and takes its tables. If all it holds is one folder, they are taken from that."""
        folder = scratch_file(self._runner.scratch)
        with reading(name), zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > shutil.disk_usage(path).free:
                raise LimitError("it is too large to unpack. Make room in `scratch`.")
            archive.extractall(folder)
        top_level = list(folder.glob("[!._]*"))
        if len(top_level) == 1 and top_level[0].is_dir():
            folder = top_level[0]
        self._in_folder(LocalLocation(folder), self._local_runner)

    def _in_folder(self, location: Location, runner: Runner) -> None:
        """Takes each file of a folder as a table, and so each folder of parts and each sheet of a workbook."""

        def visible() -> list[Entry]:
            return [entry for entry in location.entries() if not is_hidden(entry)]

        entries = visible()
        if not entries:
            raise TabularMarkError(f"There is no file at {printable(location.uri)}. Check the path.")
        top_level = dict.fromkeys((entry.name.partition("/")[0], "/" in entry.name) for entry in entries)
        for name, is_folder in top_level:
            as_table = None if _DOCUMENTATION_FILE.fullmatch(name) else _TABLE_FILE.fullmatch(name)
            stem = as_table["stem"] if as_table else name
            if not is_folder and not as_table:
                self._found.passed_over.append(printable(name))
            elif not is_folder and re.search(rf"(?i){SUFFIXES['xlsx']}$", name):
                self._in_workbook(self._local_copy(location / name), name)
            elif self._found.takes(name, stem):
                self._found.snapshots[table_name(stem)] = self._snapshot(location / name, runner)
        if visible() != entries:
            raise RetryableError(
                f"{self._found.name} changed while it was being read. Try again once it is written in full."
            )

    def in_location(self, location: Location) -> None:
        """Takes the tables of a folder, or of a file that is an SQLite database, a workbook or a zip."""
        entry = location.entry()
        if not entry:
            self._in_folder(location, self._runner)
            return
        if isinstance(location, LocalLocation) and container_of(location.path) == "sqlite":  # its log may lie beside it
            self.in_database(f"sqlite:///{location.path}")
            return
        path = self._local_copy(location)
        container = container_of(path)
        if container == "sqlite":
            self.in_database(f"sqlite:///{with_its_log(entry, path, self._runner.scratch)}")
        elif container == "xlsx":
            self._in_workbook(path, self._found.name)
        elif container == "zip":
            self._in_zip(path, self._found.name)
        else:
            raise TabularMarkError(
                f"{self._found.name} is no folder, zip, workbook or database. For one table, use `dataset add`."
            )


def find_tables(
    workspace: WorkspaceFolder,
    product: Dataset,
    given: Given | None,
    runner: Runner,
    options: Mapping[str, ReadOptions],
    wanted: Collection[str],
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> FoundTables:
    """Finds the `wanted` tables, or without any all, in `given` or else in the product's own source."""
    uri = None if isinstance(given, pa.Table) else given or product.settings.source
    if not uri:
        raise TabularMarkError(f'"{product.name}" is a product. Give it a folder, a zip, a workbook or a database.')
    if is_database(uri):
        found = FoundTables(product.name, wanted)
        _Finder(workspace, found, runner, options, checkpoint).in_database(uri)
    else:
        location = workspace.locate(uri)
        if product.settings.newest:
            location = newest(location, product.settings.newest)
        found = FoundTables(printable(location.name), wanted)
        _Finder(workspace, found, runner, options, checkpoint).in_location(location)
    for name in wanted:
        if name in found.unreadable:
            raise TabularMarkError(f'The login may not read the table "{name}". Grant it SELECT, or leave it out.')
        if name not in found.snapshots:
            close = suggestion(name, [table_name(Path(other).stem) for other in found.passed_over])
            raise TabularMarkError(f'{found.name} has no table "{name}"{close} Add it, or leave it out of `tables`.')
    if not found.snapshots:
        raise TabularMarkError(f"{found.name} has no table. A table is delimited text, JSON Lines, Parquet or a sheet.")
    return found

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
from tabularmark.sources import SUFFIXES, Given, of_own_file, open_source, snapshot_files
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

_A_TABLE = re.compile(rf"(?is)(?P<stem>.+?)(?:{'|'.join(SUFFIXES.values())})(\.gz)?")
_ABOUT_THE_TABLES = re.compile(
    r"(?i)(read_?me|licen[cs]e|notice|changelog)\b.*|(datapackage|_?manifest|metadata)\.json"
)
_STORES = ("s3", "gs", "az", "sftp")
_MOST_TABLES = 200


@dataclass(repr=False)
class FoundTables:
    name: str
    wanted: Collection[str]  # without any, all are
    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    passed_over: list[str] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)  # a database's tables on which the login has no right
    is_database: bool = False
    sheets: set[str] = field(default_factory=set)  # the tables that have been read once already
    catalog: Catalog = field(default_factory=Catalog)  # under the names that the tables have here

    def open(self, table: str, runner: Runner, options: ReadOptions, view: ColumnView = ALL_COLUMNS) -> Source:
        if table in self.sheets:
            options = replace(AS_WRITTEN, decimal=options.decimal, day_first=options.day_first)
        return open_source(self.snapshots[table], runner, options, view)

    def is_wanted(self, stem: str) -> bool:
        return not self.wanted or table_name(stem) in self.wanted

    def takes(self, label: str, stem: str) -> bool:
        """`label` is what the source calls it."""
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
    return "://" in uri and uri.partition("://")[0] not in _STORES


class _Finder:
    def __init__(
        self,
        workspace: WorkspaceFolder,
        found: FoundTables,
        runner: Runner,
        options: Mapping[str, ReadOptions],
        checkpoint: Checkpoint,
    ) -> None:
        self._workspace, self._found, self._runner, self._options = workspace, found, runner, options
        self._here, self._checkpoint = Runner(runner.scratch, runner.progress), checkpoint

    def _snapshot(self, location: Location, runner: Runner) -> Snapshot:
        listing = list_source(location, runner.scratch, self._workspace.locate)
        return snapshot_files(listing, location.name, runner, self._checkpoint.within(location.uri))

    def in_database(self, url: str) -> None:
        def save(name: str, rows: Iterable[pa.Table]) -> None:
            if self._found.takes(name, name):
                digest = save_rows(rows, path := scratch_file(self._runner.scratch))
                self._found.snapshots[table_name(name)] = of_own_file(path, printable(name), digest)

        def tidy(columns: Iterable[str]) -> tuple[str, ...]:
            return tuple(map(tidy_name, columns))

        declared = read_tables(url, self._workspace.root, save, self._found.is_wanted)
        self._found.is_database = True
        wanted, unreadable = self._found.wanted, map(table_name, declared.unreadable)
        self._found.unreadable = [name for name in unreadable if not wanted or name in wanted]
        keys = [
            ForeignKey(table_name(key.child), tidy(key.columns), table_name(key.parent), tidy(key.parent_columns))
            for key in declared.foreign_keys
        ]
        self._found.catalog = Catalog({table_name(n): tidy(own) for n, own in declared.primary_keys.items()}, keys)

    def _in_workbook(self, path: Path, name: str) -> None:
        """Each sheet becomes a CSV file. A copy of the workbook would hold the others unmarked."""
        with reading(name):
            titles = sheet_titles(path)
        for title in titles:
            stem = title if len(titles) > 1 else name.rpartition(".")[0] or name
            if self._found.takes(title, stem):
                options = replace(self._options.get(table_name(stem), ReadOptions()), sheet=title)
                part = Part(path, f"{name}, sheet {printable(title)}", self._runner.scratch, options)
                if part.doubt:
                    raise UnreadableError(f"Cannot read {part.name}: {part.doubt}")
                rows = (as_fields(batch, has_nulls=False) for batch in part.batches())
                file = write_chunks(csv_chunks(part.schema, rows), scratch_file(self._runner.scratch))
                self._found.snapshots[table_name(stem)] = of_own_file(file, f"{table_name(stem)}.csv")
                self._found.sheets.add(table_name(stem))

    def _in_zip(self, path: Path, name: str) -> None:
        folder = scratch_file(self._runner.scratch)
        with reading(name), zipfile.ZipFile(path) as archive:
            if sum(own.file_size for own in archive.infolist()) > shutil.disk_usage(path).free:
                raise LimitError("it is too large to unpack. Make room in `scratch`.")
            archive.extractall(folder)
        tops = list(folder.glob("[!._]*"))
        self._in_folder(LocalLocation(tops[0] if len(tops) == 1 and tops[0].is_dir() else folder), self._here)

    def _in_folder(self, location: Location, runner: Runner) -> None:
        """Each file is a table, and so is each folder of parts."""

        def visible() -> list[Entry]:
            return [entry for entry in location.entries() if not is_hidden(entry)]

        if not (entries := visible()):
            raise TabularMarkError(f"There is no file at {printable(location.uri)}. Check the path.")
        for name, is_folder in dict.fromkeys((own.name.partition("/")[0], "/" in own.name) for own in entries):
            file = None if _ABOUT_THE_TABLES.fullmatch(name) else _A_TABLE.fullmatch(name)
            if not file and not is_folder:
                self._found.passed_over.append(printable(name))
            elif not is_folder and re.search(rf"(?i){SUFFIXES['xlsx']}$", name):
                self._in_workbook(self._snapshot(location / name, self._here).files[0].open(runner.scratch), name)
            elif self._found.takes(name, stem := file["stem"] if file else name):
                self._found.snapshots[table_name(stem)] = self._snapshot(location / name, runner)
        if visible() != entries:
            raise RetryableError(
                f"{self._found.name} changed while it was being read. Try again once it is written in full."
            )

    def at(self, location: Location) -> None:
        if not (entry := location.entry()):
            return self._in_folder(location, self._runner)
        if isinstance(location, LocalLocation) and container_of(location.path) == "sqlite":  # its log may lie beside it
            return self.in_database(f"sqlite:///{location.path}")
        path = self._snapshot(location, self._here).files[0].open(self._runner.scratch)
        if (container := container_of(path)) == "sqlite":
            return self.in_database(f"sqlite:///{with_its_log(entry, path, self._runner.scratch)}")
        if container not in ("xlsx", "zip"):
            raise TabularMarkError(
                f"{self._found.name} is no folder, zip, workbook or database. For one table, use `dataset add`."
            )
        return (self._in_workbook if container == "xlsx" else self._in_zip)(path, self._found.name)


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
    if isinstance(given, pa.Table) or not (uri := given or product.settings.source):
        raise TabularMarkError(f'"{product.name}" is a product. Give it a folder, a zip, a workbook or a database.')
    kind = product.settings.newest
    if is_database(uri):
        _Finder(workspace, found := FoundTables(product.name, wanted), runner, options, checkpoint).in_database(uri)
    else:
        location = newest(workspace.locate(uri), kind) if kind else workspace.locate(uri)
        found = FoundTables(printable(location.name), wanted)
        _Finder(workspace, found, runner, options, checkpoint).at(location)
    for name in wanted:
        if name in found.unreadable:
            raise TabularMarkError(f'The login may not read the table "{name}". Grant it SELECT, or leave it out.')
        if name not in found.snapshots:
            close = suggestion(name, [table_name(Path(other).stem) for other in found.passed_over])
            raise TabularMarkError(f'{found.name} has no table "{name}"{close} Add it, or leave it out of `tables`.')
    if not found.snapshots:
        raise TabularMarkError(f"{found.name} has no table. A table is delimited text, JSON Lines, Parquet or a sheet.")
    return found

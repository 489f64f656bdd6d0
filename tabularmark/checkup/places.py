"""Checks on what is read and written: sources and their columns, destinations, suspects, reports and scratch.

Each `_check_...` function returns what it saw, or raises with the cause and the fix.
"""

import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from tabularmark.checkup.check import Caution, Check, tried
from tabularmark.databases import read_tables, try_query
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.product_sources import is_database
from tabularmark.publishing.intake import active_grants, snapshot_tables, suite_of
from tabularmark.sources import open_source, source_files
from tabularmark.storage import DeniedError, Entry, LocalLocation, Location, S3Location
from tabularmark.storage.delta import BuyersTable
from tabularmark.storage.snapshot import Snapshot, fetch
from tabularmark.validation.engine import require_valid
from tabularmark.validation.validator import check_names
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.base import column_names
from tabularmark_core.tables.naming import renamed
from tabularmark_core.tables.source import partition_of

_SCRATCH_PER_BYTE = 3  # the room that a release may need, for each byte of its source
_THREADS = 16  # buyers' folders that are tried at once


@dataclass(frozen=True)
class _Header:
    """The columns that a table's source, or one of its parts, has now."""

    table: Dataset
    source: str  # its name in messages
    columns: list[str]
    partitions: list[str]  # further columns, whose values stand in the names of folders


def _headers(workspace: WorkspaceFolder, dataset: Dataset, uri: str, runner: Runner) -> Iterator[_Header]:
    """Yields the header of a query, of each table of a product, or of a dataset's first and last part.

    The other parts are not read, and of a query only the first rows are.
    """
    settings = dataset.settings
    if settings.query:
        _, columns = try_query(uri, settings.query, workspace.root)
        yield _Header(dataset, "The query", column_names(columns), [])
    elif dataset.tables:
        found = snapshot_tables(workspace, dataset, None, runner)
        for name, table in dataset.tables.items():
            source = found.open(name, runner, table.settings.read.options())
            yield _Header(table, source.name, source.names, source.partitions)
    else:
        listing = source_files(workspace, dataset, uri, runner.scratch)
        first_and_last = {entry.name: entry for entry in (listing.entries[0], listing.entries[-1])}
        for entry in first_and_last.values():
            taken = Snapshot.of(replace(listing, entries=[entry]), [fetch(entry, runner.scratch)])
            source = open_source(taken, runner, settings.read.options())
            if len(listing.entries) == 1 or not source.header.is_unnamed:
                columns = list(listing.table.columns) if listing.table else source.names
                partitions = [name for name in partition_of(entry.name) if name not in columns]
                yield _Header(dataset, source.name, columns, partitions)


def _header_warnings(workspace: WorkspaceFolder, header: _Header) -> list[str]:
    """Returns what a release would warn of in these columns, and raises if it would refuse them."""
    on_sale = OnSale.of(workspace, header.table)
    plan = header.table.settings.plan()
    columns = renamed(header.columns, on_sale.view.shifted(header.columns))
    with_partitions = [*columns, *header.partitions]
    if faults := list(on_sale.faults(header.source, with_partitions)):
        raise TabularMarkError(faults[0])
    missing = on_sale.missing_warning(header.source, with_partitions)
    sold = [column for column in columns if on_sale.view.sells(column) and column != CHANGE_TYPE]
    if failed := [str(outcome) for outcome in check_names(suite_of(header.table), sold) if not outcome.passed]:
        fix = missing or "Mend the source or the suite."
        raise TabularMarkError(f"{header.source} fails {'; '.join(failed)}. {fix}")
    plan.in_terms_of(sold, header.source)  # raises if the plan names a column that is not there
    held_back = on_sale.held_back_warning(header.source, with_partitions)
    return [warning for warning in (held_back, missing) if warning]


def _check_columns(workspace: WorkspaceFolder, name: str) -> str:
    """Holds a source's columns against the settings and the suite, as the next release will."""
    dataset = workspace.dataset(name)
    if dataset.settings.source is None:
        return "not checked, as it has no source; give one to `dataset update`"
    with workspace.scratch() as scratch:
        headers = list(_headers(workspace, dataset, dataset.settings.source, Runner(scratch)))
    warnings = []
    for header in headers:
        warnings += _header_warnings(workspace, header)
    if warnings:
        raise Caution(" ".join(dict.fromkeys(warnings)))
    return "as the settings expect"


def _try_reading(entry: Entry) -> None:
    """Reads the first block of a file, which raises if that is not allowed."""
    next(iter(entry.location.read()), None)


def _check_scratch(workspace: WorkspaceFolder) -> str:
    with workspace.scratch() as folder:
        return f"{shutil.disk_usage(folder).free / 1e9:,.1f} GB free"


def _check_dataset(workspace: WorkspaceFolder, name: str) -> str:
    """Checks that a dataset's settings, suites and grants load."""
    dataset = workspace.dataset(name)
    tables = list(dataset.tables.values()) or [dataset]
    expectations = [expectation for table in tables for expectation in suite_of(table)]
    require_valid(expectations)
    return f"{len(expectations)} expectations, {len(active_grants(workspace, dataset)):,} buyer(s)"


def _check_source(workspace: WorkspaceFolder, name: str) -> str:
    """Checks that a dataset's source can be read, and that the scratch folder has room for a release of it."""
    settings = workspace.dataset(name).settings
    if settings.source is None:
        return "none; each release is given its table"
    if settings.query:
        address, columns = try_query(settings.source, settings.query, workspace.root)
        return f"{address}: the query gives {len(columns):,} columns"
    if is_database(settings.source) and settings.tables:
        tables: list[str] = []
        read_tables(settings.source, workspace.root, lambda table, _: tables.append(table), lambda _: False)
        return f"a database of {len(tables):,} table(s)"
    location = workspace.locate(settings.source)
    if settings.tables and not location.entry() and not settings.newest:
        files = location.entries()
    else:
        with workspace.scratch() as folder:
            files = source_files(workspace, workspace.dataset(name), settings.source, folder).entries
    if not files:
        raise TabularMarkError(f"There is no file at {location.uri}. Check the path.")
    _try_reading(files[0])
    size = sum(file.size for file in files)
    if not size:
        raise TabularMarkError(f"{location.uri} is empty. Check what writes it.")
    with workspace.scratch() as folder:
        if shutil.disk_usage(folder).free < _SCRATCH_PER_BYTE * size:
            raise Caution(f"A release may need {_SCRATCH_PER_BYTE * size / 1e9:,.1f} GB of `scratch`. Make room there.")
    return f"{location.uri}: {len(files):,} file(s), {size / 1e6:,.1f} MB"


def _try_delivering(folder: Location) -> str:
    folder.try_writing()
    try:
        (folder / ".check").entries()  # the right to list, without listing every copy
    except DeniedError:
        raise Caution("it can be written but not listed, so a copy that is damaged later goes unnoticed.") from None
    return ""


def _check_destination(root: Location, buyers: Sequence[str]) -> str:
    """Tries each buyer's folder under `root`. It reports the first that fails, or else the first warning."""

    def check_buyer(buyer: str) -> Check:
        return tried(buyer, partial(_try_delivering, root / buyer))

    first_warning = None
    with ThreadPoolExecutor(_THREADS) as threads:
        for check in threads.map(check_buyer, buyers):
            if check.status == "failed":
                threads.shutdown(cancel_futures=True)
                raise TabularMarkError(f"For {check.check}: {check.detail}")
            if check.status == "warning" and first_warning is None:
                first_warning = check
    if first_warning:
        raise Caution(f"For {first_warning.check}: {first_warning.detail}")
    return f"can be written and listed for {len(buyers):,} buyer(s)"


def _check_destinations(workspace: WorkspaceFolder) -> Iterator[Check]:
    """Yields a check of each place to which copies go, and a failure for each buyer whose place cannot be opened."""
    buyers_at: dict[Location, list[str]] = defaultdict(list)
    for buyer in workspace.vault.buyers.all():
        if buyer.retired is not None:
            continue
        try:
            root = workspace.destination(buyer.delivery)
            buyers_at[root].append(buyer.name)
            if buyer.delivery.kind == "delta" and isinstance(root, S3Location):  # that library has a client of its own
                BuyersTable(root / buyer.name / ".check").sequence()
        except TabularMarkError as error:
            yield Check(f"destination of {buyer.name}", "failed", str(error))
    for root, names in buyers_at.items():
        yield tried(f"destination {root.uri}", partial(_check_destination, root, names))


def _check_suspects(workspace: WorkspaceFolder) -> str:
    root = workspace.suspects
    if isinstance(root, LocalLocation) and not root.path.is_dir():
        raise TabularMarkError(f"There is no folder {root.uri}. Mount it, or make it with `tabularmark init`.")
    if files := [entry for entry in root.entries() if entry.size]:
        _try_reading(max(files, key=lambda entry: entry.modified))
    return f"{root.uri}: {len(files):,} file(s)"


def _check_reports(workspace: WorkspaceFolder) -> str:
    workspace.reports.try_writing()
    return f"{workspace.reports.uri} can be written"


def check_places(workspace: WorkspaceFolder, with_vault: bool) -> Iterator[Check]:
    """Yields a check of each place. Without the vault, those of datasets, columns and destinations are left out."""
    yield tried("scratch", partial(_check_scratch, workspace))
    for name in workspace.dataset_names():
        if with_vault:
            yield tried(f"dataset {name}", partial(_check_dataset, workspace, name))
        source_check = tried(f"source {name}", partial(_check_source, workspace, name))
        yield source_check
        if with_vault and source_check.status != "failed":
            yield tried(f"columns {name}", partial(_check_columns, workspace, name))
    if with_vault:
        yield from _check_destinations(workspace)
    yield tried("suspects", partial(_check_suspects, workspace))
    yield tried("reports", partial(_check_reports, workspace))

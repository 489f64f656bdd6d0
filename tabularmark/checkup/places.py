"""Checks on what is read and written: sources, destinations, suspects, reports and scratch.

Holds a source's columns against the settings and the suite, as the next release will.
"""

import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from tabularmark.checkup.check import Caution, Check, tried
from tabularmark.databases import read_tables, try_query
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.product_sources import is_database
from tabularmark.publishing.intake import active_grants, find_own_tables, suite_of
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

Header = tuple[Dataset, str, list[str], list[str]]  # a table, its source's name, its columns and its partitions


def _headers(workspace: WorkspaceFolder, dataset: Dataset, uri: str, runner: Runner) -> Iterator[Header]:
    """Of a dataset it reads only the first and the last part, and of a query only the first rows."""
    settings = dataset.settings
    if settings.query:
        yield dataset, "The query", column_names(try_query(uri, settings.query, workspace.root)[1]), []
    elif dataset.tables:
        found = find_own_tables(workspace, dataset, None, runner)
        for name, table in dataset.tables.items():
            source = found.open(name, runner, table.settings.read.options())
            yield table, source.name, source.names, source.partitions
    else:
        listing = source_files(workspace, dataset, uri, runner.scratch)
        ends = {entry.name: entry for entry in (listing.entries[0], listing.entries[-1])}
        for entry in ends.values():
            taken = Snapshot.of(replace(listing, entries=[entry]), [fetch(entry, runner.scratch)])
            source = open_source(taken, runner, settings.read.options())
            if len(listing.entries) == 1 or not source.header.is_unnamed:
                names = list(listing.table.columns) if listing.table else source.names
                yield dataset, source.name, names, [name for name in partition_of(entry.name) if name not in names]


def check_columns(workspace: WorkspaceFolder, name: str) -> str:
    dataset, cautions = workspace.dataset(name), list[str]()
    if dataset.settings.source is None:
        return "not checked, as it has no source; give one to `dataset update`"
    with workspace.scratch() as scratch:
        headers = list(_headers(workspace, dataset, dataset.settings.source, Runner(scratch)))
    for table, source, names, partitions in headers:
        on_sale, plan = OnSale.of(workspace, table), table.settings.plan()
        names = renamed(names, on_sale.view.shifted(names))
        everything = [*names, *partitions]
        if faults := list(on_sale.faults(source, everything)):
            raise TabularMarkError(faults[0])
        missing = on_sale.missing_warning(source, everything)
        sold = [column for column in names if on_sale.view.sells(column) and column != CHANGE_TYPE]
        if failed := [str(outcome) for outcome in check_names(suite_of(table), sold) if not outcome.passed]:
            raise TabularMarkError(f"{source} fails {'; '.join(failed)}. {missing or 'Mend the source or the suite.'}")
        plan.in_terms_of(sold, source)
        cautions += filter(None, [on_sale.held_back_warning(source, everything), missing])
    if cautions:
        raise Caution(" ".join(dict.fromkeys(cautions)))
    return "as the settings expect"


_SCRATCH_PER_BYTE = 3
_THREADS = 16


def _try_reading(entry: Entry) -> None:
    next(iter(entry.location.read()), None)


def _scratch(workspace: WorkspaceFolder) -> str:
    with workspace.scratch() as folder:
        return f"{shutil.disk_usage(folder).free / 1e9:,.1f} GB free"


def _dataset(workspace: WorkspaceFolder, name: str) -> str:
    dataset = workspace.dataset(name)
    require_valid(rules := [rule for table in dataset.tables.values() or [dataset] for rule in suite_of(table)])
    return f"{len(rules)} expectations, {len(active_grants(workspace, dataset)):,} buyer(s)"


def _source(workspace: WorkspaceFolder, name: str) -> str:
    if (settings := workspace.dataset(name).settings).source is None:
        return "none; each release is given its table"
    if settings.query:
        address, columns = try_query(settings.source, settings.query, workspace.root)
        return f"{address}: the query gives {len(columns):,} columns"
    if is_database(settings.source) and settings.tables:
        names = list[str]()
        read_tables(settings.source, workspace.root, lambda name, _: names.append(name), lambda _: False)
        return f"a database of {len(names):,} table(s)"
    location = workspace.locate(settings.source)
    if settings.tables and not location.entry() and not settings.newest:
        files = location.entries()
    else:
        with workspace.scratch() as folder:
            files = source_files(workspace, workspace.dataset(name), settings.source, folder).entries
    if not files:
        raise TabularMarkError(f"There is no file at {location.uri}. Check the path.")
    _try_reading(files[0])
    if not (size := sum(file.size for file in files)):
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


def _destination(root: Location, buyers: Sequence[str]) -> str:
    with ThreadPoolExecutor(_THREADS) as threads:
        checks = threads.map(lambda buyer: tried(buyer, partial(_try_delivering, root / buyer)), buyers)
        doubtful = None
        for check in (check for check in checks if check.status != "ok"):
            if check.status == "failed":
                threads.shutdown(cancel_futures=True)
                raise TabularMarkError(f"For {check.check}: {check.detail}")
            doubtful = doubtful or check
    if doubtful:
        raise Caution(f"For {doubtful.check}: {doubtful.detail}")
    return f"can be written and listed for {len(buyers):,} buyer(s)"


def _destinations(workspace: WorkspaceFolder) -> Iterator[Check]:
    buyers: dict[Location, list[str]] = defaultdict(list)
    for buyer in (buyer for buyer in workspace.vault.buyers.all() if buyer.retired is None):
        try:
            buyers[root := workspace.destination(buyer.delivery)].append(buyer.name)
            if buyer.delivery.kind == "delta" and isinstance(root, S3Location):  # that library has a client of its own
                BuyersTable(root / buyer.name / ".check").sequence()
        except TabularMarkError as error:
            yield Check(f"destination of {buyer.name}", "failed", str(error))
    for root, names in buyers.items():
        yield tried(f"destination {root.uri}", partial(_destination, root, names))


def _suspects(workspace: WorkspaceFolder) -> str:
    root = workspace.suspects
    if isinstance(root, LocalLocation) and not root.path.is_dir():
        raise TabularMarkError(f"There is no folder {root.uri}. Mount it, or make it with `tabularmark init`.")
    if files := [entry for entry in root.entries() if entry.size]:
        _try_reading(max(files, key=lambda entry: entry.modified))
    return f"{root.uri}: {len(files):,} file(s)"


def _reports(workspace: WorkspaceFolder) -> str:
    workspace.reports.try_writing()
    return f"{workspace.reports.uri} can be written"


def check_places(workspace: WorkspaceFolder, with_vault: bool) -> Iterator[Check]:
    yield tried("scratch", partial(_scratch, workspace))
    for name in workspace.dataset_names():
        if with_vault:
            yield tried(f"dataset {name}", partial(_dataset, workspace, name))
        yield (source := tried(f"source {name}", partial(_source, workspace, name)))
        if with_vault and source.status != "failed":
            yield tried(f"columns {name}", partial(check_columns, workspace, name))
    if with_vault:
        yield from _destinations(workspace)
    yield tried("suspects", partial(_suspects, workspace))
    yield tried("reports", partial(_reports, workspace))

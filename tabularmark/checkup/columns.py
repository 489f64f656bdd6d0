"""Holds a source's columns against the settings and the suite, as the next release will."""

from collections.abc import Iterator
from dataclasses import replace

from tabularmark.checkup.check import Caution
from tabularmark.databases import try_query
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.publishing.intake import find_own_tables, suite_of
from tabularmark.sources import open_source, source_files
from tabularmark.storage.snapshot import Snapshot, fetch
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

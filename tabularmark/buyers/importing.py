"""Takes buyers and their grants from a table, with a row for each buyer or for each of their grants."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

from tabularmark.buyers.editing import add_buyers, change_buyer, lacking_row_ids
from tabularmark.buyers.options import OPTIONS
from tabularmark.datasets import grant as granting
from tabularmark.datasets.grant import GrantChange
from tabularmark.folder import WorkspaceFolder
from tabularmark.results.datasets import Granted
from tabularmark.settings import check_name, day_of, printable
from tabularmark.settings.names import order_of_days
from tabularmark.sources import Given, read_texts
from tabularmark.vault.grants import GrantRecord
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.tables.base import ReadOptions

_GRANT_COLUMNS = ("dataset", "where", "columns", "until")
_COLUMNS = ("name", *OPTIONS, *_GRANT_COLUMNS)
_MOST_ROWS = 100_000


@dataclass(frozen=True)
class Imported:
    """What an import did."""

    buyers: list[str]  # all that the list names
    grants: list[Granted]  # those that changed
    warnings: list[str]


@dataclass
class _ListedBuyer:
    """What the rows say of one buyer."""

    options: dict[str, str] = field(default_factory=dict)
    grants: dict[str, GrantChange] = field(default_factory=dict)  # by dataset


@contextmanager
def _about(place: str) -> Iterator[None]:
    """Puts the place in the list before any error that is raised inside."""
    try:
        yield
    except TabularMarkError as error:
        raise TabularMarkError(f"{place}: {error} Nothing was imported.") from None


def _rows(workspace: WorkspaceFolder, table: Given) -> list[dict[str, str]]:
    """Returns the rows without their empty cells. An unknown column is refused: it may be a misspelt limit.

    A column without any value sets no limit, so it is passed over, whatever it is called.
    """
    with workspace.scratch() as scratch:
        texts = read_texts(workspace, table, ReadOptions(header=True, totals=False), scratch, _MOST_ROWS)
    columns: dict[str, list[str]] = {}
    for title, column in zip(texts.column_names, texts.columns, strict=True):
        cells = [(cell or "").strip() for cell in column.to_pylist()]
        name = re.sub(r"[\s-]+", "_", title.strip().lower())
        if name == "buyer":
            name = "name"
        if not any(cells):
            continue
        if name not in _COLUMNS or name in columns:
            raise TabularMarkError(
                f'The column "{printable(name)}" is unknown or stands twice{suggestion(name, _COLUMNS)} '
                f"A list of buyers may have {', '.join(_COLUMNS)}."
            )
        columns[name] = cells
    return [{name: cells[row] for name, cells in columns.items() if cells[row]} for row in range(texts.num_rows)]


def _items(cell: str) -> list[str]:
    """Splits a cell at semicolons and line breaks, but not within double quotes."""
    return [item.strip() for item in re.findall(r'(?:"[^"]*"|[^;\n])+', cell) if item.strip()]


def _grant_change(row: Mapping[str, str], day_first: bool | None) -> GrantChange:
    """Reads a row's grant. An empty cell leaves a limit as it is; "all rows", "all columns" and "no end" lift one."""
    where = _items(row.get("where", ""))
    columns = _items(row.get("columns", ""))
    until = row.get("until", "")
    no_end = until.casefold() == "no end"
    return GrantChange(
        where=[condition for condition in where if condition.casefold() != "all rows"],
        columns=[column.strip('"') for column in columns if column.casefold() != "all columns"],
        until=day_of(until, day_first) if until and not no_end else None,
        all_rows="all rows" in map(str.casefold, where),
        all_columns="all columns" in map(str.casefold, columns),
        no_end=no_end,
    )


def _add_row(workspace: WorkspaceFolder, row: dict[str, str], buyer: _ListedBuyer, day_first: bool | None) -> None:
    """Adds a row's options and grant to what the earlier rows say of its buyer."""
    for name, value in row.items():
        if name in OPTIONS and buyer.options.setdefault(name, value) != value:
            raise TabularMarkError(f"An earlier row gives this buyer another `{name}`.")
    if "dataset" in row:
        dataset = workspace.dataset(row["dataset"]).name
        if dataset in buyer.grants:
            raise TabularMarkError(f'An earlier row grants "{dataset}" to this buyer. A buyer has one grant of each.')
        buyer.grants[dataset] = _grant_change(row, day_first)
    elif row.keys() & set(_GRANT_COLUMNS):
        raise TabularMarkError("`where`, `columns` and `until` need a `dataset`.")


def _listed_buyers(workspace: WorkspaceFolder, table: Given) -> dict[str, _ListedBuyer]:
    """Reads the list, and returns what it says of each buyer, by name."""
    listed = defaultdict[str, _ListedBuyer](_ListedBuyer)
    rows = _rows(workspace, table)
    day_first = order_of_days([row["until"] for row in rows if "until" in row])
    for number, row in enumerate(rows, 1):
        if not row:
            continue
        with _about(f"Row {number} under the header"):
            name = check_name("buyer", row.get("name", ""))
            _add_row(workspace, row, listed[name], day_first)
    return listed


def _new_grants(workspace: WorkspaceFolder, listed: Mapping[str, _ListedBuyer]) -> list[tuple[Granted, GrantRecord]]:
    """Returns each grant that the list changes, once it has been tried on its dataset."""
    recorded = workspace.vault.grants.all()
    # Many buyers may have the same grant, and trying one reads the dataset's whole source.
    dataset_of = cache(workspace.dataset)
    records_of = cache(lambda dataset: workspace.grant_records(dataset_of(dataset)))
    check = cache(lambda dataset, grant: granting.check(workspace, dataset_of(dataset), grant))
    new_grants = []
    for name, buyer in listed.items():
        for dataset, change in buyer.grants.items():
            with _about(f"The grant of {dataset} to {name}"):
                before = recorded.get((name, dataset)) or records_of(dataset).get(name, GrantRecord(None))
                after = change.applied_to(before, name, dataset_of(dataset), workspace)
                if after != recorded.get((name, dataset)):
                    granted = granting.described(name, dataset, before, after, check(dataset, after.grant))
                    new_grants.append((granted, after))
    return new_grants


def import_buyers(workspace: WorkspaceFolder, table: Given) -> Imported:
    """Adds the listed buyers who are new and changes the others, all in one transaction."""
    listed = _listed_buyers(workspace, table)
    vault = workspace.vault
    grants = _new_grants(workspace, listed)
    warnings = list(dict.fromkeys(warning for granted, _ in grants for warning in granted.warnings))
    with vault.database.write():
        known = vault.buyers.titles()
        for name, buyer in listed.items():
            with _about(name):
                if name not in known:
                    add_buyers(workspace, [name], buyer.options, with_grants=bool(buyer.grants))
                elif dropped := change_buyer(workspace, name, buyer.options):
                    warnings.append(f"{name} has a new store, so these were dropped: {', '.join(dropped)}.")
        for granted, record in grants:
            with _about(granted.buyer):
                granting.require_eligible(vault.buyers.named([granted.buyer])[0], workspace.dataset(granted.dataset))
            vault.grants.put(granted.buyer, granted.dataset, record)
    warnings += lacking_row_ids(workspace, list(listed))
    return Imported(list(listed), [granted for granted, _ in grants], warnings)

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

_OF_A_GRANT = ("dataset", "where", "columns", "until")
_COLUMNS = ("name", *OPTIONS, *_OF_A_GRANT)
_MOST_ROWS = 100_000


@dataclass
class _Listed:
    """What the rows say of one buyer."""

    options: dict[str, str] = field(default_factory=dict)
    grants: dict[str, GrantChange] = field(default_factory=dict)  # by dataset


@contextmanager
def _about(place: str) -> Iterator[None]:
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
        name = "name" if name == "buyer" else name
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
    """Semicolons and line breaks separate them, but not within double quotes."""
    return [item.strip() for item in re.findall(r'(?:"[^"]*"|[^;\n])+', cell) if item.strip()]


def _grant_change(row: Mapping[str, str], day_first: bool | None) -> GrantChange:
    """An empty cell leaves a limit as it is. "all rows", "all columns" and "no end" lift one."""
    where, columns, until = _items(row.get("where", "")), _items(row.get("columns", "")), row.get("until", "")
    no_end = until.casefold() == "no end"
    return GrantChange(
        where=[condition for condition in where if condition.casefold() != "all rows"],
        columns=[column.strip('"') for column in columns if column.casefold() != "all columns"],
        until=day_of(until, day_first) if until and not no_end else None,
        all_rows="all rows" in map(str.casefold, where),
        all_columns="all columns" in map(str.casefold, columns),
        no_end=no_end,
    )


def _take(workspace: WorkspaceFolder, row: dict[str, str], buyer: _Listed, day_first: bool | None) -> None:
    for name in row.keys() & set(OPTIONS):
        if buyer.options.setdefault(name, row[name]) != row[name]:
            raise TabularMarkError(f"An earlier row gives this buyer another `{name}`.")
    if "dataset" in row:
        if (dataset := workspace.dataset(row["dataset"]).name) in buyer.grants:
            raise TabularMarkError(f'An earlier row grants "{dataset}" to this buyer. A buyer has one grant of each.')
        buyer.grants[dataset] = _grant_change(row, day_first)
    elif row.keys() & set(_OF_A_GRANT):
        raise TabularMarkError("`where`, `columns` and `until` need a `dataset`.")


@dataclass(frozen=True)
class Imported:
    buyers: list[str]
    grants: list[Granted]  # those that changed
    warnings: list[str]


def _listed_buyers(workspace: WorkspaceFolder, table: Given) -> dict[str, _Listed]:
    listed, rows = defaultdict[str, _Listed](_Listed), _rows(workspace, table)
    day_first = order_of_days([row["until"] for row in rows if "until" in row])
    for number, row in enumerate(rows, 1):
        with _about(f"Row {number} under the header"):
            if row:
                _take(workspace, row, listed[check_name("buyer", row.get("name", ""))], day_first)
    return listed


def _new_grants(workspace: WorkspaceFolder, listed: Mapping[str, _Listed]) -> list[tuple[Granted, GrantRecord]]:
    """Returns each grant that the list changes, once it has been tried on its dataset."""
    dataset_of, recorded, found = cache(workspace.dataset), workspace.vault.grants.all(), []
    records_of = cache(lambda dataset: workspace.grant_records(dataset_of(dataset)))
    check = cache(lambda dataset, grant: granting.check(workspace, dataset_of(dataset), grant))
    for name, buyer in listed.items():
        for dataset, change in buyer.grants.items():
            with _about(f"The grant of {dataset} to {name}"):
                before = recorded.get((name, dataset)) or records_of(dataset).get(name, GrantRecord(None))
                after = change.applied_to(before)
                if after != recorded.get((name, dataset)):
                    found.append((granting.described(name, dataset, before, after, check(dataset, after.grant)), after))
    return found


def import_buyers(workspace: WorkspaceFolder, table: Given) -> Imported:
    """Adds those who are new and changes the others, all in one transaction."""
    listed, vault = _listed_buyers(workspace, table), workspace.vault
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

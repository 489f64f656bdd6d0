"""Takes buyers and their grants from a table, with a row for each buyer or for each of their grants."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date

from tabularmark.buyers.editing import add_buyers, change_buyer, lacking_row_ids
from tabularmark.buyers.options import OPTIONS
from tabularmark.datasets import grant as granting
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.sources import Given, read_texts
from tabularmark.settings import check_name, printable
from tabularmark.vault.grants import GrantRecord
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tables.base import ReadOptions

_OF_A_GRANT = ("dataset", "where", "columns", "until")
_COLUMNS = ("name", *OPTIONS, *_OF_A_GRANT)
_MOST_ROWS = 100_000


@dataclass
class _Listed:
    """What the rows say of one buyer."""

    options: dict[str, str] = field(default_factory=dict)
    grants: dict[str, tuple[Grant, date | None]] = field(default_factory=dict)  # by dataset


@contextmanager
def _about(place: str) -> Iterator[None]:
    try:
        yield
    except TabularMarkError as error:
        raise TabularMarkError(f"{place}: {error} Nothing was imported.") from None


def _rows(workspace: WorkspaceFolder, table: Given) -> list[dict[str, str]]:
    """Without their empty cells. A column that is not known is refused: it may be a misspelt limit on a grant."""
    with workspace.scratch() as scratch:
        texts = read_texts(workspace, table, ReadOptions(header=True, totals=False), scratch, _MOST_ROWS)
    names = [re.sub(r"[\s-]+", "_", name.strip().lower()) for name in texts.column_names]
    names = ["name" if name == "buyer" else name for name in names]
    for name in names:
        if name not in _COLUMNS or names.count(name) > 1:
            raise TabularMarkError(
                f'The column "{printable(name)}" is unknown or stands twice{suggestion(name, _COLUMNS)} '
                f"A list of buyers may have {', '.join(_COLUMNS)}."
            )
    rows = texts.rename_columns(names).to_pylist()
    return [{name: cell.strip() for name, cell in row.items() if cell and cell.strip()} for row in rows]


def _items(cell: str) -> list[str]:
    """Semicolons and line breaks separate them, but not within double quotes."""
    return [item.strip() for item in re.findall(r'(?:"[^"]*"|[^;\n])+', cell) if item.strip()]


def _take(workspace: WorkspaceFolder, row: dict[str, str], buyer: _Listed) -> None:
    for name in row.keys() & set(OPTIONS):
        if buyer.options.setdefault(name, row[name]) != row[name]:
            raise TabularMarkError(f"An earlier row gives this buyer another `{name}`.")
    if "dataset" in row:
        if (dataset := workspace.dataset(row["dataset"]).name) in buyer.grants:
            raise TabularMarkError(f'An earlier row grants "{dataset}" to this buyer. A buyer has one grant of each.')
        columns = [column.strip('"') for column in _items(row.get("columns", ""))]
        buyer.grants[dataset] = Grant.parse(_items(row.get("where", "")), columns), granting.last_day(row.get("until"))
    elif row.keys() & set(_OF_A_GRANT):
        raise TabularMarkError("`where`, `columns` and `until` need a `dataset`.")


def import_buyers(workspace: WorkspaceFolder, table: Given) -> tuple[list[str], list[str]]:
    """Adds those who are new and changes the others, all in one transaction. Returns their names, and any warnings."""
    listed, vault = defaultdict[str, _Listed](_Listed), workspace.vault
    for number, row in enumerate(_rows(workspace, table), 1):
        with _about(f"Row {number} under the header"):
            if row:
                _take(workspace, row, listed[check_name("buyer", row.get("name", ""))])

    warnings, wanted = [], [(dataset, own[0]) for buyer in listed.values() for dataset, own in buyer.grants.items()]
    for dataset, grant in dict.fromkeys(wanted):
        with _about(f"The grant of {grant} of {dataset}"):
            tried = granting.check(workspace, workspace.dataset(dataset), grant)
        warnings += [tried.warning] if tried and tried.warning else []

    with vault.database.write():
        known, records = vault.buyers.titles(), vault.grants.all()
        for name, buyer in listed.items():
            with _about(name):
                if name not in known:
                    add_buyers(workspace, [name], buyer.options)
                elif dropped := change_buyer(workspace, name, buyer.options):
                    warnings.append(f"{name} has a new store, so these were dropped: {', '.join(dropped)}.")
                for dataset, terms in buyer.grants.items():
                    if records.get((name, dataset)) != (record := GrantRecord(*terms)):
                        granting.require_eligible(vault.buyers.named([name])[0], workspace.dataset(dataset))
                        vault.grants.put(name, dataset, record)
    return list(listed), [*warnings, *lacking_row_ids(workspace, list(listed))]

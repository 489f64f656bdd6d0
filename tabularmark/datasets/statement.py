"""Words what the settings allow a copy to differ in, as a paragraph for a contract or a data dictionary."""

from collections.abc import Iterator, Sequence

from tabularmark.folder import Dataset
from tabularmark.settings import DatasetSettings
from tabularmark_core.constraints.domain import plain_number
from tabularmark_core.constraints.plan import Limit
from tabularmark_core.constraints.relations import TableColumn

_UNITS_OF_TIME = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}


def _listed(phrases: Sequence[str], separator: str = ", ") -> str:
    *others, last = phrases
    return f"{separator.join(others)} and {last}" if others else last


def _how_much(limit: Limit) -> str:
    if limit.size is None:
        return "may hold another of its own categories"
    if limit.percent:
        return f"may differ by at most {plain_number(limit.size)}% of its value"
    if not limit.is_time:
        return f"may differ by at most {plain_number(limit.size)}, in its own unit"
    unit = next((unit for unit, seconds in _UNITS_OF_TIME.items() if limit.size % seconds == 0), "second")
    count = limit.size / _UNITS_OF_TIME[unit]
    return f"may differ by at most {plain_number(count)} {unit}{'' if count == 1 else 's'}"


def _about_cells(tables: dict[str, DatasetSettings], followers: Sequence[TableColumn]) -> Iterator[str]:
    """Yields the sentences on cells. `followers` are the columns that change with the marks of other tables."""

    def called(table: str, column: str) -> str:
        return f'"{column}" in {table}' if table else f'"{column}"'

    limits = []
    following = [called(column.table, column.name) for column in followers]
    for table, settings in tables.items():
        limits += [f"{called(table, name)} {_how_much(limit)}" for name, limit in settings.plan().limits.items()]
        following += [called(table, name) for name in settings.follow]
    if limits:
        yield f"In some rows, {'; '.join(limits)}."
    if following:
        yield f"Where a value that it follows from differs or is lacking, {_listed(following)} is worked out again."
    yield "No other value differs." if limits or following else "No value differs."


def _about_rows(tables: dict[str, DatasetSettings], dataset: DatasetSettings) -> Iterator[str]:
    """Yields the sentences on rows that a copy may lack, and on decoys."""
    relations = dataset.relations()
    for table, settings in tables.items():
        rows = f"the rows of {table}" if table else "the rows"
        if settings.withhold and settings.append:
            yield (
                f"Each row is left out with a chance of at most {settings.withhold}, so over all deliveries no more "
                "than about that share is lacking, though a single one may lack more."
            )
        elif settings.withhold:
            children = [name for name in tables if table in relations.above(name)]
            along = f", with the rows of {_listed(children)} that refer to them" if children else ""
            yield f"At most {settings.withhold} of {rows} may be lacking{along}."
        if settings.plant:
            yield f"Among {rows} may be some that are not real, and were added for this purpose."
    if not any(settings.withhold for settings in tables.values()):
        yield "No row is lacking."
    if not any(settings.plant for settings in tables.values()):
        yield "No row is added."


def statement(dataset: Dataset) -> str:
    """Returns the paragraph. It goes by the settings alone, so it shows no mark and holds for every buyer."""
    settings = dataset.settings
    tables = {name: table.settings for name, table in dataset.tables.items()} or {"": settings}
    opening = (
        f'Each copy of "{dataset.name}" differs slightly from the seller\'s own data, so that its buyer can be told.'
    )
    followers = sorted(settings.relations().follow)
    return " ".join([opening, *_about_cells(tables, followers), *_about_rows(tables, settings)])

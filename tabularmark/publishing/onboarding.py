"""Adds a dataset: profiles its source, settles what may change, and writes its settings and starter suite."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.publishing.rehearsal import Rehearsal, rehearse
from tabularmark.publishing.sources import Given, reading_warnings
from tabularmark.results.dataset import AddedDataset, MarkedColumn
from tabularmark.settings import DatasetSettings, check_name, validated
from tabularmark.settings.starter import dataset_file
from tabularmark.validation.starter import starter_suite
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking.choose import choose_pool
from tabularmark_core.marking.giveaways import ROW_ORDER, Giveaways
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.propose import propose
from tabularmark_core.marking.protection import Protection, how_to_lower_the_cost, shortfall, unmarkable_warning
from tabularmark_core.marking.survey import Survey
from tabularmark_core.tables.convert import refuse_if_in_doubt


def _warnings(surveyed: Survey, plan: Plan, pool: Pool, giveaways: Giveaways, protection: Protection) -> Iterator[str]:
    for name, limit in plan.limits.items():
        column = surveyed.names.index(name)
        if column not in pool.cell_columns:
            yield f'"{name}" takes no marks: it is empty or constant, or {limit} is below its precision.'
        elif reason := giveaways.reason(column, limit):
            fix = "Shuffle the source's rows" if reason == ROW_ORDER else "Mark other columns as well, or instead"
            yield f'A buyer could find and repair the marks in "{name}", because {reason}. {fix}.'
    yield from filter(None, [shortfall(surveyed, plan, protection), unmarkable_warning(surveyed, plan)])
    if protection.colluders < plan.colluders and protection.smallest_leak <= surveyed.rows:
        yield (
            f"The key cells are too few for {plan.colluders} colluders: expect to trace "
            f"{max(protection.colluders, 1)}. Mark more columns, or use a table with more rows."
        )
    if len(plan.limits) == 1:
        yield "Only one column is marked, so a buyer who drops it drops every mark."


def _summary(name: str, tried: Rehearsal, giveaways: Giveaways, proposed: bool, buyers: int) -> AddedDataset:
    """From a pool of only the sample's rows, which shows what a release will look like."""
    surveyed, plan = tried.surveyed, tried.plan
    pool, rows_marked = choose_pool(surveyed, surveyed.sampled(), plan, tried.key), len(surveyed.positions)
    columns = []
    for column, limit in plan.limits.items():
        own = pool.cell_columns == pool.names.index(column)
        counts = np.array([own.sum(), (pool.biases * own)[pool.edit_cells].sum()]) * surveyed.rows / rows_marked
        columns.append(MarkedColumn(column, str(limit), *map(round, counts.tolist())))
    protection = Protection.of(pool, rows_marked, buyers)
    return AddedDataset(
        name=name,
        rows=surveyed.rows,
        cells=surveyed.rows * len(surveyed.names),
        proposed=proposed,
        columns=tuple(columns),
        smallest_leak=protection.smallest_leak if protection.smallest_leak <= surveyed.rows else None,
        colluders=protection.colluders,
        saving=how_to_lower_the_cost(surveyed, plan, pool, rows_marked),
        warnings=(
            *_warnings(surveyed, plan, pool, giveaways, protection),
            *reading_warnings(tried.source, plan.limits),
        ),
    )


def _settings(table: Given, values: dict[str, Any]) -> DatasetSettings:
    """Where marks are yet to be proposed, they hold one for a column without a name."""
    source = table if isinstance(table, str) else None
    marks = values.get("marks") or {"": "category"}
    return validated(DatasetSettings, {**values, "source": source, "marks": marks}, "The options")


def add_dataset(workspace: WorkspaceFolder, name: str, table: Given, values: dict[str, Any]) -> AddedDataset:
    """`values` are the dataset's settings, but for its source. If they have no marks, some are proposed."""
    name = check_name("dataset", name)
    settings_file, suite_file = workspace.dataset_files(name)
    if name.casefold() in map(str.casefold, workspace.dataset_names()):
        raise TabularMarkError(f'There is already a dataset "{name}". Edit {settings_file}, or choose another name.')
    settings, proposed = _settings(table, values), not values.get("marks")
    workspace.vault.buyers.named(settings.buyers or [])
    plan = replace(settings.plan(), limits={}) if proposed else settings.plan()
    with workspace.scratch() as scratch:
        tried = rehearse(workspace, Dataset(name, settings, suite_file), table, plan, scratch)
        giveaways = Giveaways(tried.surveyed)
        if proposed:
            tried = Rehearsal.of(tried.source, replace(plan, limits=propose(tried.surveyed, tried.plan, giveaways)))
        if settings.format not in (None, tried.source.parts[0].format):
            refuse_if_in_doubt(tried.source, tried.surveyed.types)
    added = _summary(name, tried, giveaways, proposed, len(workspace.vault.buyers.all()))

    marks = {column.name: column.limit for column in added.columns}
    settings_file.parent.mkdir(exist_ok=True)
    if not suite_file.exists():
        suite_file.write_text(starter_suite(name, tried.surveyed, tried.plan), encoding="utf-8")
    settings = settings.model_copy(update={"marks": marks, "row_id": tried.plan.row_id})
    settings_file.write_text(dataset_file(settings), encoding="utf-8")
    return added

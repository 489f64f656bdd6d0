"""Adds a dataset: profiles its source, settles what may change, and writes its settings and starter suite."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.publishing.rehearsal import Rehearsal, rehearse
from tabularmark.settings import DatasetSettings, check_name, validated
from tabularmark.settings.starter import dataset_file
from tabularmark.validation.starter import starter_suite
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking.choose import choose_pool
from tabularmark_core.marking.giveaways import ROW_ORDER, Giveaways
from tabularmark_core.marking.plan import Limit, Plan
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.propose import propose
from tabularmark_core.marking.protection import Protection, how_to_lower_the_cost, shortfall, unmarkable_warning
from tabularmark_core.marking.survey import Survey
from tabularmark_core.tables.base import find_column


@dataclass(frozen=True)
class MarkedColumn:
    name: str
    limit: str
    key_cells: int
    changed_cells: int  # in a typical copy


@dataclass(frozen=True)
class Added:
    dataset: Dataset
    rows: int
    cells: int
    proposed: bool
    columns: list[MarkedColumn]
    protection: Protection
    saving: str  # how to have fewer cells changed
    warnings: list[str]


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


def add_dataset(workspace: WorkspaceFolder, name: str, marks: Mapping[str, str], values: dict[str, Any]) -> Added:
    """`values` are the dataset's other settings. Without `marks`, some are proposed."""
    name = check_name("dataset", name)
    settings_file, suite_file = workspace.dataset_files(name)
    if name.casefold() in map(str.casefold, workspace.dataset_names()):
        raise TabularMarkError(f'There is already a dataset "{name}". Edit {settings_file}, or choose another name.')
    settings = validated(DatasetSettings, {**values, "marks": marks or {"": "category"}}, "The options")
    workspace.vault.buyers.named(settings.buyers or [])
    plan = replace(settings.plan(), limits={column: Limit.parse(limit) for column, limit in marks.items()})
    with workspace.scratch() as scratch:
        tried = rehearse(workspace, Dataset(name, settings, suite_file), None, plan, scratch)
        giveaways = Giveaways(tried.surveyed)
        if not marks:
            tried = Rehearsal.of(
                tried.source, replace(tried.plan, limits=propose(tried.surveyed, tried.plan, giveaways))
            )
    surveyed, plan = tried.surveyed, tried.plan
    # With a throw-away key and only the sample's rows, to say what a release will look like.
    pool, rows_marked = choose_pool(surveyed, surveyed.sampled(), plan, tried.key), len(surveyed.positions)
    limits = {column: str(limit) for column, limit in plan.limits.items()}
    settings = settings.model_copy(update={"marks": limits, "row_id": plan.row_id})
    settings_file.parent.mkdir(exist_ok=True)
    if not suite_file.exists():
        suite_file.write_text(starter_suite(name, surveyed, plan), encoding="utf-8")
    settings_file.write_text(dataset_file(settings), encoding="utf-8")

    columns = []
    for column, limit in limits.items():
        own = pool.cell_columns == find_column(column, pool.names, surveyed.file)
        counts = np.array([own.sum(), (pool.biases * own)[pool.edit_cells].sum()]) * surveyed.rows / rows_marked
        columns.append(MarkedColumn(column, limit, *map(round, counts.tolist())))
    protection = Protection.of(pool, rows_marked, len(workspace.vault.buyers.all()))
    warnings = list(_warnings(surveyed, plan, pool, giveaways, protection))
    cells, saving = surveyed.rows * len(surveyed.names), how_to_lower_the_cost(surveyed, plan, pool, rows_marked)
    return Added(workspace.dataset(name), surveyed.rows, cells, not marks, columns, protection, saving, warnings)

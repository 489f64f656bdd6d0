"""Fills vaults with many buyers or releases. Only their secrets matter to tracing, so no copies are written."""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.speed.rig import FLIGHT_MARKS
from tabularmark_core import keyed
from tabularmark_core.marking.choose import choose_pool
from tabularmark_core.marking.plan import Limit, Plan
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.survey import survey
from tabularmark_core.tables.source import Source
from tasks.workspace import Workspace

_PLAN = Plan({column: Limit.parse(limit) for column, limit in FLIGHT_MARKS.items()})


def add_buyers(folder: Path, total: int) -> None:
    vault = Workspace.open(folder).vault
    names = [f"further-{number}" for number in range(total - len(vault.buyers.all()))]
    vault.buyers.add(names)
    vault.releases.promise(vault.releases.all()[0].name, names)


def _pool(table: pd.DataFrame, key: bytes, previous: Pool | None) -> Pool:
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(path := Path(scratch, "table.csv"), index=False)
        return choose_pool(survey(Source.open(path, Path(scratch)), path.name, key, _PLAN), _PLAN, key, previous)


def add_releases(folder: Path, flights: pd.DataFrame, rows: int, datasets: int, releases: int) -> None:
    """The workspace's one dataset grows by 1% a week. The others have its columns, other rows, and one pool each."""
    vault = Workspace.open(folder).vault
    first = vault.releases.all()[0]
    buyers, pool = [buyer.name for buyer in vault.buyers.all()], vault.releases.pool(first.name)

    def commit(dataset: str, pool: Pool) -> None:
        release = vault.releases.commit(dataset, keyed.new_secret().hex(), pool, first.details)
        vault.releases.promise(release.name, buyers)

    for week in range(1, releases):
        pool = _pool(flights.head(rows + week * rows // 100), vault.releases.dataset_key(first.dataset), pool)
        commit(first.dataset, pool)
    for number in range(1, datasets):
        name = f"other-{number}"
        pool = _pool(flights.iloc[2 * rows :].sample(rows), vault.releases.dataset_key(name), None)
        for _ in range(releases):
            commit(name, pool)

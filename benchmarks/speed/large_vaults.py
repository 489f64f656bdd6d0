"""Fills vaults with many buyers or releases. Only their secrets matter to tracing, so no copies are written."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.rig import FLIGHT_MARKS
from tabularmark.folder import WorkspaceFolder
from tabularmark_core import keyed
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.marks import Pool
from tabularmark_core.codebook.writer import CodebookWriter
from tabularmark_core.constraints.plan import Limit, Plan
from tabularmark_core.embedding.selection import Chosen, Selector
from tabularmark_core.granting.grant import Grant
from tabularmark_core.profiling.profile import profile_source
from tabularmark_core.running.runner import InMemory
from tabularmark_core.tables.source import Source

_PLAN = Plan({column: Limit.parse(limit) for column, limit in FLIGHT_MARKS.items()})


def add_buyers(folder: Path, total: int) -> None:
    vault = WorkspaceFolder.open(folder).vault
    names = [f"further-{number}" for number in range(total - len(vault.buyers.all()))]
    vault.buyers.add(names)
    vault.releases.promise(vault.releases.all()[0].name, dict.fromkeys(names, Grant()))


def _pool(table: pd.DataFrame, key: bytes, previous: Codebook | None) -> Pool:
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(path := Path(scratch, "table.csv"), index=False)
        profile = profile_source(source := Source.open(path, Path(scratch)), key, _PLAN)
        (chosen,) = Selector(profile, _PLAN, key, source, previous=previous).in_source()
        return chosen.pool


def _first_rows(pool: Pool, rows: int) -> Pool:
    """The codebook that the table had when it was this long, since growth moves no mark."""
    count = int(pool.place_rows[pool.places < rows].max()) + 1
    inside = pool.place_rows < count
    covered = int((pool.ranks[:count] <= pool.metadata.horizon).sum())
    metadata = replace(pool.metadata, source_rows=rows, part_rows=[rows], covered_rows=covered)
    return Pool.of(pool.take(np.arange(count)), metadata, pool.places[inside], pool.place_rows[inside])


def add_releases(folder: Path, flights: pd.DataFrame, rows: int, datasets: int, releases: int) -> None:
    """Every dataset grows by 1% a week. The workspace's own is one; the others have its columns and other rows."""
    vault = WorkspaceFolder.open(folder).vault
    first = vault.releases.all()[0]
    buyers, sizes = (
        [buyer.name for buyer in vault.buyers.all()],
        [rows + week * rows // 100 for week in range(releases)],
    )

    def commit(dataset: str, pool: Pool, previous: Codebook | None) -> Codebook:
        (writer := CodebookWriter(InMemory(), previous)).add(Chosen(pool, pool.metadata.source_rows))
        stored, digest = writer.finish(), keyed.new_secret().hex()
        release = vault.releases.commit(dataset, digest, stored, writer.segments, first.details, {})
        vault.releases.promise(release.name, dict.fromkeys(buyers, Grant()))
        return stored

    stored: Codebook | None = vault.codebooks.read(first.name)
    whole = _pool(flights.head(sizes[-1]), vault.releases.dataset_key(first.dataset), stored)
    for size in sizes[1:]:
        stored = commit(first.dataset, _first_rows(whole, size), stored)
    for number in range(1, datasets):
        name, stored = f"other-{number}", None
        whole = _pool(flights.iloc[2 * rows : -rows].sample(sizes[-1]), vault.releases.dataset_key(name), None)
        for size in sizes:
            stored = commit(name, _first_rows(whole, size), stored)

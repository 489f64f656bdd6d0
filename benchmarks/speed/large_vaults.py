"""Fills vaults with many buyers or releases. Only their secrets matter to tracing, so no copies are delivered."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.rig import FLIGHT_MARKS
from tabularmark.folder import WorkspaceFolder
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.segments import unpack_places
from tabularmark_core.codebook.writer import CodebookWriter
from tabularmark_core.constraints.plan import Limit, Plan
from tabularmark_core.embedding.encoder import Encoder, Recipient
from tabularmark_core.embedding.selection import Selector
from tabularmark_core.entropy import new_secret
from tabularmark_core.granting.grant import Grant
from tabularmark_core.profiling.profile import profile_source
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.source import Source

_PLAN = Plan({column: Limit.parse(limit) for column, limit in FLIGHT_MARKS.items()})


def add_buyers(folder: Path, total: int) -> None:
    """Adds buyers up to that total, and puts them on record for the first release."""
    vault = WorkspaceFolder.open(folder).vault
    names = [f"further-{number}" for number in range(total - len(vault.buyers.all()))]
    vault.buyers.add(names)
    vault.copies.promise(vault.releases.all()[0].name, dict.fromkeys(names, Grant()))


def _select_marks(table: pd.DataFrame, key: bytes, previous: Codebook | None, scratch: Path) -> Codebook:
    path = scratch / "table.csv"
    table.to_csv(path, index=False)
    source = Source.open(path, scratch)
    return Selector(source, profile_source(source, key, _PLAN), _PLAN, key, previous=previous).select()


def _as_it_grew(whole: Codebook, sizes: Sequence[int], previous: Codebook | None, scratch: Path) -> Iterator[Codebook]:
    """Yields the codebook that the table had at each of these sizes: a cut of the whole, as growth moves no mark."""
    kept = whole.whole()
    # Each of the `places` in the source holds the kept row whose number stands beside it in `kept_rows`.
    places, kept_rows = np.hstack([unpack_places(whole.read(name)) for name in whole.index.place_segments])
    for size in sizes:
        kept_count = int(kept_rows[places < size].max()) + 1
        is_included = kept_rows < kept_count
        words = kept.identities[kept_rows[is_included], 0]
        writer = CodebookWriter(Runner(scratch), previous)
        writer.add(kept.take(np.arange(kept_count)), places[is_included], words, shared=words[:0])
        covered_rows = int((kept.ranks[:kept_count] <= whole.metadata.horizon).sum())
        previous = writer.finish(replace(whole.metadata, source_rows=size, part_rows=[size], covered_rows=covered_rows))
        yield previous


def add_releases(folder: Path, flights: pd.DataFrame, rows: int, datasets: int, releases: int) -> None:
    """Fills the vault with datasets that start at so many rows, and grow by 1% with each release.

    The workspace's dataset is one of them. The others have its columns, and other rows.
    """
    vault = WorkspaceFolder.open(folder).vault
    first = vault.releases.all()[0]
    buyers = [buyer.name for buyer in vault.buyers.all()]
    sizes = [rows + week * rows // 100 for week in range(releases)]

    def grow(dataset: str, table: pd.DataFrame, sizes: Sequence[int], previous: Codebook | None) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            whole = _select_marks(table, vault.releases.dataset_key(dataset), previous, Path(scratch))
            for codebook in _as_it_grew(whole, sizes, previous, Path(scratch)):
                release = vault.releases.commit(dataset, new_secret("digest").hex(), codebook, first.details, {})
                vault.copies.promise(release.name, dict.fromkeys(buyers, Grant()))

    grow(first.dataset, flights.head(sizes[-1]), sizes[1:], vault.codebooks.read(first.name))
    for number in range(1, datasets):
        grow(f"other-{number}", flights.iloc[2 * rows : -rows].sample(sizes[-1]), sizes, None)


def add_days(folder: Path, days: Iterable[pd.DataFrame], scratch: Path) -> Iterator[Path]:
    """Adds days to the workspace's feed without validating or delivering them, and yields the first buyer's copies."""
    workspace = WorkspaceFolder.open(folder)
    vault = workspace.vault
    releases = vault.releases.all()
    first = releases[0]
    buyer, codeword = min(vault.buyers.codewords().items())
    key = vault.releases.dataset_key(first.dataset)
    plan = workspace.dataset(first.dataset).settings.plan()
    last = vault.codebooks.read(releases[-1].name)
    rows_so_far = sum(release.details.rows for release in releases)
    for day in days:
        path = scratch / f"day-from-{day.index[0]}.csv"
        day.to_csv(path)
        source = Source.open(path, scratch)
        so_far = Codebook(replace(last.index, metadata=replace(last.metadata, source_rows=rows_so_far)), last.read)
        codebook = Selector(source, profile_source(source, key, plan), plan, key, previous=so_far).select()
        release = vault.releases.commit(first.dataset, new_secret("digest").hex(), codebook, first.details, {})
        vault.copies.promise(release.name, {buyer: Grant()})
        last = vault.codebooks.read(release.name)
        rows_so_far += len(day)

        encoder = Encoder(codebook, {})
        chosen = encoder.chosen(encoder.encode({buyer: Recipient(codeword)})[buyer], 0)
        template = source.whole().parts[0].template(encoder.marks[0].edits)
        yield write_chunks(template.render(chosen), path.with_suffix(".copy.csv"))

"""Fills vaults with many buyers or releases. Only their secrets matter to tracing, so no copies are written."""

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
    vault = WorkspaceFolder.open(folder).vault
    names = [f"further-{number}" for number in range(total - len(vault.buyers.all()))]
    vault.buyers.add(names)
    vault.copies.promise(vault.releases.all()[0].name, dict.fromkeys(names, Grant()))


def _selected(table: pd.DataFrame, key: bytes, previous: Codebook | None, scratch: Path) -> Codebook:
    table.to_csv(path := scratch / "table.csv", index=False)
    source = Source.open(path, scratch)
    return Selector(source, profile_source(source, key, _PLAN), _PLAN, key, previous=previous).select()


def _as_it_grew(whole: Codebook, sizes: Sequence[int], previous: Codebook | None, scratch: Path) -> Iterator[Codebook]:
    """The codebooks that the table had when it was each of these sizes, since growth moves no mark."""
    kept, metadata = whole.whole(), whole.metadata
    places, rows = np.hstack([unpack_places(whole.read(name)) for name in whole.index.place_segments])
    for size in sizes:
        count, writer = int(rows[places < size].max()) + 1, CodebookWriter(Runner(scratch), previous)
        words = kept.identities[rows[rows < count], 0]
        writer.add(kept.take(np.arange(count)), places[rows < count], words, shared=words[:0])
        covered = int((kept.ranks[:count] <= metadata.horizon).sum())
        yield (previous := writer.finish(replace(metadata, source_rows=size, part_rows=[size], covered_rows=covered)))


def add_releases(folder: Path, flights: pd.DataFrame, rows: int, datasets: int, releases: int) -> None:
    """Every dataset grows by 1% a week. The workspace's own is one; the others have its columns and other rows."""
    vault = WorkspaceFolder.open(folder).vault
    first = vault.releases.all()[0]
    buyers, sizes = (
        [buyer.name for buyer in vault.buyers.all()],
        [rows + week * rows // 100 for week in range(releases)],
    )

    def grow(dataset: str, table: pd.DataFrame, sizes: Sequence[int], previous: Codebook | None) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            whole = _selected(table, vault.releases.dataset_key(dataset), previous, Path(scratch))
            for codebook in _as_it_grew(whole, sizes, previous, Path(scratch)):
                release = vault.releases.commit(dataset, new_secret("digest").hex(), codebook, first.details, {})
                vault.copies.promise(release.name, dict.fromkeys(buyers, Grant()))

    grow(first.dataset, flights.head(sizes[-1]), sizes[1:], vault.codebooks.read(first.name))
    for number in range(1, datasets):
        grow(f"other-{number}", flights.iloc[2 * rows : -rows].sample(sizes[-1]), sizes, None)


def add_days(folder: Path, days: Iterable[pd.DataFrame], scratch: Path) -> Iterator[Path]:
    """To the workspace's feed, without validating or delivering them. It gives the first buyer's copy of each."""
    vault = (workspace := WorkspaceFolder.open(folder)).vault
    first, (buyer, codeword) = vault.releases.all()[0], min(vault.buyers.codewords().items())
    key, plan = vault.releases.dataset_key(first.dataset), workspace.dataset(first.dataset).settings.plan()
    last, rows = (
        vault.codebooks.read(vault.releases.all()[-1].name),
        sum(own.details.rows for own in vault.releases.all()),
    )
    for day in days:
        day.to_csv(path := scratch / f"day-from-{day.index[0]}.csv")
        source = Source.open(path, scratch)
        so_far = Codebook(replace(last.index, metadata=replace(last.metadata, source_rows=rows)), last.read)
        codebook = Selector(source, profile_source(source, key, plan), plan, key, previous=so_far).select()
        release = vault.releases.commit(first.dataset, new_secret("digest").hex(), codebook, first.details, {})
        vault.copies.promise(release.name, {buyer: Grant()})
        encoder, last, rows = Encoder(codebook, {}), vault.codebooks.read(release.name), rows + len(day)
        chosen = encoder.chosen(encoder.encode({buyer: Recipient(codeword)})[buyer], 0)
        template = source.whole().parts[0].template(encoder.marks[0].edits)
        yield write_chunks(template.render(chosen), path.with_suffix(".copy.csv"))

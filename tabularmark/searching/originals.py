"""Where a release's rows can be read again, as the vault has only a few: its source, or a copy that was delivered."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice, product
from pathlib import Path

import numpy as np
import pyarrow as pa

from tabularmark.folder import WorkspaceFolder
from tabularmark.in_memory import save_source
from tabularmark.on_sale import renames_since
from tabularmark.progress import report_progress
from tabularmark.settings import product_of, table_of
from tabularmark.sources import Given, converted_name, of_own_file, open_source, snapshot_source
from tabularmark.storage import Location
from tabularmark.storage.listing import Listing, list_source
from tabularmark.storage.snapshot import Snapshot, snapshot
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Floats
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.values import as_text
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.text import scratch_file
from tabularmark_core.tables.view import ALL_COLUMNS, ColumnView
from tabularmark_core.tracing.summaries.unmarked import MOST_CELLS, UnmarkedTable

_RELEASES_TRIED = 3  # the newest. A summary of an older one needs its source
_COPIES_LOOKED_FOR, _COPIES_TRIED = 30, 3  # of each


@dataclass(frozen=True, repr=False)
class Original:
    """A table that may be a release's source or one of its copies."""

    taken: Snapshot
    source: Source
    release: ReleaseRecord
    names: Sequence[str]  # the release's

    @classmethod
    def opened(
        cls, release: ReleaseRecord, taken: Snapshot, names: Sequence[str], renames: Mapping[str, str], runner: Runner
    ) -> "Original | None":
        """As the release was read, unless it was converted. None if it lacks any of the release's columns."""
        views = [ColumnView(renames=renames), ALL_COLUMNS] if renames else [ALL_COLUMNS]
        for options, view in product((release.details.read, ReadOptions()), views):
            with suppress(TabularMarkError):
                if set((source := open_source(taken, runner, options, view)).names).issuperset(names):
                    return cls(taken, source, release, names)
        return None

    def unmarked(self, codebook: Codebook, scratch: Path) -> UnmarkedTable | None:
        """None unless it is that release."""
        with suppress(TabularMarkError):
            chunks = (cells for _, cells in self.batches(self.names))
            return UnmarkedTable.restored(self.release.name, codebook, chunks, self.spelling, scratch)
        return None

    def batches(self, names: Sequence[str]) -> Iterator[tuple[pa.Table, Floats]]:
        """These columns, as they are written and as they are encoded."""
        own = dict(zip(self.names, (kind.reading for kind in self.release.details.types), strict=True))
        own = own if self.source.header.format == self.release.details.format else {}
        readings = [own.get(name) or self.source.readings[at] for at, name in enumerate(self.source.names)]
        columns = list(map(self.source.names.index, names))
        for batch, _, cells in encoded_batches(self.source.whole(), readings):
            yield batch.select(columns), cells if columns == list(range(len(readings))) else cells[:, columns]

    def spelling(self, name: str, value: float) -> str | None:
        for batch, cells in self.batches([name]) if name in self.names else ():
            if len(rows := np.flatnonzero(cells[:, 0] == value)):
                return str(as_text(batch.column(0).take(rows[:1]))[0])
        return None


class Originals:
    """Of one dataset, or one of a product's tables. A source that the publisher has `given` comes first."""

    def __init__(
        self, workspace: WorkspaceFolder, dataset: str, given: Given | None, scratch: Path, only_for: str | None = None
    ) -> None:
        """`only_for` a buyer's case: then only what a commitment or their own manifest vouches for is read."""
        self._only_for, self.used = only_for, dict[str, Snapshot]()  # what each release's rows were read from
        self._workspace, self._vault, self._dataset = workspace, workspace.vault, dataset
        self._given, self._runner = given, Runner(scratch)

    @cached_property
    def releases(self) -> list[ReleaseRecord]:
        return [own for own in self._vault.releases.all(self._dataset) if own.details.rows]

    @property
    def days(self) -> list[ReleaseRecord]:
        """Those that make up the table, if it is a feed."""
        return [own for own in self.releases if not own.recalled] if self.releases[-1].details.append else []

    def _files(self, uri: str) -> Snapshot:
        return snapshot(
            list_source(self._workspace.locate(uri), self._runner.scratch, self._workspace.locate), self._runner
        )

    @cached_property
    def _named(self) -> Snapshot | None:
        if isinstance(self._given, pa.Table):
            return of_own_file(save_source(self._given, scratch_file(self._runner.scratch)), self._dataset)
        return self._files(self._given) if self._given else None

    @cached_property
    def _own_source(self) -> Snapshot | None:
        with suppress(TabularMarkError):  # it is gone, or it is a product's, whose copies serve as well
            return snapshot_source(self._workspace, self._workspace.dataset(self._dataset), None, self._runner)
        return None

    def _whole_copies(self, release: ReleaseRecord) -> Iterator[Location]:
        copies, buyers = self._vault.copies, {buyer.name: buyer for buyer in self._vault.buyers.all()}
        for copy in copies.all(product_of(release.name), self._only_for):
            delivery, grants = (
                buyers[copy.buyer].delivery,
                partial(copies.grants_of, replace(copy, release=release.name)),
            )
            if (
                copy.uri
                and copy.state != "removed"
                and delivery.kind == "copy"
                and all(own.is_whole for own in grants())
            ):
                with suppress(TabularMarkError):
                    yield self._workspace.locate(copy.uri, delivery)

    def _copies(self, release: ReleaseRecord) -> Iterator[Listing]:
        """Those that are still there."""
        files = release.details.files
        names = {*files, *(converted_name(name, to) for name in files for to in ("csv", "parquet"))}
        for place in islice(self._whole_copies(release), _COPIES_LOOKED_FOR):
            with suppress(TabularMarkError):
                if release.details.is_folder or table_of(release.dataset):
                    entries = [own for own in place.entries() if own.name in names]
                else:
                    entries = list(filter(None, [place.entry()]))
                if entries:
                    yield Listing(place, entries)

    def _sources(self, release: ReleaseRecord) -> Iterator[Snapshot | None]:
        yield self._named
        if kept := self._vault.days.source(release.name, self._runner.scratch):
            yield kept
        elif release.details.source:
            with suppress(TabularMarkError):
                yield self._files(release.details.source)
        elif release == self.releases[-1] and not release.details.append:
            yield self._own_source

    def _snapshots(self, release: ReleaseRecord) -> Iterator[Snapshot]:
        commitment = self._vault.commitments.of_release(release.name) if self._only_for else None
        for taken in filter(None, self._sources(release)):
            if not commitment or [file.sha256 for file in taken.files] == commitment.opening["source"]:
                yield taken
        for listing in islice(self._copies(release), _COPIES_TRIED):
            with suppress(TabularMarkError):
                yield snapshot(listing, self._runner)

    def of(self, release: ReleaseRecord, names: Sequence[str]) -> Iterator[Original]:
        """Whoever reads one has to check that it is that release. A case gets none with columns that were held back."""
        for taken in self._snapshots(release):
            original = Original.opened(release, taken, names, renames_since(self._vault, release), self._runner)
            if original and not (self._only_for and len(original.source.names) > len(names)):
                yield original

    def _unmarked(self, release: ReleaseRecord) -> UnmarkedTable | None:
        codebook = self._vault.codebooks.read(release.name)
        for original in self.of(release, codebook.metadata.names):
            report_progress(f"Reading the rows of {self._dataset}")
            if table := original.unmarked(codebook, self._runner.scratch):
                self.used[release.name] = original.taken
                return table
        return None

    @property
    def is_too_large(self) -> bool:
        return sum(own.details.rows * len(own.details.types) for own in self.days or self.releases[-1:]) > MOST_CELLS

    def unmarked(self) -> Iterator[UnmarkedTable]:
        """Of the releases that a summary is likeliest to be of. A feed has one, of all the days that can be read."""
        if self.is_too_large:
            return
        if not self.days:
            newest, older = self.releases[::-1][:_RELEASES_TRIED], self.releases[::-1][_RELEASES_TRIED:]
            rows = self._named and sum(
                map(len, open_source(self._named, self._runner, newest[0].details.read).whole().batches())
            )
            releases = sorted(
                [*newest, *(own for own in older if own.details.rows == rows)], key=lambda own: own.details.rows != rows
            )
            yield from filter(None, map(self._unmarked, releases[: 2 * _RELEASES_TRIED]))
        elif days := list(filter(None, map(self._unmarked, self.days))):
            yield UnmarkedTable.of_days(days, self._vault.codebooks.read(days[-1].releases[0]).metadata.id_columns)

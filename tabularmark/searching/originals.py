"""Where a release's rows can be read again, as the vault has only a few: its source, or a copy that was delivered."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from pathlib import Path

import numpy as np
import pyarrow as pa

from tabularmark.folder import WorkspaceFolder
from tabularmark.in_memory import save_source
from tabularmark.on_sale import renames_since
from tabularmark.product_sources import find_tables
from tabularmark.progress import report_progress
from tabularmark.results.releases import Copy
from tabularmark.settings import product_of, table_of
from tabularmark.sources import Given, converted_name, open_source, snapshot_of_private_file, snapshot_source
from tabularmark.storage import Location
from tabularmark.storage.listing import Listing, list_source
from tabularmark.storage.snapshot import Snapshot, snapshot
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Floats
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilters
from tabularmark_core.granting.grant import Condition, Grant
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.cells.encoder import encode_column, encoded_batches
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.cells.values import as_text
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.text import scratch_file
from tabularmark_core.tables.view import ALL_COLUMNS, ColumnView
from tabularmark_core.tracing.summaries.unmarked import MOST_CELLS, UnmarkedTable

_RELEASES_TRIED = 3  # the newest. A summary of an older one needs its source
_COPIES_LOOKED_FOR = 30  # of each release, as a delivered copy may be gone
_COPIES_TRIED = 3  # of those that are still there


@dataclass(frozen=True, repr=False)
class Original:
    """A table that may be a release's source or one of its copies."""

    taken: Snapshot
    source: Source
    release: ReleaseRecord
    names: Sequence[str]  # the release's

    @classmethod
    def opened(
        cls,
        release: ReleaseRecord,
        taken: Snapshot,
        names: Sequence[str],
        renames: Mapping[str, str],
        runner: Runner,
        needed: Sequence[str] = (),
    ) -> "Original | None":
        """Opens a snapshot as a release. Returns None if it lacks a `needed` column, or else any of its `names`.

        It tries the options with which the release was read, and then the defaults, which suit a converted copy.
        """
        views = [ColumnView(renames=renames), ALL_COLUMNS] if renames else [ALL_COLUMNS]
        for options, view in product((release.details.read, ReadOptions()), views):
            with suppress(TabularMarkError):
                source = open_source(taken, runner, options, view)
                if set(source.names).issuperset(needed or names):
                    return cls(taken, source, release, names)
        return None

    def unmarked(self, codebook: Codebook, scratch: Path) -> UnmarkedTable | None:
        """Returns the release's cells as they were before marking, or None if this table is not that release."""
        with suppress(TabularMarkError):
            chunks = (cells for _, cells in self.batches(self.names))
            return UnmarkedTable.restored(self.release.name, codebook, chunks, self.spelling, scratch)
        return None

    @cached_property
    def _types(self) -> list[ColumnType]:
        """The type of each of its columns. A converted copy writes its cells in its own way."""
        details = self.release.details
        released = dict(zip(self.names, details.types, strict=True))
        types = []
        for column, name in enumerate(self.source.names):
            kind = released.get(name)
            if kind is None:
                kind = ColumnType(self.source.readings[column], numeric=False, whole=False, gaps=True)
            elif self.source.header.format != details.format:
                kind = replace(kind, reading=self.source.readings[column])
            types.append(kind)
        return types

    def batches(self, names: Sequence[str]) -> Iterator[tuple[pa.Table, Floats]]:
        """Yields these columns in batches: as they are written, and encoded with shape (rows, len(names))."""
        readings = [kind.reading for kind in self._types]
        columns = [self.source.names.index(name) for name in names]
        is_every_column = columns == list(range(len(readings)))  # then the cells need not be copied
        for batch, _, cells in encoded_batches(self.source.whole(), readings):
            yield batch.select(columns), (cells if is_every_column else cells[:, columns])

    def _each_row_meeting(self, grant: Grant) -> Iterator[pa.Table]:
        row_filter = RowFilters(self.source, self._types, [grant]).of(grant)
        whole = self.source.whole()
        for part in whole.parts:
            for batch in whole.batches_of(part):
                for row in np.flatnonzero(row_filter.admits(batch, part.name)):
                    yield batch.slice(row, 1)

    def rows_meeting(self, conditions: Sequence[Condition], most: int) -> tuple[list[list[str]], Floats]:
        """Returns the first rows that meet the conditions: as they are written, and encoded.

        Both have the release's columns, and are empty in those that this table lacks.
        """
        rows = list(islice(self._each_row_meeting(Grant(tuple(conditions))), most))
        texts = [[""] * len(self.names) for _ in rows]
        cells = np.full((len(rows), len(self.names)), np.nan)
        for index, row in enumerate(rows):
            for name, kind in zip(self.source.names, self._types, strict=True):
                if name in self.names:
                    column = self.names.index(name)
                    texts[index][column] = as_text(row[name])[0].as_py() or ""
                    cells[index, column] = encode_column(row[name], kind.reading)[0]
        return texts, cells

    def spelling(self, name: str, value: float) -> str | None:
        """Returns the text of the first cell in a column that is encoded as `value`, if there is one."""
        if name not in self.names:
            return None
        for batch, cells in self.batches([name]):
            rows = np.flatnonzero(cells[:, 0] == value)
            if len(rows):
                return str(as_text(batch.column(0).take(rows[:1]))[0])
        return None


class Originals:
    """Finds the tables from which the releases of a dataset, or of a product's table, can be read again.

    A source that the publisher has `given` comes first, then the release's own source, then the delivered copies.
    """

    def __init__(
        self, workspace: WorkspaceFolder, dataset: str, given: Given | None, scratch: Path, only_for: str | None = None
    ) -> None:
        """`only_for` is the buyer of a case. Then only what a commitment or their own manifest vouches for is read."""
        self._workspace = workspace
        self._vault = workspace.vault
        self._dataset = dataset
        self._given = given
        self._only_for = only_for
        self._runner = Runner(scratch)
        self.used: dict[str, Snapshot] = {}  # by release, what its rows were read from

    @cached_property
    def releases(self) -> list[ReleaseRecord]:
        """The releases that have rows, oldest first."""
        return [release for release in self._vault.releases.all(self._dataset) if release.details.rows]

    @property
    def days(self) -> list[ReleaseRecord]:
        """The releases that make up the table if it is a feed, and otherwise none."""
        if not self.releases[-1].details.append:
            return []
        return [release for release in self.releases if not release.recalled]

    @property
    def is_too_large(self) -> bool:
        """Whether the table has more cells than a summary can be checked against."""
        releases = self.days or self.releases[-1:]
        return sum(release.details.rows * len(release.details.types) for release in releases) > MOST_CELLS

    def of(self, release: ReleaseRecord, names: Sequence[str]) -> Iterator[Original]:
        """Yields each table that has a release's columns. Whoever reads one has to check that it is that release.

        A case gets none with columns that were held back.
        """
        for taken in self._snapshots(release):
            original = Original.opened(release, taken, names, renames_since(self._vault, release), self._runner)
            if original is None:
                continue
            has_further_columns = len(original.source.names) > len(names)
            if not (self._only_for and has_further_columns):
                yield original

    def as_committed(self, release: ReleaseRecord, names: Sequence[str]) -> Original | None:
        """Returns a release's source, if one can be found with just the bytes that its commitment has."""
        commitment = self._vault.commitments.of_release(release.name)
        for taken in self._sources(release):
            if commitment and [file.sha256 for file in taken.files] == commitment.opening["source"]:
                return Original.opened(release, taken, names, renames_since(self._vault, release), self._runner)
        return None

    def as_delivered(
        self, release: ReleaseRecord, copy: Copy, names: Sequence[str], granted: Sequence[str]
    ) -> Original | None:
        """Returns a buyer's copy, whole or of a part, if it is still where it went and has the bytes on record."""
        (buyer,) = self._vault.buyers.named([copy.buyer])
        if buyer.delivery.kind != "copy":
            return None
        on_record = {copy.sha256}
        for entry in self._vault.ledger.of_release(product_of(release.dataset), copy.release):
            if entry.buyer == buyer.name and entry.manifest:
                on_record = {file["sha256"] for file in entry.manifest["files"]}
        with suppress(TabularMarkError):
            if listing := self._files_at(self._workspace.locate(copy.uri, buyer.delivery), release):
                taken = snapshot(listing, self._runner)
                lacks_parts = not table_of(release.dataset) and len(taken.files) < len(on_record)
                if on_record.issuperset(file.sha256 for file in taken.files) and not lacks_parts:
                    renames = renames_since(self._vault, release)
                    return Original.opened(release, taken, names, renames, self._runner, granted)
        return None

    def unmarked(self) -> Iterator[UnmarkedTable]:
        """Yields the unmarked tables of the releases that a summary is likeliest to be of.

        A feed has one table, of all the days that can be read.
        """
        if self.is_too_large:
            return
        if not self.days:
            yield from self._unmarked_tables(self._likeliest_releases())
        elif days := list(self._unmarked_tables(self.days)):
            id_columns = self._vault.codebooks.read(days[-1].releases[0]).metadata.id_columns
            yield UnmarkedTable.of_days(days, id_columns)

    def _likeliest_releases(self) -> list[ReleaseRecord]:
        """Returns the newest few releases, after any that have just as many rows as the given source."""
        newest_first = self.releases[::-1]
        given_rows = None
        if self._given_source:
            source = open_source(self._given_source, self._runner, newest_first[0].details.read)
            given_rows = sum(len(batch) for batch in source.whole().batches())
        same_size = [release for release in newest_first if release.details.rows == given_rows]
        others = [release for release in newest_first[:_RELEASES_TRIED] if release.details.rows != given_rows]
        return [*same_size, *others][: 2 * _RELEASES_TRIED]

    def _unmarked_tables(self, releases: Sequence[ReleaseRecord]) -> Iterator[UnmarkedTable]:
        """Yields the unmarked table of each release that can be read again, and notes in `used` from what."""
        for release in releases:
            if table := self._unmarked_table(release):
                yield table

    def _unmarked_table(self, release: ReleaseRecord) -> UnmarkedTable | None:
        codebook = self._vault.codebooks.read(release.name)
        for original in self.of(release, codebook.metadata.names):
            report_progress(f"Reading the rows of {self._dataset}")
            if table := original.unmarked(codebook, self._runner.scratch):
                self.used[release.name] = original.taken
                return table
        return None

    def _snapshots(self, release: ReleaseRecord) -> Iterator[Snapshot]:
        """Yields what may be a release's source, and then a few of its copies. Each is fetched only when asked for."""
        commitment = self._vault.commitments.of_release(release.name) if self._only_for else None
        for taken in self._sources(release):
            if not commitment or [file.sha256 for file in taken.files] == commitment.opening["source"]:
                yield taken
        for listing in islice(self._copies(release), _COPIES_TRIED):
            with suppress(TabularMarkError):
                yield snapshot(listing, self._runner)

    def _sources(self, release: ReleaseRecord) -> Iterator[Snapshot]:
        """Yields the given source, and then the release's own: from the vault, its address, or the settings."""
        if self._given_source:
            yield self._given_source
        if kept := self._vault.days.source(release.name, self._runner.scratch):
            yield kept
        elif release.details.source:
            with suppress(TabularMarkError):
                yield self._snapshot_at(release.details.source)
        elif release == self.releases[-1] and not release.details.append and self._source_in_settings:
            yield self._source_in_settings

    def _snapshot_at(self, uri: str) -> Snapshot:
        listing = list_source(self._workspace.locate(uri), self._runner.scratch, self._workspace.locate)
        return snapshot(listing, self._runner)

    @cached_property
    def _given_source(self) -> Snapshot | None:
        if isinstance(self._given, pa.Table):
            return snapshot_of_private_file(save_source(self._given, scratch_file(self._runner.scratch)), self._dataset)
        return self._snapshot_at(self._given) if self._given else None

    @cached_property
    def _source_in_settings(self) -> Snapshot | None:
        with suppress(TabularMarkError):  # it is gone
            if table_of(self._dataset):
                return self._table_of_product()
            return snapshot_source(self._workspace, self._workspace.dataset(self._dataset), None, self._runner)
        return None

    def _table_of_product(self) -> Snapshot:
        """Returns this table of a product, from the source in its settings."""
        product = self._workspace.dataset(product_of(self._dataset))
        table = table_of(self._dataset)
        options = {name: settings.read.options() for name, settings in product.settings.tables.items()}
        return find_tables(self._workspace, product, None, self._runner, options, [table]).snapshots[table]

    def _copies(self, release: ReleaseRecord) -> Iterator[Listing]:
        """Yields the files of each whole copy that is still where it was delivered."""
        for place in islice(self._whole_copies(release), _COPIES_LOOKED_FOR):
            with suppress(TabularMarkError):
                if listing := self._files_at(place, release):
                    yield listing

    def _files_at(self, place: Location, release: ReleaseRecord) -> Listing | None:
        """Returns the files that a copy has of this release's table, if there are any."""
        file_names = set(release.details.files)
        for name in release.details.files:
            file_names |= {converted_name(name, "csv"), converted_name(name, "parquet")}
        if release.details.is_folder or table_of(release.dataset):
            entries = [entry for entry in place.entries() if entry.name in file_names]
        else:
            file = place.entry()
            entries = [file] if file else []
        return Listing(place, entries) if entries else None

    def _whole_copies(self, release: ReleaseRecord) -> Iterator[Location]:
        """Yields where each copy went that has all the release's rows and columns, unless it was removed."""
        copies = self._vault.copies
        buyers = {buyer.name: buyer for buyer in self._vault.buyers.all()}
        for copy in copies.all(product_of(release.name), self._only_for):
            delivery = buyers[copy.buyer].delivery
            if not copy.uri or copy.state == "removed" or delivery.kind != "copy":
                continue
            grants = copies.grants_of(replace(copy, release=release.name))
            if all(grant.is_whole for grant in grants):
                with suppress(TabularMarkError):
                    yield self._workspace.locate(copy.uri, delivery)

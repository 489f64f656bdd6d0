"""The files of a buyer's whole copy: what they are called, and which rows, columns and marks each has.

A copy of a product also has a datapackage.json that describes its files.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tabularmark.publishing import manifest
from tabularmark.publishing.changes.reading import DayRows
from tabularmark.publishing.context import Committed
from tabularmark.publishing.days import opened_day
from tabularmark.publishing.delivering import DeliveryRun
from tabularmark.publishing.encode import TableCopies
from tabularmark.publishing.manifest import CopyFolder, folder_name
from tabularmark.publishing.write import CopyFile, Written
from tabularmark.retries import with_retries
from tabularmark.settings import table_of
from tabularmark.settings.models import PACKAGE
from tabularmark.sources import converted_name, without_partitions
from tabularmark.storage.snapshot import Hashed
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Bits, Bools, Hashes
from tabularmark_core.changes.difference import places_of
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.granting.grant import Grant
from tabularmark_core.products.package import DescribedFile, Resource, fields_of, package_of
from tabularmark_core.tables.base import PLANTED, WITHHELD, Format


@dataclass(frozen=True)
class CopyLayout:
    """Where one buyer's copy of one release goes."""

    buyer: Buyer
    grant: Grant
    folder: CopyFolder
    formats: Mapping[str, Format | None]  # by the name of a table's release; None stands for the source's format
    names: Mapping[str, Sequence[str]]  # by the name of a table's release, the file name of each part
    is_folder: bool

    @classmethod
    def of(cls, committed: Committed, buyer: Buyer) -> "CopyLayout":
        """Returns a buyer's layout. No file's name shows a partition column that they do not get."""
        assert buyer.delivery.format != "delta"
        context = committed.context
        release = committed.release
        wanted_format = buyer.delivery.format or context.dataset.settings.format
        formats: dict[str, Format | None] = {}
        names = {}
        for name, table in committed.tables.items():
            table_grant = context.grant_on(name, buyer.name)
            if not table_grant:
                continue
            target = None if wanted_format == table.details.format else wanted_format
            files = [converted_name(file, target) if target else file for file in table.details.files]
            shown = context.tables[name].sold(table_grant.columns or table.details.partitions)
            hidden = set(table.details.partitions).difference(shown)
            formats[table.name] = target
            names[table.name] = [without_partitions(file, number, hidden) for number, file in enumerate(files)]
        grant = context.grants[buyer.name]
        home = context.workspace.home(buyer, release.dataset)
        folder = CopyFolder(home, folder_name(release.name, grant), release.details.manifest)
        return cls(buyer, grant, folder, formats, names, release.details.is_folder)

    @property
    def uri(self) -> str:
        """Returns the address of the copy's folder, or of its file if the source is a single one."""
        if self.is_folder:
            return self.folder.files.uri
        file_names = next(iter(self.names.values()))
        return (self.folder.files / file_names[0]).uri

    def is_complete(self, found: set[str]) -> bool:
        """Says whether a folder with these files has all that it should. A grant may leave any part out."""
        wanted = {name for names in self.names.values() for name in names}
        may_lack_parts = self.is_folder and not self.grant.is_whole
        return self.folder.manifest_name in found and (may_lack_parts or found >= wanted)


class CopyFiles:
    """The files of one table, for the buyers who are still waiting for it."""

    def __init__(self, run: DeliveryRun, copies: TableCopies, layouts: Mapping[str, CopyLayout]) -> None:
        self.copies = copies
        self._run = run
        self._layouts = layouts
        self._part_starts = np.cumsum([0, *copies.encoder.metadata.part_rows])
        self._has_deletes = bool(copies.table.deletes.any())

    def format(self, buyer: str) -> Format | None:
        """Returns the format to which a buyer's files are converted, or None if they keep the source's."""
        return self._layouts[buyer].formats[self.copies.release.name]

    def wanted_parts(self) -> list[tuple[int, Format | None]]:
        """Returns each part, in each format that someone waits for."""
        targets = dict.fromkeys(map(self.format, self._run.waiting(self.copies.encodings)))
        parts = range(len(self.copies.encoder.marks))
        return [(part, target) for part in parts for target in targets if self.buyers_of(part, target)]

    def buyers_of(self, part: int, target: Format | None) -> list[str]:
        """Returns who gets a part in a format. No one gets a part without a row for them, as its name may tell of rows.

        A source that is a single file goes to all, as it stands for a feed's day even without any row.
        """
        copies = self.copies
        buyers = [buyer for buyer in self._run.waiting(copies.encodings) if self.format(buyer) == target]
        if not copies.release.details.is_folder:
            return buyers
        return [buyer for buyer in buyers if copies.grant(buyer).is_whole or self._count_granted(buyer, part)]

    def file(self, buyer: str, part: int) -> CopyFile:
        """Returns a buyer's file of one part: its name and place, its edits, and any cut of its rows and columns."""
        table = self.copies.table
        layout = self._layouts[buyer]
        grant = self.copies.grant(buyer)
        name = layout.names[self.copies.release.name][part]
        granted = None
        if not grant.is_whole or table.sold(table.source.names) != table.source.names:
            columns = table.sold(grant.columns or table.source.names)
            if table.has_change_types:
                columns.append(CHANGE_TYPE)
            granted = Bits.of(self._granted_rows(buyer, part)), columns
        return CopyFile(buyer, name, Bits.of(self._chosen_edits(buyer, part)), layout.folder.files / name, granted)

    def rows(self, buyer: str) -> int:
        """Returns how many rows a buyer's copy has: those granted, with its decoys and less its withheld rows."""
        marks = self.copies.encoder.marks
        parts = range(len(marks))
        added = self.copies.encodings[buyer].added_rows
        if self._has_deletes:
            edited_columns = np.concatenate([marks[part].columns[self._chosen_edits(buyer, part)] for part in parts])
            added = int((edited_columns == PLANTED).sum() - (edited_columns == WITHHELD).sum())
        return sum(self._count_granted(buyer, part) for part in parts) + added

    def _count_granted(self, buyer: str, part: int) -> int:
        grant = self.copies.grant(buyer)
        if self._has_deletes and not grant.is_whole:
            return int(self._granted_rows(buyer, part).sum())
        return self.copies.encoder.part_rows(grant)[part]

    def _granted_rows(self, buyer: str, part: int) -> Bools:
        """Returns which rows of a part a buyer's grant gives, with the shape (rows in the part,)."""
        grant = self.copies.grant(buyer)
        if grant.is_whole:
            return np.ones(self.copies.encoder.metadata.part_rows[part], bool)
        rows = self.copies.encoder.granted.rows.in_part(grant, part).unpacked()
        if self._has_deletes and buyer in self._deletes_outside_grants:
            in_part = slice(self._part_starts[part], self._part_starts[part + 1])
            rows = rows | self._deletes_outside_grants[buyer][in_part]
        return rows

    def _chosen_edits(self, buyer: str, part: int) -> Bools:
        """Returns which edits of a part a copy has, with the shape (edits,). A row that deletes is never withheld."""
        chosen = self.copies.encoder.chosen(self.copies.encodings[buyer], part)
        marks = self.copies.encoder.marks[part]
        if self._has_deletes:
            is_on_a_delete = self.copies.table.deletes[self._part_starts[part] + marks.rows]
            chosen = chosen & ~((marks.columns == WITHHELD) & is_on_a_delete)
        return chosen

    @cached_property
    def _deletes_outside_grants(self) -> dict[str, Bools]:
        """Returns, for each buyer whose grant has conditions, which of the day's rows delete a row that they have.

        A row that deletes may have nothing but an id, and then meets no condition. So the newest earlier day that has
        the id tells whose row it was. Each array has the shape (rows of the day,).
        """
        run = self._run
        copies = self.copies
        buyers = [buyer for buyer in copies.encodings if copies.grant(buyer).conditions]
        if not buyers:
            return {}
        today = DayRows(run, copies)
        unplaced = copies.table.deletes.copy()  # the deletes whose row has not been found so far
        keys = today.keys()[: len(unplaced)]  # without those of the decoys, which come last
        deletes = {buyer: np.zeros(len(unplaced), bool) for buyer in buyers}
        earlier_days = [day for day in run.days if day.number < copies.release.number]
        for day in reversed(earlier_days):
            day_keys = run.vault.days.keys(day.name, today.id_identities)
            if not unplaced.any():
                continue
            if day_keys is None or (places_of(keys[unplaced], day_keys) >= 0).any():
                self._place_deletes(day, keys, unplaced, deletes)
        return deletes

    def _place_deletes(self, day: ReleaseRecord, keys: Hashes, unplaced: Bools, deletes: dict[str, Bools]) -> None:
        """Moves the deletes of an earlier day's rows out of `unplaced`, and into the `deletes` of those who had them.

        All arrays have the shape (rows of today,), and `keys` are those rows' hashed ids.
        """
        run = self._run
        delivered = [copy for copy in run.vault.copies.all(day.name) if copy.buyer in deletes and copy.delivered]
        grants = {copy.buyer: run.vault.copies.grants_of(copy)[-1] for copy in delivered}
        if not grants:
            return
        with opened_day(run.today.context, day, grants) as committed:
            if not committed:
                run.warnings.append(
                    f"Release {day.name} cannot be read, so {', '.join(grants)} may not be told of deleted rows "
                    "that came with it. Give such rows the values that their grant goes by, besides the id."
                )
                return
            for earlier_copies in run.encode(committed, grants):
                earlier = DayRows(run, earlier_copies)
                places = places_of(keys, earlier.keys())
                placed = np.flatnonzero(unplaced & (places >= 0))
                for buyer in earlier_copies.encodings:
                    _, in_copy, _ = earlier.of_copy(buyer)
                    deletes[buyer][placed] |= in_copy[places[placed]]
                unplaced &= places < 0


class Describer:
    """Writes the datapackage.json of each copy of a product. It reads each table once for each format."""

    def __init__(self, committed: Committed) -> None:
        self._committed = committed
        self._whole_tables: dict[tuple[str, Format | None], Resource] = {}  # by release and format, without files

    def write(self, layout: CopyLayout, tables: Sequence[CopyFiles], files: Sequence[Written]) -> list[Written]:
        """Describes one buyer's copy. Returns the files that this adds to it, which for a dataset are none."""
        context = self._committed.context
        if not context.is_product:
            return []
        resources = {table_of(table.copies.release.dataset): self._resource(table, layout, files) for table in tables}
        has_all_rows = not layout.grant.conditions and not layout.grant.sample
        package = package_of(context.dataset.name, self._committed.release.name, resources, context.joins, has_all_rows)

        def write(_: bool) -> Written:
            chunks = Hashed([manifest.contents(package)])
            (layout.folder.files / PACKAGE).write(chunks)
            return Written(layout.buyer.name, PACKAGE, chunks.sha256, chunks.size)

        return [with_retries(write)]

    def _resource(self, table: CopyFiles, layout: CopyLayout, files: Sequence[Written]) -> Resource:
        """Returns the description of one table of a buyer's copy, with their files and their columns."""
        copies = table.copies
        whole = self._whole_table(copies, table.format(layout.buyer.name))
        names = set(layout.names[copies.release.name])
        table_files = [
            DescribedFile(file.name, file.sha256, file.size, file.reading)
            for file in sorted(files, key=lambda file: file.name)
            if file.name in names
        ]
        columns = copies.grant(layout.buyer.name).columns  # none stands for all
        types = {name: kind for name, kind in whole.types.items() if name in columns or not columns}
        return replace(whole, files=table_files, types=types)

    def _whole_table(self, copies: TableCopies, target: Format | None) -> Resource:
        key = copies.release.name, target
        if key not in self._whole_tables:
            source = copies.table.source
            types, gaps = fields_of(source, target, copies.shared.conversion if target else None)
            row_id = copies.table.plan.row_id
            self._whole_tables[key] = Resource([], target or source.header.format, types, gaps, row_id)
        return self._whole_tables[key]

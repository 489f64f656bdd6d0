"""The files of a buyer's whole copy: what they are called, and which rows, columns and marks each has.

Writes the datapackage.json that describes a copy of a product.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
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
from tabularmark_core.arrays import Bits, Bools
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
    formats: Mapping[str, Format | None]  # by the table's release. None: the source's
    names: Mapping[str, Sequence[str]]  # likewise, of each part
    is_folder: bool

    @classmethod
    def of(cls, committed: Committed, buyer: Buyer) -> "CopyLayout":
        context, release, formats, names = committed.context, committed.release, dict[str, Format | None](), {}
        assert buyer.delivery.format != "delta"
        wanted = buyer.delivery.format or context.dataset.settings.format
        for name, table in committed.tables.items():
            if granted := context.grant_on(name, buyer.name):
                formats[table.name] = target = None if wanted == table.details.format else wanted
                files = [converted_name(file, target) if target else file for file in table.details.files]
                shown = context.tables[name].sold(granted.columns or table.details.partitions)
                hidden = set(table.details.partitions).difference(shown)
                names[table.name] = [without_partitions(file, number, hidden) for number, file in enumerate(files)]
        grant, home = context.grants[buyer.name], context.workspace.home(buyer, release.dataset)
        folder = CopyFolder(home, folder_name(release.name, grant), release.details.manifest)
        return cls(buyer, grant, folder, formats, names, release.details.is_folder)

    @property
    def uri(self) -> str:
        return (self.folder.files if self.is_folder else self.folder.files / next(iter(self.names.values()))[0]).uri

    def is_complete(self, found: set[str]) -> bool:
        """Says whether a folder with these files has all that it should. A grant may leave any part out."""
        wanted = {name for names in self.names.values() for name in names}
        may_lack_parts = self.is_folder and not self.grant.is_whole
        return self.folder.manifest_name in found and (may_lack_parts or found >= wanted)


class CopyFiles:
    """The files of one table, for the buyers who are still waiting for it."""

    def __init__(self, run: DeliveryRun, copies: TableCopies, layouts: Mapping[str, CopyLayout]) -> None:
        self._run, self.copies, self._layouts = run, copies, layouts
        self._starts = np.cumsum([0, *copies.encoder.metadata.part_rows])
        self._has_deletes = bool(copies.table.deletes.any())

    def format(self, buyer: str) -> Format | None:
        return self._layouts[buyer].formats[self.copies.release.name]

    @cached_property
    def _deletes_outside_grants(self) -> dict[str, Bools]:
        """By buyer, the rows that delete one of theirs. With nothing but an id, they meet no grant's condition."""
        run, copies, release = self._run, self.copies, self.copies.release
        buyers = [buyer for buyer in copies.encodings if copies.grant(buyer).conditions]
        if not buyers:
            return {}
        today, unplaced = DayRows(run, copies), copies.table.deletes.copy()
        keys, found = today.keys()[: len(unplaced)], {buyer: np.zeros(len(unplaced), bool) for buyer in buyers}
        for day in reversed([day for day in run.days if day.number < release.number]):
            known = run.vault.days.keys(day.name, today.id_identities)
            if not unplaced.any() or (known is not None and (places_of(keys[unplaced], known) < 0).all()):
                continue
            given = [copy for copy in run.vault.copies.all(day.name) if copy.buyer in buyers and copy.delivered]
            grants = {copy.buyer: run.vault.copies.grants_of(copy)[-1] for copy in given}
            with opened_day(run.today.context, day, grants) if grants else nullcontext() as committed:
                for earlier in (DayRows(run, made) for made in run.encode(committed, grants)) if committed else ():
                    places = places_of(keys, earlier.keys())
                    for buyer in earlier.copies.encodings:
                        found[buyer] |= unplaced & (places >= 0) & earlier.of_copy(buyer)[1][places]
                    unplaced &= places < 0
                if grants and not committed:
                    run.warnings.append(
                        f"Release {day.name} cannot be read, so {', '.join(grants)} may not be told of deleted rows "
                        "that came with it. Give such rows the values that their grant goes by, besides the id."
                    )
        return found

    def _granted(self, buyer: str, part: int) -> Bools:
        """Returns the rows of a part that a grant gives."""
        if self.copies.grant(buyer).is_whole:
            return np.ones(self.copies.encoder.metadata.part_rows[part], bool)
        rows = self.copies.encoder.granted.rows.in_part(self.copies.grant(buyer), part).unpacked()
        if self._has_deletes and buyer in self._deletes_outside_grants:
            rows = rows | self._deletes_outside_grants[buyer][self._starts[part] : self._starts[part + 1]]
        return rows

    def _chosen(self, buyer: str, part: int) -> Bools:
        """Returns the edits of a part that a copy has. A row that deletes is never withheld."""
        chosen, marks = self.copies.encoder.chosen(self.copies.encodings[buyer], part), self.copies.encoder.marks[part]
        if self._has_deletes:
            chosen = chosen & ~(
                (marks.columns == WITHHELD) & self.copies.table.deletes[self._starts[part] + marks.rows]
            )
        return chosen

    def _rows_in(self, buyer: str, part: int) -> int:
        grant = self.copies.grant(buyer)
        if self._has_deletes and not grant.is_whole:
            return int(self._granted(buyer, part).sum())
        return self.copies.encoder.part_rows(grant)[part]

    def rows(self, buyer: str) -> int:
        parts, added = range(len(self.copies.encoder.marks)), self.copies.encodings[buyer].added_rows
        if self._has_deletes:
            edits = np.concatenate([self.copies.encoder.marks[at].columns[self._chosen(buyer, at)] for at in parts])
            added = int((edits == PLANTED).sum() - (edits == WITHHELD).sum())
        return sum(self._rows_in(buyer, part) for part in parts) + added

    def wanting(self, part: int, target: Format | None) -> list[str]:
        """Returns who gets a part in a format. No one gets a part without a row for them, as its name may tell of rows.

        A single file does stand for a feed's day without any.
        """
        copies, is_folder = self.copies, self.copies.release.details.is_folder
        buyers = [buyer for buyer in self._run.waiting(copies.encodings) if self.format(buyer) == target]
        return [
            buyer for buyer in buyers if not is_folder or copies.grant(buyer).is_whole or self._rows_in(buyer, part)
        ]

    def wanted(self) -> list[tuple[int, Format | None]]:
        """Returns each part, in each format that someone waits for."""
        targets = dict.fromkeys(map(self.format, self._run.waiting(self.copies.encodings)))
        parts = range(len(self.copies.encoder.marks))
        return [(part, target) for part in parts for target in targets if self.wanting(part, target)]

    def file(self, buyer: str, part: int) -> CopyFile:
        layout, grant, granted = self._layouts[buyer], self.copies.grant(buyer), None
        name = layout.names[self.copies.release.name][part]
        table = self.copies.table
        if not grant.is_whole or table.sold(table.source.names) != table.source.names:
            columns = table.sold(grant.columns or table.source.names)
            if table.has_change_types:
                columns.append(CHANGE_TYPE)
            granted = Bits.of(self._granted(buyer, part)), columns
        return CopyFile(buyer, name, Bits.of(self._chosen(buyer, part)), layout.folder.files / name, granted)


class Describer:
    """Writes the datapackage.json of each copy of a product. It reads each table once for each format."""

    def __init__(self, committed: Committed) -> None:
        self._committed, self._known = committed, dict[tuple[str, Format | None], Resource]()

    def _resource(self, table: CopyFiles, layout: CopyLayout, files: Sequence[Written]) -> Resource:
        copies, source, target = table.copies, table.copies.table.source, table.format(layout.buyer.name)
        if (key := (copies.release.name, target)) not in self._known:
            types, gaps = fields_of(source, target, copies.shared.conversion if target else None)
            row_id = copies.table.plan.row_id
            self._known[key] = Resource([], target or source.header.format, types, gaps, row_id)
        whole, columns = self._known[key], copies.grant(layout.buyer.name).columns
        names = set(layout.names[copies.release.name])
        its_files = [
            DescribedFile(file.name, file.sha256, file.size, file.reading)
            for file in sorted(files, key=lambda file: file.name)
            if file.name in names
        ]
        types = {name: kind for name, kind in whole.types.items() if name in columns or not columns}
        return replace(whole, files=its_files, types=types)

    def write(self, layout: CopyLayout, tables: Sequence[CopyFiles], files: Sequence[Written]) -> list[Written]:
        """Returns the files that it adds to the copy, which for a dataset are none."""
        context = self._committed.context
        if not context.is_product:
            return []
        resources = {table_of(table.copies.release.dataset): self._resource(table, layout, files) for table in tables}
        package = package_of(
            context.dataset.name, self._committed.release.name, resources, context.joins, not layout.grant.conditions
        )

        def write(_: bool) -> Written:
            (layout.folder.files / PACKAGE).write(chunks := Hashed([manifest.contents(package)]))
            return Written(layout.buyer.name, PACKAGE, chunks.sha256, chunks.size)

        return [with_retries(write)]

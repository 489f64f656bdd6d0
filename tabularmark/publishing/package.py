"""Writes the datapackage.json that describes a copy of a product."""

from collections.abc import Sequence
from dataclasses import replace

from tabularmark.publishing import manifest
from tabularmark.publishing.context import Committed
from tabularmark.publishing.copy_files import CopyFiles, CopyLayout
from tabularmark.publishing.write import Written
from tabularmark.retries import with_retries
from tabularmark.settings import table_of
from tabularmark.settings.models import PACKAGE
from tabularmark.storage.snapshot import Hashed
from tabularmark_core.products.fields import fields_of
from tabularmark_core.products.package import DescribedFile, Resource, package_of
from tabularmark_core.tables.base import Format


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

"""What one buyer is to get of a release, where it goes, and whether it is there already."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tabularmark.publishing import manifest
from tabularmark.publishing.intake import Intake, Sale
from tabularmark.publishing.manifest import CopyFolder
from tabularmark.publishing.write import Written
from tabularmark.results.published import CopyRecord
from tabularmark.retries import with_retries
from tabularmark.sources import converted_name, without_partitions
from tabularmark.storage import DeniedError
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.copies import COLLECTED, FORGONE, REMOVED, WANTED_AGAIN, CopyRecords
from tabularmark.vault.releases import Details, ReleaseRecord
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tables.base import Format


def folder_name(release: str, grant: Grant) -> str:
    """Each grant's copy has a folder of its own, so no file of a wider one is ever left among a narrower one's."""
    return release if grant.is_whole else f"{release}-{grant.label}"


@dataclass(frozen=True)
class TableFiles:
    format: Format | None  # None: the source's
    names: Sequence[str]  # of each part

    @classmethod
    def of(cls, intake: Intake, details: Details, buyer: Buyer) -> "TableFiles":
        assert buyer.delivery.format != "delta"
        wanted = buyer.delivery.format or intake.dataset.settings.format
        wanted = None if wanted == details.format else wanted
        names = [converted_name(name, wanted) if wanted else name for name in details.files]
        hidden = set(details.partitions).difference(intake.grants[buyer.name].columns or details.partitions)
        return cls(wanted, [without_partitions(name, number, hidden) for number, name in enumerate(names)])


@dataclass(frozen=True)
class Delivery:
    buyer: Buyer
    grant: Grant
    folder: CopyFolder
    tables: Mapping[str, TableFiles]  # by dataset
    is_folder: bool

    @classmethod
    def of(
        cls, sale: Sale, release: ReleaseRecord, tables: Sequence[tuple[Intake, ReleaseRecord]], buyer: Buyer
    ) -> "Delivery":
        grant, home = sale.grants[buyer.name], sale.workspace.home(buyer, release.dataset)
        files = {
            own.dataset: TableFiles.of(intake, own.details, buyer)
            for intake, own in tables
            if buyer.name in intake.grants
        }
        folder = CopyFolder(home, folder_name(release.name, grant), release.details.manifest)
        return cls(buyer, grant, folder, files, release.details.is_folder)

    @property
    def names(self) -> list[str]:
        return [name for own in self.tables.values() for name in own.names]

    @property
    def uri(self) -> str:
        return (self.folder.files if self.is_folder else self.folder.files / self.names[0]).uri

    def check(self, copy: CopyRecord | None, records: CopyRecords) -> tuple[bool, str | None]:
        """Whether the vault's `copy` is there, and any warning. Where the store cannot show it, that record stands."""
        if copy is None or copy.uri != self.uri or copy.stamp in (WANTED_AGAIN, REMOVED, FORGONE):
            return False, None
        if copy.stamp == COLLECTED or self.buyer.delivery.collects:
            return True, None
        try:
            entries = self.folder.entries()
        except DeniedError:
            return True, None
        names, wanted = {entry.name for entry in entries}, set(self.names)
        has_files = names >= wanted if self.grant.is_whole else bool(names & wanted) or self.is_folder
        if self.folder.manifest_name not in names or not has_files:
            return False, None
        if (stamp := manifest.stamp_of(entries)) != copy.stamp:
            if doubt := manifest.doubt_about(copy, self.folder, entries):
                return False, f"The copy of {copy.buyer} {doubt}, so it is delivered again."
            records.record_stamp(copy.release, copy.buyer, stamp)
        return True, None

    def finish(self, facts: Mapping[str, Any], changed_cells: int, files: Sequence[Written]) -> CopyRecord:
        """Once all its `files` are in place, the manifest follows. That tells the buyer that the copy is whole."""
        contents = manifest.contents(facts)
        with_retries(lambda _: self.folder.manifest.write([contents]))
        sha256 = hashlib.sha256(contents).hexdigest() if self.is_folder else files[0].sha256
        stamp = manifest.confirm(self.folder, files)
        return CopyRecord(facts["release"], self.buyer.name, self.uri, sha256, changed_cells, stamp=stamp)

"""Where a buyer of changes stands: what they hold, and the sequence of their next delivery."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tabularmark.publishing import manifest
from tabularmark.publishing.intake import Intake
from tabularmark.publishing.manifest import CopyFolder
from tabularmark.results.published import CopyRecord
from tabularmark.settings import table_of
from tabularmark.storage import DeniedError, Location
from tabularmark.storage.delta import BuyersTable
from tabularmark.vault import Vault
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry, next_sequence
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.changes.roster import Holding, Terms
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tables.base import find_column

TABLE = "delta"  # the name of a Delta table's folder


def folder_of(sequence: int) -> str:
    """It goes by the sequence alone, so the next try replaces what an interrupted one has left there."""
    return f"changes-{sequence:08}"


@dataclass(frozen=True, repr=False)
class Standing:
    buyer: Buyer
    grant: Grant
    home: Location
    terms: Terms
    columns: list[str]  # that they are to get
    last: LedgerEntry | None
    sequence: int
    holding: Holding | None  # None: they start afresh
    roster: str | None
    warning: str | None = None

    @property
    def before(self) -> Holding:
        return self.holding or Holding(self.terms, self.columns, np.zeros(0, bool), np.zeros(0, bool))

    @property
    def is_whole(self) -> bool:
        """Whether the delivery replaces all that they have. That of a feed never does: its earlier days may be gone."""
        if self.terms.append:
            return self.last is None
        return self.holding is None or self.terms.row_id is None


def copy_record(entry: LedgerEntry) -> CopyRecord:
    assert entry.manifest is not None
    uri, sha256 = f"{entry.home}/{entry.folder}", hashlib.sha256(manifest.contents(entry.manifest)).hexdigest()
    for file in entry.manifest["files"]:
        uri, sha256 = f"{uri}/{file['name']}", file["sha256"]
    return CopyRecord(entry.release, entry.buyer, uri, sha256, entry.changed_cells)


def confirm(vault: Vault, entry: LedgerEntry) -> None:
    """Its rows are in place, so it is what the next one builds on."""
    with vault.database.write():
        vault.ledger.move([entry], "made")
        vault.holdings.drop(entry.dataset, entry.buyer, but=entry.sequence)
        vault.copies.record_delivery(copy_record(entry))


def _settled(vault: Vault, last: LedgerEntry | None, table_has: int | None) -> LedgerEntry | None:
    """After a publisher was killed around a commit to a Delta table."""
    if last is None or last.state != "pending":
        return last
    if table_has == last.sequence:
        confirm(vault, last)
        return last
    vault.ledger.drop(last)
    return vault.ledger.last(last.dataset).get(last.buyer)


def _terms(intake: Intake, buyer: Buyer, home: Location, columns: list[str]) -> Terms:
    settings, source, wishes = intake.dataset.settings, intake.source, buyer.delivery
    row_id = settings.row_id and source.names[find_column(settings.row_id, source.names, source.name)]
    if not row_id and wishes.kind == "changes" and not table_of(intake.dataset.name):
        raise TabularMarkError(
            f'They want changes, and "{intake.dataset.name}" has no `row_id` by which to name a row. Set one in its '
            "settings, or give them whole copies with `buyer change --no-changes`."
        )
    if row_id and row_id not in columns:
        raise TabularMarkError(f'Changes name their rows by "{row_id}", which is not granted. Add it to their grant.')
    if CHANGE_TYPE in columns:
        raise TabularMarkError(f'{source.name} has a column "{CHANGE_TYPE}", which changes add. Rename it.')
    own_format = "parquet" if source.header.format == "parquet" else "csv"
    return Terms(row_id, settings.append, wishes.format or settings.format or own_format, home.uri)


def _last_in_store(home: Location, last: LedgerEntry | None, manifest_name: str) -> int:
    """The last sequence with a manifest, or the ledger's if that is higher or the store does not tell."""
    sequence = next_sequence(last)
    with suppress(DeniedError):
        while CopyFolder(home, folder_of(sequence), manifest_name).manifest.entry():
            sequence += 1
    return sequence - 1


def standing_of(intake: Intake, release: ReleaseRecord, buyer: Buyer, last: LedgerEntry | None) -> Standing:
    """The store is the ledger's witness. They differ if the vault was restored, or a Delta table was deleted."""
    vault, grant, home = (
        intake.workspace.vault,
        intake.grants[buyer.name],
        intake.workspace.home(buyer, release.dataset),
    )
    names = [*intake.source.names, *intake.source.partitions]
    columns = [names[at] for at in grant.column_numbers(names)]
    terms = _terms(intake, buyer, home, columns)
    table_has = BuyersTable(home / TABLE).sequence() if terms.format == "delta" else None
    last = _settled(vault, last, table_has)
    in_store = (table_has or 0) if terms.format == "delta" else _last_in_store(home, last, release.details.manifest)
    sequence = max(next_sequence(last), in_store + 1)
    afresh = Standing(buyer, grant, home, terms, columns, last, sequence, None, None)
    if not last or not (held := vault.holdings.after(last)) or held[0].terms != terms:
        return afresh
    if in_store != last.sequence:
        return replace(
            afresh, warning=f"{home.uri} does not stand where the vault says, so {buyer.name} starts afresh."
        )
    return replace(afresh, holding=held[0], roster=held[1])

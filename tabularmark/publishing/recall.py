"""Takes a wrong release back. Doing it again finishes what an interrupted recall has left."""

import unicodedata
from collections.abc import Iterator
from dataclasses import replace

from tabularmark.alerts import messages
from tabularmark.alerts.sending import send_pending
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.announce import LATEST, announce, write_latest
from tabularmark.publishing.delivery import folder_name
from tabularmark.publishing.removing import remove_copy
from tabularmark.results.published import CopyRecord
from tabularmark.results.recalled import Recall, RecalledCopy
from tabularmark.vault.audit import timestamp
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.copies import REMOVED
from tabularmark.vault.ledger import DeliveryKind, LedgerEntry, next_sequence
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant


def _named(workspace: WorkspaceFolder, dataset: str, name: str) -> ReleaseRecord:
    if (release := workspace.vault.releases.named(name)).dataset != unicodedata.normalize("NFC", dataset):
        raise TabularMarkError(f'{name} is a release of "{release.dataset}". See `tabularmark releases`.')
    return release


def _point_back(workspace: WorkspaceFolder, release: ReleaseRecord, buyer: Buyer, grant: Grant | None) -> None:
    """Has latest.json name the current release, if they have it under their grant, and else takes it away."""
    last = workspace.vault.ledger.last(release.dataset).get(buyer.name)
    if last and last.release == release.name:
        workspace.vault.ledger.move([last], "removed")  # so that it is not announced after all
        if not _enter_current(workspace, last, grant):
            (workspace.home(buyer, release.dataset) / LATEST).remove()
    failures, _ = announce(workspace, release.dataset, [buyer])
    for why in failures.values():
        raise TabularMarkError(why)


def _enter_current(workspace: WorkspaceFolder, last: LedgerEntry, grant: Grant | None) -> bool:
    vault = workspace.vault
    if not grant or not (current := vault.releases.current(last.dataset)):
        return False
    folder = folder_name(current.name, grant)
    for copy in vault.copies.all(current.name, last.buyer):
        if copy.stamp != REMOVED and f"{copy.uri}/".startswith(f"{last.home}/{folder}/"):
            facts = last.dataset, last.buyer, next_sequence(last), current.name
            vault.ledger.add(LedgerEntry(*facts, "copy", last.home, folder, grant.label))
            return True
    return False


def _take_back(
    workspace: WorkspaceFolder, release: ReleaseRecord, copy: CopyRecord, kind: DeliveryKind, grant: Grant | None
) -> RecalledCopy:
    (buyer,), dataset = workspace.vault.buyers.named([copy.buyer]), release.dataset
    known = RecalledCopy(buyer.name, timestamp(copy.delivered) if copy.delivered else None, False, "")
    try:
        if kind != "copy":
            last = workspace.vault.ledger.last(dataset).get(buyer.name)
            if last and (last.release, last.state) == (release.name, "announced"):
                write_latest(workspace.home(buyer, dataset), last, release.details.manifest, recalled=True)
            return replace(known, detail="their changes stay, as the next delivery builds on them and puts them right")
        try:
            _point_back(workspace, release, buyer, grant)
        finally:
            remove_copy(workspace, dataset, buyer, copy)
    except TabularMarkError as error:
        return replace(known, detail=f"NOT TAKEN BACK: {error}")
    return replace(known, removed=True, detail="their copy is removed, though they may have taken it already")


def _warnings(workspace: WorkspaceFolder, release: ReleaseRecord, kinds: set[DeliveryKind]) -> Iterator[str]:
    current = workspace.vault.releases.current(release.dataset)
    if release.details.append and kinds - {"copy"}:
        yield (
            "The next delivery of changes deletes the rows that this day brought, if the feed has a `row_id`. Rows "
            "that it corrected stay as they are, until a later day has them again."
        )
    elif current and current.number > release.number and not release.details.append:
        yield f"Release {current.name} was made after it, and keeps any marks that it took over."
    elif kinds - {"copy"}:
        yield "To put the buyers of changes right now, publish the good source again."


def recall(workspace: WorkspaceFolder, dataset: str, name: str) -> Recall:
    vault = workspace.vault
    with vault.database.turn((release := _named(workspace, dataset, name)).dataset):
        dataset, copies = release.dataset, vault.copies.all(release.name)
        grants = workspace.grants(workspace.dataset(dataset)) if dataset in workspace.dataset_names() else {}
        kinds = {buyer.name: buyer.delivery.kind for buyer in vault.buyers.named([copy.buyer for copy in copies])}
        kinds |= {entry.buyer: entry.kind for entry in vault.ledger.of_release(dataset, release.name)}
        if not vault.releases.named(name).recalled:
            told = sorted(kinds.keys() & vault.buyers.addresses().keys())
            with vault.database.write():
                vault.releases.recall(release)
                vault.outbox.notify([messages.notice_of_recall(buyer, release, kinds[buyer]) for buyer in told])
        taken = [_take_back(workspace, release, copy, kinds[copy.buyer], grants.get(copy.buyer)) for copy in copies]
    send_pending(workspace, notices_only=True)
    current, warnings = vault.releases.current(dataset), tuple(_warnings(workspace, release, set(kinds.values())))
    return Recall(dataset, release.name, current.name if current else None, tuple(taken), warnings)


def undo_recall(workspace: WorkspaceFolder, dataset: str, name: str) -> None:
    """Its source can then be published again, which makes its copies anew."""
    if not (release := _named(workspace, dataset, name)).recalled:
        raise TabularMarkError(f"Release {name} is not recalled.")
    workspace.vault.releases.recall(release, undo=True)

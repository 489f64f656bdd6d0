"""Takes a wrong release back, or lets it stand again. Doing it again finishes what an interrupted recall has left."""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from tabularmark.alerts import messages
from tabularmark.alerts.sending import send_pending
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.announce import LATEST, announce, entry_for_current, last_sequence
from tabularmark.publishing.removing import remove_copy
from tabularmark.results.releases import CopyRecord, Recall, RecalledCopy
from tabularmark.settings import printable, product_of
from tabularmark.vault.audit import timestamp
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import DeliveryKind
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant


def _named(workspace: WorkspaceFolder, dataset: str, name: str) -> ReleaseRecord:
    """One that was recalled and then forgotten is still found, so that its recall can be finished or undone."""
    releases, dataset = workspace.vault.releases, unicodedata.normalize("NFC", dataset)
    release = next((found for found in releases.recalled(dataset) if found.name == name), None) or releases.named(name)
    if release.dataset != dataset:
        raise TabularMarkError(f'{printable(name)} is a release of "{release.dataset}". See `tabularmark releases`.')
    return release


def _mend_latest(workspace: WorkspaceFolder, release: ReleaseRecord, buyer: Buyer, grant: Grant | None) -> None:
    """Has latest.json say whether the changes that it names are recalled, and never name a recalled whole copy."""
    vault = workspace.vault
    for dataset in (*vault.releases.table_names(release.dataset), release.dataset):
        home, entries = workspace.home(buyer, dataset), vault.ledger.of_buyer(dataset, buyer.name)
        told = [entry for entry in entries if entry.state != "pending"]
        if told and product_of(told[-1].release) == release.name:
            if told[-1].kind != "copy" and told[-1].state == "announced":
                vault.ledger.move(told[-1:], "outdated")
            elif told[-1].kind == "copy" and release.recalled:
                sequence = last_sequence(home, entries[-1]) + 1
                if current := grant and entry_for_current(vault, dataset, buyer.name, grant, home.uri, sequence):
                    vault.ledger.put(current)
                else:
                    (home / LATEST).remove()
        if failures := announce(workspace, dataset, [buyer])[0]:
            raise TabularMarkError(failures[buyer.name])


def _take_back(
    workspace: WorkspaceFolder, release: ReleaseRecord, copy: CopyRecord, kinds: set[DeliveryKind], grant: Grant | None
) -> RecalledCopy:
    """`kinds` are all the ways in which the buyer may have had it."""
    (buyer,) = workspace.vault.buyers.named([copy.buyer])
    known = RecalledCopy(buyer.name, timestamp(copy.delivered) if copy.delivered else None, False, "")
    try:
        try:
            remains = remove_copy(workspace, release.dataset, buyer, copy) if "copy" in kinds else []
        finally:
            _mend_latest(workspace, release, buyer, grant)
    except TabularMarkError as error:
        return replace(known, detail=f"NOT TAKEN BACK: {error}")
    if remains:
        return replace(known, detail=f"NOT TAKEN BACK, only hidden: {remains[0]}")
    details = []
    if "copy" in kinds:
        details.append("their copy is removed, though they may have taken it already")
        if str(copy.uri).startswith(("gs://", "az://")):
            details.append("their store keeps it longer if it has versions or soft deletion")
    if kinds - {"copy"}:
        details.append("their changes stay, as the next delivery builds on them and puts them right")
    return replace(known, removed="copy" in kinds, detail="; ".join(details))


def _warnings(release: ReleaseRecord, current: ReleaseRecord | None, any_has_changes: bool) -> Iterator[str]:
    if current and current.number > release.number and not release.details.append:
        yield f"Release {current.name} was made after it, and keeps any marks that it took over."
    elif any_has_changes:
        yield "To put the buyers of changes right now, publish a good source again."


def recall(workspace: WorkspaceFolder, dataset: str, name: str) -> Recall:
    vault = workspace.vault
    with vault.database.turn(_named(workspace, dataset, name).dataset):
        release = _named(workspace, dataset, name)
        dataset, copies = release.dataset, vault.copies.all(release.name)
        grants = workspace.grants(workspace.dataset(dataset)) if dataset in workspace.dataset_names() else {}
        buyers = vault.buyers.named([copy.buyer for copy in copies])
        kinds = {buyer.name: {buyer.delivery.kind} for buyer in buyers}
        for entry in vault.ledger.of_release(dataset, release.name):
            kinds[entry.buyer].add(entry.kind)
        if not release.recalled:
            addresses = vault.buyers.addresses()
            told = [buyer for buyer in buyers if buyer.name in addresses]
            with vault.database.write():
                vault.releases.recall(release)
                vault.outbox.notify(
                    [messages.notice_of_recall(buyer.name, release, buyer.delivery.kind) for buyer in told]
                )
            release = _named(workspace, dataset, name)
        taken = [_take_back(workspace, release, copy, kinds[copy.buyer], grants.get(copy.buyer)) for copy in copies]
    send_pending(workspace, notices_only=True)
    current = vault.releases.current(dataset)
    warnings = _warnings(release, current, any(theirs - {"copy"} for theirs in kinds.values()))
    return Recall(dataset, release.name, current.name if current else None, tuple(taken), tuple(warnings))


def undo_recall(workspace: WorkspaceFolder, dataset: str, name: str) -> None:
    """Its copies are owed again. The next `publish` of a feed makes them, and so does any of its own source."""
    vault = workspace.vault
    if not (release := _named(workspace, dataset, name)).recalled:
        raise TabularMarkError(f"Release {name} is not recalled.")
    with vault.database.turn(release.dataset):
        copies = vault.copies.all(release.name)
        with vault.database.write():
            vault.releases.recall(release, undo=True)
            for copy in copies:
                if copy.state == "removed":
                    vault.copies.record_state(release.name, copy.buyer, "owed")
        for buyer in vault.buyers.named([copy.buyer for copy in copies]):
            with suppress(TabularMarkError):  # the ledger has it, so the next `publish` tries again and reports it
                _mend_latest(workspace, replace(release, recalled=None), buyer, None)

"""Takes a wrong release back, or lets it stand again. Doing it again finishes what an interrupted recall has left."""

import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from tabularmark.alerts import messages
from tabularmark.alerts.sending import send_pending
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.announce import announce, entry_for_current, last_sequence, remove_latest
from tabularmark.publishing.removing import remove_copy
from tabularmark.results.releases import Copy, Recall, RecalledCopy
from tabularmark.settings import printable, product_of
from tabularmark.vault.audit import timestamp
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import DeliveryKind
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant


def recall(workspace: WorkspaceFolder, dataset: str, name: str) -> Recall:
    """Marks a release as recalled, tells its buyers, and removes their whole copies of it."""
    vault = workspace.vault
    with vault.database.turn(_find_release(workspace, dataset, name).dataset):
        release = _find_release(workspace, dataset, name)  # it may have changed while we waited for the turn
        dataset = release.dataset
        copies = vault.copies.all(release.name)
        grants = workspace.grants(workspace.dataset(dataset)) if dataset in workspace.dataset_names() else {}
        buyers = vault.buyers.named([copy.buyer for copy in copies])
        kinds = {buyer.name: {buyer.delivery.kind} for buyer in buyers}
        for entry in vault.ledger.of_release(dataset, release.name):
            kinds[entry.buyer].add(entry.kind)
        if not release.recalled:
            _record_recall(workspace, release, buyers)
            release = _find_release(workspace, dataset, name)
        results = [_take_back(workspace, release, copy, kinds[copy.buyer], grants.get(copy.buyer)) for copy in copies]
    send_pending(workspace, notices_only=True)
    current = vault.releases.current(dataset)
    any_has_changes = any(buyer_kinds - {"copy"} for buyer_kinds in kinds.values())
    warnings = _warnings(release, current, any_has_changes)
    return Recall(dataset, release.name, current.name if current else None, tuple(results), tuple(warnings))


def undo_recall(workspace: WorkspaceFolder, dataset: str, name: str) -> None:
    """Lets a recalled release stand again, so that its copies are owed.

    The next `publish` of a feed makes them, and so does any `publish` of the release's own source.
    """
    vault = workspace.vault
    release = _find_release(workspace, dataset, name)
    if not release.recalled:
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


def _find_release(workspace: WorkspaceFolder, dataset: str, name: str) -> ReleaseRecord:
    """Returns a release, even one that was recalled and then forgotten, so that a recall can be finished or undone."""
    releases = workspace.vault.releases
    dataset = unicodedata.normalize("NFC", dataset)
    recalled = {release.name: release for release in releases.recalled(dataset)}
    release = recalled.get(name) or releases.named(name)
    if release.dataset != dataset:
        raise TabularMarkError(f'{printable(name)} is a release of "{release.dataset}". See `tabularmark releases`.')
    return release


def _record_recall(workspace: WorkspaceFolder, release: ReleaseRecord, buyers: Sequence[Buyer]) -> None:
    """Marks a release as recalled, and queues a notice for each buyer who has an address, in one transaction."""
    vault = workspace.vault
    addresses = vault.buyers.addresses()
    to_notify = [buyer for buyer in buyers if buyer.name in addresses]
    with vault.database.write():
        vault.releases.recall(release)
        notices = [messages.notice_of_recall(buyer.name, release, buyer.delivery.kind) for buyer in to_notify]
        vault.outbox.notify(notices)


def _take_back(
    workspace: WorkspaceFolder, release: ReleaseRecord, copy: Copy, kinds: set[DeliveryKind], grant: Grant | None
) -> RecalledCopy:
    """Takes a release back from one buyer, and says how that went. `kinds` are all the ways they may have had it."""
    (buyer,) = workspace.vault.buyers.named([copy.buyer])
    result = RecalledCopy(buyer.name, timestamp(copy.delivered) if copy.delivered else None, False, "")
    try:
        try:
            remains = remove_copy(workspace, release.dataset, buyer, copy) if "copy" in kinds else []
        finally:
            _mend_latest(workspace, release, buyer, grant)
    except TabularMarkError as error:
        return replace(result, detail=f"NOT TAKEN BACK: {error}")
    if remains:
        return replace(result, detail=f"NOT TAKEN BACK, only hidden: {remains[0]}")
    details = []
    if "copy" in kinds:
        details.append("their copy is removed, though they may have taken it already")
        if copy.uri.startswith(("gs://", "az://")):
            details.append("their store keeps it longer if it has versions or soft deletion")
    if kinds - {"copy"}:
        details.append("their changes stay, as the next delivery builds on them and puts them right")
    return replace(result, removed="copy" in kinds, detail="; ".join(details))


def _mend_latest(workspace: WorkspaceFolder, release: ReleaseRecord, buyer: Buyer, grant: Grant | None) -> None:
    """Has latest.json say whether the changes that it names are recalled, and never name a recalled whole copy."""
    vault = workspace.vault
    for dataset in (*vault.releases.table_names(release.dataset), release.dataset):
        home = workspace.home(buyer, dataset)
        entries = vault.ledger.of_buyer(dataset, buyer.name)
        latest = next((entry for entry in reversed(entries) if entry.state != "pending"), None)
        if latest and product_of(latest.release) == release.name:
            if latest.kind != "copy" and latest.state == "announced":
                vault.ledger.set_state([latest], "outdated")  # so that it is announced again
            elif latest.kind == "copy" and release.recalled:
                sequence = last_sequence(home, entries[-1]) + 1
                current = entry_for_current(vault, dataset, buyer.name, grant, home.uri, sequence) if grant else None
                if current:
                    vault.ledger.put(current)
                else:
                    remove_latest(home, sequence - 1)
        failures, _ = announce(workspace, dataset, [buyer])
        if failures:
            raise TabularMarkError(failures[buyer.name])


def _warnings(release: ReleaseRecord, current: ReleaseRecord | None, any_has_changes: bool) -> Iterator[str]:
    if current and current.number > release.number and not release.details.append:
        yield f"Release {current.name} was made after it, and keeps any marks that it took over."
    elif any_has_changes:
        yield "To put the buyers of changes right now, publish a good source again."

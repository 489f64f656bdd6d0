"""Takes delivered copies away again: those of a release that is recalled, and those that are old enough."""

import time
from collections.abc import Iterator, Sequence

from tabularmark.alerts import messages
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.publishing.manifest import CopyFolder, folder_name
from tabularmark.results.releases import Copy
from tabularmark.storage import Location
from tabularmark.storage.delta import BuyersTable
from tabularmark.storage.s3 import erase_old_versions, versions_remain
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark_core.errors import TabularMarkError

_DAY_SECONDS = 86_400
_REASONS_SHOWN = 3  # in the warning about copies that could not be removed
_LAST_SWEEP = "removal of old copies"  # the name under which the vault notes when the watcher last removed any


def remove_copy(workspace: WorkspaceFolder, dataset: str, buyer: Buyer, copy: Copy) -> list[str]:
    """Removes a whole copy under each of its grants, wherever it went. Returns sentences on what remains."""
    vault = workspace.vault
    entries = vault.ledger.of_release(dataset, copy.release)
    entries = [entry for entry in entries if entry.buyer == buyer.name and entry.kind == "copy"]
    manifest_name = vault.releases.manifest_names([copy.release])[copy.release]
    uris: set[str | None] = {entry.home for entry in entries if entry.state != "removed"} or {copy.uri}
    remains = []
    # The buyer's present address comes first, as one that they have left raises.
    for uri in sorted(uris, key=lambda uri: uri != workspace.home(buyer, dataset).uri):
        for grant in vault.copies.grants_of(copy):
            home = _home_containing(workspace, buyer, dataset, uri)
            remains += CopyFolder(home, folder_name(copy.release, grant), manifest_name).remove()
    with vault.database.write():
        vault.copies.record_state(copy.release, buyer.name, "removed")
        vault.ledger.set_state(entries, "removed")
        vault.audit.note("copy removed", release=copy.release, buyer=buyer.name, uri=copy.uri)
    return remains


def remove_all_expired(workspace: WorkspaceFolder) -> None:
    """Removes every dataset's expired copies, once a day at most. The watcher calls it, as a `publish` may be rare."""
    moments = workspace.vault.moments
    if time.time() - moments.all().get(_LAST_SWEEP, 0) < _DAY_SECONDS:
        return
    moments.note(_LAST_SWEEP)
    names = set(workspace.dataset_names())
    _, unreadable = workspace.schedules()
    for name in names - unreadable.keys():
        dataset = workspace.dataset(name)
        if dataset.settings.keep_days:
            with workspace.vault.database.turn(name):
                for warning in remove_expired(workspace, dataset):
                    workspace.vault.outbox.add(messages.about_removal(name, warning))


def remove_expired(workspace: WorkspaceFolder, dataset: Dataset) -> Iterator[str]:
    """Removes deliveries that are past `keep_days`, except each buyer's last. Yields a warning if some remain.

    The caller holds the dataset's turn.
    """
    keep_days = dataset.settings.keep_days
    if not keep_days:
        return
    names = [dataset.name, *workspace.vault.releases.table_names(dataset.name)]
    reasons = []  # one for each buyer who keeps any
    for buyer in workspace.vault.buyers.all():
        remains: list[str] = []
        try:
            for name in names:
                remains += _remove_expired_of_buyer(workspace, name, buyer, keep_days)
        except TabularMarkError as error:
            remains = [str(error)]
        if remains:
            reasons.append(remains[0])
    if reasons:
        yield f"{len(reasons):,} buyer(s) keep copies that are past `keep_days`. {' '.join(reasons[:_REASONS_SHOWN])}"


def _remove_expired_of_buyer(workspace: WorkspaceFolder, dataset: str, buyer: Buyer, keep_days: int) -> Iterator[str]:
    """Removes a buyer's old copies, files of changes and versions of a Delta table. Yields what remains, in words."""
    vault = workspace.vault
    cutoff = time.time() - keep_days * _DAY_SECONDS
    entries = [entry for entry in vault.ledger.of_buyer(dataset, buyer.name) if entry.state != "pending"]
    copies = [copy for copy in vault.copies.all(buyer=buyer.name, dataset=dataset) if copy.delivered]
    for copy in _expired_whole_copies(copies, entries, cutoff):
        yield from remove_copy(workspace, dataset, buyer, copy)
    for entry in entries[:-1]:
        if entry.kind == "changes" and entry.state in ("announced", "outdated") and entry.created < cutoff:
            yield from _remove_changes(workspace, dataset, buyer, entry)
    if entries and entries[-1].kind == "delta" and entries[0].created < cutoff:
        table = _home_containing(workspace, buyer, dataset, entries[-1].home) / entries[-1].folder
        if BuyersTable(table).vacuum(keep_days) and not erase_old_versions(table):
            yield versions_remain(table)


def _expired_whole_copies(copies: Sequence[Copy], entries: Sequence[LedgerEntry], cutoff: float) -> Iterator[Copy]:
    """Yields a buyer's whole copies from before `cutoff`, except that of their last delivery.

    A delivery of changes is recorded as a copy too. The ledger's `entries` tell the two apart.
    """
    if not copies:
        return
    last_release = entries[-1].release if entries else copies[-1].release
    changes_folders = {f"{entry.home}/{entry.folder}" for entry in entries if entry.kind != "copy"}
    whole_releases = {entry.release for entry in entries if entry.kind == "copy" and entry.state != "removed"}
    for copy in copies:
        parent_uri = copy.uri.rpartition("/")[0]
        is_whole_copy = copy.release in whole_releases or changes_folders.isdisjoint([copy.uri, parent_uri])
        is_old = copy.release != last_release and (copy.delivered or 0) < cutoff
        if is_whole_copy and is_old and copy.state not in ("removed", "owed"):
            yield copy


def _remove_changes(workspace: WorkspaceFolder, dataset: str, buyer: Buyer, entry: LedgerEntry) -> list[str]:
    """Removes one delivery of changes. Returns sentences on what remains."""
    vault = workspace.vault
    manifest_name = vault.releases.manifest_names([entry.release])[entry.release]
    home = _home_containing(workspace, buyer, dataset, entry.home)
    remains = CopyFolder(home, entry.folder, manifest_name).remove()
    with vault.database.write():
        vault.ledger.set_state([entry], "removed")
        vault.audit.note("changes removed", release=entry.release, buyer=buyer.name, sequence=entry.sequence)
    return remains


def _home_containing(workspace: WorkspaceFolder, buyer: Buyer, dataset: str, uri: str | None) -> Location:
    """Returns the buyer's folder for the dataset that has what was delivered to `uri`.

    It raises for a store that the buyer has left, as we have no login to that unless it is ours.
    """
    for home in (workspace.home(buyer, dataset), workspace.deliveries / buyer.name / dataset):
        if uri is None or f"{uri}/".startswith(f"{home.uri}/"):
            return home
    raise TabularMarkError(f"{uri} is at an address that {buyer.name} no longer has. Remove it by hand.")

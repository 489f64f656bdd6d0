"""Takes delivered copies away again: those of a release that is recalled, and those that are old enough."""

import time
from collections.abc import Iterator

from tabularmark.alerts import messages
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.publishing.manifest import CopyFolder, folder_name
from tabularmark.results.releases import CopyRecord
from tabularmark.storage import Location
from tabularmark.storage.delta import BuyersTable
from tabularmark.storage.s3 import erase_old_versions, versions_remain
from tabularmark.vault.buyers import Buyer
from tabularmark_core.errors import TabularMarkError

_DAY_SECONDS = 86_400
_REASONS_SHOWN = 3
_LAST_SWEEP = "removal of old copies"


def _home(workspace: WorkspaceFolder, buyer: Buyer, dataset: str, uri: str | None) -> Location:
    """That has what was delivered to `uri`. We have no login to a store that the buyer has left, unless it is ours."""
    for home in (workspace.home(buyer, dataset), workspace.deliveries / buyer.name / dataset):
        if uri is None or f"{uri}/".startswith(f"{home.uri}/"):
            return home
    raise TabularMarkError(f"{uri} is at an address that {buyer.name} no longer has. Remove it by hand.")


def remove_copy(workspace: WorkspaceFolder, dataset: str, buyer: Buyer, copy: CopyRecord) -> list[str]:
    """Removes a whole copy under each of its grants, wherever it went. Returns what remains, in words."""
    vault, remains = workspace.vault, []
    entries = vault.ledger.of_release(dataset, copy.release)
    entries = [entry for entry in entries if entry.buyer == buyer.name and entry.kind == "copy"]
    manifest_name = vault.releases.manifest_names([copy.release])[copy.release]
    places: set[str | None] = {entry.home for entry in entries if entry.state != "removed"} or {copy.uri}
    for uri in sorted(places, key=lambda uri: uri != workspace.home(buyer, dataset).uri):  # the present one first
        for grant in vault.copies.grants_of(copy):
            home = _home(workspace, buyer, dataset, uri)
            remains += CopyFolder(home, folder_name(copy.release, grant), manifest_name).remove()
    with vault.database.write():
        vault.copies.record_state(copy.release, buyer.name, "removed")
        vault.ledger.move(entries, "removed")
        vault.audit.note("copy removed", release=copy.release, buyer=buyer.name, uri=copy.uri)
    return remains


def _remove_expired(workspace: WorkspaceFolder, dataset: str, buyer: Buyer, days: int) -> Iterator[str]:
    """Yields what remains, in words."""
    vault, before = workspace.vault, time.time() - days * _DAY_SECONDS
    entries, copies = vault.ledger.of_buyer(dataset, buyer.name), vault.copies.all(buyer=buyer.name, dataset=dataset)
    entries = [entry for entry in entries if entry.state != "pending"]
    copies = [copy for copy in copies if copy.delivered]
    last = entries[-1].release if entries else copies[-1].release if copies else None
    as_changes = {f"{entry.home}/{entry.folder}" for entry in entries if entry.kind != "copy"}
    as_copies = {entry.release for entry in entries if entry.kind == "copy" and entry.state != "removed"}
    for copy in copies:
        is_whole_copy = copy.release in as_copies or as_changes.isdisjoint([copy.uri, str(copy.uri).rpartition("/")[0]])
        is_old = copy.release != last and (copy.delivered or 0) < before
        if is_whole_copy and is_old and copy.state not in ("removed", "owed"):
            yield from remove_copy(workspace, dataset, buyer, copy)
    for entry in (own for own in entries[:-1] if own.kind == "changes" and own.state in ("announced", "outdated")):
        if entry.created < before:
            manifest_name = vault.releases.manifest_names([entry.release])[entry.release]
            yield from CopyFolder(_home(workspace, buyer, dataset, entry.home), entry.folder, manifest_name).remove()
            with vault.database.write():
                vault.ledger.move([entry], "removed")
                vault.audit.note("changes removed", release=entry.release, buyer=buyer.name, sequence=entry.sequence)
    if entries and entries[-1].kind == "delta" and entries[0].created < before:
        table = _home(workspace, buyer, dataset, entries[-1].home) / entries[-1].folder
        if BuyersTable(table).vacuum(days) and not erase_old_versions(table):
            yield versions_remain(table)


def remove_expired(workspace: WorkspaceFolder, dataset: Dataset) -> Iterator[str]:
    """In the dataset's turn. Each buyer's last delivery stays. It yields a warning if some could not be removed."""
    reasons, names = [], [dataset.name, *workspace.vault.releases.table_names(dataset.name)]
    for buyer in workspace.vault.buyers.all() if dataset.settings.keep_days else ():
        try:
            days = dataset.settings.keep_days or 0
            remains = [words for name in names for words in _remove_expired(workspace, name, buyer, days)]
            reasons += remains[:1]
        except TabularMarkError as error:
            reasons.append(str(error))
    if reasons:
        yield f"{len(reasons):,} buyer(s) keep copies that are past `keep_days`. {' '.join(reasons[:_REASONS_SHOWN])}"


def remove_all_expired(workspace: WorkspaceFolder) -> None:
    """For the watcher, as a dataset may be published seldom."""
    moments = workspace.vault.moments
    if time.time() - moments.all().get(_LAST_SWEEP, 0) < _DAY_SECONDS:
        return
    moments.note(_LAST_SWEEP)
    for name in set(workspace.dataset_names()) - workspace.schedules()[1].keys():
        if (dataset := workspace.dataset(name)).settings.keep_days:
            with workspace.vault.database.turn(name):
                for warning in remove_expired(workspace, dataset):
                    workspace.vault.outbox.add(messages.about_removal(name, warning))

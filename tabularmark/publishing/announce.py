"""Tells buyers of the deliveries that the ledger has: by their manifests, by latest.json, and by a notice."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tabularmark.alerts import messages
from tabularmark.alerts.sending import send_pending
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.manifest import CopyFolder, contents, folder_name, sequence_in
from tabularmark.retries import with_retries
from tabularmark.settings import table_of
from tabularmark.storage import DeniedError, Location
from tabularmark.vault import Vault
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant

LATEST = "latest.json"
_LAST_SEQUENCE = ".sequence"  # stands in for latest.json once a recall has removed that


def announce(workspace: WorkspaceFolder, dataset: str, buyers: Sequence[Buyer]) -> tuple[dict[str, str], list[str]]:
    """Announces what is new, and what a run that was killed has left. Returns failures by buyer, and warnings."""
    if not buyers:
        return {}, []
    vault = workspace.vault
    unannounced = defaultdict[str, list[LedgerEntry]](list)  # by buyer
    for entry in vault.ledger.unannounced(dataset):
        unannounced[entry.buyer].append(entry)
    buyers = [buyer for buyer in buyers if buyer.name in unannounced]
    if not buyers:
        return {}, []
    releases = {entry.release for entries in unannounced.values() for entry in entries}
    manifest_names = vault.releases.manifest_names(releases)
    recalled = {release.name for release in vault.releases.recalled(dataset)}

    def write(buyer: Buyer) -> str | None:
        return _write_to_store(workspace.home(buyer, dataset), unannounced[buyer.name], manifest_names, recalled)

    with ThreadPoolExecutor(workspace.settings.uploads) as threads:
        futures = {buyer.name: threads.submit(write, buyer) for buyer in buyers}
    failures = {}
    warnings = []
    announced: list[LedgerEntry] = []
    for buyer_name, future in futures.items():
        try:
            if warning := future.result():
                warnings.append(warning)
            announced += unannounced[buyer_name]
        except TabularMarkError as error:
            failures[buyer_name] = str(error)
    _record_and_notify(workspace, dataset, announced, recalled)
    return failures, warnings


def _write_to_store(
    home: Location, entries: Sequence[LedgerEntry], manifest_names: Mapping[str, str], recalled: Collection[str]
) -> str | None:
    """Writes the manifests of one buyer's changes, and then their latest.json. Returns any warning.

    Deliveries that went to an address which the buyer has left are passed over.
    """
    entries = [entry for entry in entries if entry.home == home.uri]
    if not entries:
        return None
    for entry in entries:
        if entry.kind == "changes" and entry.state == "made":
            _put(CopyFolder(home, entry.folder, manifest_names[entry.release]).manifest, entry.manifest or {})
    last = entries[-1]
    try:
        write_latest(home, last, manifest_names[last.release], last.release in recalled)
    except DeniedError as error:  # a store may let us add files, but replace none
        return f"{last.buyer} has their delivery, but {LATEST} does not say so. {error}"
    return None


def write_latest(home: Location, entry: LedgerEntry, manifest_name: str, is_recalled: bool) -> None:
    """Points latest.json at a delivery. A Delta table has no manifest, so for one it has all that a manifest would."""
    facts = {"dataset": entry.dataset, "release": entry.release, "sequence": entry.sequence, "folder": entry.folder}
    if entry.kind == "delta":
        facts |= entry.manifest or {}
    else:
        facts["manifest"] = CopyFolder(home, entry.folder, manifest_name).manifest.uri.removeprefix(f"{home.uri}/")
    if is_recalled:
        facts["recalled"] = True
    _put(home / LATEST, facts)


def _put(target: Location, facts: dict[str, Any]) -> None:
    with_retries(lambda _: target.write([contents(facts)]))


def _record_and_notify(
    workspace: WorkspaceFolder, dataset: str, announced: list[LedgerEntry], recalled: Collection[str]
) -> None:
    """Marks deliveries as announced and queues their notices, in one transaction. Then it sends those."""
    vault = workspace.vault
    addresses = {} if table_of(dataset) else vault.buyers.addresses()  # the product has one notice for all its tables
    to_notify = [entry for entry in announced if entry.buyer in addresses and entry.release not in recalled]
    with vault.database.write():
        vault.ledger.set_state(announced, "announced")
        vault.outbox.notify([messages.notice_of_delivery(entry) for entry in to_notify])
    if to_notify:
        send_pending(workspace, notices_only=True)


def last_sequence(home: Location, last: LedgerEntry | None) -> int:
    """Returns the highest sequence that a buyer was given. Their store knows of more if the vault was restored."""
    return max(last.sequence if last else 0, sequence_in(home / LATEST) or sequence_in(home / _LAST_SEQUENCE))


def remove_latest(home: Location, sequence: int) -> None:
    """Removes a buyer's latest.json, and leaves the highest `sequence` that they were given in its place."""
    (home / LATEST).remove()
    _put(home / _LAST_SEQUENCE, {"sequence": sequence})


def entry_for_current(
    vault: Vault, dataset: str, buyer: str, grant: Grant, home: str, sequence: int
) -> LedgerEntry | None:
    """Returns an entry that has latest.json name the buyer's whole copy of the current release, if they have one.

    A feed's day stays theirs under the grant that it came with.
    """
    current = vault.releases.current(dataset)
    if current is None:
        return None
    for copy in vault.copies.all(current.name, buyer):
        valid_grants = vault.copies.grants_of(copy) if current.details.append else [grant]
        for valid_grant in valid_grants:
            folder = folder_name(current.name, valid_grant)
            if copy.state in ("delivered", "collected") and f"{copy.uri}/".startswith(f"{home}/{folder}/"):
                return LedgerEntry(dataset, buyer, sequence, current.name, "copy", home, folder, valid_grant.label)
    return None

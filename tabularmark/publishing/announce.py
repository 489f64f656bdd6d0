"""Tells buyers of the deliveries that the ledger has: by their manifests, by latest.json, and by a notice."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tabularmark.alerts import messages
from tabularmark.alerts.sending import send_pending
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.manifest import CopyFolder, contents
from tabularmark.retries import with_retries
from tabularmark.settings import table_of
from tabularmark.storage import DeniedError, Location
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark_core.errors import TabularMarkError

LATEST = "latest.json"


def _put(target: Location, facts: dict[str, Any]) -> None:
    with_retries(lambda _: target.write([contents(facts)]))


def write_latest(home: Location, entry: LedgerEntry, manifest_name: str, **more: Any) -> None:
    """A Delta table has no manifest of its own, so this has all that one would say."""
    facts = {"dataset": entry.dataset, "release": entry.release, "sequence": entry.sequence, "folder": entry.folder}
    if entry.kind == "delta":
        facts |= entry.manifest or {}
    else:
        facts["manifest"] = CopyFolder(home, entry.folder, manifest_name).manifest.uri.removeprefix(f"{home.uri}/")
    _put(home / LATEST, facts | more)


def _write(home: Location, entries: Sequence[LedgerEntry], manifest_names: dict[str, str]) -> str | None:
    """Returns any warning. Those that went to an address which the buyer has left are passed over."""
    if not (entries := [entry for entry in entries if entry.home == home.uri]):
        return None
    for entry in (entry for entry in entries if entry.kind == "changes"):
        _put(CopyFolder(home, entry.folder, manifest_names[entry.release]).manifest, entry.manifest or {})
    try:
        write_latest(home, entries[-1], manifest_names[entries[-1].release])
    except DeniedError as error:  # a store may let us add files, but replace none
        return f"{entries[-1].buyer} has their delivery, but {LATEST} does not say so. {error}"
    return None


def announce(workspace: WorkspaceFolder, dataset: str, buyers: Sequence[Buyer]) -> tuple[dict[str, str], list[str]]:
    """Also those that a run which was killed left unannounced. Returns failures by buyer, and warnings."""
    vault, made = workspace.vault, defaultdict[str, list[LedgerEntry]](list)
    for entry in vault.ledger.in_state(dataset, "made"):
        made[entry.buyer].append(entry)
    if not (buyers := [buyer for buyer in buyers if buyer.name in made]):
        return {}, []
    names = vault.releases.manifest_names({entry.release for own in made.values() for entry in own})
    failures, warnings, done = {}, list[str](), list[LedgerEntry]()
    with ThreadPoolExecutor(workspace.settings.uploads) as threads:
        writes = {
            buyer.name: threads.submit(lambda own: _write(workspace.home(own, dataset), made[own.name], names), buyer)
            for buyer in buyers
        }
    for name, write in writes.items():
        try:
            warnings += filter(None, [write.result()])
            done += made[name]
        except TabularMarkError as error:
            failures[name] = str(error)
    addresses = {} if table_of(dataset) else vault.buyers.addresses()  # the product has one notice for all its tables
    recalled = {own.name for own in vault.releases.recalled(dataset)}
    notices = [
        messages.notice_of_delivery(own) for own in done if own.buyer in addresses and own.release not in recalled
    ]
    with vault.database.write():
        vault.ledger.move(done, "announced")
        vault.outbox.notify(notices)
    if notices:
        send_pending(workspace, notices_only=True)
    return failures, warnings

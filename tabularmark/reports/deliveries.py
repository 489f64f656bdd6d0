"""Lists what each buyer was delivered, for billing. It opens no secret, so it needs no master key."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any

from tabularmark.folder import WorkspaceFolder
from tabularmark.results.answers import Delivery
from tabularmark.results.releases import Copy
from tabularmark.settings import of_product, printable, table_of
from tabularmark.vault import Vault
from tabularmark.vault.audit import timestamp
from tabularmark.vault.ledger import LedgerEntry
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import TabularMarkError, suggestion


def _is_a_delivery(entry: LedgerEntry) -> bool:
    """Says whether an entry brought anything. One without a manifest only points latest.json at an earlier copy."""
    return entry.manifest is not None and entry.state != "pending"


def _size(parts: Sequence[LedgerEntry]) -> tuple[int, int | None]:
    """Returns the rows and the bytes of these entries together. A Delta commit has no files whose bytes are known."""
    manifests: list[Mapping[str, Any]] = [entry.manifest or {} for entry in parts]
    rows = sum(facts["rows"] for facts in manifests)
    if any(entry.kind == "delta" for entry in parts):
        return rows, None
    return rows, sum(file["bytes"] for facts in manifests for file in facts["files"])


def _from_the_ledger(vault: Vault, dataset: str, releases: Mapping[str, ReleaseRecord]) -> Iterator[Delivery]:
    """Yields a dataset's deliveries. Those of a product's changes add up what its tables got since the one before."""
    unbilled = [entry for table in vault.releases.table_names(dataset) for entry in vault.ledger.all(table)]
    grants: dict[str, str] = {}  # in words, by label
    for entry in filter(_is_a_delivery, vault.ledger.all(dataset)):
        parts = [entry]
        if tables := (entry.manifest or {}).get("tables"):
            up_to = {of_product(dataset, table): last["sequence"] for table, last in tables.items()}
            parts = [part for part in unbilled if part.buyer == entry.buyer]
            parts = [part for part in parts if part.sequence <= up_to.get(part.dataset, 0)]
            unbilled = [part for part in unbilled if part not in parts]
        if entry.grant not in grants:
            grants |= {grant.label: str(grant) for grant in vault.copies.grants_of(Copy(entry.release, entry.buyer))}
        rows, size = _size(parts)
        yield Delivery(
            time=timestamp(entry.created),
            buyer=entry.buyer,
            dataset=dataset,
            release=entry.release,
            kind=parts[0].kind if parts else entry.kind,
            rows=rows,
            bytes=size,
            grant=grants.get(entry.grant, entry.grant),
            recalled=bool(releases[entry.release].recalled),
        )


def _before_the_ledger(vault: Vault, dataset: str, releases: Mapping[str, ReleaseRecord]) -> Iterator[Delivery]:
    """Yields the copies that were delivered before the ledger kept manifests. Their sizes are not on record."""
    entries = [entry for entry in vault.ledger.all(dataset) if entry.manifest]
    listed = {(entry.release, entry.buyer) for entry in entries}
    began = min((entry.created for entry in entries), default=None)
    for copy in vault.copies.all(dataset=dataset):
        if copy.delivered and (copy.release, copy.buyer) not in listed and (began is None or copy.delivered < began):
            grant = str(vault.copies.grants_of(copy)[-1])
            is_recalled = bool(releases[copy.release].recalled)
            yield Delivery(
                timestamp(copy.delivered), copy.buyer, dataset, copy.release, "copy", None, None, grant, is_recalled
            )


def deliveries(
    workspace: WorkspaceFolder,
    dataset: str | None = None,
    buyer: str | None = None,
    since: date | None = None,
    until: date | None = None,
) -> list[Delivery]:
    """Returns the deliveries from the day `since` through the day `until`, in UTC, oldest first."""
    vault = workspace.vault
    names = [name for name in vault.releases.dataset_names() if not table_of(name)]
    if dataset is not None:
        known = [*names, *workspace.dataset_names()]
        if dataset not in known:
            raise TabularMarkError(f'There is no dataset "{printable(dataset)}"{suggestion(dataset, known)}')
        names = [dataset]
    if buyer is not None:
        buyer = vault.buyers.named([buyer])[0].name
    found: list[Delivery] = []
    for name in names:
        releases = {release.name: release for release in vault.releases.ever(name)}
        found += [*_before_the_ledger(vault, name, releases), *_from_the_ledger(vault, name, releases)]
    first_day = str(since or date.min)
    last_day = str(until or date.max)
    wanted = [entry for entry in found if first_day <= entry.time[:10] <= last_day and buyer in (None, entry.buyer)]
    return sorted(wanted, key=lambda entry: entry.time)

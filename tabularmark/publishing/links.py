"""Expiring download links for a buyer's copy."""

import time
from urllib.parse import parse_qs, urlsplit

from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import manifest
from tabularmark.publishing.changes.planning import copy_record
from tabularmark.results.releases import CopyRecord
from tabularmark.settings import of_product
from tabularmark.vault.audit import timestamp
from tabularmark.vault.buyers import Buyer
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.products.grants import gives, of_table

_MOST_HOURS = 168  # that S3 signs a link for


def expiry_warning(link: str) -> str | None:
    """S3 honours a link only for as long as the credentials that signed it last."""
    terms = parse_qs(urlsplit(link).query)
    if "X-Amz-Security-Token" not in terms:
        return None
    return (
        "This link is signed with temporary credentials, and stops working when they expire: for `role`, within an "
        f"hour. To be sure of {int(terms['X-Amz-Expires'][0]) / 3600:g} hour(s), sign it with an IAM user's keys."
    )


def _none(buyer: Buyer, dataset: str) -> TabularMarkError:
    return TabularMarkError(f'{buyer.name} has no such copy of "{dataset}". See `tabularmark releases`.')


def _under_another_grant(buyer: Buyer) -> TabularMarkError:
    return TabularMarkError(f"That copy was made under another grant than {buyer.name} has. Publish it again.")


def _whole_copy(
    workspace: WorkspaceFolder, dataset: str, buyer: Buyer, release: str | None, grant: Grant
) -> tuple[CopyRecord, str]:
    """With the name of its folder."""
    release = release or workspace.vault.copies.last_delivered().get(dataset, {}).get(buyer.name)
    copies = [copy for copy in workspace.vault.copies.all(release, buyer.name, dataset) if copy.uri]
    if not release or not copies:
        raise _none(buyer, dataset)
    if (name := manifest.folder_name(release, grant)) not in str(copies[0].uri).split("/")[-2:]:
        raise _under_another_grant(buyer)
    return copies[0], name


def _changes(
    workspace: WorkspaceFolder, dataset: str, buyer: Buyer, release: str | None, grant: Grant
) -> tuple[CopyRecord, str]:
    if buyer.delivery.kind == "delta":
        raise TabularMarkError(f"{buyer.name} has a Delta table, which has no link. Let them read its folder.")
    entries = workspace.vault.ledger.of_buyer(dataset, buyer.name)
    if release:  # one delivery may bring several days of a feed
        uris = [f"{copy.uri}/" for copy in workspace.vault.copies.all(release, buyer.name)]
        entries = [entry for entry in entries if any(uri.startswith(f"{entry.home}/{entry.folder}/") for uri in uris)]
    if not entries or entries[-1].kind != "changes":
        raise _none(buyer, dataset)
    if entries[-1].grant != grant.label:
        raise _under_another_grant(buyer)
    return copy_record(entries[-1], entries[-1].release), entries[-1].folder


def download_links(
    workspace: WorkspaceFolder, dataset: str, buyer_name: str, release: str | None, hours: float
) -> list[str]:
    """One for each file of the copy. Without `release`, of the newest copy that the buyer has."""
    if not 1 <= (seconds := round(hours * 3600)) <= _MOST_HOURS * 3600:
        raise TabularMarkError(
            f"A link works for between a second and {_MOST_HOURS} hours. Give `hours` in that range."
        )
    (buyer,) = workspace.vault.buyers.named([buyer_name])
    if buyer.retired is not None:
        raise TabularMarkError(f"{buyer.name} is retired, and gets no more data.")
    if (grant := workspace.grants(sold := workspace.dataset(dataset)).get(buyer.name)) is None:
        raise TabularMarkError(
            f'"{dataset}" was revoked from {buyer.name}, or their grant has ended. See `buyer grants`.'
        )
    if release and workspace.vault.releases.named(release).recalled:
        raise TabularMarkError(f"Release {release} was recalled. Leave --release out for the current one.")
    if buyer.delivery.kind == "copy":
        found = [_whole_copy(workspace, sold.name, buyer, release, grant)]
    elif sold.tables:
        relations, tables = sold.settings.relations(), [name for name in sold.tables if gives(grant, name)]
        release = _changes(workspace, sold.name, buyer, release, grant)[0].release
        found = [
            _changes(
                workspace,
                of_product(sold.name, name),
                buyer,
                of_product(release, name),
                of_table(grant, name, relations),
            )
            for name in tables
        ]
    else:
        found = [_changes(workspace, sold.name, buyer, release, grant)]
    return [link for copy, name in found for link in _links(workspace, sold.name, buyer, copy, name, seconds)]


def _links(
    workspace: WorkspaceFolder, dataset: str, buyer: Buyer, copy: CopyRecord, name: str, seconds: int
) -> list[str]:
    is_folder = (uri := str(copy.uri)).endswith(f"/{name}")
    parent = workspace.locate(uri.rsplit("/", 1 if is_folder else 2)[0], buyer.delivery)
    folder = manifest.CopyFolder(parent, name, workspace.vault.releases.manifest_names([copy.release])[copy.release])
    entries = folder.entries()
    if not (files := [entry for entry in entries if is_folder or entry.location.uri == uri]):
        raise TabularMarkError(f"{uri} is gone. Make it again with `tabularmark publish`.")
    if manifest.stamp_of(entries) != copy.stamp and (doubt := manifest.doubt_about(copy, folder, entries)):
        raise TabularMarkError(f"{uri} {doubt}. Make it again with `tabularmark publish`.")
    links, expires = [file.location.link(seconds) for file in files], timestamp(time.time() + seconds)
    workspace.vault.audit.note(
        "link", buyer=buyer.name, dataset=dataset, release=copy.release, uri=uri, expires=expires
    )
    return links

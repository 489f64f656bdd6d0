"""Makes expiring download links for a buyer's copy."""

import time
from urllib.parse import parse_qs, urlsplit

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.publishing import manifest
from tabularmark.publishing.changes.planning import copy_record
from tabularmark.results.releases import Copy
from tabularmark.settings import of_product
from tabularmark.vault.audit import timestamp
from tabularmark.vault.buyers import Buyer
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.products.grants import gives, of_table

_MOST_HOURS = 168  # the longest that S3 signs a link for
_HOUR_SECONDS = 3600

_FoundCopy = tuple[Copy, str]  # a copy, and the name of its folder


def download_links(
    workspace: WorkspaceFolder, dataset: str, buyer_name: str, release: str | None, hours: float
) -> list[str]:
    """Returns a link for each file of a buyer's copy of `release`, or else of the newest copy that they have."""
    seconds = round(hours * _HOUR_SECONDS)
    if not 1 <= seconds <= _MOST_HOURS * _HOUR_SECONDS:
        raise TabularMarkError(
            f"A link works for between a second and {_MOST_HOURS} hours. Give `hours` in that range."
        )
    (buyer,) = workspace.vault.buyers.named([buyer_name])
    if buyer.retired is not None:
        raise TabularMarkError(f"{buyer.name} is retired, and gets no more data.")
    sold = workspace.dataset(dataset)
    grant = workspace.grants(sold).get(buyer.name)
    if grant is None:
        raise TabularMarkError(
            f'"{dataset}" was revoked from {buyer.name}, or their grant has ended. See `buyer grants`.'
        )
    if release and workspace.vault.releases.named(release).recalled:
        raise TabularMarkError(f"Release {release} was recalled. Leave --release out for the current one.")
    if buyer.delivery.kind == "copy":
        copies = [_find_whole_copy(workspace, sold.name, buyer, release, grant)]
    elif sold.tables:
        copies = _find_changes_of_tables(workspace, sold, buyer, release, grant)
    else:
        copies = [_find_changes(workspace, sold.name, buyer, release, grant)]
    links = []
    for copy, folder_name in copies:
        links += _sign_links(workspace, sold.name, buyer, copy, folder_name, seconds)
    return links


def expiry_warning(link: str) -> str | None:
    """Returns a warning if a link may expire early, as S3 honours it only while the credentials that signed it last."""
    query = parse_qs(urlsplit(link).query)
    if "X-Amz-Security-Token" not in query:
        return None
    hours = int(query["X-Amz-Expires"][0]) / _HOUR_SECONDS
    return (
        "This link is signed with temporary credentials, and stops working when they expire: for `role`, within an "
        f"hour. To be sure of {hours:g} hour(s), sign it with an IAM user's keys."
    )


def _find_whole_copy(
    workspace: WorkspaceFolder, dataset: str, buyer: Buyer, release: str | None, grant: Grant
) -> _FoundCopy:
    release = release or workspace.vault.copies.last_delivered().get(dataset, {}).get(buyer.name)
    copies = [copy for copy in workspace.vault.copies.all(release, buyer.name, dataset) if copy.uri]
    if not release or not copies:
        raise _no_such_copy(buyer, dataset)
    folder_name = manifest.folder_name(release, grant)
    if folder_name not in str(copies[0].uri).split("/")[-2:]:  # the address is the folder's, or that of its one file
        raise _under_another_grant(buyer)
    return copies[0], folder_name


def _find_changes(
    workspace: WorkspaceFolder, dataset: str, buyer: Buyer, release: str | None, grant: Grant
) -> _FoundCopy:
    if buyer.delivery.kind == "delta":
        raise TabularMarkError(f"{buyer.name} has a Delta table, which has no link. Let them read its folder.")
    entries = workspace.vault.ledger.of_buyer(dataset, buyer.name)
    if release:  # one delivery may bring several days of a feed
        uris = [f"{copy.uri}/" for copy in workspace.vault.copies.all(release, buyer.name)]
        entries = [entry for entry in entries if any(uri.startswith(f"{entry.home}/{entry.folder}/") for uri in uris)]
    if not entries or entries[-1].kind != "changes":
        raise _no_such_copy(buyer, dataset)
    last = entries[-1]
    if last.grant != grant.label:
        raise _under_another_grant(buyer)
    return copy_record(last, last.release), last.folder


def _find_changes_of_tables(
    workspace: WorkspaceFolder, product: Dataset, buyer: Buyer, release: str | None, grant: Grant
) -> list[_FoundCopy]:
    """Returns the changes of each table of a product that the buyer is granted."""
    relations = product.settings.relations()
    tables = [name for name in product.tables if gives(grant, name)]
    product_copy, _ = _find_changes(workspace, product.name, buyer, release, grant)
    copies = []
    for name in tables:
        table_release = of_product(product_copy.release, name)
        table_grant = of_table(grant, name, relations)
        copies.append(_find_changes(workspace, of_product(product.name, name), buyer, table_release, table_grant))
    return copies


def _sign_links(
    workspace: WorkspaceFolder, dataset: str, buyer: Buyer, copy: Copy, folder_name: str, seconds: int
) -> list[str]:
    """Returns a link for each file of a copy, if it is still as it was delivered, and notes that in the audit log."""
    uri = copy.uri
    is_folder = uri.endswith(f"/{folder_name}")
    folder_uri = uri if is_folder else uri.rsplit("/", 1)[0]
    home = workspace.locate(folder_uri.rsplit("/", 1)[0], buyer.delivery)
    manifest_name = workspace.vault.releases.manifest_names([copy.release])[copy.release]
    folder = manifest.CopyFolder(home, folder_name, manifest_name)
    entries = folder.entries()
    files = [entry for entry in entries if is_folder or entry.location.uri == uri]
    if not files:
        raise TabularMarkError(f"{uri} is gone. Make it again with `tabularmark publish`.")
    if manifest.stamp_of(entries) != copy.stamp and (problem := manifest.problem_with_copy(copy, folder, entries)):
        raise TabularMarkError(f"{uri} {problem}. Make it again with `tabularmark publish`.")
    links = [file.location.link(seconds) for file in files]
    expires = timestamp(time.time() + seconds)
    workspace.vault.audit.note(
        "link", buyer=buyer.name, dataset=dataset, release=copy.release, uri=uri, expires=expires
    )
    return links


def _no_such_copy(buyer: Buyer, dataset: str) -> TabularMarkError:
    return TabularMarkError(f'{buyer.name} has no such copy of "{dataset}". See `tabularmark releases`.')


def _under_another_grant(buyer: Buyer) -> TabularMarkError:
    return TabularMarkError(f"That copy was made under another grant than {buyer.name} has. Publish it again.")

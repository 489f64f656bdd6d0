"""Expiring download links for a buyer's copy."""

import time
from urllib.parse import parse_qs, urlsplit

from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import manifest
from tabularmark.publishing.delivery import folder_name
from tabularmark.vault.audit import timestamp
from tabularmark_core.errors import TabularMarkError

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
    copies = [copy for copy in workspace.vault.releases.copies(release, buyer.name, dataset) if copy.uri]
    if not copies:
        raise TabularMarkError(f'{buyer.name} has no such copy of "{dataset}". See `tabularmark releases`.')
    copy, uri = copies[-1], str(copies[-1].uri)
    if (grant := workspace.grants(workspace.dataset(dataset)).get(buyer.name)) is None:
        raise TabularMarkError(
            f'"{dataset}" was revoked from {buyer.name}, or their grant has ended. See `buyer grants`.'
        )
    if (name := folder_name(copy.release, grant)) not in uri.split("/")[-2:]:
        raise TabularMarkError(f"That copy was made under another grant than {buyer.name} has. Publish it again.")
    is_folder = uri.endswith(f"/{name}")
    parent = workspace.locate(uri.rsplit("/", 1 if is_folder else 2)[0], buyer.delivery)
    folder = manifest.CopyFolder(parent, name, workspace.vault.releases.named(copy.release).details.manifest)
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

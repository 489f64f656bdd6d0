"""Expiring download links for a buyer's copy."""

from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import manifest
from tabularmark.publishing.parcels import folder_name
from tabularmark_core.errors import TabularMarkError


def download_links(
    workspace: WorkspaceFolder, dataset: str, buyer_name: str, release: str | None, seconds: int
) -> list[str]:
    """One for each file of the copy. Without `release`, of the newest copy that the buyer has."""
    (buyer,) = workspace.vault.buyers.named([buyer_name])
    if buyer.retired is not None:
        raise TabularMarkError(f"{buyer.name} is retired, and gets no more data.")
    copies = [copy for copy in workspace.vault.releases.copies(release, buyer.name, dataset) if copy.uri]
    if not copies:
        raise TabularMarkError(f'{buyer.name} has no such copy of "{dataset}". See `tabularmark releases`.')
    copy, uri = copies[-1], str(copies[-1].uri)
    if (grant := workspace.vault.grants.of(dataset, [buyer.name]).get(buyer.name)) is None:
        raise TabularMarkError(f'"{dataset}" was revoked from {buyer.name}.')
    if (name := folder_name(copy.release, grant)) not in uri.split("/")[-2:]:
        raise TabularMarkError(f"That copy was made under another grant than {buyer.name} has. Publish it again.")
    is_folder = uri.endswith(f"/{name}")
    entries = workspace.locate(uri if is_folder else uri.rpartition("/")[0], buyer.delivery).entries()
    if not (files := [entry for entry in entries if is_folder or entry.location.uri == uri]):
        raise TabularMarkError(f"{uri} is gone. Make it again with `tabularmark publish`.")
    if manifest.stamp_of(entries) != copy.stamp and (doubt := manifest.doubt_about(copy, entries)):
        raise TabularMarkError(f"{uri} {doubt}. Make it again with `tabularmark publish`.")
    return [file.location.link(seconds) for file in files]

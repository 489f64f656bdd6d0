"""Expiring download links for a buyer's copy."""

from tabularmark.folder import WorkspaceFolder
from tabularmark_core.errors import TabularMarkError


def download_links(
    workspace: WorkspaceFolder, dataset: str, buyer_name: str, release: str | None, seconds: int
) -> list[str]:
    """One for each file of the copy. Without `release`, of the newest copy that the buyer has."""
    (buyer,) = workspace.vault.buyers.named([buyer_name])
    if buyer.retired is not None:
        raise TabularMarkError(f"{buyer.name} is retired, and gets no more data.")
    uris = [copy.uri for copy in workspace.vault.releases.copies(release, buyer.name, dataset) if copy.uri]
    if not uris:
        raise TabularMarkError(f'{buyer.name} has no such copy of "{dataset}". See `tabularmark releases`.')
    copy = workspace.locate(uris[-1], buyer.delivery.s3)
    if not (files := [entry] if (entry := copy.entry()) else copy.entries()):
        raise TabularMarkError(f"{copy.uri} is gone. Make it again with `tabularmark publish`.")
    return [file.location.link(seconds) for file in files]

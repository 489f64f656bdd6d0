"""Takes the marks out of a few rows for good, and has the buyer who complained put right."""

from collections.abc import Collection

from tabularmark.folder import WorkspaceFolder
from tabularmark.settings import product_of
from tabularmark.vault.buyers import Buyer
from tabularmark_core.arrays import Blocks


def correct_rows(
    workspace: WorkspaceFolder, dataset: str, identities: Blocks, buyer: Buyer, releases: Collection[str]
) -> list[str]:
    """Corrects rows of a dataset or a product's table, and returns any warnings.

    `releases` are those in which the buyer has a mark in these rows. The next `publish` delivers them again, and a
    buyer of changes gets only the rows that differ. Other buyers get the true values with their next release.
    """
    vault = workspace.vault
    product = product_of(dataset)
    codebooks = (vault.codebooks.read(release.name) for release in vault.releases.all(dataset))
    vault.corrections.add(dataset, identities, codebooks)

    is_on_sale = product in workspace.dataset_names()
    grant = workspace.grants(workspace.dataset(product)).get(buyer.name) if is_on_sale else None
    warnings = []
    to_compare = []
    for release in map(vault.releases.named, sorted(releases)):
        (copy,) = vault.copies.all(release.name, buyer.name)
        if release.details.append and vault.copies.grants_of(copy)[-1] != grant:
            warnings.append(
                f"{buyer.name} got release {release.name} under another grant than today's, so it is not delivered "
                "again. Publish those rows again on a later day, or use `tabularmark buyer resend`."
            )
        elif buyer.delivery.kind == "copy":
            vault.copies.record_state(release.name, buyer.name, "owed")
        else:
            to_compare.append(release.name)
    for table in (product, *vault.releases.table_names(product)):
        days = [release.number for release in vault.releases.all(table) if product_of(release.name) in to_compare]
        for entry, holding, roster in list(vault.holdings.all(table, buyer.name)):
            vault.holdings.put(entry, holding.compared_again(days).packed(), roster)
    return warnings

"""Commits to each codebook as each grant sees it, before any copy under that grant leaves.

Tells buyers which marks have become void, so that no later case can leave that out.
"""

import base64
from collections.abc import Iterator, Mapping

import numpy as np

from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import manifest
from tabularmark.publishing.encode import TableCopies
from tabularmark.results.findings import VOID_NOTICE
from tabularmark.searching.void_marks import void_marks
from tabularmark.vault import Vault
from tabularmark.vault.commitments import terms_of
from tabularmark_core.codebook.digests import as_granted
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.marks import kept_rows_granted


def commit_to_views(vault: Vault, copies: TableCopies, grants: Mapping[str, Grant]) -> None:
    """`grants` are the buyers' own, by buyer. In a product each gives a part of this table, or all of it."""
    release, source, lacking = copies.release, copies.table.source, dict[str, Grant]()
    partial = {grant.label: copies.grant(buyer) for buyer, grant in grants.items() if not grant.is_whole}
    for label, of_table in partial.items():
        if not vault.commitments.has_view(release.dataset, label, release.name):
            lacking[label] = of_table
    if not lacking or not (codebook := vault.codebooks.read(release.name)).rows:
        return
    readings, granted = [kind.reading for kind in release.details.types], copies.encoder.granted.rows
    kept_rows = kept_rows_granted(codebook, source, readings, granted, set(lacking.values()))
    for label, grant in lacking.items():
        rows, source_rows = kept_rows[grant], sum(copies.encoder.part_rows(grant))
        columns = [at for at in grant.column_numbers(source.names) if copies.table.sold([source.names[at]])]
        view = as_granted(codebook, rows, columns, source_rows, source.runner.spill_store())
        packed = base64.b64encode(np.packbits(rows).tobytes()).decode()
        cut = {"rows": packed, "columns": columns, "source_rows": source_rows}
        terms = {**terms_of(view, []), "number": release.number, "cut": cut}
        vault.commitments.commit_to_view(release.dataset, label, release.name, terms)


def send_void_notices(workspace: WorkspaceFolder) -> Iterator[str]:
    """Yields a warning for each buyer who could not be told. The next `publish` tries again.

    A notice has the first word of each mark's id. Without the codebook that says nothing of where a mark is.
    """
    vault = workspace.vault
    for dataset in vault.overlaps.datasets():
        marks, told = void_marks(workspace, dataset), vault.moments.all()
        for buyer in vault.buyers.named(sorted({copy.buyer for copy in vault.copies.all(dataset=dataset)})):
            if (event := f"{len(marks)} void marks of {dataset} told to {buyer.name}") in told:
                continue
            notice = {"dataset": dataset, "buyer": buyer.name, "void_marks": marks.astype("<u8").tobytes().hex()}
            try:
                file = workspace.home(buyer, dataset) / VOID_NOTICE
                file.write([manifest.contents(vault.commitments.signer.signed("void", notice))])
            except TabularMarkError as error:
                if buyer.retired is None:
                    yield f'{buyer.name} could not be told which marks of "{dataset}" are void. {error}'
            else:
                vault.moments.note(event)

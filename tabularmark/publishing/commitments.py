"""Binds the seller to two things that a later case depends on: what each grant sees, and which marks are void.

A codebook is committed to as a grant sees it before any copy under that grant leaves. Buyers are told which marks
have become void, so that no later case can leave that out.
"""

import base64
from collections.abc import Iterator, Mapping

import numpy as np

from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import manifest
from tabularmark.publishing.encode import TableCopies
from tabularmark.results.findings import VOID_NOTICE
from tabularmark.searching.void_marks import datasets_with_void_marks, void_marks
from tabularmark.vault import Vault
from tabularmark.vault.commitments import terms_of
from tabularmark_core.codebook.digests import as_granted
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.marks import kept_rows_granted


def commit_to_views(vault: Vault, copies: TableCopies, grants: Mapping[str, Grant]) -> None:
    """Commits to a table's codebook as each partial grant sees it, unless the vault has that view already.

    `grants` are the buyers' own, by buyer. In a product each gives a part of this table, or all of it.
    """
    release = copies.release
    source = copies.table.source
    table_grants = {grant.label: copies.grant(buyer) for buyer, grant in grants.items() if not grant.is_whole}
    without_view = {
        label: grant
        for label, grant in table_grants.items()
        if not vault.commitments.has_view(release.dataset, label, release.name)
    }
    if not without_view:
        return
    codebook = vault.codebooks.read(release.name)
    if not codebook.rows:
        return
    readings = [kind.reading for kind in release.details.types]
    kept_rows = kept_rows_granted(codebook, source, readings, copies.encoder.granted.rows, set(without_view.values()))
    for label, grant in without_view.items():
        rows = kept_rows[grant]
        pool = grant.sample.pool if grant.sample else ""
        source_rows = int(rows.sum()) if pool else sum(copies.encoder.part_rows(grant))
        columns = [column for column in grant.column_numbers(source.names) if copies.table.sold([source.names[column]])]
        view = as_granted(codebook, rows, columns, source_rows, source.runner.spill_store(), pool)
        packed_rows = base64.b64encode(np.packbits(rows).tobytes()).decode()
        cut = {"rows": packed_rows, "columns": columns, "source_rows": source_rows, "pool": pool}
        terms = {**terms_of(view, []), "number": release.number, "cut": cut}
        vault.commitments.commit_to_view(release.dataset, label, release.name, terms)


def send_void_notices(workspace: WorkspaceFolder) -> Iterator[str]:
    """Tells buyers of void marks, and yields a warning for each who could not be told. The next `publish` tries again.

    A notice has the first word of each mark's id. Without the codebook that says nothing of where a mark is.
    """
    vault = workspace.vault
    for dataset in datasets_with_void_marks(workspace):
        marks = void_marks(workspace, dataset)
        past_events = vault.moments.all()
        buyer_names = sorted({copy.buyer for copy in vault.copies.all(dataset=dataset)})
        for buyer in vault.buyers.named(buyer_names):
            event = f"{len(marks)} void marks of {dataset} told to {buyer.name}"
            if event in past_events:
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

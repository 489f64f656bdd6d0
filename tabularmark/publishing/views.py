"""Commits to each codebook as each grant sees it, before any copy under that grant leaves."""

import base64
from collections.abc import Mapping

import numpy as np

from tabularmark.publishing.encode import TableCopies
from tabularmark.vault import Vault
from tabularmark.vault.commitments import terms_of
from tabularmark_core.codebook.granted import as_granted
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.kept import kept_rows_granted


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

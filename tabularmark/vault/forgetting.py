"""Erases releases from the vault, with every cell and id that only they had."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sqlalchemy as sa

from tabularmark.vault import Vault
from tabularmark.vault.releases import ReleaseRecord
from tabularmark.vault.schema import releases, segments, sheets
from tabularmark_core.codebook.pruning import Pruning
from tabularmark_core.codebook.synopsis import segment_of


def _prune_segments(vault: Vault, connection: sa.Connection, dataset: str) -> None:
    seal, codebooks = (
        vault.database.cipher.seal,
        {own.name: vault.codebooks.read(own.name) for own in vault.releases.all(dataset)},
    )
    pruning, needed = Pruning([own.index for own in codebooks.values()]), set[str]()
    for name, segment in pruning.segments(vault.codebooks.segment):
        connection.execute(segments.insert().values(name=name, dataset=dataset, secret=seal("segments", name, segment)))
    for name, codebook in codebooks.items():
        needed.update((index := pruning.index(codebook.index)).names)
        if index is not codebook.index:
            secret = seal("releases", name, index.packed())
            connection.execute(releases.update().where(releases.c.name == name).values(secret=secret))
    for name in connection.scalars(sa.select(segments.c.name).where(segments.c.dataset == dataset)).all():
        if segment_of(name) not in needed:
            connection.execute(segments.delete().where(segments.c.name == name))


def _prune_holdings(vault: Vault, dataset: str, gone: Sequence[ReleaseRecord]) -> None:
    """A buyer who stands on such a release starts afresh. In a feed they only lose the rows of those days."""
    pruned = {}
    for entry in vault.ledger.last(dataset).values():
        holding, name = vault.holdings.after(entry) or (None, None)
        if holding and name and holding.terms.append:
            if name not in pruned:
                stays = ~np.isin((roster := vault.holdings.roster(name)).last, [own.number for own in gone])
                pruned[name] = vault.holdings.put_roster(dataset, roster.only(stays)), stays
            name, stays = pruned[name]
            holding = replace(holding, granted=holding.granted[stays], held=holding.held[stays])
            vault.holdings.put(entry, holding.packed(), name)
        elif entry.release in [own.name for own in gone]:
            vault.holdings.drop(dataset, entry.buyer)
    vault.holdings.drop_unused_rosters(dataset)


def erase(vault: Vault, dataset: str, gone: Sequence[ReleaseRecord]) -> None:
    """In one transaction. Who was given them stays on record, and so do marks that accuse nobody."""
    with vault.database.write() as connection:
        for release in gone:
            details = release.details.model_copy(update={"files": [], "source": None, "content": None, "order": None})
            values = {"forgotten": time.time(), "kept_rows": 0, "source_digest": release.name}
            values |= {
                "details": details.model_dump(),
                "secret": vault.database.cipher.seal("releases", release.name, b""),
            }
            connection.execute(releases.update().where(releases.c.name == release.name).values(**values))
            connection.execute(sheets.delete().where(sheets.c.release == release.name))
        _prune_segments(vault, connection, dataset)
        _prune_holdings(vault, dataset, gone)
        vault.audit.note("forgotten", dataset=dataset, releases=[release.name for release in gone])
    vault.codebooks.add_synopses(dataset)

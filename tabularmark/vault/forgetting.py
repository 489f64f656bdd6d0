"""Erases releases from the vault, with every cell and id that only they had."""

import time
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import sqlalchemy as sa

from tabularmark.vault import Vault
from tabularmark.vault.connection import rewrite_files
from tabularmark.vault.releases import ReleaseRecord
from tabularmark.vault.schema import releases, segments, sheets
from tabularmark_core.codebook.pruning import Pruning, Remnants
from tabularmark_core.codebook.segments import SegmentIndex
from tabularmark_core.codebook.synopsis import segment_of


def _cut_to_remnants(vault: Vault, connection: sa.Connection, dataset: str) -> dict[str, SegmentIndex]:
    """Empties the index of each forgotten release, or cuts it to its remnant. Returns all indexes that are left.

    A remnant has the rows that are still on sale, where buyers hold marks that have since moved.
    """
    seal = vault.database.cipher.seal
    staying = {release.name: vault.codebooks.read(release.name) for release in vault.releases.all(dataset)}
    indexes = {name: codebook.index for name, codebook in staying.items()}
    remnants = Remnants(list(staying.values()))
    forgotten_with_rows = sa.select(releases.c.name).where(
        releases.c.dataset == dataset,
        releases.c.forgotten.is_not(None),
        releases.c.kept_rows.is_distinct_from(0),
    )
    for name in connection.scalars(forgotten_with_rows).all():
        values: dict[str, object] = {"kept_rows": 0, "secret": seal("releases", name, b"")}
        codebook = vault.codebooks.read(name)
        if remnant := remnants.of(codebook):
            vault.releases.add_segments(dataset, remnant.names, codebook.read)
            indexes[name] = remnant
            values = {"kept_rows": int(remnant.present.sum()), "secret": seal("releases", name, remnant.packed())}
        connection.execute(releases.update().where(releases.c.name == name).values(**values))
    return indexes


def _prune_segments(vault: Vault, connection: sa.Connection, dataset: str, indexes: Mapping[str, SegmentIndex]) -> None:
    """Cuts a dataset's segments down to the rows that these releases' indexes have, and deletes all the others."""
    seal = vault.database.cipher.seal
    pruning = Pruning(list(indexes.values()))
    for name, segment in pruning.segments(vault.codebooks.segment):
        connection.execute(segments.insert().values(name=name, dataset=dataset, secret=seal("segments", name, segment)))

    needed: set[str] = set()
    for name, index in indexes.items():
        pruned = pruning.index(index)
        needed.update(pruned.names)
        if pruned is not index:
            secret = seal("releases", name, pruned.packed())
            connection.execute(releases.update().where(releases.c.name == name).values(secret=secret))

    for name in connection.scalars(sa.select(segments.c.name).where(segments.c.dataset == dataset)).all():
        if segment_of(name) not in needed:
            connection.execute(segments.delete().where(segments.c.name == name))


def _prune_holdings(vault: Vault, dataset: str, customers: Collection[str]) -> None:
    """Takes forgotten releases out of what buyers of changes are on record as holding.

    A feed's roster loses the ids of forgotten days, and keeps their hashes. Other tables' buyers start afresh.
    The ids of a recalled day stay until the next delivery has named them as deleted, if there is to be one.
    """
    forgotten = [release for release in vault.releases.ever(dataset) if release.forgotten]
    forgotten_names = {release.name for release in forgotten}
    recalled_numbers = [release.number for release in forgotten if release.recalled]
    unrecalled_numbers = [release.number for release in forgotten if not release.recalled]
    new_roster_names = {}  # by the old name, as buyers share rosters
    for entry, holding, roster_name in vault.holdings.all(dataset):
        roster = vault.holdings.roster(roster_name) if roster_name else None
        awaits_deletes = roster is not None and np.isin(roster.last, recalled_numbers).any()
        if not holding.terms.append:
            if entry.release in forgotten_names:
                vault.holdings.drop(dataset, entry.buyer)
        elif awaits_deletes and entry.buyer not in customers:
            vault.holdings.drop(dataset, entry.buyer)
        elif roster is not None:
            if roster_name not in new_roster_names:
                pruned = roster.without_ids(np.isin(roster.last, unrecalled_numbers))
                new_roster_names[roster_name] = vault.holdings.put_roster(dataset, pruned)
            vault.holdings.put(entry, holding.packed(), new_roster_names[roster_name])
    vault.holdings.drop_unused_rosters(dataset)


def erase(vault: Vault, dataset: str, gone: Sequence[ReleaseRecord], customers: Collection[str]) -> None:
    """Erases these releases in one transaction. `customers` are the buyers who still get the dataset.

    Who was given them stays on record, and so do marks that accuse nobody.
    """
    with vault.database.write() as connection:
        for release in gone:
            details = release.details.model_copy(update={"files": [], "source": None, "content": None, "order": None})
            values: dict[str, object] = {"forgotten": time.time(), "details": details.model_dump()}
            if not release.recalled:  # the source of one that was recalled has to be known, and refused
                values["source_digest"] = release.name
            connection.execute(releases.update().where(releases.c.name == release.name).values(**values))
            connection.execute(sheets.delete().where(sheets.c.release == release.name))
            vault.days.erase_source(release.name)
        indexes = _cut_to_remnants(vault, connection, dataset)
        _prune_segments(vault, connection, dataset, indexes)
        _prune_holdings(vault, dataset, customers)
        vault.audit.note("forgotten", dataset=dataset, releases=[release.name for release in gone])
    vault.codebooks.add_synopses(dataset)


def erase_from_disk(vault: Vault) -> str | None:
    """Has the database rewrite its tables of secrets. Returns a warning if its files still hold what was erased."""
    tables_of_secrets = [table.name for table in releases.metadata.sorted_tables if "secret" in table.c]
    return rewrite_files(vault.database.url, tables_of_secrets)

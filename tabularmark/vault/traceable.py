"""The vault's datasets, as tracing wants them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import sqlalchemy as sa

from tabularmark.vault.schema import buyers, copies, releases
from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.marks import KeptRows
from tabularmark_core.granting.grant import Grant

if TYPE_CHECKING:
    from tabularmark.vault import Vault


@dataclass(frozen=True)
class VaultDataset:
    vault: "Vault"
    name: str
    releases: Sequence[str]
    buyer_count: int
    as_of: float

    def some_rows(self) -> KeptRows:
        return self.vault.codebooks.some_rows(self.releases[-1])

    def history(self) -> History:
        return self.vault.codebooks.history(self.releases)

    @cached_property
    def _seeds(self) -> Mapping[str, bytes]:
        was_given = (
            sa.select(copies).join(releases).where(releases.c.dataset == self.name, copies.c.buyer == buyers.c.name)
        )
        return self.vault.buyers.seeds(was_given.exists(), buyers.c.added <= self.as_of)

    def seeds(self) -> Mapping[str, bytes]:
        return self._seeds

    def grants(self) -> Mapping[str, frozenset[Grant]]:
        return self.vault.grants.used(self.name)

    def void_marks(self) -> Hashes:
        return self.vault.overlaps.void_marks(self.name)

    def releases_of(self, buyer: str) -> set[str]:
        return {copy.release for copy in self.vault.releases.copies(buyer=buyer, dataset=self.name)}


def traceable_datasets(vault: "Vault") -> list[VaultDataset]:
    """The correction counts every buyer in the vault, so later ones are not scored."""
    names = defaultdict(list)
    with vault.database.read() as connection:
        for row in connection.execute(sa.select(*releases.c["dataset", "name"]).order_by(releases.c.number)):
            names[row.dataset].append(row.name)
        count, as_of = connection.execute(sa.select(sa.func.count(), sa.func.max(buyers.c.added))).one()
    return [VaultDataset(vault, dataset, names[dataset], count, as_of or 0) for dataset in sorted(names)]

"""What each buyer may have of each dataset, and what they have had."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.schema import copies, grants, releases
from tabularmark_core.granting.grant import Grant


def grants_in(recorded: Sequence[Mapping[str, Any]] | None) -> list[Grant]:
    """Of a row of `copies`."""
    return [Grant()] if recorded is None else list(map(Grant.from_dict, recorded))


class Grants:
    def __init__(self, database: Database, audit: Audit) -> None:
        self._database, self._audit = database, audit

    def put(self, buyer: str, dataset: str, grant: Grant | None) -> None:
        """It replaces the last one. None revokes all of the dataset."""
        terms = grant and grant.to_dict()
        with self._database.write() as connection:
            connection.execute(grants.delete().where(grants.c.buyer == buyer, grants.c.dataset == dataset))
            connection.execute(grants.insert().values(buyer=buyer, dataset=dataset, terms=terms))
            self._audit.append(
                connection, "granted" if grant else "revoked", buyer=buyer, dataset=dataset, **terms or {}
            )

    def all(self) -> dict[tuple[str, str], Grant | None]:
        """By buyer and dataset."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(grants).order_by(grants.c.buyer, grants.c.dataset)).all()
        return {(row.buyer, row.dataset): row.terms and Grant.from_dict(row.terms) for row in rows}

    def of(self, dataset: str, buyers: Sequence[str]) -> dict[str, Grant]:
        """Without the buyers from whom it was revoked."""
        known = self.all()
        return {buyer: grant for buyer in buyers if (grant := known.get((buyer, dataset), Grant()))}

    def used(self, dataset: str) -> dict[str, frozenset[Grant]]:
        """For each buyer who had any part, all that their copies were made under."""
        query = sa.select(copies.c.buyer, copies.c.grants).join(releases).where(releases.c.dataset == dataset)
        used = defaultdict[str, frozenset[Grant]](frozenset)
        with self._database.read() as connection:
            buyers = query.where(copies.c.grants.is_not(None)).with_only_columns(copies.c.buyer).correlate(None)
            for buyer, recorded in connection.execute(query.where(copies.c.buyer.in_(buyers))):
                used[buyer] |= set(grants_in(recorded))
        return dict(used)

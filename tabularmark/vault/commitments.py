"""Commitments to codebooks and seeds, which are fixed before any copy leaves, and the key that signs manifests."""

import json
import secrets
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from tabularmark.vault.buyers import Buyers
from tabularmark.vault.database import Database
from tabularmark.vault.schema import buyers, commitments, releases
from tabularmark_core import keyed
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.digests import digests_of
from tabularmark_core.signing import Document, Signer, canonical, commitment_to, seed_opening


def _release_row_name(name: str) -> str:
    return f"release {name}"


def _seed_row_name(buyer: str) -> str:
    return f"seed {buyer}"


def _view_prefix(dataset: str, label: str) -> str:
    """Returns how the names of a grant's views start. Each goes on with its place in their chain, and its release."""
    return f"view {label} of {dataset} #"


@dataclass(frozen=True, repr=False)
class Commitment:
    """A digest that was fixed before delivery, with the opening that shows what it was of."""

    digest: str
    opening: Document  # empty for a seed, which is its own opening
    stamp: bytes | None  # a time-stamping authority's answer, by RFC 3161


def terms_of(codebook: Codebook, source: Sequence[str]) -> Document:
    """Returns what a release commits to. `source` has the SHA-256 of each of its files."""
    outline = json.dumps(asdict(codebook.metadata))
    return {"outline": outline, "kept_rows": codebook.rows, "codebook": digests_of(codebook), "source": list(source)}


def _new_opening(
    connection: sa.Connection, dataset: str, release: str, previous: str | None, terms: Mapping[str, Any]
) -> Document:
    """Returns the opening of a release or a view, with a new salt. `previous` is the digest before it in its chain."""
    return {
        "dataset": dataset,
        "release": release,
        "previous": previous,
        "salt": secrets.token_hex(32),
        "buyers": connection.scalar(sa.select(sa.func.count()).select_from(buyers)),
        **terms,
    }


class Commitments:
    """The commitments to releases, to seeds and to views, which are codebooks as one grant sees them.

    A dataset's releases form a chain, in which each opening names the digest before it. So do a grant's views.
    """

    def __init__(self, database: Database, all_buyers: Buyers) -> None:
        self._database, self._buyers = database, all_buyers

    @cached_property
    def signer(self) -> Signer:
        """The signing key. It comes from the vault's own secret, which backups and a new master key leave as it is."""
        return Signer(keyed.derive(self._database.audit_key, "signing key"))

    def _sealed_row(self, name: str, digest: str, opening: Document) -> dict[str, object]:
        secret = self._database.cipher.seal(commitments.name, name, canonical(opening))
        return {"name": name, "digest": digest, "created": time.time(), "secret": secret}

    def _named(self, names: Sequence[str]) -> list[Commitment | None]:
        """Returns the commitment under each of these names, or None where there is none."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(commitments).where(commitments.c.name.in_(names))).all()
        by_name = {}
        for row in rows:
            opening = json.loads(self._database.cipher.open(commitments.name, row.name, row.secret))
            by_name[row.name] = Commitment(row.digest, opening, row.stamp)
        return [by_name.get(name) for name in names]

    def of_release(self, name: str) -> Commitment | None:
        """Returns the commitment to a release, or None if it was made before releases had any."""
        return self._named([_release_row_name(name)])[0]

    def of_seed(self, buyer: str) -> Commitment | None:
        return self._named([_seed_row_name(buyer)])[0]

    def of_dataset(self, dataset: str) -> list[Commitment]:
        """Returns the commitments to a dataset's releases, oldest first, with those that were forgotten."""
        query = sa.select(releases.c.name).where(releases.c.dataset == dataset).order_by(releases.c.number)
        with self._database.read() as connection:
            found = [self.of_release(name) for name in connection.scalars(query).all()]
        return [commitment for commitment in found if commitment is not None]

    def commit_to_release(self, dataset: str, release: str, terms: Mapping[str, Any]) -> str:
        """Commits to a release's terms, and returns the digest. A release that has a commitment keeps it.

        For a new release, this is called in the transaction that stores it.
        """
        with self._database.write() as connection:
            if known := self.of_release(release):
                return known.digest
            is_of_release = commitments.c.name == sa.literal(_release_row_name("")) + releases.c.name
            digests = sa.select(commitments.c.digest).join(releases, is_of_release).where(releases.c.dataset == dataset)
            previous = connection.scalar(digests.order_by(releases.c.number.desc()).limit(1))
            opening = _new_opening(connection, dataset, release, previous, terms)
            if previous is None:  # so that no release can be made up later, and be called older than this one
                others = sa.select(releases.c.name).where(releases.c.dataset == dataset, releases.c.name != release)
                opening["uncommitted"] = list(connection.scalars(others.order_by(releases.c.number)))
            digest = commitment_to("release", opening)
            row = self._sealed_row(_release_row_name(release), digest, opening)
            connection.execute(commitments.insert().values(row))
            return digest

    def _view_names(self, dataset: str, label: str) -> list[str]:
        """Returns the names of a grant's views, in the order of their chain."""
        prefix = _view_prefix(dataset, label)
        has_prefix = sa.func.substr(commitments.c.name, 1, len(prefix)) == prefix
        with self._database.read() as connection:
            return sorted(connection.scalars(sa.select(commitments.c.name).where(has_prefix)))

    def views(self, dataset: str, label: str) -> list[Commitment]:
        """Returns the commitments to a dataset's codebooks as the grant with this label sees them, in their chain."""
        found = [self._named([name])[0] for name in self._view_names(dataset, label)]
        return [view for view in found if view is not None]

    def has_view(self, dataset: str, label: str, release: str) -> bool:
        return any(name.endswith(f" {release}") for name in self._view_names(dataset, label))

    def last_view(self, dataset: str, label: str) -> str | None:
        """Returns the digest of the last view of the grant with this label, if it has any."""
        last = self._named(self._view_names(dataset, label)[-1:])
        return last[0].digest if last and last[0] else None

    def commit_to_view(self, dataset: str, label: str, release: str, terms: Mapping[str, Any]) -> None:
        """Commits to a release as the grant with this label sees it, at the end of that grant's chain."""
        with self._database.write() as connection:
            opening = _new_opening(connection, dataset, release, self.last_view(dataset, label), terms)
            place = len(self._view_names(dataset, label))
            name = f"{_view_prefix(dataset, label)}{place:08} {release}"
            row = self._sealed_row(name, commitment_to("release", opening), opening)
            connection.execute(commitments.insert().values(row))

    def commit_to_seeds(self, names: Collection[str]) -> None:
        """Commits to the seed of each of these buyers, unless it has a commitment already."""
        is_of_seed = commitments.c.name == sa.literal(_seed_row_name("")) + buyers.c.name
        is_committed = sa.select(commitments).where(is_of_seed).exists()
        with self._database.write() as connection:
            rows = []
            for name, seed in self._buyers.seeds(~is_committed).items():
                if name in names:
                    digest = commitment_to("seed", seed_opening(name, seed))
                    rows.append(self._sealed_row(_seed_row_name(name), digest, {}))
            if rows:
                connection.execute(commitments.insert(), rows)

    def signed(self, manifest: Mapping[str, Any], views: Sequence[str] | None = None) -> Document:
        """Returns the manifest, signed, with the commitments to its release and to its buyer's seed.

        `views` are the last commitments to what the buyer's grant sees, if that is only a part.
        """
        release, seed = self._named([_release_row_name(manifest["release"]), _seed_row_name(manifest["buyer"])])
        assert seed is not None, "a seed is committed to before any copy leaves"
        digests: Document = {
            "release": release.digest if release else None,
            "previous": release.opening["previous"] if release else None,
            "seed": seed.digest,
        }
        if views is not None:
            digests["views"] = list(views)
        return self.signer.signed("manifest", {**manifest, "commitments": digests})

    def unstamped(self) -> list[str]:
        """Returns the digests that lack a time stamp. Those of seeds come last, and of each kind the newest first."""
        is_of_seed = commitments.c.name.startswith(_seed_row_name(""))
        query = sa.select(commitments.c.digest).where(commitments.c.stamp.is_(None))
        with self._database.read() as connection:
            return list(connection.scalars(query.order_by(is_of_seed, commitments.c.created.desc())))

    def add_stamp(self, digest: str, stamp: bytes) -> None:
        """Stores a commitment's time stamp. One that it already has stays, as that is earlier."""
        with self._database.write() as connection:
            lacking = commitments.update().where(commitments.c.digest == digest, commitments.c.stamp.is_(None))
            connection.execute(lacking.values(stamp=stamp))

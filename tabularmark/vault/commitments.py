"""Commitments to codebooks and seeds, which are fixed before any copy leaves, and the key that signs manifests."""

import json
import secrets
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import sqlalchemy as sa

from tabularmark.vault.buyers import Buyers
from tabularmark.vault.database import Database
from tabularmark.vault.schema import buyers, commitments, releases
from tabularmark_core import keyed
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.digests import digests_of
from tabularmark_core.signing import Document, Signer, canonical, commitment_to, seed_opening


def _of_release(name: str) -> str:
    return f"release {name}"


def _of_seed(buyer: str) -> str:
    return f"seed {buyer}"


def _of_views(dataset: str, label: str) -> str:
    """A view's name goes on with its place in their chain, and its release."""
    return f"view {label} of {dataset} #"


@dataclass(frozen=True, repr=False)
class Commitment:
    digest: str
    opening: Document  # of a seed's it is empty
    stamp: bytes | None


def terms_of(codebook: Codebook, source: Sequence[str]) -> Document:
    """What a release commits to. `source` has the SHA-256 of each of its files."""
    outline = json.dumps(asdict(codebook.metadata))
    return {"outline": outline, "kept_rows": codebook.rows, "codebook": digests_of(codebook), "source": list(source)}


class Commitments:
    def __init__(self, database: Database, all_buyers: Buyers) -> None:
        self._database, self._buyers = database, all_buyers
        # It comes from the vault's own secret, which backups and a new master key leave as it is.
        self.signer = Signer(keyed.derive(database.audit_key, "signing key"))

    def _row(self, name: str, digest: str, opening: Document) -> dict[str, object]:
        secret = self._database.cipher.seal(commitments.name, name, canonical(opening))
        return {"name": name, "digest": digest, "created": time.time(), "secret": secret}

    def _named(self, names: Sequence[str]) -> list[Commitment | None]:
        with self._database.read() as connection:
            rows = connection.execute(sa.select(commitments).where(commitments.c.name.in_(names))).all()
        opened = {
            row.name: json.loads(self._database.cipher.open(commitments.name, row.name, row.secret)) for row in rows
        }
        return list(map({row.name: Commitment(row.digest, opened[row.name], row.stamp) for row in rows}.get, names))

    def of_release(self, name: str) -> Commitment | None:
        """None for one from before there were any."""
        return self._named([_of_release(name)])[0]

    def of_seed(self, buyer: str) -> Commitment | None:
        return self._named([_of_seed(buyer)])[0]

    def of_dataset(self, dataset: str) -> list[Commitment]:
        """Oldest first, also of releases that were forgotten."""
        with self._database.read() as connection:
            names = connection.scalars(
                sa.select(releases.c.name).where(releases.c.dataset == dataset).order_by(releases.c.number)
            )
            return list(filter(None, map(self.of_release, names.all())))

    def commit_to_release(self, dataset: str, release: str, terms: Mapping[str, Any]) -> str:
        """In the transaction that commits it. One that has a commitment keeps it."""
        with self._database.write() as connection:
            if known := self.of_release(release):
                return known.digest
            is_its = commitments.c.name == sa.literal(_of_release("")) + releases.c.name
            last = sa.select(commitments.c.digest).join(releases, is_its).where(releases.c.dataset == dataset)
            previous = connection.scalar(last.order_by(releases.c.number.desc()).limit(1))
            opening = {
                "dataset": dataset,
                "release": release,
                "previous": previous,
                "salt": secrets.token_hex(32),
                "buyers": connection.scalar(sa.select(sa.func.count()).select_from(buyers)),
                **terms,
            }
            if previous is None:  # so that no release can be made up later, and be called older than this one
                others = sa.select(releases.c.name).where(releases.c.dataset == dataset, releases.c.name != release)
                opening["uncommitted"] = list(connection.scalars(others.order_by(releases.c.number)))
            digest = commitment_to("release", opening)
            connection.execute(commitments.insert().values(self._row(_of_release(release), digest, opening)))
            return digest

    def _view_names(self, dataset: str, label: str) -> list[str]:
        start = _of_views(dataset, label)
        is_theirs = sa.func.substr(commitments.c.name, 1, len(start)) == start
        with self._database.read() as connection:
            return sorted(connection.scalars(sa.select(commitments.c.name).where(is_theirs)))

    def views(self, dataset: str, label: str) -> list[Commitment]:
        """Returns the commitments to a dataset's codebooks as the grant with this label sees them, in their chain."""
        return [view for name in self._view_names(dataset, label) for view in self._named([name]) if view]

    def has_view(self, dataset: str, label: str, release: str) -> bool:
        return any(name.endswith(f" {release}") for name in self._view_names(dataset, label))

    def last_view(self, dataset: str, label: str) -> str | None:
        last = self._named(self._view_names(dataset, label)[-1:])
        return last[0].digest if last and last[0] else None

    def commit_to_view(self, dataset: str, label: str, release: str, terms: Mapping[str, Any]) -> None:
        with self._database.write() as connection:
            opening = {
                "dataset": dataset,
                "release": release,
                "previous": self.last_view(dataset, label),
                "salt": secrets.token_hex(32),
                "buyers": connection.scalar(sa.select(sa.func.count()).select_from(buyers)),
                **terms,
            }
            name = f"{_of_views(dataset, label)}{len(self._view_names(dataset, label)):08} {release}"
            connection.execute(commitments.insert().values(self._row(name, commitment_to("release", opening), opening)))

    def commit_to_seeds(self, names: Collection[str]) -> None:
        """Of those of these buyers who lack one."""
        with self._database.write() as connection:
            has_one = sa.select(commitments).where(commitments.c.name == sa.literal(_of_seed("")) + buyers.c.name)
            seeds = self._buyers.seeds(~has_one.exists()).items()
            digests = {name: commitment_to("seed", seed_opening(name, seed)) for name, seed in seeds if name in names}
            if rows := [self._row(_of_seed(name), digest, {}) for name, digest in digests.items()]:
                connection.execute(commitments.insert(), rows)

    def signed(self, manifest: Mapping[str, Any], views: Sequence[str] | None = None) -> Document:
        """`views` are the last commitments to what the buyer's grant sees, if that is only a part."""
        release, seed = self._named([_of_release(manifest["release"]), _of_seed(manifest["buyer"])])
        assert seed is not None, "a seed is committed to before any copy leaves"
        digests: Document = {"release": release and release.digest, "previous": release and release.opening["previous"]}
        digests |= {"seed": seed.digest} | ({} if views is None else {"views": list(views)})
        return self.signer.signed("manifest", {**manifest, "commitments": digests})

    def unstamped(self) -> list[str]:
        """Their digests: those of releases first, and of each kind the newest."""
        query = sa.select(commitments.c.digest).where(commitments.c.stamp.is_(None))
        with self._database.read() as connection:
            return list(
                connection.scalars(
                    query.order_by(commitments.c.name.startswith(_of_seed("")), commitments.c.created.desc())
                )
            )

    def add_stamp(self, digest: str, stamp: bytes) -> None:
        """The first one stays, as it is the earliest."""
        with self._database.write() as connection:
            lacking = commitments.update().where(commitments.c.digest == digest, commitments.c.stamp.is_(None))
            connection.execute(lacking.values(stamp=stamp))

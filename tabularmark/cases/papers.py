"""Tells which of a case's releases were fixed before the leak, going by manifests, commitments and time stamps.

A commitment is the digest of an opening, and an opening names the commitment before it. So a manifest vouches for a
whole chain of releases. A dataset has one chain of whole codebooks, and one of views for each partial grant.
"""

import json
from collections.abc import Collection, Sequence
from datetime import date, datetime

from cryptography import x509

from tabularmark.cases.archive import Contents, Members, OpenedRelease
from tabularmark.cases.retracing import open_codebook
from tabularmark.cases.verifying import read_small, sha256_of
from tabularmark.settings import product_of
from tabularmark.stamps import time_of
from tabularmark_core.codebook.digests import digests_of
from tabularmark_core.codebook.segments import Metadata
from tabularmark_core.signing import Document, PublicKey, VerificationError, commitment_to, seed_opening


def day_of_release(name: str) -> date:
    """Returns the day on which a release was made, in UTC. Its name starts with that, and commitments have its name."""
    return datetime.strptime(name[:8], "%Y%m%d").date()


class Papers:
    """A case's commitments, which are worked out again from their openings, and the checks that rest on them."""

    def __init__(self, contents: Contents, members: Members, key: PublicKey) -> None:
        self._contents = contents
        self._members = members
        self._key = key
        self.openings = {commitment_to("release", opening): opening for opening in contents.openings}  # by commitment
        self.seed = commitment_to("seed", seed_opening(contents.buyer, bytes.fromhex(contents.seed)))

    def vouched_for(self, manifests: Sequence[Document], called: str) -> set[str]:
        """Returns the commitments in these manifests, and those of all the earlier releases and tables they lead to.

        It raises if the case does not open one. `called` is what an error calls a manifest.
        """
        to_visit: list[str] = []
        for manifest in manifests:
            to_visit += self._commitments_in(manifest, called)
        visited: set[str] = set()
        while to_visit:
            digest = to_visit.pop()
            if digest not in self.openings:
                raise VerificationError(f"The case does not open the codebook that {called} commits to.")
            visited.add(digest)
            opening = self.openings[digest]
            linked = [opening["previous"], *opening.get("tables", ())]
            to_visit += [other for other in linked if other and other not in visited]
        return visited

    def _commitments_in(self, manifest: Document, called: str) -> list[str]:
        """Checks a manifest's signature, buyer and seed, and returns its commitments to codebooks.

        The manifest of a partial grant commits to its views and to the whole codebook. The views count unless the case
        opens the whole.
        """
        self._key.require_signed("manifest", manifest, called.capitalize())
        commitments = manifest["commitments"]
        if manifest["buyer"] != self._contents.buyer or commitments["seed"] != self.seed:
            raise VerificationError(f"The seed in the case is not the one that {called} commits to.")
        if "views" in commitments and commitments["release"] not in self.openings:
            return list(commitments["views"])
        return [commitments["release"]] if commitments["release"] else []

    def require_as_committed(self, release: OpenedRelease) -> None:
        """Raises unless a release's codebook is the one in its opening, or it has no commitment at all."""
        codebook = open_codebook(release, self._members)
        digests = digests_of(codebook)
        if release.commitment is None:
            if any(other["release"] == release.release for other in self.openings.values()):
                raise VerificationError(f"Release {release.release} has a commitment, and the case passes it over.")
            return
        if release.commitment in self.openings:
            opening = self.openings[release.commitment]
            committed = (
                opening["dataset"],
                opening["release"],
                opening["codebook"],
                Metadata(**json.loads(opening["outline"])),
            )
            if (release.dataset, release.release, digests, codebook.metadata) == committed:
                return
        raise VerificationError(f"The codebook of release {release.release} is not the one that was committed to.")

    def position_of(self, digest: str | None) -> int:
        """Returns a number that rises with a dataset's releases.

        A view has its release's number. For any other commitment, it is the length of the chain that ends in it.
        """
        if digest and "number" in self.openings[digest]:
            return int(self.openings[digest]["number"])
        length = 0
        while digest:
            digest = self.openings[digest]["previous"]
            length += 1
        return length

    def _chain_of(self, digest: str) -> tuple[str, bool]:
        """Returns a commitment's dataset, and whether it is to a view."""
        opening = self.openings[digest]
        return opening["dataset"], "cut" in opening

    def left_out(self, used: Sequence[OpenedRelease], vouched_for: set[str], found: date | None) -> list[str]:
        """Returns the oldest releases, if the case lacks them, as they may have been forgotten.

        It raises if a later one is missing, or the seller could pick the days on which an innocent buyer happens to
        fit.
        """
        opened = {release.commitment for release in used if release.commitment}
        oldest_opened: dict[tuple[str, bool], int] = {}  # its position, by chain
        for digest in opened:
            chain = self._chain_of(digest)
            position = self.position_of(digest)
            oldest_opened[chain] = min(position, oldest_opened.get(chain, position))
        names = set()
        for digest in vouched_for - opened:
            opening = self.openings[digest]
            if not opening.get("kept_rows") or (found is not None and day_of_release(opening["release"]) > found):
                continue
            position = self.position_of(digest)
            if position > oldest_opened.get(self._chain_of(digest), position):
                raise VerificationError(f"The case leaves out release {opening['release']}, and opens an earlier one.")
            names.add(product_of(opening["release"]))
        return sorted(names)

    def known_to_the_buyer(self, buyers_manifests: Sequence[Document], vouched_for: set[str]) -> list[OpenedRelease]:
        """Returns the case's releases that the buyer's own manifests vouch for.

        A release without a commitment must be named by the first that has one, unless all the buyer's manifests of its
        dataset are from before commitments too.
        """
        openings = [self.openings[digest] for digest in vouched_for]
        named_as_uncommitted = {product_of(name) for opening in openings for name in opening.get("uncommitted", ())}
        buyers_datasets = {product_of(facts["dataset"]) for facts in buyers_manifests}
        uncommitted_datasets = buyers_datasets - {product_of(opening["dataset"]) for opening in openings}

        def is_known(release: OpenedRelease) -> bool:
            if release.commitment is not None:
                return release.commitment in vouched_for
            is_named = product_of(release.release) in named_as_uncommitted
            return is_named or product_of(release.dataset) in uncommitted_datasets

        return [release for release in self._contents.releases if is_known(release)]

    def require_originals(self, releases: Sequence[OpenedRelease], manifests: Sequence[Document]) -> None:
        """Raises unless any rows that come with a release are its committed source, or a copy that a manifest lists.

        With rows of the seller's choosing, a summary could be made to name anyone.
        """
        delivered = {file["sha256"] for manifest in manifests for file in manifest["files"]}
        for release in releases:
            if not release.commitment:
                continue
            hashes = [sha256_of(self._members[name]) for name in release.original]
            if hashes != self.openings[release.commitment]["source"] and not delivered.issuperset(hashes):
                raise VerificationError(
                    f"The rows of release {release.release} in the case are neither its source nor a copy that a "
                    "manifest lists. If you gave manifests, give that release's too."
                )

    def require_all_buyers(self, vouched_for: Collection[str]) -> None:
        """Raises if the case corrects for fewer buyers than the vault had at any of these commitments."""
        committed_buyers = max((self.openings[digest].get("buyers", 1) for digest in vouched_for), default=1)
        if self._contents.buyers < committed_buyers:
            raise VerificationError("The case counts fewer buyers than its releases were committed with.")

    def stamp_times(self, wanted: Collection[str], roots: Sequence[x509.Certificate]) -> list[datetime]:
        """Checks every time stamp in the case, and returns the times of those of the `wanted` commitments."""
        stamps = self._contents.stamps.items()
        times = {digest: time_of(read_small(self._members[member]), digest, roots) for digest, member in stamps}
        return [times[digest] for digest in wanted if digest in times]

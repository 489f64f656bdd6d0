"""Which of a case's releases were fixed before the leak, going by manifests, commitments and time stamps."""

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
    """Its name starts with the day on which it was made, in UTC. Commitments and manifests have that name."""
    return datetime.strptime(name[:8], "%Y%m%d").date()


class Papers:
    def __init__(self, contents: Contents, members: Members, key: PublicKey) -> None:
        self._contents, self._members, self._key = contents, members, key
        self.openings = {commitment_to("release", opening): opening for opening in contents.openings}
        self.seed = commitment_to("seed", seed_opening(contents.buyer, bytes.fromhex(contents.seed)))

    def vouched_for(self, manifests: Sequence[Document], whose: str) -> set[str]:
        """Returns the commitments in these manifests, and all earlier ones and tables' that those commit to.

        The manifest of a part commits to the whole codebook too. That counts only where the case opens no view.
        """
        waiting = list[str]()
        for manifest in manifests:
            self._key.require_signed("manifest", manifest, whose.capitalize())
            commitments = manifest["commitments"]
            if manifest["buyer"] != self._contents.buyer or commitments["seed"] != self.seed:
                raise VerificationError(f"The seed in the case is not the one that {whose} commits to.")
            if "views" in commitments and commitments["release"] not in self.openings:
                waiting += commitments["views"]
            else:
                waiting += filter(None, [commitments["release"]])
        found = set[str]()
        while waiting:
            if (digest := waiting.pop()) not in self.openings:
                raise VerificationError(f"The case does not open the codebook that {whose} commits to.")
            found.add(digest)
            opening = self.openings[digest]
            earlier = opening["previous"], *opening.get("tables", ())
            waiting += [other for other in earlier if other and other not in found]
        return found

    def require_as_committed(self, release: OpenedRelease) -> None:
        codebook = open_codebook(release, self._members)
        digests, opening = digests_of(codebook), self.openings.get(release.commitment or "")
        if release.commitment is None:
            if any(other["release"] == release.release for other in self.openings.values()):
                raise VerificationError(f"Release {release.release} has a commitment, and the case passes it over.")
        elif opening is None or (release.dataset, release.release, digests, codebook.metadata) != (
            opening["dataset"],
            opening["release"],
            opening["codebook"],
            Metadata(**json.loads(opening["outline"])),
        ):
            raise VerificationError(f"The codebook of release {release.release} is not the one that was committed to.")

    def place_of(self, digest: str | None) -> int:
        """Returns a number that rises with a dataset's releases. A view has its release's; others count their chain."""
        if digest and "number" in self.openings[digest]:
            return int(self.openings[digest]["number"])
        place = 0
        while digest:
            digest, place = self.openings[digest]["previous"], place + 1
        return place

    def left_out(self, used: Sequence[OpenedRelease], vouched_for: set[str], found: date | None) -> list[str]:
        """Returns the oldest releases, if the case lacks them. They may have been forgotten, but no later one may.

        Or the seller could pick the days on which an innocent buyer happens to fit.
        """
        opened, oldest, names = {release.commitment for release in used}, dict[tuple[str, bool], int](), []
        for digest in filter(None, opened):
            chain = self.openings[digest]["dataset"], "cut" in self.openings[digest]
            oldest[chain] = min(place := self.place_of(digest), oldest.get(chain, place))
        for digest in vouched_for - opened:
            opening = self.openings[digest]
            if opening.get("kept_rows") and (found is None or day_of_release(opening["release"]) <= found):
                place = self.place_of(digest)
                if place > oldest.get((opening["dataset"], "cut" in opening), place):
                    raise VerificationError(
                        f"The case leaves out release {opening['release']}, and opens an earlier one."
                    )
                names.append(product_of(opening["release"]))
        return sorted(set(names))

    def known_to_the_buyer(self, theirs: Sequence[Document], vouched_for: set[str]) -> list[OpenedRelease]:
        """One without a commitment must be named by the first that has one, unless the buyer has only older papers."""
        openings = [self.openings[digest] for digest in vouched_for]
        named = {product_of(name) for opening in openings for name in opening.get("uncommitted", ())}
        all_old = {product_of(facts["dataset"]) for facts in theirs}
        all_old -= {product_of(opening["dataset"]) for opening in openings}
        return [
            release
            for release in self._contents.releases
            if release.commitment in vouched_for
            or (
                release.commitment is None
                and (product_of(release.release) in named or product_of(release.dataset) in all_old)
            )
        ]

    def require_originals(self, releases: Sequence[OpenedRelease], manifests: Sequence[Document]) -> None:
        """With rows of the seller's choosing, a summary could be made to name anyone."""
        delivered = {file["sha256"] for manifest in manifests for file in manifest["files"]}
        for release in (release for release in releases if release.commitment):
            hashes = [sha256_of(self._members[name]) for name in release.original]
            if hashes != self.openings[str(release.commitment)]["source"] and not delivered.issuperset(hashes):
                raise VerificationError(
                    f"The rows of release {release.release} in the case are neither its source nor a copy that a "
                    "manifest lists. If you gave manifests, give that release's too."
                )

    def require_all_buyers(self, vouched_for: Collection[str]) -> None:
        if self._contents.buyers < max((self.openings[digest].get("buyers", 1) for digest in vouched_for), default=1):
            raise VerificationError("The case counts fewer buyers than its releases were committed with.")

    def stamps(self, wanted: Collection[str], roots: Sequence[x509.Certificate]) -> list[datetime]:
        """Returns the times of those of these commitments that have a stamp."""
        stamps = self._contents.stamps.items()
        times = {digest: time_of(read_small(self._members[name]), digest, roots) for digest, name in stamps}
        return [times[digest] for digest in wanted if digest in times]

"""Checks a case with nothing but the seller's public key. Its steps are those of docs/case-format.md."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
from cryptography import x509

from tabularmark.cases.archive import Members, read_archive
from tabularmark.cases.contents import Contents, OpenedRelease
from tabularmark.cases.downloads import read_small, sha256_of
from tabularmark.cases.retracing import Retraced, open_codebook, retrace
from tabularmark.results.case import Accusation, Verification
from tabularmark.settings import product_of
from tabularmark.stamps import time_of
from tabularmark_core.codebook.digests import digests_of
from tabularmark_core.codebook.segments import Metadata
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import Document, PublicKey, VerificationError, commitment_to, parsed, seed_opening

_NAMES_SHOWN = 5


def _some(releases: Sequence[OpenedRelease]) -> str:
    names = list(dict.fromkeys(product_of(own.release) for own in releases))
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN:,} more" * (len(names) > _NAMES_SHOWN)


@dataclass(repr=False)
class CaseCheck:
    contents: Contents
    members: Members
    key: PublicKey
    scratch: Path
    checked: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    stamped: str | None = None  # these two are sentences for the report too
    uncommitted: str | None = None

    def __post_init__(self) -> None:
        contents = self.contents
        self._openings = {commitment_to("release", own): own for own in contents.openings}
        self._seed = commitment_to("seed", seed_opening(contents.buyer, bytes.fromhex(contents.seed)))
        self.manifests = [parsed(read_small(self.members[name]), name) for name in contents.manifests]

    def _vouched_for(self, manifests: Sequence[Document], whose: str) -> set[str]:
        """The commitments in these manifests, and all earlier ones and tables' that those commit to."""
        waiting = list[str]()
        for manifest in manifests:
            self.key.require_signed("manifest", manifest, whose.capitalize())
            if manifest["buyer"] != self.contents.buyer or manifest["commitments"]["seed"] != self._seed:
                raise VerificationError(f"The seed in the case is not the one that {whose} commits to.")
            waiting += filter(None, [manifest["commitments"]["release"]])
        found = set[str]()
        while waiting:
            if (digest := waiting.pop()) not in self._openings:
                raise VerificationError(f"The case does not open the codebook that {whose} commits to.")
            found.add(digest)
            own = self._openings[digest]
            waiting += [other for other in (own["previous"], *own.get("tables", ())) if other and other not in found]
        return found

    def _require_as_committed(self, release: OpenedRelease) -> None:
        codebook = open_codebook(release, self.members)
        digests, opening = digests_of(codebook), self._openings.get(release.commitment or "")
        if release.commitment is None:
            if any(own["release"] == release.release for own in self._openings.values()):
                raise VerificationError(f"Release {release.release} has a commitment, and the case passes it over.")
        elif opening is None or (release.dataset, release.release, digests, codebook.metadata) != (
            opening["dataset"],
            opening["release"],
            opening["codebook"],
            Metadata(**json.loads(opening["outline"])),
        ):
            raise VerificationError(f"The codebook of release {release.release} is not the one that was committed to.")

    def _require_no_gap(self, releases: Sequence[OpenedRelease], vouched_for: set[str]) -> None:
        """Or the seller could pick the days on which an innocent buyer happens to fit. The oldest may be forgotten."""
        opened = {own.commitment for own in releases}
        for digest in vouched_for - opened:
            earlier = (opening := self._openings[digest])["previous"]
            while earlier and earlier not in opened:
                earlier = self._openings[earlier]["previous"]
            if opening.get("kept_rows") and earlier:
                raise VerificationError(f"The case leaves out release {opening['release']}, and opens an earlier one.")

    def _require_originals(self, releases: Sequence[OpenedRelease], manifests: Sequence[Document]) -> None:
        """With rows of the seller's choosing, a summary could be made to name anyone."""
        delivered = {file["sha256"] for manifest in manifests for file in manifest["files"]}
        for own in (own for own in releases if own.commitment):
            hashes = [sha256_of(self.members[name]) for name in own.original]
            if hashes != self._openings[str(own.commitment)]["source"] and not delivered.issuperset(hashes):
                raise VerificationError(
                    f"The rows of release {own.release} in the case are neither its source nor a copy that a manifest "
                    "lists. If you gave manifests, give that release's too."
                )

    def _check_stamps(self, wanted: set[str], roots: Sequence[x509.Certificate]) -> None:
        stamps = self.contents.stamps.items()
        times = {digest: time_of(read_small(self.members[name]), digest, roots) for digest, name in stamps}
        if own := [times[digest] for digest in wanted & times.keys()]:
            last = f"the last of {max(own):%Y-%m-%d %H:%M} UTC"
            self.stamped = f"{len(own):,} of the {len(wanted):,} commitments have a time stamp, {last}."
            unchecked = " To check who signed them, give --authority." * (not roots)
            (self.checked if roots else self.warnings).append(self.stamped + unchecked)
        elif roots:
            raise VerificationError("The case has no time stamp to hold against that authority.")

    def _known_to_the_buyer(self, theirs: Sequence[Document], vouched_for: set[str]) -> list[OpenedRelease]:
        """One without a commitment must be named by the first that has one, unless the buyer has only older papers."""
        openings = [self._openings[digest] for digest in vouched_for]
        named = {product_of(name) for own in openings for name in own.get("uncommitted", ())}
        all_old = {product_of(own["dataset"]) for own in theirs} - {product_of(own["dataset"]) for own in openings}
        return [
            own
            for own in self.contents.releases
            if own.commitment in vouched_for
            or (own.commitment is None and (product_of(own.release) in named or product_of(own.dataset) in all_old))
        ]

    def releases_to_trace(self, theirs: Sequence[Document], roots: Sequence[x509.Certificate]) -> list[OpenedRelease]:
        """Those that the buyer's own manifests vouch for, if any are given. Later ones are left out."""
        releases, signed = self.contents.releases, [own for own in theirs if "signature" in own or "commitments" in own]
        vouched_for = self._vouched_for(self.manifests, "a manifest in the case")
        if len({own.release for own in releases}) < len(releases):
            raise VerificationError("The case opens one release twice.")
        for release in releases:
            self._require_as_committed(release)
        if theirs:
            vouched_for = self._vouched_for(signed, "the buyer's own manifest")
            releases = self._known_to_the_buyer(theirs, vouched_for)
            if not {own["dataset"] for own in theirs} & {
                name for own in releases for name in (own.dataset, product_of(own.dataset))
            }:
                raise VerificationError("The buyer's own manifest vouches for no release that the case opens.")
        self._require_no_gap(releases, vouched_for)
        self._require_originals(releases, signed if theirs else self.manifests)
        self.checked.append(
            f"The case and its {len(self.manifests):,} manifest(s) are signed with the key {self.key.fingerprint[:16]}."
        )
        if signed:
            self.checked.append("The buyer's own manifest commits to this seed and to these codebooks.")
        elif any(own.commitment for own in releases):
            self.warnings.append(
                "Only the seller's own papers show when the marks were fixed. Give the buyer's with --manifest."
            )
        self._check_stamps({self._seed, *(own.commitment for own in releases if own.commitment)}, roots)
        return releases

    def run(self, theirs: Sequence[Document] = (), roots: Sequence[x509.Certificate] = ()) -> Retraced:
        """Releases without a commitment are used only if the others do not name the buyer."""
        releases = self.releases_to_trace(theirs, roots)
        committed = [own for own in releases if own.commitment]
        for tried in [committed, releases][not committed : 1 + (committed != releases)]:
            if (retraced := retrace(self.contents, self.members, tried, self.scratch)).finding.accused:
                if old := [own for own in tried if not own.commitment]:
                    self.uncommitted = (
                        f"Release {_some(old)} has no commitment, as it is from before the seller made any. "
                        "Nothing but the seller's word shows that its marks were fixed before the leak."
                    )
                    self.warnings.append(self.uncommitted)
                return retraced
        later = " Some of its releases were left out; give the buyer's newest manifest." * (
            releases != self.contents.releases
        )
        raise VerificationError(f"Traced again, the suspect does not name {self.contents.buyer}.{later}")


def verify_case(
    path: Path, key: PublicKey, theirs: Sequence[Document], authority: Path | None, scratch: Path
) -> Verification:
    try:
        roots = x509.load_pem_x509_certificates(read_small(authority)) if authority else []
    except ValueError:
        raise TabularMarkError(
            f"{authority} holds no certificate in PEM. Give the authority's root certificate."
        ) from None
    index, members = read_archive(path, key, scratch)
    try:
        check = CaseCheck(Contents(**index), members, key, scratch)
        retraced = check.run(theirs, roots)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OSError, pa.ArrowException) as error:
        if isinstance(error, OSError) and error.errno:  # without one, it is Arrow's word on data that is damaged
            raise
        raise VerificationError(
            f"The case is signed, but is not made as a case must be ({type(error).__name__})."
        ) from None
    finding, buyer = retraced.finding, check.contents.buyer
    if "exhibit.csv" not in members or members["exhibit.csv"].read_bytes() != retraced.exhibit():
        check.warnings.append(
            "This tracing gives other lines than exhibit.csv. Go by the figure above, not by that file."
        )
    hashes = ", ".join(sha256_of(members[name]) for name in check.contents.suspect[:_NAMES_SHOWN])
    return Verification(
        summary=f"The case holds. It names {buyer}, with a chance of error under {finding.accused[0].chance}.",
        buyer=buyer,
        dataset=str(finding.dataset),
        release=str(finding.release),
        checked=(*check.checked, f"The suspect has the SHA-256 {hashes}. Hold that against the file as it was found."),
        warnings=tuple(check.warnings),
        accused=tuple(Accusation(buyer, str(own.dataset), own.log10_p) for own in finding.accused),
    )

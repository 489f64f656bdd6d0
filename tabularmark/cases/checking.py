"""Checks a case with nothing but the seller's public key. Its steps are those of docs/case-format.md.

It trusts nothing that the seller could have chosen after the leak.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
from cryptography import x509

from tabularmark.cases.archive import Contents, Members, OpenedRelease, read_archive
from tabularmark.cases.papers import Papers, day_of_release
from tabularmark.cases.report import (
    EXHIBIT,
    REPORT,
    Checked,
    report,
    require_true_first_exhibit,
    require_true_first_report,
)
from tabularmark.cases.retracing import SEGMENTS, Retraced, first_with_its_rows, retrace
from tabularmark.cases.verifying import read_small, sha256_of
from tabularmark.results.findings import Accusation, Verification
from tabularmark.settings import product_of
from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.loading import segments_needed
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import Document, PublicKey, VerificationError, parsed

_NAMES_SHOWN = 5
_OF_FORMAT_1 = (
    "This case is from TabularMark 0.2.0. Nothing proves its number of buyers, that it lists all void marks, or the "
    f"names and times in its {REPORT}, of which only the form and the chief figures were checked."
)


def _some(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(map(product_of, names)))
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN:,} more" * (len(names) > _NAMES_SHOWN)


@dataclass(frozen=True)
class Witnesses:
    """What the checker has from others than the seller."""

    manifests: Sequence[Document] = ()  # the buyer's own
    void_notices: Sequence[Document] = ()  # likewise
    roots: Sequence[x509.Certificate] = ()
    found: date | None = None


@dataclass(repr=False)
class CaseCheck:
    contents: Contents
    members: Members
    key: PublicKey
    scratch: Path
    witnesses: Witnesses = field(default_factory=Witnesses)
    checked: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # the oldest releases, which the seller may have forgotten

    def __post_init__(self) -> None:
        self._papers = Papers(self.contents, self.members, self.key)
        self.manifests = [parsed(read_small(self.members[name]), name) for name in self.contents.manifests]
        self._found = min(filter(None, [self.witnesses.found, self.contents.found]), default=None)

    def _require_no_stray_member(self) -> None:
        contents, known = self.contents, {REPORT, EXHIBIT}
        known.update(contents.suspect, contents.manifests, contents.stamps.values(), contents.void_marks.values())
        for release in contents.releases:
            known.update([release.index, *release.original])
            known.update(SEGMENTS + name for name in segments_needed(read_small(self.members[release.index])))
        if stray := sorted(self.members.keys() - known):
            raise VerificationError(
                f'The case has a file "{stray[0]}" that is no part of it, and that nothing vouches for.'
            )

    def _before_the_find(self, releases: Sequence[OpenedRelease], vouched_for: set[str]) -> list[OpenedRelease]:
        """A release that was made after the file was found could have been fitted to it.

        So could one of that very day. That is the likelier if the ones before it are missing.
        """
        found = self._found
        releases = [release for release in releases if found is None or day_of_release(release.release) <= found]
        self.left_out = self._papers.left_out(releases, vouched_for, found)
        if self.left_out and self.witnesses.found:
            releases = [release for release in releases if day_of_release(release.release) != found]

        def age(release: OpenedRelease) -> tuple[date, int]:
            return day_of_release(release.release), self._papers.place_of(release.commitment)

        return sorted(releases, key=age)

    def _releases_to_trace(self) -> list[OpenedRelease]:
        """Returns those that the buyer's own manifests vouch for, if any are given."""
        papers, releases, theirs = self._papers, self.contents.releases, self.witnesses.manifests
        signed = [facts for facts in theirs if "signature" in facts or "commitments" in facts]
        vouched_for = papers.vouched_for(self.manifests, "a manifest in the case")
        if len({release.commitment or release.release for release in releases}) < len(releases):
            raise VerificationError("The case opens one release twice.")
        for release in releases:
            papers.require_as_committed(release)
        if theirs:
            vouched_for = papers.vouched_for(signed, "the buyer's own manifest")
            releases = papers.known_to_the_buyer(theirs, vouched_for)
            datasets = {name for release in releases for name in (release.dataset, product_of(release.dataset))}
            if datasets.isdisjoint(facts["dataset"] for facts in theirs):
                raise VerificationError("The buyer's own manifest vouches for no release that the case opens.")
        if self.contents.format == 1 and any("buyer_name" in facts for facts in (*theirs, *self.manifests)):
            raise VerificationError("The case is in an older format than the buyer's manifests, which is checked less.")
        papers.require_all_buyers(vouched_for)
        releases = self._before_the_find(releases, vouched_for)
        papers.require_originals(releases, signed if theirs else self.manifests)
        self.checked.append(
            f"The case and its {len(self.manifests):,} manifest(s) are signed with the key {self.key.fingerprint[:16]}."
        )
        if signed:
            self.checked.append("The buyer's own manifest commits to this seed and to these codebooks.")
        elif any(release.commitment for release in releases):
            self.warnings.append(
                "Only the seller's own papers show that this seed and these marks were the buyer's. A time stamp does "
                "not, as a seller can stamp several. Give the buyer's with --manifest."
            )
        return releases

    def _stamped(self, releases: Sequence[OpenedRelease]) -> str | None:
        """With an authority, all that was used must be stamped by the day of the find."""
        wanted = {self._papers.seed, *(release.commitment or release.release for release in releases)}
        roots = self.witnesses.roots
        times = self._papers.stamps(wanted, roots)
        if roots and (len(times) < len(wanted) or (self._found and max(times).date() > self._found)):
            raise VerificationError(
                "That authority had not stamped the seed and every codebook by the day on which the file was found."
            )
        if not times:
            return None
        last = f"{max(times):%Y-%m-%d %H:%M} UTC"
        stamped = f"{len(times):,} of the {len(wanted):,} commitments have a time stamp, the last of {last}."
        if roots:
            self.checked.append(stamped)
        else:
            self.warnings.append(f"{stamped} To check who signed them, give --authority.")
        return stamped

    def _void_marks(self) -> list[dict[str, Hashes]]:
        """Returns those that the case lists, and apart from them those of which the buyer was told."""
        told = dict[str, Hashes]()
        listed = {
            name: np.frombuffer(read_small(self.members[file]), "<u8")
            for name, file in self.contents.void_marks.items()
        }
        for notice in self.witnesses.void_notices:
            self.key.require_signed("void", notice, "The notice of void marks")
            marks = np.frombuffer(bytes.fromhex(notice["void_marks"]), "<u8")
            told[notice["dataset"]] = np.union1d(marks, told.get(notice["dataset"], marks))
        return [listed, told]

    def _retraced(self, releases: Sequence[OpenedRelease]) -> Retraced:
        """Releases without a commitment are used only if the others do not name the buyer."""
        committed, void = [release for release in releases if release.commitment], self._void_marks()
        for tried in filter(None, [committed, releases if committed != releases else []]):
            if (retraced := retrace(self.contents, self.members, tried, void, self.scratch)).finding.accused:
                return retraced
        why = ""
        if len(releases) < len(self.contents.releases):
            why = (
                " A release counts only if a given manifest vouches for it, and it came before the file was found."
                " Where older ones are missing, that must be by a day. Give the buyer's manifests up to that day."
            )
        raise VerificationError(f"Traced again, the suspect does not name {self.contents.buyer}.{why}")

    def run(self) -> Checked:
        self._require_no_stray_member()
        retraced = self._retraced(self._releases_to_trace())
        used = retraced.releases
        agreeing, by_chance = sum(line.agrees for line in retraced.lines), sum(line.chance for line in retraced.lines)
        if agreeing <= by_chance:
            raise VerificationError(
                f"The case contradicts itself: it names {self.contents.buyer}, but {agreeing:,} marks agree with their "
                f"copy where {by_chance:,.0f} would by chance. Please report it as a bug."
            )
        uncommitted = None
        if old := [release.release for release in used if not release.commitment]:
            uncommitted = (
                f"Release {_some(old)} has no commitment, as it is from before the seller made any. "
                "Nothing but the seller's word shows that its marks were fixed before the leak."
            )
            self.warnings.append(uncommitted)
        days = {product_of(release.release): day_of_release(release.release) for release in used}
        return Checked(retraced, days, self._found, uncommitted, self._stamped(used))

    def require_no_fitted_release(self, checked: Checked) -> None:
        """The day of the find is the seller's word unless the checker gives it. Then these signs ask for it."""
        found, doubt = self.witnesses.found, None
        if self.left_out and not found:
            doubt = self.lacking
        elif not found or found in checked.days.values():
            first = first_with_its_rows(self.contents, self.members, checked.retraced, self._void_marks(), self.scratch)
            if not first.accused:
                doubt = f"Release {first.release} has the file's rows, and does not name {self.contents.buyer}."
        if doubt:
            raise VerificationError(
                f"{doubt} A later one could have been fitted to the file, so it counts only if it is of an earlier day "
                "than the find. Give that day, as others than the seller know it, with --found."
            )

    @property
    def lacking(self) -> str:
        return f"The case lacks the earlier release {_some(self.left_out)}, which the seller may have forgotten."

    def report(self, checked: Checked) -> bytes:
        return report(self.contents, checked, self.manifests, self._suspect_sha256, self.key.fingerprint)

    @property
    def _suspect_sha256(self) -> str:
        return ", ".join(sha256_of(self.members[name]) for name in self.contents.suspect[:_NAMES_SHOWN])

    def require_true_pages(self, checked: Checked) -> None:
        """`checked` is by the case's own papers, as its pages were made."""
        if REPORT not in self.members or EXHIBIT not in self.members:
            raise VerificationError(f"The case lacks its {REPORT} or its {EXHIBIT}.")
        page, table = read_small(self.members[REPORT]), read_small(self.members[EXHIBIT])
        if self.contents.format == 1:
            sha256 = self._suspect_sha256 if len(self.contents.suspect) == 1 else "[0-9a-f]{64}"
            require_true_first_report(page, self.contents.buyer, checked.retraced, sha256)
            require_true_first_exhibit(table, checked.retraced)
        elif page != self.report(checked):
            raise VerificationError(f"The case's {REPORT} does not say what its own papers show.")
        elif table != checked.retraced.exhibit():
            raise VerificationError(f"The case's {EXHIBIT} does not have the marks that its suspect shows.")

    def sentences(self, checked: Checked) -> tuple[list[str], list[str]]:
        """Returns what was checked, and what could not be."""
        finding, warnings = checked.retraced.finding, list(self.warnings)
        used = ", ".join(f"{name} of {day}" for name, day in checked.days.items())
        if self.witnesses.found:
            whose = "by your word" if self.witnesses.found == checked.found else "by the seller's word"
            when = f"The file was found on {checked.found}, {whose}."
            if checked.found in checked.days.values():
                warnings.append("A release is of the day on which the file was found. Make sure that it came first.")
        else:
            when = f"The seller says that the file was found on {checked.found}. " * bool(checked.found)
            when += "If it was found before any of these, give that day with --found."
        if any(derived.kind == "look-ups" for derived in finding.derived):
            warnings.append("All its answers count, but the seller chose which rows to look up. Look up others too.")
        if self.left_out:
            warnings.append(self.lacking)
        if self.contents.format == 1:
            warnings.append(_OF_FORMAT_1)
        suspect = f"The suspect has the SHA-256 {self._suspect_sha256}. Hold that against the file as it was found."
        return [
            *self.checked,
            f"The releases that count: {used}. {when}",
            *filter(None, [finding.copied()]),
            suspect,
        ], warnings


def _roots(authority: Path | None) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(read_small(authority)) if authority else []
    except ValueError:
        raise TabularMarkError(
            f"{authority} holds no certificate in PEM. Give the authority's root certificate."
        ) from None


def verify_case(
    path: Path, key: PublicKey, theirs: Sequence[Document], authority: Path | None, found: date | None, scratch: Path
) -> Verification:
    """`theirs` are the buyer's manifests, and any notices of void marks."""
    manifests, notices = (
        [facts for facts in theirs if ("void_marks" in facts) == is_void] for is_void in (False, True)
    )
    witnesses = Witnesses(manifests, notices, _roots(authority), found)
    index, members = read_archive(path, key, scratch)
    try:
        check = CaseCheck(contents := Contents(**index), members, key, scratch, witnesses)
        checked = by_its_own_papers = check.run()
        check.require_no_fitted_release(checked)
        if len(checked.days) < len({product_of(release.release) for release in contents.releases}) or notices or found:
            by_its_own_papers = CaseCheck(contents, members, key, scratch).run()
        check.require_true_pages(by_its_own_papers)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OSError, pa.ArrowException) as error:
        if isinstance(error, OSError) and error.errno:  # without one, it is Arrow's word on data that is damaged
            raise
        raise VerificationError(
            f"The case is signed, but is not made as a case must be ({type(error).__name__})."
        ) from None
    finding, (sentences, warnings) = checked.retraced.finding, check.sentences(checked)
    return Verification(
        summary=f"The case holds. It names {contents.buyer}: {finding.accused[0].rarity}.",
        buyer=contents.buyer,
        dataset=str(finding.dataset),
        release=str(finding.release),
        checked=tuple(sentences),
        warnings=tuple(warnings),
        accused=tuple(Accusation(contents.buyer, str(entry.dataset), entry.log10_p) for entry in finding.accused),
    )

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
    CheckResult,
    report,
    require_true_format_1_exhibit,
    require_true_format_1_report,
)
from tabularmark.cases.retracing import SEGMENTS, Retraced, first_with_its_rows, retrace
from tabularmark.cases.verifying import read_small, sha256_of
from tabularmark.results.findings import Accusation, Verification
from tabularmark.settings import product_of
from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.loading import segments_needed
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.signing import Document, PublicKey, VerificationError, parsed

_NAMES_SHOWN = 5  # of the releases or the suspect's digests that one sentence lists
_FORMAT_1_WARNING = (
    "This case is from TabularMark 0.2.0. Nothing proves its number of buyers, that it lists all void marks, or the "
    f"names and times in its {REPORT}, of which only the form and the chief figures were checked."
)


def verify_case(
    path: Path,
    key: PublicKey,
    buyers_papers: Sequence[Document],
    authority: Path | None,
    found: date | None,
    scratch: Path,
) -> Verification:
    """Checks the case at `path`, and raises unless it holds.

    `buyers_papers` are the buyer's own manifests and any notices of void marks. `authority` is the root certificate of
    a time-stamping authority, and `found` the day on which the checker knows the suspect to have been found.
    """
    manifests = [paper for paper in buyers_papers if "void_marks" not in paper]
    notices = [paper for paper in buyers_papers if "void_marks" in paper]
    witnesses = Witnesses(manifests, notices, _read_roots(authority), found)
    index, members = read_archive(path, key, scratch)
    try:
        contents = Contents(**index)
        check = CaseCheck(contents, members, key, scratch, witnesses)
        checked = check.run()
        check.require_no_fitted_release(checked)
        # The report and the exhibit were made without witnesses, so they are held to a check without any.
        opened_releases = {product_of(release.release) for release in contents.releases}
        if len(checked.days) < len(opened_releases) or notices or found:
            check.require_true_pages(CaseCheck(contents, members, key, scratch).run())
        else:
            check.require_true_pages(checked)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OSError, pa.ArrowException) as error:
        if isinstance(error, OSError) and error.errno:  # without one, it is Arrow's word on data that is damaged
            raise
        raise VerificationError(
            f"The case is signed, but is not made as a case must be ({type(error).__name__})."
        ) from None
    finding = checked.retraced.finding
    return Verification(
        summary=f"The case holds. It names {contents.buyer}: {finding.accused[0].rarity}.",
        buyer=contents.buyer,
        dataset=str(finding.dataset),
        release=str(finding.release),
        checked=tuple(check.what_was_checked(checked)),
        warnings=tuple(check.what_was_not_checked(checked)),
        accused=tuple(Accusation(contents.buyer, str(entry.dataset), entry.log10_p) for entry in finding.accused),
    )


@dataclass(frozen=True)
class Witnesses:
    """What the checker has from others than the seller."""

    manifests: Sequence[Document] = ()  # the buyer's own
    void_notices: Sequence[Document] = ()  # the buyer's own too
    roots: Sequence[x509.Certificate] = ()  # of a time-stamping authority
    found: date | None = None  # the day on which the suspect was found


@dataclass(repr=False)
class CaseCheck:
    """One check of a case. As it runs, it gathers sentences on what it has checked and on what it could not."""

    contents: Contents
    members: Members
    key: PublicKey
    scratch: Path
    witnesses: Witnesses = field(default_factory=Witnesses)
    confirmations: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # the oldest releases, which the seller may have forgotten

    def __post_init__(self) -> None:
        self._papers = Papers(self.contents, self.members, self.key)
        self.manifests = [parsed(read_small(self.members[name]), name) for name in self.contents.manifests]
        stated_days = [day for day in (self.witnesses.found, self.contents.found) if day]
        self._found = min(stated_days, default=None)

    def run(self) -> CheckResult:
        """Traces the suspect again, against the releases that were fixed before the leak. It must name the buyer."""
        self._require_no_stray_member()
        retraced = self._retrace(self._releases_to_trace())
        self._require_more_agreement_than_chance(retraced)
        used = retraced.releases
        uncommitted_warning = None
        if uncommitted := [release.release for release in used if not release.commitment]:
            uncommitted_warning = (
                f"Release {_listed(uncommitted)} has no commitment, as it is from before the seller made any. "
                "Nothing but the seller's word shows that its marks were fixed before the leak."
            )
            self.warnings.append(uncommitted_warning)
        days = {product_of(release.release): day_of_release(release.release) for release in used}
        return CheckResult(retraced, days, self._found, uncommitted_warning, self._check_stamps(used))

    def _require_no_stray_member(self) -> None:
        contents = self.contents
        known = {REPORT, EXHIBIT}
        known.update(contents.suspect, contents.manifests, contents.stamps.values(), contents.void_marks.values())
        for release in contents.releases:
            known.update([release.index, *release.original])
            known.update(SEGMENTS + name for name in segments_needed(read_small(self.members[release.index])))
        if stray := sorted(self.members.keys() - known):
            raise VerificationError(
                f'The case has a file "{stray[0]}" that is no part of it, and that nothing vouches for.'
            )

    def _releases_to_trace(self) -> list[OpenedRelease]:
        """Checks the case's papers, and returns the releases that count, oldest first.

        If any of the buyer's own manifests are given, only the releases that those vouch for count.
        """
        papers = self._papers
        releases = self.contents.releases
        buyers_manifests = self.witnesses.manifests
        signed_manifests = [facts for facts in buyers_manifests if "signature" in facts or "commitments" in facts]

        vouched_for = papers.vouched_for(self.manifests, "a manifest in the case")
        if len({release.commitment or release.release for release in releases}) < len(releases):
            raise VerificationError("The case opens one release twice.")
        for release in releases:
            papers.require_as_committed(release)
        if buyers_manifests:
            vouched_for = papers.vouched_for(signed_manifests, "the buyer's own manifest")
            releases = self._releases_known_to_the_buyer(vouched_for)
        # Only manifests that came with format 2 have this field.
        if self.contents.format == 1 and any("buyer_name" in facts for facts in (*buyers_manifests, *self.manifests)):
            raise VerificationError("The case is in an older format than the buyer's manifests, which is checked less.")
        papers.require_all_buyers(vouched_for)
        releases = self._releases_before_the_find(releases, vouched_for)
        papers.require_originals(releases, signed_manifests if buyers_manifests else self.manifests)

        self.confirmations.append(
            f"The case and its {len(self.manifests):,} manifest(s) are signed with the key {self.key.fingerprint[:16]}."
        )
        if signed_manifests:
            self.confirmations.append("The buyer's own manifest commits to this seed and to these codebooks.")
        elif any(release.commitment for release in releases):
            self.warnings.append(
                "Only the seller's own papers show that this seed and these marks were the buyer's. A time stamp does "
                "not, as a seller can stamp several. Give the buyer's with --manifest."
            )
        return releases

    def _releases_known_to_the_buyer(self, vouched_for: set[str]) -> list[OpenedRelease]:
        """Returns the releases that the buyer's own manifests vouch for, and raises if none is of their datasets."""
        releases = self._papers.known_to_the_buyer(self.witnesses.manifests, vouched_for)
        datasets = {name for release in releases for name in (release.dataset, product_of(release.dataset))}
        if datasets.isdisjoint(facts["dataset"] for facts in self.witnesses.manifests):
            raise VerificationError("The buyer's own manifest vouches for no release that the case opens.")
        return releases

    def _releases_before_the_find(
        self, releases: Sequence[OpenedRelease], vouched_for: set[str]
    ) -> list[OpenedRelease]:
        """Returns the releases from before the file was found, oldest first. A later one could have been fitted to it.

        So could one of that very day, and that is the likelier if the ones before it are missing. In that case it is
        left out too, if the checker has given the day.
        """
        found = self._found
        releases = [release for release in releases if found is None or day_of_release(release.release) <= found]
        self.left_out = self._papers.left_out(releases, vouched_for, found)
        if self.left_out and self.witnesses.found:
            releases = [release for release in releases if day_of_release(release.release) != found]

        def when_made(release: OpenedRelease) -> tuple[date, int]:
            return day_of_release(release.release), self._papers.position_of(release.commitment)

        return sorted(releases, key=when_made)

    def _void_marks(self) -> list[dict[str, Hashes]]:
        """Returns two lists of void marks, each by dataset: the one in the case, and the one in the buyer's notices."""
        in_case = {
            name: np.frombuffer(read_small(self.members[member]), "<u8")
            for name, member in self.contents.void_marks.items()
        }
        in_notices: dict[str, Hashes] = {}
        for notice in self.witnesses.void_notices:
            self.key.require_signed("void", notice, "The notice of void marks")
            marks = np.frombuffer(bytes.fromhex(notice["void_marks"]), "<u8")
            in_notices[notice["dataset"]] = np.union1d(marks, in_notices.get(notice["dataset"], marks))
        return [in_case, in_notices]

    def _retrace(self, releases: Sequence[OpenedRelease]) -> Retraced:
        """Returns a trace that names the buyer. Releases without a commitment are used only if the others do not."""
        void_lists = self._void_marks()
        committed = [release for release in releases if release.commitment]
        attempts: list[Sequence[OpenedRelease]] = []
        if committed:
            attempts.append(committed)
        if len(committed) < len(releases):
            attempts.append(releases)
        for attempt in attempts:
            retraced = retrace(self.contents, self.members, attempt, void_lists, self.scratch)
            if retraced.finding.accused:
                return retraced
        message = f"Traced again, the suspect does not name {self.contents.buyer}."
        if len(releases) < len(self.contents.releases):
            message += (
                " A release counts only if a given manifest vouches for it, and it came before the file was found."
                " Where older ones are missing, that must be by a day. Give the buyer's manifests up to that day."
            )
        raise VerificationError(message)

    def _require_more_agreement_than_chance(self, retraced: Retraced) -> None:
        """Raises unless more marks agree with the buyer than an innocent one expects, which is the sum of the chances.

        For three marks with the chances 0.2, 0.5 and 0.8 that sum is 1.5, so two must agree.
        """
        agreeing = sum(line.agrees for line in retraced.lines)
        by_chance = sum(line.chance for line in retraced.lines)
        if agreeing <= by_chance:
            raise VerificationError(
                f"The case contradicts itself: it names {self.contents.buyer}, but {agreeing:,} marks agree with their "
                f"copy where {by_chance:,.0f} would by chance. Please report it as a bug."
            )

    def _check_stamps(self, releases: Sequence[OpenedRelease]) -> str | None:
        """Returns a sentence on the time stamps, if there are any.

        If an authority is given, it must have stamped the seed and each of these releases by the day of the find.
        """
        wanted = {self._papers.seed, *(release.commitment or release.release for release in releases)}
        roots = self.witnesses.roots
        times = self._papers.stamp_times(wanted, roots)
        if roots and (len(times) < len(wanted) or (self._found and max(times).date() > self._found)):
            raise VerificationError(
                "That authority had not stamped the seed and every codebook by the day on which the file was found."
            )
        if not times:
            return None
        last = f"{max(times):%Y-%m-%d %H:%M} UTC"
        sentence = f"{len(times):,} of the {len(wanted):,} commitments have a time stamp, the last of {last}."
        if roots:
            self.confirmations.append(sentence)
        else:
            self.warnings.append(f"{sentence} To check who signed them, give --authority.")
        return sentence

    def require_no_fitted_release(self, checked: CheckResult) -> None:
        """Raises at a sign that a release was fitted to the file, unless the checker's day of the find rules that out.

        Without that day there is only the seller's word. The signs are that the oldest releases are missing, or that
        the first release with the file's rows does not name the buyer.
        """
        found = self.witnesses.found
        doubt = None
        if self.left_out and not found:
            doubt = self.left_out_warning
        elif not found or found in checked.days.values():
            first = first_with_its_rows(self.contents, self.members, checked.retraced, self._void_marks(), self.scratch)
            if not first.accused:
                doubt = f"Release {first.release} has the file's rows, and does not name {self.contents.buyer}."
        if doubt:
            raise VerificationError(
                f"{doubt} A later one could have been fitted to the file, so it counts only if it is of an earlier day "
                "than the find. Give that day, as others than the seller know it, with --found."
            )

    def require_true_pages(self, checked: CheckResult) -> None:
        """Raises unless the report and the exhibit say what `checked` shows, which is a check without witnesses."""
        if REPORT not in self.members or EXHIBIT not in self.members:
            raise VerificationError(f"The case lacks its {REPORT} or its {EXHIBIT}.")
        stated_report = read_small(self.members[REPORT])
        stated_exhibit = read_small(self.members[EXHIBIT])
        if self.contents.format == 1:
            sha256_pattern = self._suspect_sha256 if len(self.contents.suspect) == 1 else "[0-9a-f]{64}"
            require_true_format_1_report(stated_report, self.contents.buyer, checked.retraced, sha256_pattern)
            require_true_format_1_exhibit(stated_exhibit, checked.retraced)
        elif stated_report != self.report(checked):
            raise VerificationError(f"The case's {REPORT} does not say what its own papers show.")
        elif stated_exhibit != checked.retraced.exhibit():
            raise VerificationError(f"The case's {EXHIBIT} does not have the marks that its suspect shows.")

    def report(self, checked: CheckResult) -> bytes:
        """Returns the report that the case must have, as HTML."""
        return report(self.contents, checked, self.manifests, self._suspect_sha256, self.key.fingerprint)

    @property
    def _suspect_sha256(self) -> str:
        return ", ".join(sha256_of(self.members[name]) for name in self.contents.suspect[:_NAMES_SHOWN])

    @property
    def left_out_warning(self) -> str:
        return f"The case lacks the earlier release {_listed(self.left_out)}, which the seller may have forgotten."

    def what_was_checked(self, checked: CheckResult) -> list[str]:
        """Returns sentences on what the check has shown."""
        releases = ", ".join(f"{name} of {day}" for name, day in checked.days.items())
        sentences = [*self.confirmations, f"The releases that count: {releases}. {self._when_found(checked)}"]
        if copied := checked.retraced.finding.copied():
            sentences.append(copied)
        sentences.append(
            f"The suspect has the SHA-256 {self._suspect_sha256}. Hold that against the file as it was found."
        )
        return sentences

    def _when_found(self, checked: CheckResult) -> str:
        if self.witnesses.found:
            whose_word = "by your word" if self.witnesses.found == checked.found else "by the seller's word"
            return f"The file was found on {checked.found}, {whose_word}."
        advice = "If it was found before any of these, give that day with --found."
        if checked.found:
            return f"The seller says that the file was found on {checked.found}. {advice}"
        return advice

    def what_was_not_checked(self, checked: CheckResult) -> list[str]:
        """Returns warnings about what the check has had to take on trust."""
        warnings = list(self.warnings)
        if self.witnesses.found and checked.found in checked.days.values():
            warnings.append("A release is of the day on which the file was found. Make sure that it came first.")
        if any(derived.kind == "look-ups" for derived in checked.retraced.finding.derived):
            warnings.append("All its answers count, but the seller chose which rows to look up. Look up others too.")
        if self.left_out:
            warnings.append(self.left_out_warning)
        if self.contents.format == 1:
            warnings.append(_FORMAT_1_WARNING)
        return warnings


def _listed(releases: Sequence[str]) -> str:
    """Returns the first few releases' names, and how many more there are. A product's tables count as one."""
    names = list(dict.fromkeys(map(product_of, releases)))
    listed = ", ".join(names[:_NAMES_SHOWN])
    if len(names) > _NAMES_SHOWN:
        listed += f" and {len(names) - _NAMES_SHOWN:,} more"
    return listed


def _read_roots(authority: Path | None) -> list[x509.Certificate]:
    if not authority:
        return []
    try:
        return x509.load_pem_x509_certificates(read_small(authority))
    except ValueError:
        raise TabularMarkError(
            f"{authority} holds no certificate in PEM. Give the authority's root certificate."
        ) from None

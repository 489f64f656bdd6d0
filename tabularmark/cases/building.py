"""Makes the case against one buyer. It is checked as their expert will check it, before it is written.

A case opens no more of a dataset's codebooks than its buyer was given, unless the seller asks.
"""

import base64
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from tabularmark.cases.archive import FORMAT, AskedRows, Contents, Members, OpenedRelease, write_archive, write_member
from tabularmark.cases.checking import CaseCheck
from tabularmark.cases.papers import day_of_release
from tabularmark.cases.report import EXHIBIT, REPORT
from tabularmark.cases.retracing import SEGMENTS
from tabularmark.cases.verifying import sha256_of
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating.suspects import take_together, trace_snapshot
from tabularmark.publishing import manifest
from tabularmark.results.findings import Accusation, Case
from tabularmark.searching.datasets import NO_OPTIONS, SummaryOptions, datasets_and_buyers, pools_by_prospect
from tabularmark.searching.originals import Originals
from tabularmark.searching.void_marks import suspended_datasets, void_marks
from tabularmark.settings import printable, product_of
from tabularmark.storage import LocalLocation, Location
from tabularmark.storage.snapshot import Snapshot
from tabularmark.vault import Vault
from tabularmark.vault.audit import timestamp
from tabularmark.vault.commitments import Commitment
from tabularmark.vault.grants import today
from tabularmark.vault.releases import Details, ReleaseRecord
from tabularmark.vault.schema import buyers
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.digests import as_granted
from tabularmark_core.codebook.loading import segments_needed
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Runner
from tabularmark_core.signing import Document, PublicKey
from tabularmark_core.tables.naming import Naming, renamed
from tabularmark_core.tables.text import read_blocks, scratch_file
from tabularmark_core.tracing.finding import Finding

# Blanks for the fields of a release's details that the checker does not need, and that a case does not disclose.
_BLANKED_DETAILS: Document = {
    "files": [],
    "source": None,
    "content": None,
    "order": None,
    "suite": None,
    "columns": None,
}


@dataclass(frozen=True)
class CaseOptions:
    """What the seller may say about a case, besides its suspect and its buyer."""

    found: date | None = None  # None: the day on which the suspect was first investigated, or else today
    open_all: bool = False  # whether to open whole codebooks, even if the buyer had only a part
    summary: SummaryOptions = NO_OPTIONS


def make_case(
    workspace: WorkspaceFolder,
    places: Sequence[Location],
    buyer_name: str,
    out: Path,
    options: CaseOptions,
    scratch: Path,
) -> Case:
    """Traces the suspect at `places`, and writes the case against a buyer to `out`. It raises if there is none."""
    vault = workspace.vault
    (buyer,) = vault.buyers.named([buyer_name])
    if out.exists():
        raise TabularMarkError(f"{printable(str(out))} already exists. Name a new file.")
    LocalLocation(out.parent).try_writing()

    suspect = take_together(places, scratch)
    options = replace(options, found=_day_found(workspace, suspect, options.found))
    finding = trace_snapshot(workspace, suspect, Runner(scratch), options.summary)
    _require_a_case(vault, suspect, finding, buyer.name)

    maker = _CaseMaker(workspace, buyer.name, finding, options, scratch)
    signer = vault.commitments.signer
    contents = maker.contents(suspect)
    _require_enough_disclosed(maker.disclosure, contents, finding)
    check = CaseCheck(contents, maker.members, PublicKey(signer.public_key.encode()), scratch)
    checked = check.run()
    maker.members[EXHIBIT] = write_member(checked.retraced.exhibit(), scratch)
    maker.members[REPORT] = write_member(check.report(checked), scratch)

    archive = scratch_file(scratch)
    write_archive(archive, contents.model_dump(mode="json"), maker.members, signer)
    accused = checked.retraced.finding.accused[0]
    vault.audit.note(
        "case", dataset=accused.dataset, buyer=buyer.name, suspect=suspect.sha256, sha256=sha256_of(archive)
    )
    LocalLocation(out).write(read_blocks(archive))
    out.chmod(0o600)

    warnings = []
    if contents.pool:
        warnings.append(
            "The case has all the rows that the sample was drawn from, as the proof needs them: their numbers, and a "
            "digest of each text."
        )
    if checked.uncommitted:
        warnings.append(checked.uncommitted)
    if check.left_out:
        warnings.append(
            f"{check.left_out_warning} So `verify` will ask for the day on which the file was found, and count only "
            "releases of the days before."
        )
    accusation = Accusation(buyer.name, str(accused.dataset), accused.log10_p)
    return Case(str(out), accusation, tuple(warnings), str(checked.found))


def _day_found(workspace: WorkspaceFolder, suspect: Snapshot, given: date | None) -> date:
    """Returns the `given` day or else today, unless the file was investigated, and so had been found, before that."""
    if given and given > today():
        raise TabularMarkError(f"{given} is yet to come. Give the day on which the file was found, in UTC.")
    days_investigated = [
        datetime.fromtimestamp(finding.created, UTC).date()
        for finding in workspace.vault.findings.all()
        if finding.sha256 == suspect.sha256
    ]
    return min([given or today(), *days_investigated])


def _require_a_case(vault: Vault, suspect: Snapshot, finding: Finding, buyer: str) -> None:
    """Raises unless the finding names the buyer, by a release whose commitment can still be opened."""
    if buyer not in [entry.buyer for entry in finding.accused]:
        raise TabularMarkError(f"{suspect.name} does not name {buyer}, so there is no case. See `tabularmark trace`.")
    if any(day.forgotten and day.name == finding.release for day in vault.releases.ever(finding.dataset or "")):
        raise TabularMarkError(
            f"{suspect.name} has the marks of release {finding.release}, which was forgotten. What is left of it "
            "traces, but no longer opens its commitment. Make the case from a backup of before `forget`."
        )


def _require_enough_disclosed(disclosure: "_Disclosure", contents: Contents, finding: Finding) -> None:
    """Raises if the case lacks a codebook or a source that the checker needs to reach the finding."""
    if day_of_release(str(finding.release)) > disclosure.found and not contents.releases:
        raise TabularMarkError(f"Release {finding.release} was made after {disclosure.found}. Check --found.")
    lacks_rows = _is_derived(finding, "summary") and not any(release.original for release in contents.releases)
    has_views = any("cut" in opening for opening in contents.openings)
    if not disclosure.open_all and (finding.release in disclosure.withheld or (lacks_rows and has_views)):
        raise TabularMarkError(
            f"{contents.buyer} had only a part of release {finding.release}, and this case would have to open all of "
            "it: rows and columns that they never had. To go ahead all the same, add --open-all."
        )
    if lacks_rows:
        raise TabularMarkError(
            f"A case on a summary holds the release's source, or the whole copy of {contents.buyer}, and neither "
            "could be read. Give the file that was published with --source."
        )


def _is_derived(finding: Finding, kind: str) -> bool:
    return any(derived.kind == kind for derived in finding.derived)


@dataclass(frozen=True, repr=False)
class _OpenedCodebook:
    """A release's codebook as a case discloses it: whole, or as a view, which has only what one grant gives."""

    release: ReleaseRecord
    commitment: Commitment | None
    index: bytes
    codebook: Codebook  # reads the segments that the index needs
    details: Details

    @property
    def is_view(self) -> bool:
        return self.commitment is not None and "cut" in self.commitment.opening

    @property
    def segments(self) -> list[str]:
        return segments_needed(self.index)


@dataclass(repr=False)
class _Disclosure:
    """Gathers the codebooks, commitments and manifests that a case opens.

    It takes all releases up to the buyer's last, so that none is picked for how it fits.
    """

    vault: Vault
    buyer: str
    found: date
    open_all: bool
    runner: Runner
    codebooks: list[_OpenedCodebook] = field(default_factory=list)
    commitments: dict[str, Commitment] = field(default_factory=dict)  # by digest: all that their manifests lead to
    manifests: list[Document] = field(default_factory=list)
    withheld: list[str] = field(default_factory=list)  # releases of which they had a part, and that have no view

    def add(self, product: str, with_rows: Mapping[str, Sequence[str]]) -> None:
        """Opens a product's releases whole up to the last that the buyer had whole, and the views of their grants.

        `with_rows` has, for each dataset and table in the vault, its releases that keep any row.
        """
        vault = self.vault
        numbers = {release.name: release.number for release in vault.releases.ever(product)}
        copies = vault.copies.all(buyer=self.buyer, dataset=product)
        last_whole = 0  # the number of the last release to open whole
        partial_labels = []
        for copy in copies:
            grants = vault.copies.grants_of(copy)
            partial_labels += [grant.label for grant in grants if not grant.is_whole]
            if self.open_all or any(grant.is_whole for grant in grants):
                last_whole = max(last_whole, numbers[copy.release])

        def opens_whole(release_name: str) -> bool:
            return numbers[product_of(release_name)] <= last_whole

        opened: list[_OpenedCodebook] = []
        for dataset in (product, *vault.releases.table_names(product)):
            releases = self._releases_until_found(dataset, with_rows.get(dataset, ()))
            for commitment in vault.commitments.of_dataset(dataset):
                if opens_whole(commitment.opening["release"]):
                    self.commitments[commitment.digest] = commitment
            opened += [self._open_whole(release) for release in releases.values() if opens_whole(release.name)]
            if not self.open_all:
                for label in dict.fromkeys(partial_labels):
                    opened += self._open_views(dataset, label, releases)
        opened_names = {product_of(codebook.release.name) for codebook in opened}
        self.withheld += [
            copy.release for copy in copies if copy.release not in opened_names and numbers[copy.release] > last_whole
        ]
        self.codebooks += opened
        self.manifests += self._opened_manifests(product)

    def _releases_until_found(self, dataset: str, with_rows: Sequence[str]) -> Mapping[str, ReleaseRecord]:
        """Returns, by name, the releases that keep rows and were made by the day on which the suspect was found."""
        return {
            release.name: release
            for release in self.vault.releases.all(dataset)
            if release.name in with_rows and day_of_release(release.name) <= self.found
        }

    def _open_whole(self, release: ReleaseRecord) -> _OpenedCodebook:
        vault = self.vault
        details = release.details.model_copy(update=_BLANKED_DETAILS)
        (index,) = vault.codebooks.indexes([release.name])
        commitment = vault.commitments.of_release(release.name)
        return _OpenedCodebook(release, commitment, index, vault.codebooks.read(release.name), details)

    def _open_views(self, dataset: str, label: str, releases: Mapping[str, ReleaseRecord]) -> Iterator[_OpenedCodebook]:
        """Takes the commitments to all of one grant's views, and yields the views of `releases` that keep any row."""
        for commitment in self.vault.commitments.views(dataset, label):
            self.commitments[commitment.digest] = commitment
            if commitment.opening["kept_rows"] and (release := releases.get(commitment.opening["release"])):
                yield self._open_view(release, commitment)

    def _open_view(self, release: ReleaseRecord, commitment: Commitment) -> _OpenedCodebook:
        """Cuts a view out of its release's codebook again, by the rows and columns that its commitment names."""
        whole = self.vault.codebooks.read(release.name)
        cut = commitment.opening["cut"]
        packed_rows = np.frombuffer(base64.b64decode(cut["rows"]), np.uint8)
        rows = np.unpackbits(packed_rows, count=whole.rows).view(bool)
        view = as_granted(
            whole, rows, cut["columns"], cut["source_rows"], self.runner.spill_store(), cut.get("pool", "")
        )
        view_details = {
            "types": [release.details.types[column] for column in cut["columns"]],
            "partitions": [],
            "rows": cut["source_rows"],
            "renamed": view.metadata.renamed,
        }
        details = release.details.model_copy(update=_BLANKED_DETAILS | view_details)
        return _OpenedCodebook(release, commitment, view.index.packed(), view, details)

    def _opened_manifests(self, product: str) -> Iterator[Document]:
        """Yields those of the buyer's signed manifests whose commitments the case opens."""
        for entry in self.vault.ledger.of_buyer(product, self.buyer):
            if not entry.manifest or "signature" not in entry.manifest:
                continue
            release = entry.manifest["commitments"].get("release")
            views = entry.manifest["commitments"].get("views")
            opens_all_views = bool(views) and all(view in self.commitments for view in views)
            if release is None or release in self.commitments or opens_all_views:
                yield entry.manifest


class _CaseMaker:
    """Makes a case's index, and gathers the members that this names."""

    def __init__(
        self, workspace: WorkspaceFolder, buyer: str, finding: Finding, options: CaseOptions, scratch: Path
    ) -> None:
        assert options.found is not None
        self.members: Members = {}
        self._workspace = workspace
        self._vault = workspace.vault
        self._buyer = buyer
        self._finding = finding
        self._summary_options = options.summary
        self._scratch = scratch

        products = {str(entry.dataset) for entry in finding.accused if entry.buyer == buyer}
        products.update(map(product_of, finding.added_up))
        products.difference_update(suspended_datasets(workspace))
        self._products = [name for name in sorted(products) if self._vault.copies.all(buyer=buyer, dataset=name)]
        self._datasets, _ = datasets_and_buyers(workspace)
        self.disclosure = _Disclosure(self._vault, buyer, options.found, options.open_all, Runner(scratch))
        for product in self._products:
            self.disclosure.add(product, {dataset.name: dataset.releases for dataset in self._datasets})

    def contents(self, suspect: Snapshot) -> Contents:
        """Adds every member but the report and the exhibit, and returns the index. Members are numbered as added."""
        suspect_members = self._add_files("suspect", suspect)
        releases = self._add_releases()
        manifests = [self._add("manifests", manifest.contents(facts), ".json") for facts in self.disclosure.manifests]
        stamps = self._add_stamps()
        void_members = self._add_void_marks()
        return Contents(
            format=FORMAT,
            version=version("tabularmark"),
            created=timestamp(time.time()),
            found=self.disclosure.found,
            buyer=self._buyer,
            seed=self._vault.buyers.seeds(buyers.c.name == self._buyer)[self._buyer].hex(),
            buyers=self._datasets[0].buyer_count,
            tests=self._finding.tests,
            other_files=self._finding.other_files or 0,
            suspect=suspect_members,
            releases=releases,
            openings=[commitment.opening for commitment in self.disclosure.commitments.values()],
            manifests=manifests,
            stamps=stamps,
            void_marks=void_members,
            sheets=self._sheets(releases),
            where=list(self._summary_options.where) or self._conditions_of_grant(),
            by=list(self._summary_options.by),
            pool=self._pool(),
        )

    def _pool(self) -> str | None:
        """Returns the name of the pool of the buyer's sample, if that is what names them."""
        if not any(entry.from_sample for entry in self._finding.accused if entry.buyer == self._buyer):
            return None
        for dataset in dict.fromkeys(opened.release.dataset for opened in self.disclosure.codebooks):
            pools = self._vault.codebooks.pools(dataset)
            if name := pools_by_prospect(self._vault.grants.used(dataset), pools).get(self._buyer):
                return name
        return None

    def _add(self, folder: str, contents: bytes | Path, suffix: str = "") -> str:
        """Adds a member under the next number, and returns its name."""
        name = f"{folder}/{len(self.members) + 1}{suffix}"
        self.members[name] = contents if isinstance(contents, Path) else write_member(contents, self._scratch)
        return name

    def _add_files(self, folder: str, taken: Snapshot) -> list[str]:
        """Adds a snapshot's files, and returns the members. The files' names are left out, as they may be anyone's."""
        return [self._add(folder, file.open(self._scratch)) for file in taken.files]

    def _add_releases(self) -> list[OpenedRelease]:
        """Adds each opened codebook's index and segments, and the rows that it takes to trace a summary."""
        releases = []
        originals_of = cache(self._originals)
        for opened in self.disclosure.codebooks:
            for name in opened.segments:
                if SEGMENTS + name not in self.members:
                    self.members[SEGMENTS + name] = write_member(opened.codebook.read(name), self._scratch)
            # A release may be opened both whole and as views. Its rows are popped, so that they are added once.
            original = originals_of(opened.release.dataset).pop(opened.release.name, None)
            release = OpenedRelease(
                dataset=opened.release.dataset,
                release=opened.release.name,
                commitment=opened.commitment.digest if opened.commitment else None,
                index=self._add("codebooks", opened.index),
                details=opened.details,
                original=self._add_files("originals", original) if original else [],
            )
            releases.append(release)
        return releases

    def _originals(self, dataset: str) -> dict[str, Snapshot]:
        """Returns, by release, the rows that it takes to trace a summary. Only a whole codebook can be held to them."""
        if not _is_derived(self._finding, "summary"):
            return {}
        opened_whole = {opened.release.name for opened in self.disclosure.codebooks if not opened.is_view}
        originals = Originals(self._workspace, dataset, self._summary_options.source, self._scratch, self._buyer)
        originals.releases = [release for release in originals.releases if release.name in opened_whole]
        if not originals.releases:
            return {}
        opened = set(map(product_of, opened_whole))
        fitting = [name for name in (self._finding.release, *self._finding.releases_alike) if name in opened]
        tables = [table.releases for table in originals.unmarked()]  # the releases of each that could be read
        if fitting:
            tables = [releases for name in fitting for releases in tables if name in map(product_of, releases)]
        return {name: originals.used[name] for name in tables[0]} if tables else {}

    def _add_stamps(self) -> dict[str, str]:
        """Adds the time stamps of the opened commitments and of the seed's. Returns the members, by commitment."""
        members = {}
        for commitment in (*self.disclosure.commitments.values(), self._vault.commitments.of_seed(self._buyer)):
            if commitment and commitment.stamp:
                members[commitment.digest] = self._add("stamps", commitment.stamp, ".tsr")
        return members

    def _add_void_marks(self) -> dict[str, str]:
        """Adds the void marks of each product that has any. Returns the members, by product."""
        members = {}
        for product in self._products:
            marks = void_marks(self._workspace, product)
            if len(marks):
                members[product] = self._add("void", marks.tobytes())
        return members

    def _sheets(self, releases: Sequence[OpenedRelease]) -> list[AskedRows]:
        """Returns one sheet for each choice of columns whose look-ups the finding rests on.

        The checker knows the columns by their names in the last release that the case opens.
        """
        if not _is_derived(self._finding, "look-ups"):
            return []
        sheets = self._vault.sheets.all()
        last_releases = {release.dataset: release for release in releases}
        asked = {}
        for dataset, last in last_releases.items():
            renames = Naming(last.details.renamed).since(self._vault.namings.of(dataset))
            for sheet in sheets.get(dataset, ()):
                query = f"{sheet.column} by {', '.join(sheet.keys)}"
                if not any(derived.query.startswith(query) for derived in self._finding.derived):
                    continue
                *keys, column = renamed([*sheet.keys, sheet.column], renames)
                choice = (dataset, *keys, column)
                is_of_best_release = product_of(sheet.release) == self._finding.release
                if is_of_best_release or choice not in asked:
                    asked[choice] = AskedRows(release=sheet.release, keys=keys, column=column)
        return list(asked.values())

    def _conditions_of_grant(self) -> list[str]:
        """Returns the conditions of the buyer's grant, if a summary was found under those."""
        for dataset in dict.fromkeys(opened.release.dataset for opened in self.disclosure.codebooks):
            for grant in self._vault.grants.used(dataset).get(self._buyer, ()):
                conditions = list(map(str, grant.conditions))
                if conditions and any(" and ".join(conditions) in derived.query for derived in self._finding.derived):
                    return conditions
        return []

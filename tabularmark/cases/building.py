"""Makes the case against one buyer. It is checked as their expert will check it, before it is written.

Which codebooks a case opens: no more of a dataset than its buyer was given, unless the seller asks.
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

from tabularmark.cases.archive import FORMAT, AskedRows, Contents, Members, OpenedRelease, member_of, write_archive
from tabularmark.cases.checking import CaseCheck
from tabularmark.cases.papers import day_of_release
from tabularmark.cases.report import EXHIBIT, REPORT
from tabularmark.cases.retracing import SEGMENTS
from tabularmark.cases.verifying import sha256_of
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating.suspects import take_together, trace_snapshot
from tabularmark.publishing import manifest
from tabularmark.results.findings import Accusation, Case
from tabularmark.searching.datasets import NO_OPTIONS, SummaryOptions, datasets_and_buyers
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
from tabularmark_core.tracing.finding import FindingRecord

_NOT_FOR_A_CASE: Document = {"files": [], **dict.fromkeys(["source", "content", "order", "suite", "columns"])}


@dataclass(frozen=True, repr=False)
class OpenedCodebook:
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
class Opening:
    """It takes all releases up to one buyer's last, so that none is picked for how it fits."""

    vault: Vault
    buyer: str
    found: date
    open_all: bool
    runner: Runner
    codebooks: list[OpenedCodebook] = field(default_factory=list)
    commitments: dict[str, Commitment] = field(default_factory=dict)  # by digest: all that their manifests lead to
    manifests: list[Document] = field(default_factory=list)
    withheld: list[str] = field(default_factory=list)  # releases of which they had a part, and that have no view

    def _standing(self, dataset: str, with_rows: Sequence[str]) -> Mapping[str, ReleaseRecord]:
        releases = self.vault.releases.all(dataset)
        return {
            release.name: release
            for release in releases
            if release.name in with_rows and day_of_release(release.name) <= self.found
        }

    def _whole(self, release: ReleaseRecord) -> OpenedCodebook:
        vault, details = self.vault, release.details.model_copy(update=_NOT_FOR_A_CASE)
        (index,), commitment = vault.codebooks.indexes([release.name]), vault.commitments.of_release(release.name)
        return OpenedCodebook(release, commitment, index, vault.codebooks.read(release.name), details)

    def _view(self, release: ReleaseRecord, commitment: Commitment) -> OpenedCodebook:
        whole, cut = self.vault.codebooks.read(release.name), commitment.opening["cut"]
        rows = np.unpackbits(np.frombuffer(base64.b64decode(cut["rows"]), np.uint8), count=whole.rows).view(bool)
        view = as_granted(whole, rows, cut["columns"], cut["source_rows"], self.runner.spill_store())
        types = [release.details.types[at] for at in cut["columns"]]
        shown = {"types": types, "partitions": [], "rows": cut["source_rows"], "renamed": view.metadata.renamed}
        details = release.details.model_copy(update=_NOT_FOR_A_CASE | shown)
        return OpenedCodebook(release, commitment, view.index.packed(), view, details)

    def _views(
        self, dataset: str, labels: Sequence[str], standing: Mapping[str, ReleaseRecord]
    ) -> Iterator[OpenedCodebook]:
        for commitment in (view for label in labels for view in self.vault.commitments.views(dataset, label)):
            self.commitments[commitment.digest] = commitment
            if commitment.opening["kept_rows"] and (release := standing.get(commitment.opening["release"])):
                yield self._view(release, commitment)

    def _manifests(self, datasets: Sequence[str]) -> Iterator[Document]:
        """Yields those of the buyer's manifests whose commitments the case opens."""
        for entry in (entry for name in datasets for entry in self.vault.ledger.of_buyer(name, self.buyer)):
            if entry.manifest and "signature" in entry.manifest:
                release, views = (entry.manifest["commitments"].get(kind) for kind in ("release", "views"))
                if release is None or release in self.commitments or (views and self.commitments.keys() >= set(views)):
                    yield entry.manifest

    def add(self, product: str, with_rows: Mapping[str, Sequence[str]]) -> None:
        """`with_rows` has, for each dataset and table in the vault, its releases that keep any row."""
        vault, last_whole, labels = self.vault, 0, dict[str, None]()
        numbers = {release.name: release.number for release in vault.releases.ever(product)}
        copies = vault.copies.all(buyer=self.buyer, dataset=product)
        for copy in copies:
            grants = vault.copies.grants_of(copy)
            labels |= dict.fromkeys(grant.label for grant in grants if not grant.is_whole)
            if self.open_all or any(grant.is_whole for grant in grants):
                last_whole = max(last_whole, numbers[copy.release])
        opened = list[OpenedCodebook]()
        for dataset in (product, *vault.releases.table_names(product)):
            standing = self._standing(dataset, with_rows.get(dataset, ()))
            for commitment in vault.commitments.of_dataset(dataset):
                if numbers[product_of(commitment.opening["release"])] <= last_whole:
                    self.commitments[commitment.digest] = commitment
            whole = [release for release in standing.values() if numbers[product_of(release.name)] <= last_whole]
            opened += map(self._whole, whole)
            if not self.open_all:
                opened += self._views(dataset, list(labels), standing)
        shown = {product_of(codebook.release.name) for codebook in opened}
        self.withheld += [
            copy.release for copy in copies if copy.release not in shown and numbers[copy.release] > last_whole
        ]
        self.codebooks += opened
        self.manifests += self._manifests([product])


@dataclass(frozen=True)
class CaseOptions:
    found: date | None = None  # None: the day on which the suspect was first investigated, or else today
    open_all: bool = False
    summary: SummaryOptions = NO_OPTIONS


class _CaseMaker:
    def __init__(
        self, workspace: WorkspaceFolder, buyer: str, finding: FindingRecord, options: CaseOptions, scratch: Path
    ) -> None:
        assert options.found is not None
        self._workspace, self._vault, self._buyer, self._finding = workspace, workspace.vault, buyer, finding
        self._options, self._scratch, self.members = options.summary, scratch, Members()
        named = {str(entry.dataset) for entry in finding.accused if entry.buyer == buyer}
        named = (named | set(map(product_of, finding.added_up))) - suspended_datasets(workspace).keys()
        self._products = [name for name in sorted(named) if self._vault.copies.all(buyer=buyer, dataset=name)]
        self._all = datasets_and_buyers(workspace)[0]
        self.opening = Opening(self._vault, buyer, options.found, options.open_all, Runner(scratch))
        for product in self._products:
            self.opening.add(product, {dataset.name: dataset.releases for dataset in self._all})

    def _add(self, folder: str, contents: bytes | Path, suffix: str = "") -> str:
        name = f"{folder}/{len(self.members) + 1}{suffix}"
        self.members[name] = contents if isinstance(contents, Path) else member_of(contents, self._scratch)
        return name

    def _add_files(self, folder: str, taken: Snapshot) -> list[str]:
        """Without their names, which may be anyone's."""
        return [self._add(folder, file.open(self._scratch)) for file in taken.files]

    def _originals(self, dataset: str) -> dict[str, Snapshot]:
        """Returns, by release, the rows that it takes to trace a summary. Only a whole codebook can be held to them."""
        whole = {opened.release.name for opened in self.opening.codebooks if not opened.is_view}
        if not any(derived.kind == "summary" for derived in self._finding.derived):
            return {}
        originals = Originals(self._workspace, dataset, self._options.source, self._scratch, self._buyer)
        originals.releases = [release for release in originals.releases if release.name in whole]
        fitting = str(self._finding.release)
        is_too_late = fitting not in map(product_of, whole)
        for table in originals.unmarked() if originals.releases else ():
            if is_too_late or fitting in map(product_of, table.releases):
                return {name: originals.used[name] for name in table.releases}
        return {}

    def _releases(self) -> list[OpenedRelease]:
        releases, originals = [], cache(self._originals)
        for opened in self.opening.codebooks:
            for name in (name for name in opened.segments if SEGMENTS + name not in self.members):
                self.members[SEGMENTS + name] = member_of(opened.codebook.read(name), self._scratch)
            original = originals(opened.release.dataset).pop(opened.release.name, None)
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

    def _sheets(self, opened: Sequence[OpenedRelease]) -> list[AskedRows]:
        """The checker knows the columns by their names in the last release that the case opens."""
        sheets = self._vault.sheets.all() if any(own.kind == "look-ups" for own in self._finding.derived) else {}
        asked = {}
        for dataset, last in {release.dataset: release for release in opened}.items():
            renames = Naming(last.details.renamed).since(self._vault.namings.of(dataset))
            for sheet in sheets.get(dataset, ()):
                *keys, column = renamed([*sheet.keys, sheet.column], renames)
                if any(
                    report.query.startswith(f"{sheet.column} by {', '.join(sheet.keys)}")
                    for report in self._finding.derived
                ):
                    is_best = product_of(sheet.release) == self._finding.release
                    if is_best or (dataset, *keys, column) not in asked:
                        asked[dataset, *keys, column] = AskedRows(release=sheet.release, keys=keys, column=column)
        return list(asked.values())

    def _granted(self) -> list[str]:
        """Returns the conditions of the buyer's grant, if a summary was found under those."""
        for dataset in dict.fromkeys(opened.release.dataset for opened in self.opening.codebooks):
            for grant in self._vault.grants.used(dataset).get(self._buyer, ()):
                conditions = list(map(str, grant.conditions))
                if conditions and any(" and ".join(conditions) in report.query for report in self._finding.derived):
                    return conditions
        return []

    def contents(self, suspect: Snapshot) -> Contents:
        vault, buyer, commitments = self._vault, self._buyer, list(self.opening.commitments.values())
        stamped = [made for made in (*commitments, vault.commitments.of_seed(buyer)) if made and made.stamp]
        void = {name: marks for name in self._products if len(marks := void_marks(self._workspace, name))}
        return Contents(
            format=FORMAT,
            version=version("tabularmark"),
            created=timestamp(time.time()),
            found=self.opening.found,
            buyer=buyer,
            seed=vault.buyers.seeds(buyers.c.name == buyer)[buyer].hex(),
            buyers=self._all[0].buyer_count,
            tests=self._finding.tests,
            other_files=self._finding.other_files or 0,
            suspect=self._add_files("suspect", suspect),
            releases=(opened := self._releases()),
            openings=[commitment.opening for commitment in commitments],
            manifests=[self._add("manifests", manifest.contents(facts), ".json") for facts in self.opening.manifests],
            stamps={made.digest: self._add("stamps", made.stamp or b"", ".tsr") for made in stamped},
            void_marks={name: self._add("void", marks.tobytes()) for name, marks in void.items()},
            sheets=self._sheets(opened),
            where=list(self._options.where) or self._granted(),
            by=list(self._options.by),
        )


def _day_found(workspace: WorkspaceFolder, suspect: Snapshot, given: date | None) -> date:
    """A file that was investigated had been found by then."""
    if given and given > today():
        raise TabularMarkError(f"{given} is yet to come. Give the day on which the file was found, in UTC.")
    times = [result.created for result in workspace.vault.findings.all() if result.sha256 == suspect.sha256]
    return min([given or today(), *(datetime.fromtimestamp(moment, UTC).date() for moment in times)])


def _require_enough(maker: _CaseMaker, contents: Contents, finding: FindingRecord, open_all: bool) -> None:
    is_summary = any(derived.kind == "summary" for derived in finding.derived)
    lacks_rows = is_summary and not any(release.original for release in contents.releases)
    if day_of_release(str(finding.release)) > maker.opening.found and not contents.releases:
        raise TabularMarkError(f"Release {finding.release} was made after {maker.opening.found}. Check --found.")
    has_views = any("cut" in opening for opening in contents.openings)
    if not open_all and (finding.release in maker.opening.withheld or (lacks_rows and has_views)):
        raise TabularMarkError(
            f"{contents.buyer} had only a part of release {finding.release}, and this case would have to open all of "
            "it: rows and columns that they never had. To go ahead all the same, add --open-all."
        )
    if lacks_rows:
        raise TabularMarkError(
            f"A case on a summary holds the release's source, or the whole copy of {contents.buyer}, and neither "
            "could be read. Give the file that was published with --source."
        )


def make_case(
    workspace: WorkspaceFolder,
    places: Sequence[Location],
    buyer_name: str,
    out: Path,
    options: CaseOptions,
    scratch: Path,
) -> Case:
    vault = workspace.vault
    (buyer,) = vault.buyers.named([buyer_name])
    if out.exists():
        raise TabularMarkError(f"{printable(str(out))} already exists. Name a new file.")
    LocalLocation(out.parent).try_writing()
    options = replace(options, found=_day_found(workspace, suspect := take_together(places, scratch), options.found))
    finding = trace_snapshot(workspace, suspect, Runner(scratch), options.summary)
    if buyer.name not in [entry.buyer for entry in finding.accused]:
        raise TabularMarkError(
            f"{suspect.name} does not name {buyer.name}, so there is no case. See `tabularmark trace`."
        )
    if any(day.forgotten and day.name == finding.release for day in vault.releases.ever(finding.dataset or "")):
        raise TabularMarkError(
            f"{suspect.name} has the marks of release {finding.release}, which was forgotten. What is left of it "
            "traces, but no longer opens its commitment. Make the case from a backup of before `forget`."
        )
    maker, signer = _CaseMaker(workspace, buyer.name, finding, options, scratch), vault.commitments.signer
    contents = maker.contents(suspect)
    _require_enough(maker, contents, finding, options.open_all)
    check = CaseCheck(contents, maker.members, PublicKey(signer.public_key.encode()), scratch)
    checked = check.run()
    maker.members[EXHIBIT] = member_of(checked.retraced.exhibit(), scratch)
    maker.members[REPORT] = member_of(check.report(checked), scratch)
    write_archive(written := scratch_file(scratch), contents.model_dump(mode="json"), maker.members, signer)
    named = checked.retraced.finding.accused[0]
    vault.audit.note("case", dataset=named.dataset, buyer=buyer.name, suspect=suspect.sha256, sha256=sha256_of(written))
    LocalLocation(out).write(read_blocks(written))
    out.chmod(0o600)
    accusation = Accusation(buyer.name, str(named.dataset), named.log10_p)
    warnings = [checked.uncommitted] if checked.uncommitted else []
    if check.left_out:
        warnings.append(
            f"{check.lacking} So `verify` will ask for the day on which the file was found, and count only releases "
            "of the days before."
        )
    return Case(str(out), accusation, tuple(warnings), str(checked.found))

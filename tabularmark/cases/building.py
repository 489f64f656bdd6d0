"""Makes the case against one buyer. It is checked as their expert will check it, before it is written."""

import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from tabularmark.cases.archive import Members, member_of, write_archive
from tabularmark.cases.checking import CaseCheck
from tabularmark.cases.contents import AskedRows, Contents, OpenedRelease
from tabularmark.cases.downloads import sha256_of
from tabularmark.cases.retracing import SEGMENTS, Retraced
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating.suspects import take_together, trace_snapshot
from tabularmark.publishing import manifest
from tabularmark.reports.pages import render
from tabularmark.results.case import Accusation, Case
from tabularmark.searching.beyond_rows import SummaryOptions
from tabularmark.searching.datasets import datasets_and_buyers
from tabularmark.searching.originals import Originals
from tabularmark.searching.void_marks import suspended_datasets, void_marks
from tabularmark.settings import printable, product_of
from tabularmark.storage import LocalLocation, Location
from tabularmark.storage.snapshot import Snapshot
from tabularmark.vault.audit import timestamp
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import ReleaseRecord
from tabularmark.vault.schema import buyers
from tabularmark_core.codebook.loading import segments_needed
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Runner
from tabularmark_core.signing import PublicKey
from tabularmark_core.tables.naming import Naming, renamed
from tabularmark_core.tables.text import read_blocks, scratch_file
from tabularmark_core.tracing.finding import FindingRecord

_DELIVERIES_SHOWN = 30


class _CaseMaker:
    def __init__(
        self, workspace: WorkspaceFolder, buyer: Buyer, finding: FindingRecord, options: SummaryOptions, scratch: Path
    ) -> None:
        self._workspace, self._vault, self._buyer, self._finding = workspace, workspace.vault, buyer, finding
        self._options, self._scratch, self.members = options, scratch, Members()
        named = {own.dataset for own in finding.accused if own.buyer == buyer.name} | set(
            map(product_of, finding.added_up)
        )
        named -= suspended_datasets(workspace).keys()
        self._copies = {
            name: own
            for name in sorted(map(str, named))
            if (own := self._vault.copies.all(buyer=buyer.name, dataset=name))
        }
        self._all = datasets_and_buyers(workspace)[0]
        self._datasets = [own for own in self._all if product_of(own.name) in self._copies]

    def _add(self, folder: str, contents: bytes | Path, suffix: str = "") -> str:
        name = f"{folder}/{len(self.members) + 1}{suffix}"
        self.members[name] = contents if isinstance(contents, Path) else member_of(contents, self._scratch)
        return name

    def _add_files(self, folder: str, taken: Snapshot) -> list[str]:
        """Without their names, which may be anyone's."""
        return [self._add(folder, file.open(self._scratch)) for file in taken.files]

    def _originals(self, dataset: str) -> dict[str, Snapshot]:
        """By release, the rows that it takes to trace a summary."""
        if not any(own.kind == "summary" for own in self._finding.derived):
            return {}
        originals = Originals(self._workspace, dataset, self._options.source, self._scratch, self._buyer.name)
        for table in originals.unmarked():
            if self._finding.release in [product_of(name) for name in table.releases]:
                return {name: originals.used[name] for name in table.releases}
        return {}

    def _opened(self, release: ReleaseRecord, original: Snapshot | None) -> OpenedRelease:
        (index,), commitment = (
            self._vault.codebooks.indexes([release.name]),
            self._vault.commitments.of_release(release.name),
        )
        for name in (name for name in segments_needed(index) if SEGMENTS + name not in self.members):
            self.members[SEGMENTS + name] = member_of(self._vault.codebooks.segment(name), self._scratch)
        return OpenedRelease(
            dataset=release.dataset,
            release=release.name,
            commitment=commitment.digest if commitment else None,
            index=self._add("codebooks", index),
            details=release.details.model_copy(
                update={"files": [], "source": None, "content": None, "order": None, "suite": None, "columns": None}
            ),
            original=self._add_files("originals", original) if original else [],
        )

    def _releases(self) -> list[OpenedRelease]:
        """All up to the last that the buyer had, so that none is picked for how it fits."""
        opened = []
        for dataset in self._datasets:
            had, originals = (
                {own.release for own in self._copies[product_of(dataset.name)]},
                self._originals(dataset.name),
            )
            releases = self._vault.releases.all(dataset.name)
            last = max((own.number for own in releases if product_of(own.name) in had), default=0)
            opened += [
                self._opened(own, originals.get(own.name))
                for own in releases
                if own.number <= last and own.name in dataset.releases
            ]
        return opened

    def _sheets(self, opened: Sequence[OpenedRelease]) -> list[AskedRows]:
        """The checker knows the columns by their names in the last release that the case opens."""
        sheets = self._vault.sheets.all() if any(own.kind == "look-ups" for own in self._finding.derived) else {}
        asked = []
        for dataset, last in {release.dataset: release for release in opened}.items():
            renames = Naming(last.details.renamed).since(self._vault.namings.of(dataset))
            for sheet in sheets.get(dataset, ()):
                *keys, column = renamed([*sheet.keys, sheet.column], renames)
                marks = [f"{word:016x}" for word in sheet.kept.cells.ids[:, 0].tolist()]
                asked.append(AskedRows(release=sheet.release, keys=keys, column=column, marks=marks))
        return asked

    def contents(self, suspect: Snapshot) -> Contents:
        vault, buyer = self._vault, self._buyer.name
        names = [own for name in self._copies for own in (name, *vault.releases.table_names(name))]
        of_releases = [own for name in names for own in vault.commitments.of_dataset(name)]
        stamped = [own for own in (*of_releases, vault.commitments.of_seed(buyer)) if own and own.stamp]
        manifests = [own.manifest for name in self._copies for own in vault.ledger.of_buyer(name, buyer)]
        void = {name: marks for name in self._copies if len(marks := void_marks(self._workspace, name))}
        return Contents(
            version=version("tabularmark"),
            created=timestamp(time.time()),
            buyer=buyer,
            seed=vault.buyers.seeds(buyers.c.name == buyer)[buyer].hex(),
            buyers=-(-self._all[0].buyer_count * len(self._all) // len(self._datasets)),
            suspect=self._add_files("suspect", suspect),
            releases=(opened := self._releases()),
            openings=[own.opening for own in of_releases],
            manifests=[
                self._add("manifests", manifest.contents(own), ".json")
                for own in manifests
                if own and "signature" in own
            ],
            stamps={own.digest: self._add("stamps", own.stamp or b"", ".tsr") for own in stamped},
            void_marks={name: self._add("void", marks.tobytes()) for name, marks in void.items()},
            sheets=self._sheets(opened),
            where=list(self._options.where) or self._granted(),
            by=list(self._options.by),
        )

    def _granted(self) -> list[str]:
        """The conditions of the buyer's grant, if a summary was found under those."""
        grants = (
            own for dataset in self._datasets for own in self._vault.grants.used(dataset.name).get(self._buyer.name, ())
        )
        conditions = (list(map(str, own.conditions)) for own in grants if own.conditions)
        return next(
            (own for own in conditions if any(" and ".join(own) in report.query for report in self._finding.derived)),
            [],
        )

    def report(self, contents: Contents, check: CaseCheck, retraced: Retraced, suspect: Snapshot) -> bytes:
        copies = [(name, own) for name, theirs in self._copies.items() for own in theirs]
        shown = [
            own
            for at, own in enumerate(copies)
            if at >= len(copies) - _DELIVERIES_SHOWN or own[1].release == retraced.finding.release
        ]
        return render(
            "case.html",
            contents=contents,
            title=self._buyer.title,
            finding=retraced.finding,
            sha256=suspect.sha256,
            copies=shown,
            left_out=len(copies) - len(shown),
            lines=retraced.lines,
            uncommitted=check.uncommitted,
            stamped=check.stamped,
            fingerprint=check.key.fingerprint,
        )


def make_case(
    workspace: WorkspaceFolder,
    places: Sequence[Location],
    buyer_name: str,
    out: Path,
    options: SummaryOptions,
    scratch: Path,
) -> Case:
    vault = workspace.vault
    (buyer,) = vault.buyers.named([buyer_name])
    if out.exists():
        raise TabularMarkError(f"{printable(str(out))} already exists. Name a new file.")
    LocalLocation(out.parent).try_writing()
    finding = trace_snapshot(workspace, suspect := take_together(places, scratch), Runner(scratch), options)
    if buyer.name not in [own.buyer for own in finding.accused]:
        raise TabularMarkError(
            f"{suspect.name} does not name {buyer.name}, so there is no case. See `tabularmark trace`."
        )
    if any(day.forgotten and day.name == finding.release for day in vault.releases.ever(finding.dataset or "")):
        raise TabularMarkError(
            f"{suspect.name} has the marks of release {finding.release}, which was forgotten. What is left of it "
            "traces, but no longer opens its commitment. Make the case from a backup of before `forget`."
        )
    maker, signer = _CaseMaker(workspace, buyer, finding, options, scratch), vault.commitments.signer
    contents = maker.contents(suspect)
    if finding.derived and finding.derived[0].kind == "summary" and not any(own.original for own in contents.releases):
        raise TabularMarkError(
            f"A case on a summary holds the release's source, or the whole copy of {buyer.name}, and neither could be "
            "read. Give the file that was published with --source."
        )
    check = CaseCheck(contents, maker.members, PublicKey(signer.public_key.encode()), scratch)
    retraced = check.run()
    maker.members["exhibit.csv"] = member_of(retraced.exhibit(), scratch)
    maker.members["report.html"] = member_of(maker.report(contents, check, retraced, suspect), scratch)
    write_archive(written := scratch_file(scratch), contents.model_dump(mode="json"), maker.members, signer)
    named = retraced.finding.accused[0]
    vault.audit.note("case", dataset=named.dataset, buyer=buyer.name, suspect=suspect.sha256, sha256=sha256_of(written))
    LocalLocation(out).write(read_blocks(written))
    out.chmod(0o600)
    return Case(
        str(out), Accusation(buyer.name, str(named.dataset), named.log10_p), tuple(filter(None, [check.uncommitted]))
    )

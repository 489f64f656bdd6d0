"""Reads a suspect and traces it against the vault."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from tabularmark.cluster import runner_at
from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.searching.datasets import (
    NO_OPTIONS,
    SummaryOptions,
    beyond_rows,
    datasets_and_buyers,
    without_suspended,
)
from tabularmark.settings import printable, product_of, table_of
from tabularmark.storage import Entry, LocalLocation, Location
from tabularmark.storage.listing import Listing, list_suspect
from tabularmark.storage.snapshot import Snapshot, read_in_place, snapshot
from tabularmark.vault.findings import Investigation
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables import limits
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tables.suspect import read_large_suspect, read_suspect
from tabularmark_core.tracing.decide import accusation
from tabularmark_core.tracing.finding import Finding, Score
from tabularmark_core.tracing.trace import trace

LARGE_BYTES = 256 << 20  # this machine traces less in about the time that a cluster takes to get going


def _is_reachable(entry: Entry, scratch: Path) -> bool:
    """Checks, on a worker, that the same version of a file can be seen from there."""
    seen = entry.location.entry()
    return seen is not None and (seen.size, seen.version) == (entry.size, entry.version)


def _is_for_workers(listing: Listing, runner: Runner) -> bool:
    """Checks whether a suspect is a large folder of parts that the cluster's workers can reach.

    Where the cluster fails, this machine does the work.
    """
    entries = listing.entries
    if not runner.is_remote or len(entries) <= 1 or sum(entry.size for entry in entries) < LARGE_BYTES:
        return False
    try:
        return runner.run("Looking for the suspect", _is_reachable, entries[0])
    except TabularMarkError:
        return False


def _take(listing: Listing, runner: Runner) -> Snapshot:
    if _is_for_workers(listing, runner):
        return snapshot(listing, runner)
    return snapshot(listing, Runner(runner.scratch), limits.FILE_BYTES)


def take_suspect(location: Location, runner: Runner) -> Snapshot:
    """Returns a snapshot of a suspect. It has private copies of the files, unless workers are to read them."""
    return _take(list_suspect(location, runner.scratch), runner)


def in_terms_of_products(finding: Finding) -> Finding:
    """Returns a finding that names what was sold, where tracing went by tables: "shop/orders" becomes "shop".

    A buyer who is accused in several tables of a product keeps their strongest score.
    """
    strongest: dict[tuple[str, str], Score] = {}
    for score in finding.accused:  # the strongest comes first
        product = product_of(score.dataset or "")
        strongest.setdefault((score.buyer, product), replace(score, dataset=product))
    if accused := tuple(strongest.values()):
        finding = replace(finding, accused=accused, explanation=accusation(accused))
    if not finding.dataset or not finding.release:
        return finding
    return replace(
        finding,
        dataset=product_of(finding.dataset),
        table=table_of(finding.dataset) or None,
        release=product_of(finding.release),
        releases_alike=tuple(map(product_of, finding.releases_alike)),
    )


def _trace(
    workspace: WorkspaceFolder,
    suspect: Suspect,
    notes: Sequence[str],
    sha256: str,
    scratch: Path,
    options: SummaryOptions,
) -> Finding:
    """Traces a suspect that has been read against every dataset. `notes` say what was left out of its listing."""
    suspect = replace(suspect, notes=[*notes, *suspect.notes])
    datasets, buyers_of = datasets_and_buyers(workspace)
    beyond = beyond_rows(workspace, datasets, options, scratch)
    finding = trace(suspect, datasets, without_suspended(workspace, buyers_of), report_progress, beyond)
    return replace(in_terms_of_products(finding), other_files=workspace.vault.findings.count_files(excluding=sha256))


def trace_snapshot(
    workspace: WorkspaceFolder, taken: Snapshot, runner: Runner, options: SummaryOptions = NO_OPTIONS
) -> Finding:
    """Reads a snapshot, here or on the workers, and returns the finding on it."""
    if copies := [file.copy for file in taken.files if file.copy]:
        suspect = read_suspect(copies, taken.name, runner.scratch)
    else:
        suspect = read_large_suspect(taken.files, taken.name, runner)
    return _trace(workspace, suspect, taken.notes, taken.sha256, runner.scratch, options)


def _trace_in_place(
    workspace: WorkspaceFolder, location: Location, runner: Runner, options: SummaryOptions
) -> tuple[Finding, str]:
    """Returns the finding on one suspect, and its SHA-256. One that is on this machine needs no private copy."""
    listing = list_suspect(location, runner.scratch)
    if isinstance(location, LocalLocation) and not _is_for_workers(listing, runner):
        read = partial(read_suspect, name=printable(location.name), scratch=runner.scratch)
        suspect, sha256 = read_in_place(listing, read, limits.FILE_BYTES)
        return _trace(workspace, suspect, listing.notes, sha256, runner.scratch, options), sha256
    taken = _take(listing, runner)
    return trace_snapshot(workspace, taken, runner, options), taken.sha256


def take_together(places: Sequence[Location], scratch: Path) -> Snapshot:
    """Returns a snapshot of several places as one suspect, like the files of a folder."""
    snapshots = [take_suspect(place, Runner(scratch)) for place in places]
    if len(snapshots) == 1:
        return snapshots[0]
    files = [file for taken in snapshots for file in taken.files]
    notes = [note for taken in snapshots for note in taken.notes]
    return Snapshot(", ".join(taken.name for taken in snapshots), files, is_folder=True, notes=notes)


def trace_together(
    workspace: WorkspaceFolder, places: Sequence[Location], runner: Runner, options: SummaryOptions = NO_OPTIONS
) -> tuple[Finding, str]:
    """Traces one or more places as one suspect, and returns the finding and the suspect's SHA-256."""
    if len(places) == 1:
        return _trace_in_place(workspace, places[0], runner, options)
    taken = take_together(places, runner.scratch)
    return trace_snapshot(workspace, taken, runner, options), taken.sha256


def quick_look(
    workspace: WorkspaceFolder, file: str, places: Sequence[Location], options: SummaryOptions = NO_OPTIONS
) -> Investigation:
    """Traces a suspect and records nothing. A suspect that cannot be read is a result too."""
    with workspace.scratch() as scratch, runner_at(workspace.settings.dask, scratch) as runner:
        try:
            finding, sha256 = trace_together(workspace, places, runner, options)
        except TabularMarkError as error:
            return Investigation(printable(file), None, time.time(), error=str(error))
    return Investigation(printable(file), sha256, time.time(), finding)

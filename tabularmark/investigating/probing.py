"""Writes a sheet of look-ups. Nothing is fetched: a person looks the rows up."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from tabularmark.folder import WorkspaceFolder
from tabularmark.results.findings import LookUpSheet
from tabularmark.searching.originals import Originals
from tabularmark.searching.void_marks import void_marks
from tabularmark.settings import printable
from tabularmark.sources import Given
from tabularmark.spreadsheets import as_csv, as_workbook
from tabularmark.storage import LocalLocation
from tabularmark.storage.snapshot import sha256_of
from tabularmark.vault import Vault
from tabularmark.vault.releases import ReleaseRecord
from tabularmark.vault.sheets import WRITTEN
from tabularmark_core.arrays import Hashes, Ints
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tracing.probing import FEWEST_LOOK_UPS, Candidates, rows_to_ask

_WRITERS = {".csv": as_csv, ".xlsx": as_workbook}
_MOST_COLLUDERS = 10  # a sheet grows with the square of their number
_LEAST_SHARE_FOUND = 0.9  # a table is taken for a release if it has this share of that release's candidates


def _dataset_with_marks(workspace: WorkspaceFolder, name: str) -> str:
    """Returns the name of a published dataset as it is, and for a product that of its table with the most marks."""
    vault = workspace.vault
    published = vault.releases.dataset_names()
    if name not in published:
        raise TabularMarkError(f'"{printable(name)}" has no release{suggestion(name, published)} Publish it first.')

    def count_marks(table: str) -> int:
        release = vault.releases.current(table)
        if release is None:
            return 0
        return sum(len(np.unique(kept.cells.ids[:, 0])) for kept in vault.codebooks.read(release.name).segments())

    return max(vault.releases.table_names(name), key=count_marks, default=name)


def _spent_marks(workspace: WorkspaceFolder, dataset: str) -> Hashes:
    """Returns the first words of the ids of the marks that are void, or that an earlier sheet has asked for."""
    void = void_marks(workspace, dataset)
    asked = [sheet.kept.cells.ids[:, 0] for sheet in workspace.vault.sheets.all()[dataset]]
    return np.concatenate([void, *asked])


def _releases_to_ask(originals: Originals, current: ReleaseRecord | None) -> list[ReleaseRecord]:
    """Returns a feed's days, newest first, or else the current release if there is one."""
    if originals.releases and originals.days:
        return originals.days[::-1]
    return [current] if current else []


def _find_in_release(
    candidates: Candidates, originals: Originals, release: ReleaseRecord, vault: Vault
) -> tuple[Ints, dict[int, list[str]]] | None:
    """Returns what `_read_keys` does for one release, from the first table that proves to be it, or None."""
    names = vault.codebooks.read(release.name).metadata.names
    if not set(candidates.keys) <= set(names):
        return None
    for original in originals.of(release, names):
        with suppress(TabularMarkError):
            counts, key_texts = candidates.seen_in(original.batches(candidates.keys))
            is_of_release = candidates.releases == release.name
            expected = len(np.unique(candidates.key_hashes[is_of_release]))
            if np.count_nonzero(counts[is_of_release]) >= _LEAST_SHARE_FOUND * expected:
                return counts, key_texts
    return None


def _read_keys(
    candidates: Candidates, originals: Originals, releases: Sequence[ReleaseRecord], vault: Vault
) -> tuple[Ints, dict[int, list[str]]]:
    """Returns how many rows have each candidate's keys, shape (candidates,), and by candidate how those are written.

    The vault has no text, and does not know which keys other rows share, so the rows are read again.
    """
    counts = np.zeros(len(candidates.releases), np.int64)
    key_texts: dict[int, list[str]] = {}
    for release in releases:
        if found := _find_in_release(candidates, originals, release, vault):
            release_counts, release_texts = found
            counts += release_counts
            key_texts |= release_texts
    if len(counts) and not key_texts:
        raise TabularMarkError(
            "A sheet takes the text of the rows, and neither the source nor a delivered copy of this release could be "
            "read. Give the file that was published with --source."
        )
    return counts, key_texts


def _is_a_blank_sheet(workspace: WorkspaceFolder, file: Path) -> bool:
    """Checks whether a file is a sheet just as it was written, so that replacing it loses no answers."""
    written = {entry.get("sha256") for entry in workspace.vault.audit.entries() if entry["event"] == WRITTEN}
    on_disk = LocalLocation(file).entry()
    return on_disk is not None and sha256_of(on_disk) in written


def _check_request(workspace: WorkspaceFolder, out: Path, colluders: int) -> None:
    if out.suffix.lower() not in _WRITERS:
        raise TabularMarkError(f"Name a file that ends in .csv or .xlsx, and not {printable(str(out))}.")
    if out.exists() and not _is_a_blank_sheet(workspace, out):
        raise TabularMarkError(f"{printable(str(out))} already exists, and may hold answers. Name a new file.")
    if not 1 <= colluders <= _MOST_COLLUDERS:
        raise TabularMarkError(f"A sheet is for 1 to {_MOST_COLLUDERS} colluders.")


def probe(
    workspace: WorkspaceFolder,
    name: str,
    out: Path,
    where: Sequence[str] = (),
    by: Sequence[str] = (),
    colluders: int = 1,
    source: Given | None = None,
) -> LookUpSheet:
    """Writes a sheet of a dataset's marked rows to `out`, and records in the vault which they are.

    The rows meet the conditions in `where`, and the columns in `by` single each out. Their text is read from `source`,
    or else from the release's own source or a delivered copy.
    """
    _check_request(workspace, out, colluders)
    vault = workspace.vault
    dataset = _dataset_with_marks(workspace, name)
    rows_wanted = rows_to_ask(colluders)
    spent = _spent_marks(workspace, dataset)

    with workspace.scratch() as scratch:
        originals = Originals(workspace, dataset, source, scratch)
        releases = _releases_to_ask(originals, vault.releases.current(dataset))
        codebooks = {}
        for release in releases:
            codebook = vault.codebooks.read(release.name)
            if codebook.rows:
                codebooks[release.name] = codebook
        if not codebooks:
            raise TabularMarkError(f'"{dataset}" has no current release with marks. Publish it first.')
        candidates = Candidates.of(codebooks, Grant.parse(where, ()).conditions, by, spent, rows_wanted)
        counts, key_texts = _read_keys(candidates, originals, releases, vault)

    rows, look_ups = candidates.chosen(counts, rows_wanted)
    fewest_rows = 1 if len(spent) else FEWEST_LOOK_UPS  # a sheet may add only a few rows to earlier ones
    if len(rows) < fewest_rows:
        raise TabularMarkError(
            f"Only {len(rows):,} further rows have a mark, meet the conditions and are singled out by "
            f"{', '.join(candidates.keys)}; it takes {FEWEST_LOOK_UPS}. Loosen --where, or give more columns with --by."
        )

    column = look_ups[0].column
    # The lines stand in the order of their keys, which says nothing of their marks.
    lines = sorted([*key_texts[row], ""] for row in rows.tolist())
    contents = _WRITERS[out.suffix.lower()]([[*candidates.keys, column], *lines])
    LocalLocation(out.parent).try_writing()
    vault.sheets.add(dataset, look_ups, hashlib.sha256(contents).hexdigest())
    LocalLocation(out).write([contents])

    warnings = []
    if len(rows) < rows_wanted:
        warnings.append(f"Only {len(rows):,} rows can be asked for, where {rows_wanted:,} are wanted.")
    return LookUpSheet(str(out), len(rows), candidates.keys, column, tuple(warnings))

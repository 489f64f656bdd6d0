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
from tabularmark_core.arrays import Ints
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tracing.probing import FEWEST_LOOK_UPS, Candidates, rows_to_ask

_WRITERS = {".csv": as_csv, ".xlsx": as_workbook}
_MOST_COLLUDERS = 10
_FOUND = 0.9  # of a release's candidates, in a table that is taken for it


def _dataset_with_marks(workspace: WorkspaceFolder, name: str) -> str:
    """Of a product, the table with most."""
    vault = workspace.vault
    if name not in (known := vault.releases.dataset_names()):
        raise TabularMarkError(f'"{printable(name)}" has no release{suggestion(name, known)} Publish it first.')

    def marks(table: str) -> int:
        codebook = (release := vault.releases.current(table)) and vault.codebooks.read(release.name)
        return sum(len(np.unique(kept.cells.ids[:, 0])) for kept in codebook.segments()) if codebook else 0

    return max(vault.releases.table_names(name), key=marks, default=name)


def _seen(
    candidates: Candidates, originals: Originals, releases: Sequence[ReleaseRecord], vault: Vault
) -> tuple[Ints, dict[int, list[str]]]:
    """The vault has no text, and does not know which keys other rows share, so the rows are read again."""
    counts, texts = np.zeros(len(candidates.releases), np.int64), dict[int, list[str]]()
    for release in releases:
        names = vault.codebooks.read(release.name).metadata.names
        for original in originals.of(release, names) if set(candidates.keys) <= set(names) else ():
            with suppress(TabularMarkError):
                own, spelled = candidates.seen_in(original.batches(candidates.keys))
                wanted = candidates.releases == release.name
                if np.count_nonzero(own[wanted]) >= _FOUND * len(np.unique(candidates.key_hashes[wanted])):
                    counts, texts = counts + own, texts | spelled
                    break
    if len(counts) and not texts:
        raise TabularMarkError(
            "A sheet takes the text of the rows, and neither the source nor a delivered copy of this release could be "
            "read. Give the file that was published with --source."
        )
    return counts, texts


def _is_a_blank_sheet(workspace: WorkspaceFolder, file: Path) -> bool:
    written = {entry.get("sha256") for entry in workspace.vault.audit.entries() if entry["event"] == WRITTEN}
    return (entry := LocalLocation(file).entry()) is not None and sha256_of(entry) in written


def probe(
    workspace: WorkspaceFolder,
    name: str,
    out: Path,
    where: Sequence[str] = (),
    by: Sequence[str] = (),
    colluders: int = 1,
    source: Given | None = None,
) -> LookUpSheet:
    if out.suffix.lower() not in _WRITERS:
        raise TabularMarkError(f"Name a file that ends in .csv or .xlsx, and not {printable(str(out))}.")
    if out.exists() and not _is_a_blank_sheet(workspace, out):
        raise TabularMarkError(f"{printable(str(out))} already exists, and may hold answers. Name a new file.")
    if not 1 <= colluders <= _MOST_COLLUDERS:
        raise TabularMarkError(f"A sheet is for 1 to {_MOST_COLLUDERS} colluders.")
    vault, dataset, count = workspace.vault, _dataset_with_marks(workspace, name), rows_to_ask(colluders)
    spent = np.concatenate(
        [void_marks(workspace, dataset), *(own.kept.cells.ids[:, 0] for own in vault.sheets.all()[dataset])]
    )
    with workspace.scratch() as scratch:
        originals, current = Originals(workspace, dataset, source, scratch), vault.releases.current(dataset)
        releases = (originals.releases and originals.days[::-1]) or list(filter(None, [current]))
        codebooks = {own.name: codebook for own in releases if (codebook := vault.codebooks.read(own.name)).rows}
        if not codebooks:
            raise TabularMarkError(f'"{dataset}" has no current release with marks. Publish it first.')
        candidates = Candidates.of(codebooks, Grant.parse(where, ()).conditions, by, spent, count)
        counts, texts = _seen(candidates, originals, releases, vault)
    rows, asked = candidates.chosen(counts, count)
    if len(rows) < (1 if len(spent) else FEWEST_LOOK_UPS):
        raise TabularMarkError(
            f"Only {len(rows):,} further rows have a mark, meet the conditions and are singled out by "
            f"{', '.join(candidates.keys)}; it takes {FEWEST_LOOK_UPS}. Loosen --where, or give more columns with --by."
        )
    # In the order of their keys, which says nothing of their marks.
    lines = sorted([*texts[row], ""] for row in rows.tolist())
    contents = _WRITERS[out.suffix.lower()]([[*candidates.keys, asked[0].column], *lines])
    LocalLocation(out.parent).try_writing()
    vault.sheets.add(dataset, asked, hashlib.sha256(contents).hexdigest())
    LocalLocation(out).write([contents])
    warnings = [f"Only {len(rows):,} rows can be asked for, where {count:,} are wanted."] * (len(rows) < count)
    return LookUpSheet(str(out), len(rows), candidates.keys, asked[0].column, tuple(warnings))

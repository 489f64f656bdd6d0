"""What a commitment says of a codebook: digests of all that tracing reads, however it is cut into segments.

Each grant's view of the codebook is committed to as well. A case opens that view, so that it shows no row or column
that its buyer never had.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.codebook.segments import Metadata, SegmentIndex, new_name, pack_places, pack_rows
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.signing import canonical

_EFFECT = np.dtype(
    [("row", "<i8"), ("column", "<i8"), ("kind", "<i8"), ("id", "<u8", 2), ("bias", "<f8"), ("value", "<f8")]
)


def _doubles(values: Floats) -> Floats:
    """Returns the values row by row, with one bit pattern for an empty cell and one for zero."""
    return np.ascontiguousarray(np.fmin(values + 0.0, np.inf), "<f8")


def _effect_records(marks: MarkTable, first_row: int) -> bytes:
    """Returns one fixed-size record for each effect, with rows counted from the start of the codebook."""
    effects = np.empty(len(marks), _EFFECT)
    effects["row"] = marks.rows + first_row
    effects["column"] = marks.columns
    effects["kind"] = marks.kinds
    effects["id"] = marks.ids
    effects["bias"] = marks.biases
    effects["value"] = _doubles(marks.values)
    return effects.tobytes()


def digests_of(codebook: Codebook) -> dict[str, str]:
    """Returns the SHA-256 of each stream of the codebook. It refuses one under which the bound on errors would fail."""
    streams = {name: hashlib.sha256() for name in ("rows", "caseless", "identities", "effects", "texts", "places")}
    first_row = 0
    for kept in codebook.segments():
        marks = kept.marks[np.argsort(kept.marks.rows, kind="stable")]
        if kept.names != codebook.metadata.names or not ((marks.biases > 0) & (marks.biases < 1)).all():
            raise TabularMarkError("A codebook has other columns than its release, or a bias that is no chance.")
        rows = _doubles(kept.rows).data
        streams["rows"].update(rows)
        streams["caseless"].update(rows if kept.caseless is None else _doubles(kept.caseless).data)
        streams["identities"].update(np.ascontiguousarray(kept.identities, "<u8").data)
        streams["effects"].update(_effect_records(marks, first_row))
        streams["texts"].update(b"".join(b"\n" if text is None else canonical(text) + b"\n" for text in marks.texts))
        first_row += len(kept.rows)
    if first_row != codebook.rows:
        raise TabularMarkError("A codebook has other rows than its index says.")
    for places in codebook.places():
        streams["places"].update(np.ascontiguousarray(places.T, "<i8").data)
    return {name: stream.hexdigest() for name, stream in streams.items()}


def _only_columns(kept: KeptRows, columns: Sequence[int], names: list[str]) -> KeptRows:
    """Returns the rows, their marks and their decoys' cells, cut down to these columns, which ascend."""
    marks = kept.marks[(kept.marks.columns < 0) | np.isin(kept.marks.columns, columns)]
    texts = marks.texts.copy()
    for decoy in np.flatnonzero(marks.is_planted):
        cells = json.loads(texts[decoy])
        texts[decoy] = json.dumps([cells[column] for column in columns], ensure_ascii=False)
    renumbered = np.where(marks.columns < 0, marks.columns, np.searchsorted(columns, marks.columns))
    caseless = None if kept.caseless is None else kept.caseless[:, columns]
    marks = replace(marks, columns=renumbered, texts=texts)
    return KeptRows(names, kept.rows[:, columns], kept.identities, marks, caseless)


def _granted_metadata(whole: Metadata, columns: Sequence[int], source_rows: int, covered_rows: int) -> Metadata:
    """Returns metadata for these columns alone. It does not even name the others."""
    names = [whole.names[column] for column in columns]
    entities = [marked.copy() for marked in whole.entities if {marked["column"], *marked["keys"]} <= set(names)]
    for marked in entities:
        marked["columns"] = [name for name in marked["columns"] if name in names]
    renamed = {identity: name for identity, name in whole.renamed.items() if identity in names or name in names}
    return replace(
        whole,
        names=names,
        steps=[whole.steps[column] for column in columns],
        categorical=[whole.categorical[column] for column in columns],
        source_rows=source_rows,
        covered_rows=covered_rows,
        row_id=whole.row_id if set(whole.id_columns) <= set(names) else None,
        known_by=[],
        plan="",
        entities=entities,
        repairable=None if whole.repairable is None else [name for name in whole.repairable if name in names],
        renamed=renamed,
    )


def _store_granted_places(codebook: Codebook, rows: Bools, store: SpillStore) -> list[str]:
    """Stores the places of the granted rows, which are numbered anew, and returns the names of those segments."""
    new_numbers = np.cumsum(rows) - 1
    segment_names = []
    for in_source, kept_rows in codebook.places():
        is_granted = rows[kept_rows]
        if is_granted.any():
            name = new_name()
            store[name] = pack_places(in_source[is_granted], new_numbers[kept_rows[is_granted]])
            segment_names.append(name)
    return segment_names


def as_granted(
    codebook: Codebook, rows: Bools, columns: Sequence[int], source_rows: int, store: SpillStore, pool: str = ""
) -> Codebook:
    """Returns the codebook as one grant sees it. Its segments are put into `store`, which must be empty.

    `rows` says which kept rows the grant gives, and `source_rows` how many of the source's rows. The view of a sample
    has the rows of its `pool`, and no mark.
    """
    stored = codebook.index.metadata
    names = [stored.names[column] for column in columns]
    row_segments: dict[str, int] = {}
    start = 0
    covered_in_grant = covered_in_all = 0
    for kept in codebook.segments():
        granted = np.flatnonzero(rows[start : start + len(kept.rows)])
        start += len(kept.rows)
        is_covered = (kept.ranks <= stored.horizon) & ~kept.is_decoy
        covered_in_grant += int(is_covered[granted].sum())
        covered_in_all += int(is_covered.sum())
        if len(granted):
            name = new_name()
            shown = replace(kept, marks=MarkTable.empty()) if pool else kept
            store[name] = pack_rows(_only_columns(shown.take(granted), columns, names))
            row_segments[name] = len(granted)
    place_segments = [] if pool else _store_granted_places(codebook, rows, store)
    covered_rows = stored.covered_rows * covered_in_grant // max(covered_in_all, 1)
    metadata = _granted_metadata(stored, columns, source_rows, covered_rows)
    metadata = replace(metadata, pools={name: terms for name, terms in stored.pools.items() if name == pool})
    present = np.ones(sum(row_segments.values()), bool)
    return Codebook(SegmentIndex(metadata, row_segments, present, place_segments), store.__getitem__)

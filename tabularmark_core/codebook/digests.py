"""What a commitment says of a codebook: digests of all that tracing reads, however it is cut into segments.

A codebook as one grant sees it. A case opens this, so that it shows no row or column that its buyer never had.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import Metadata, SegmentIndex, new_name, pack_places, pack_rows
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.signing import canonical

_EFFECT = np.dtype(
    [("row", "<i8"), ("column", "<i8"), ("kind", "<i8"), ("id", "<u8", 2), ("bias", "<f8"), ("value", "<f8")]
)


def _doubles(values: Floats) -> Floats:
    """Row by row, with one bit pattern for an empty cell and one for zero."""
    return np.ascontiguousarray(np.fmin(values + 0.0, np.inf), "<f8")


def digests_of(codebook: Codebook) -> dict[str, str]:
    """SHA-256 of each stream. It refuses a codebook under which the bound on errors would not hold."""
    streams, first = {name: hashlib.sha256() for name in ("rows", "caseless", "identities", "effects", "texts")}, 0
    for kept in codebook.segments():
        marks = kept.marks[np.argsort(kept.marks.rows, kind="stable")]
        if kept.names != codebook.metadata.names or not ((marks.biases > 0) & (marks.biases < 1)).all():
            raise TabularMarkError("A codebook has other columns than its release, or a bias that is no chance.")
        effects = np.empty(len(marks), _EFFECT)
        for name, own in zip(
            _EFFECT.names or (),
            (marks.rows + first, marks.columns, marks.kinds, marks.ids, marks.biases, _doubles(marks.values)),
            strict=True,
        ):
            effects[name] = own
        streams["rows"].update(rows := _doubles(kept.rows).data)
        streams["caseless"].update(rows if kept.caseless is None else _doubles(kept.caseless).data)
        streams["identities"].update(np.ascontiguousarray(kept.identities, "<u8").data)
        streams["effects"].update(effects.tobytes())
        streams["texts"].update(b"".join(b"\n" if text is None else canonical(text) + b"\n" for text in marks.texts))
        first += len(kept.rows)
    if first != codebook.rows:
        raise TabularMarkError("A codebook has other rows than its index says.")
    streams["places"] = hashlib.sha256()
    for places in codebook.places():
        streams["places"].update(np.ascontiguousarray(places.T, "<i8").data)
    return {name: stream.hexdigest() for name, stream in streams.items()}


def _only_columns(kept: KeptRows, columns: Sequence[int], names: list[str]) -> KeptRows:
    marks = kept.marks[(kept.marks.columns < 0) | np.isin(kept.marks.columns, columns)]
    texts = marks.texts.copy()
    for decoy in np.flatnonzero(marks.is_planted):
        cells = json.loads(texts[decoy])
        texts[decoy] = json.dumps([cells[at] for at in columns], ensure_ascii=False)
    renumbered = np.where(marks.columns < 0, marks.columns, np.searchsorted(columns, marks.columns))
    caseless = None if kept.caseless is None else kept.caseless[:, columns]
    marks = replace(marks, columns=renumbered, texts=texts)
    return KeptRows(names, kept.rows[:, columns], kept.identities, marks, caseless)


def _outline(whole: Metadata, columns: Sequence[int], source_rows: int, covered_rows: int) -> Metadata:
    """It does not even name the other columns."""
    names = [whole.names[at] for at in columns]
    entities = [marked.copy() for marked in whole.entities if {marked["column"], *marked["keys"]} <= set(names)]
    for marked in entities:
        marked["columns"] = [name for name in marked["columns"] if name in names]
    renamed = {identity: name for identity, name in whole.renamed.items() if identity in names or name in names}
    return replace(
        whole,
        names=names,
        steps=[whole.steps[at] for at in columns],
        categorical=[whole.categorical[at] for at in columns],
        source_rows=source_rows,
        covered_rows=covered_rows,
        row_id=whole.row_id if set(whole.id_columns) <= set(names) else None,
        known_by=[],
        plan="",
        entities=entities,
        repairable=whole.repairable and [name for name in whole.repairable if name in names],
        renamed=renamed,
    )


def as_granted(
    codebook: Codebook, rows: Bools, columns: Sequence[int], source_rows: int, store: SpillStore
) -> Codebook:
    """`rows` says which kept rows the grant gives, and `source_rows` how many of the source's. `store` is empty."""
    stored, sizes, places, start = codebook.index.metadata, dict[str, int](), list[str](), 0
    names, covered, covered_in_all = [stored.names[at] for at in columns], 0, 0
    for kept in codebook.segments():
        granted, start = np.flatnonzero(rows[start : start + len(kept.rows)]), start + len(kept.rows)
        is_covered = (kept.ranks <= stored.horizon) & ~kept.is_decoy
        covered, covered_in_all = covered + int(is_covered[granted].sum()), covered_in_all + int(is_covered.sum())
        if len(granted):
            store[name := new_name()], sizes[name] = (
                pack_rows(_only_columns(kept.take(granted), columns, names)),
                len(granted),
            )
    numbers = np.cumsum(rows) - 1
    for in_source, kept_rows in codebook.places():
        if (is_granted := rows[kept_rows]).any():
            places.append(new_name())
            store[places[-1]] = pack_places(in_source[is_granted], numbers[kept_rows[is_granted]])
    outline = _outline(stored, columns, source_rows, stored.covered_rows * covered // max(covered_in_all, 1))
    return Codebook(SegmentIndex(outline, sizes, np.ones(sum(sizes.values()), bool), places), store.__getitem__)

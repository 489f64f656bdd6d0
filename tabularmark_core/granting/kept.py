"""Which of a codebook's kept rows each grant gives. The source tells, as a kept row has too little of it."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from tabularmark_core.arrays import Bools, Hashes, row_hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.marks import marks_within
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece, Source


def _hashes_of_rows(readings: Sequence[Reading], piece: Piece) -> Hashes:
    hashes = (row_hashes(rows) for _, _, rows in encoded_batches(piece, readings))
    return np.concatenate([np.empty(0, np.uint64), *hashes])


def _granted_decoys(codebook: Codebook, grant: Grant) -> Bools:
    found = []
    for kept in codebook.segments():
        decoys = kept.marks[kept.marks.is_planted]
        granted = decoys.rows[np.isin(decoys.ids[:, 0], marks_within(grant, kept))] if len(decoys) else decoys.rows
        found.append(np.bincount(granted, minlength=len(kept.rows)) > 0)
    return np.concatenate(found)


def kept_rows_granted(
    codebook: Codebook, source: Source, readings: Sequence[Reading], granted: GrantedRows, grants: Collection[Grant]
) -> dict[Grant, Bools]:
    """Returns, for each grant, whether it gives each kept row. One pass over the source serves them all."""
    found = {grant: np.ones(codebook.rows, bool) for grant in grants}
    if not (limited := [grant for grant in grants if grant.conditions or grant.through]):
        return found
    ours = np.concatenate([row_hashes(kept.rows) for kept in codebook.segments()])
    order = np.argsort(ours)
    found |= {grant: _granted_decoys(codebook, grant) for grant in limited}
    part_rows, part = codebook.metadata.part_rows, 0
    for theirs in source.pieces.each("Committing to the grants", partial(_hashes_of_rows, readings)):
        kept_rows = order[np.searchsorted(ours, theirs, sorter=order).clip(None, len(ours) - 1)]
        is_kept, start = ours[kept_rows] == theirs, 0
        while start < len(theirs):
            of_part = slice(start, start + part_rows[part])
            for grant in limited:
                found[grant][kept_rows[of_part][is_kept[of_part] & granted.in_part(grant, part).unpacked()]] = True
            start, part = of_part.stop, part + 1
    return found

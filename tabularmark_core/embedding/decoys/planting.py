"""Adds decoys to a codebook."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Ints
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.embedding.cells import all_effects
from tabularmark_core.embedding.decoys.screening import Decoys
from tabularmark_core.embedding.entities import EntityMarker
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.tables.base import PLANTED, as_planted
from tabularmark_core.tables.cells.encoder import without_case
from tabularmark_core.tables.cells.values import Reading

_MOST_MARKS = 6  # in one decoy, which is written once for each choice among them


def _with_entity_marks(
    decoys: Decoys, markers: Sequence[Marker], by_entity: Sequence[EntityMarker]
) -> tuple[Decoys, MarkTable]:
    """A decoy that names a key entity takes its mark, or it would show the true value. One that cannot is left out."""
    if not by_entity:
        return decoys, MarkTable.empty()
    numbers = np.arange(len(decoys))
    apart = SampledRows(decoys.rows, decoys.identities, 2 * numbers, numbers, clash=False, intervals={})
    effects = all_effects(markers, MarkTable.joined([own.candidates(apart)[0] for own in by_entity]), apart, None)
    wanted = np.sum([own.has_mark(decoys.rows) for own in by_entity], axis=0)
    is_fit = (np.bincount(effects.rows[effects.leads], minlength=len(decoys)) == wanted) & (wanted <= _MOST_MARKS)
    effects, old = effects[is_fit[effects.rows]], [column.to_pylist() for column in decoys.texts.columns]
    cells = zip(effects.rows.tolist(), effects.columns.tolist(), effects.values.tolist(), effects.texts, strict=True)
    texts = [text or decoys.spellings[at].respell(old[at][row], value) for row, at, value, text in cells]
    return decoys.where(is_fit), replace(effects, rows=is_fit.cumsum()[effects.rows] - 1, texts=np.array(texts, object))


def as_kept_rows(
    decoys: Decoys,
    markers: Sequence[Marker],
    by_entity: Sequence[EntityMarker],
    readings: Sequence[Reading],
    key: bytes,
) -> tuple[KeptRows, Ints]:
    """Each with the mark that plants it. Then their places."""
    decoys, cells = _with_entity_marks(decoys, markers, by_entity)
    ids, texts = keyed.encrypt(keyed.derive(key, "planted"), decoys.identities), as_planted(decoys.texts)
    planting = MarkTable.of(np.arange(len(decoys)), ids, MarkKind.PLANTED, PLANTED, decoys.lots, texts)
    marks, caseless = MarkTable.joined([cells, planting]), without_case(decoys.texts, readings)
    return KeptRows(decoys.texts.column_names, decoys.rows, decoys.identities, marks, caseless), decoys.places

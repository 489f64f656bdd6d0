"""Adds decoys to a codebook."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Ints, Texts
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


def as_kept_rows(
    decoys: Decoys,
    markers: Sequence[Marker],
    by_entity: Sequence[EntityMarker],
    readings: Sequence[Reading],
    key: bytes,
) -> tuple[KeptRows, Ints]:
    """Returns the decoys as kept rows, each with the mark that plants it, and the place of the row above each."""
    decoys, cells = _with_entity_marks(decoys, markers, by_entity)
    ids = keyed.encrypt(keyed.derive(key, "planted"), decoys.identities)
    texts = as_planted(decoys.texts)
    planting = MarkTable.of(np.arange(len(decoys)), ids, MarkKind.PLANTED, PLANTED, decoys.lots, texts)
    marks = MarkTable.joined([cells, planting])
    caseless = without_case(decoys.texts, readings)
    return KeptRows(decoys.texts.column_names, decoys.rows, decoys.identities, marks, caseless), decoys.places


def _with_entity_marks(
    decoys: Decoys, markers: Sequence[Marker], by_entity: Sequence[EntityMarker]
) -> tuple[Decoys, MarkTable]:
    """Returns the decoys that can take their entities' marks, and the effects of those in their cells.

    A decoy that names a key entity must take its mark, or it would show the true value.
    """
    if not by_entity:
        return decoys, MarkTable.empty()
    numbers = np.arange(len(decoys))
    # They get every second place, so that no two count as neighbours in a sorted column.
    sampled = SampledRows(decoys.rows, decoys.identities, 2 * numbers, numbers, clash=False, intervals={})
    candidates = MarkTable.joined([marker.candidates(sampled)[0] for marker in by_entity])
    effects = all_effects(markers, candidates, sampled, None)
    marks_needed = np.sum([marker.has_mark(decoys.rows) for marker in by_entity], axis=0)
    marks_taken = np.bincount(effects.rows[effects.leads], minlength=len(decoys))
    is_fit = (marks_taken == marks_needed) & (marks_needed <= _MOST_MARKS)
    effects = effects[is_fit[effects.rows]]
    new_numbers = is_fit.cumsum() - 1
    return decoys.where(is_fit), replace(effects, rows=new_numbers[effects.rows], texts=_marked_texts(decoys, effects))


def _marked_texts(decoys: Decoys, effects: MarkTable) -> Texts:
    """Returns how each marked cell is written. A category has its text, and a number is spelled like the old one."""
    old = [column.to_pylist() for column in decoys.texts.columns]
    cells = zip(effects.rows.tolist(), effects.columns.tolist(), effects.values.tolist(), effects.texts, strict=True)
    texts = [text or decoys.spellings[column].respell(old[column][row], value) for row, column, value, text in cells]
    return np.array(texts, object)

"""The marks that a suspect was seen to bear on, for an exhibit that people can check line by line."""

from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, lookup
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.tracing.evidence import Derived, Evidence
from tabularmark_core.tracing.sightings import MARKED, ORIGINAL, RowSightings, Sightings

_MISSED = 0.5  # a row that is gone counts as seen where rows like it are there more often than this


@dataclass(frozen=True, repr=False)
class SeenMarks:
    """Each once."""

    evidence: Evidence  # all that was scored
    names: list[str]
    marks: MarkTable  # an effect of each, with its original value
    values: Floats  # the suspect's, in our unit; for a row mark, whether the row is there; for a summary, its figure
    as_marked: Bools  # whether that speaks for the mark rather than against it
    suspect_rows: Ints  # -1 where no one row has it
    is_summary: bool = False


def _with_originals(kept: KeptRows) -> MarkTable:
    return replace(kept.marks, originals=np.append(kept.originals, np.full(len(kept.row_marks), np.nan)))


def seen_in_rows(
    linkage: Linkage, cells: Sightings, rows: RowSightings, evidence: Evidence, drawn_on: Ints
) -> SeenMarks:
    """A mark has a version for each value that its cell has had. Shown is the one that the suspect has exactly, and
    failing that the one in the release that fits best, whose cells are `drawn_on`.
    """
    kept, found = linkage.reference.kept, linkage.pairs[linkage.confidence > 0.5]
    is_read, is_told = ~np.isnan(cells.seen), rows.found | (rows.presence > _MISSED)
    marks = _with_originals(kept)[np.append(cells.cells[is_read], len(kept.cells) + np.flatnonzero(is_told))]
    values = np.append(cells.seen[is_read], rows.found[is_told].astype(float))
    as_marked = np.append(
        (cells.shown[:, MARKED] > cells.shown[:, ORIGINAL])[is_read], (rows.found == kept.row_marks.is_planted)[is_told]
    )
    is_exact = (values == marks.originals) | (values == marks.values) | (marks.columns < 0)
    is_of_the_best = np.append(np.isin(cells.cells[is_read], drawn_on), np.ones(np.count_nonzero(is_told), bool))
    best_first = np.lexsort((~is_of_the_best, ~is_exact))
    once = np.sort(best_first[np.unique(marks.ids[best_first, 0], return_index=True)[1]])
    once = once[np.isin(marks.ids[once, 0], evidence.ids[:, 0])]
    numbers = np.append(found.numbers, -1)[lookup(found.rows, marks.rows[once])]
    return SeenMarks(evidence, kept.names, marks[once], values[once], as_marked[once], numbers)


def seen_in_derived(derived: Derived) -> SeenMarks:
    weights, marks = derived.evidence.weights[0], _with_originals(derived.kept)
    telling, is_summary = np.flatnonzero(weights), derived.reports[0].kind == "summary"
    at = lookup(marks.ids[:, 0], derived.evidence.ids[telling, 0])
    return SeenMarks(
        derived.evidence,
        derived.kept.names,
        marks[at],
        derived.seen[telling],
        weights[telling] > 0,
        np.full(len(at), -1),
        is_summary,
    )

"""The marks that a suspect was seen to bear on, for an exhibit that people can check line by line."""

from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, is_among, lookup
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.tracing.evidence import Derived, Evidence
from tabularmark_core.tracing.observations import LIKELY, MARKED, ORIGINAL, CellObservations, RowObservations
from tabularmark_core.tracing.samples import NO_ROWS, FoundRows

_MISSED = 0.5  # a row that is gone counts as seen where rows like it are there more often than this


@dataclass(frozen=True, repr=False)
class SeenMarks:
    """What was seen of the marks that were scored. Each array has one entry for each mark."""

    evidence: Evidence  # all that was scored
    names: list[str]
    marks: MarkTable  # an effect of each, with its original value
    values: Floats  # the suspect's, in our unit; for a row mark, whether the row is there; for a summary, its figure
    as_marked: Bools  # whether that speaks for the mark rather than against it
    suspect_rows: Ints  # -1 where no one row has it
    is_summary: bool = False
    found_rows: FoundRows = NO_ROWS


def _with_originals(kept: KeptRows) -> MarkTable:
    return replace(kept.marks, originals=np.append(kept.originals, np.full(len(kept.row_marks), np.nan)))


def seen_in_rows(
    linkage: Linkage, in_cells: CellObservations, in_rows: RowObservations, evidence: Evidence, drawn_on: Ints
) -> SeenMarks:
    """Returns what a suspect's linked rows show of each mark in the evidence.

    A mark has a version for each value that its cell has had. Shown is the one that the suspect has exactly, and
    failing that the one in the release that fits best, whose cells are `drawn_on`.
    """
    kept = linkage.reference.kept
    is_cell_seen = ~np.isnan(in_cells.values)
    is_row_seen = in_rows.found | (in_rows.presence > _MISSED)
    cells = in_cells.cells[is_cell_seen]
    marks = _with_originals(kept)[np.append(cells, len(kept.cells) + np.flatnonzero(is_row_seen))]
    values = np.append(in_cells.values[is_cell_seen], in_rows.found[is_row_seen].astype(float))
    is_cell_marked = in_cells.likelihoods[:, MARKED] > in_cells.likelihoods[:, ORIGINAL]
    is_row_marked = in_rows.found == kept.row_marks.is_planted
    as_marked = np.append(is_cell_marked[is_cell_seen], is_row_marked[is_row_seen])

    is_exact = (values == marks.originals) | (values == marks.values) | (marks.columns < 0)
    is_of_the_best = np.append(np.isin(cells, drawn_on), np.ones(np.count_nonzero(is_row_seen), bool))
    best_first = np.lexsort((~is_of_the_best, ~is_exact))
    once = np.sort(best_first[np.unique(marks.ids[best_first, 0], return_index=True)[1]])
    once = once[is_among(marks.ids[once, 0], evidence.ids[:, 0])]

    matches = linkage.pairs[linkage.confidence > LIKELY]
    suspect_rows = np.append(matches.numbers, -1)[lookup(matches.rows, marks.rows[once])]
    return SeenMarks(evidence, kept.names, marks[once], values[once], as_marked[once], suspect_rows)


def seen_in_derived(derived: Derived) -> SeenMarks:
    """Returns what a summary, or the answers to look-ups, show of each mark that has a weight."""
    weights = derived.evidence.weights[0]
    telling = np.flatnonzero(weights)
    marks = _with_originals(derived.kept)
    return SeenMarks(
        evidence=derived.evidence,
        names=derived.kept.names,
        marks=marks[lookup(marks.ids[:, 0], derived.evidence.ids[telling, 0])],
        values=derived.seen[telling],
        as_marked=weights[telling] > 0,
        suspect_rows=np.full(len(telling), -1),
        is_summary=derived.reports[0].kind == "summary",
    )

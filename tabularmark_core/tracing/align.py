"""Step 2: learns from anchors which column is which and how each was disturbed.

Better columns find more pairs, and more pairs show the columns better, so the two take turns on a probe of the suspect.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tracing.anchor import Anchors
from tabularmark_core.tracing.chance import FOOTHOLD
from tabularmark_core.tracing.columns import AlignedColumn, Alignment, layout, most_telling, share_emptied
from tabularmark_core.tracing.conversions import fit_columns
from tabularmark_core.tracing.effort import EXPLORE
from tabularmark_core.tracing.match import match
from tabularmark_core.tracing.noise import Noise
from tabularmark_core.tracing.reference import Reference
from tabularmark_core.tracing.support import Support

_MOST_ROUNDS = 6
_ROUNDS_WITHOUT_FOOTHOLD = 2
_ROUNDS_IN_A_CROWD, _MOST_ROWS_IN_A_CROWD = 4, 100_000
_STILL_IMPROVING = 1.03  # times as many matches as in the round before
_BLANKED = 0.05  # a column with more of its matched cells emptied shows that the leaker blanks cells
# The nats that matches must share beyond what singles out a row, for the search to end. With columns left over, a
# bolder guess may explain those too, so it goes on unless there is plenty.
_MARGIN_WHEN_COMPLETE, _MARGIN = 1.0, 5.0
# Under heavy noise, true matches may not outnumber chance ones and still name a buyer. With this margin they are
# scored anyway. Lower, and time goes on strangers' tables; higher, and noise of four times the limit is missed.
_MARGIN_TO_PERSIST = 3.0
# A row mark shows in any column that names rows, though kept rows are too few to tell how rare its values are.
_BEYOND_DOUBT = 4 * FOOTHOLD
_LEGIBLE = 4.0  # noise, in sizes of a mark, that the marked columns may have for that


def _learn(
    reference: Reference, probe: Grid, pairs: tuple[Ints, Floats, Floats], columns: Sequence[AlignedColumn]
) -> Alignment:
    rows, theirs, trust = pairs
    columns = fit_columns(reference, rows, theirs, columns)
    used = most_telling(reference, columns)
    noises = [
        Noise.fit(reference.columns[c.source], *reference.cells(rows, c.source), c.read(theirs), trust) for c in used
    ]
    if any(noise.blank > _BLANKED for noise in noises):
        # Rows with fewer blanks are the ones that get matched, so the probe as a whole is the better guide.
        blanks = [share_emptied(reference, probe, column) for column in used]
        noises = [replace(noise, blank=max(noise.blank, blank)) for noise, blank in zip(noises, blanks, strict=True)]
    return Alignment(columns, used, noises)


def _relearn(support: Support) -> Alignment:
    matching = support.matching
    pairs = support.rows, support.theirs, support.trust
    return _learn(matching.reference, matching.suspect, pairs, matching.alignment.columns)


def _refine(reference: Reference, anchors: Anchors, alignment: Alignment) -> Support:
    """Until the columns stay as they are and no more rows are matched, or it is clear that none will be."""
    before = 0.0
    for done in range(1, _MOST_ROUNDS + 1):
        matching = match(reference, anchors.probe, alignment, EXPLORE, tried=anchors.tried)
        support = Support.of(matching)
        is_weak = support.strength <= FOOTHOLD / 2
        lesson = Support.of_best_fits(matching) if is_weak and not _is_telling(support) else support
        if len(lesson.rows) < 2 or (is_weak and done >= _ROUNDS_WITHOUT_FOOTHOLD):
            break
        alignment = _relearn(lesson)
        is_steady = layout(alignment.columns) == layout(matching.alignment.columns)
        if not alignment.used or (is_steady and support.total < _STILL_IMPROVING * before):
            break
        before = support.total
    return support


def _refine_in_a_crowd(support: Support, suspect: Grid) -> Alignment:
    """In a small probe, a kept row's best match is mostly a neighbour. Among all rows it is mostly the row itself."""
    reference, alignment = support.matching.reference, support.matching.alignment
    sample = Grid.of(suspect.names, suspect.pick(min(suspect.sample_rows, _MOST_ROWS_IN_A_CROWD)))
    # Where true matches cannot be counted against chance, only a suspect without padding can be traced at all.
    all_ours = support.strength <= FOOTHOLD
    for _ in range(_ROUNDS_IN_A_CROWD):
        lesson = Support.of(match(reference, sample, alignment, EXPLORE), all_ours)
        if len(lesson.rows) < 2 or not (learnt := _relearn(lesson)).shows_marks(reference, _LEGIBLE):
            break
        alignment = learnt
    return alignment


def _from_anchors(reference: Reference, anchors: Anchors) -> Support | None:
    trust = np.ones(len(anchors.rows))
    alignment = _learn(reference, anchors.probe, (anchors.rows, anchors.theirs, trust), anchors.columns)
    if not alignment.used:
        return None
    if not alignment.is_verbatim:
        return _refine(reference, anchors, alignment)
    verbatim = Support.of(match(reference, anchors.probe, alignment, tried=anchors.tried))
    if verbatim.strength <= FOOTHOLD:
        return _refine(reference, anchors, alignment)
    if verbatim.total >= verbatim.matching.expected(-3):
        return verbatim  # every row that could be matched is, so there is nothing to explore
    # The other rows are disturbed, or they are padding, of which a few always fit by chance.
    explored = _refine(reference, anchors, alignment)
    return explored if explored.total > verbatim.total + 3 * math.sqrt(verbatim.total) else verbatim


def _is_telling(support: Support, margin: float = _MARGIN_TO_PERSIST) -> bool:
    return support.information > math.log(support.matching.reference.source_rows) + margin


def _may_name_a_buyer(support: Support) -> bool:
    matching = support.matching
    return matching.is_crowded and _is_telling(support) and matching.alignment.shows_marks(matching.reference, _LEGIBLE)


def _is_convincing(support: Support) -> bool:
    matching = support.matching
    if len(matching.reference.kept.row_marks) and matching.alignment.is_verbatim and support.strength > _BEYOND_DOUBT:
        return True
    complete = len(matching.alignment.columns) >= min(len(matching.reference.names), len(matching.suspect.names))
    return support.strength > FOOTHOLD and _is_telling(support, _MARGIN_WHEN_COMPLETE if complete else _MARGIN)


def _best(reference: Reference, anchors: Iterable[Anchors], settle: bool) -> Support | None:
    tried = []
    for found in anchors:
        if (support := _from_anchors(reference, found)) is None:
            continue
        if _is_convincing(support):
            return support
        if settle and (support.strength > FOOTHOLD / 2 or _may_name_a_buyer(support)):
            tried.append(support)
    return max(tried, key=lambda support: (support.strength > FOOTHOLD, support.information), default=None)


def align(reference: Reference, suspect: Grid, anchors: Iterable[Anchors], settle: bool) -> Alignment | None:
    """From the first anchors that are convincing. If none are and we must `settle`, from the most promising."""
    if (support := _best(reference, anchors, settle)) is None:
        return None
    if _may_name_a_buyer(support) and not support.matching.alignment.is_verbatim:
        return _refine_in_a_crowd(support, suspect)
    return support.matching.alignment

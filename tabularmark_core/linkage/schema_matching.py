"""Schema matching: finds which of a suspect's columns are which of ours, and how they were converted and disturbed.

It is duplicate-based. It starts from anchors, a few pairs of rows that seem to be the same, and then learns the columns
from the matched rows and matches rows under those columns, in turns. Rare values give anchors at once. Where no exact
value is left, each guess at the columns is tried, and its best fits serve instead.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.linkage.anchors import Anchors, by_rare_values
from tabularmark_core.linkage.blocking import EXPLORE, FINAL, GLANCE
from tabularmark_core.linkage.calibration import FOOTHOLD
from tabularmark_core.linkage.conversions import fit_columns
from tabularmark_core.linkage.guesses import Guesses
from tabularmark_core.linkage.mapping import (
    PROBE_ROWS,
    ColumnMapping,
    MappedColumn,
    layout,
    most_telling,
    share_emptied,
)
from tabularmark_core.linkage.match import Linkage, match
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Column, Reference
from tabularmark_core.linkage.support import Support
from tabularmark_core.tables.cells.grid import Grid

# A disturbed leak takes some hundreds of key rows to trace, and a tenth of those are enough to anchor it.
_SHARE_TO_SEARCH = 0.1
_SHAPED_ROWS = 20_000
# A glance looks at enough rows to hold about this many kept ones, as far as it can.
_GLANCE_KEPT_ROWS, _GLANCE_ROWS = 100, (500, 3000)
_FEWEST_KEPT_ROWS = 30  # that a sample of a whole copy should hold, or else more rows are searched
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


def _probes(reference: Reference, suspect: Grid) -> Iterator[Grid]:
    """Ever more of the suspect's rows, for as long as fewer might have missed ours."""
    probe = Grid.of(suspect.names, suspect.pick(PROBE_ROWS))
    yield probe
    is_thin = probe.rows * reference.share < 5 * _FEWEST_KEPT_ROWS or probe.rows < _SHARE_TO_SEARCH * suspect.rows
    if is_thin and suspect.sample_rows > probe.rows:
        yield (probe := Grid.of(suspect.names, suspect.pick(suspect.sample_rows)))
    if (
        probe.rows < suspect.rows
        and probe.rows * min(reference.share, reference.size / suspect.rows) < _FEWEST_KEPT_ROWS
    ):
        yield suspect


def _loose_mapping(
    reference: Reference,
    suspect: Grid,
    columns: Sequence[MappedColumn],
    noise: Callable[[Column, float], Noise] = Noise.unknown,
) -> ColumnMapping:
    used = most_telling(reference, columns)
    noises = [noise(reference.columns[c.source], max(share_emptied(reference, suspect, c), 0.02)) for c in used]
    return ColumnMapping(columns, used, noises)


def _anchors(support: Support) -> Anchors:
    linkage, probe = support.linkage, support.linkage.suspect
    if probe.rows > PROBE_ROWS:
        fitting = linkage.best.numbers[np.argsort(-linkage.best.scores, kind="stable")[:PROBE_ROWS]]
        probe = Grid.of(probe.names, probe.take(np.sort(fitting)))
    return Anchors(linkage.reference, support.rows, support.theirs, linkage.mapping.columns, probe, linkage.tried)


def _glance(reference: Reference, suspect: Grid, mapping: ColumnMapping) -> Support:
    rows = int(np.clip(_GLANCE_KEPT_ROWS / reference.share, *_GLANCE_ROWS))
    return Support.of_best_fits(match(reference, Grid.of(suspect.names, suspect.pick(rows)), mapping, GLANCE))


def _under_guesses(reference: Reference, suspect: Grid) -> Iterator[Anchors]:
    """For each guess. Those that show nothing at first come last, since misread columns may be what hides our rows."""
    guesses = Guesses(reference, suspect, _SHAPED_ROWS)
    for probe in _probes(reference, suspect):
        tried, weak, has_shown = [], [], False
        for columns in guesses.all():
            mapping = _loose_mapping(reference, suspect, columns)
            if layout(columns) in tried or not mapping.used:
                continue
            tried.append(layout(columns))
            support = Support.of_best_fits(match(reference, probe, mapping, EXPLORE))
            if support.strength > FOOTHOLD / 2:
                has_shown = True
                yield _anchors(support)
            elif support.information > np.log(reference.size):
                weak.append(support)
        if (filtered := _loose_mapping(reference, suspect, guesses.filtered, Noise.heavy)).used:
            yield _anchors(Support.of_best_fits(match(reference, probe, filtered, EXPLORE)))
        heavy = _loose_mapping(reference, suspect, guesses.likeliest, Noise.heavy)
        if not has_shown and heavy.used and _glance(reference, suspect, heavy).strength > FOOTHOLD / 2:
            yield _anchors(Support.of_best_fits(match(reference, probe, heavy, EXPLORE)))
        yield from map(_anchors, sorted(weak, key=lambda support: support.information, reverse=True))


def promise(reference: Reference, suspect: Grid) -> tuple[float, float]:
    """From one glance with the likeliest guess. It is too rough to rule a dataset out, but it ranks datasets."""
    mapping = _loose_mapping(reference, suspect, Guesses(reference, suspect, _GLANCE_ROWS[1]).likeliest)
    if not mapping.used:
        return 0, 0
    support = _glance(reference, suspect, mapping)
    return support.strength, support.information


def _starting_points(reference: Reference, suspect: Grid, thorough: bool) -> Iterator[Anchors]:
    """The cheapest to find come first. Later ones are only sought if the caller asks on."""
    if found := by_rare_values(reference, suspect, thorough):
        yield found
    if thorough:
        yield from _under_guesses(reference, suspect)


def _learn(
    reference: Reference, probe: Grid, pairs: tuple[Ints, Floats, Floats], columns: Sequence[MappedColumn]
) -> ColumnMapping:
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
    return ColumnMapping(columns, used, noises)


def _relearn(support: Support) -> ColumnMapping:
    linkage = support.linkage
    pairs = support.rows, support.theirs, support.trust
    return _learn(linkage.reference, linkage.suspect, pairs, linkage.mapping.columns)


def _refine(reference: Reference, anchors: Anchors, mapping: ColumnMapping) -> Support:
    """Until the columns stay as they are and no more rows are matched, or it is clear that none will be."""
    before = 0.0
    for done in range(1, _MOST_ROUNDS + 1):
        linkage = match(reference, anchors.probe, mapping, EXPLORE, tried=anchors.tried)
        support = Support.of(linkage)
        is_weak = support.strength <= FOOTHOLD / 2
        lesson = Support.of_best_fits(linkage) if is_weak and not _is_telling(support) else support
        if len(lesson.rows) < 2 or (is_weak and done >= _ROUNDS_WITHOUT_FOOTHOLD):
            break
        mapping = _relearn(lesson)
        is_steady = layout(mapping.columns) == layout(linkage.mapping.columns)
        if not mapping.used or (is_steady and support.total < _STILL_IMPROVING * before):
            break
        before = support.total
    return support


def _refine_in_a_crowd(reference: Reference, support: Support, suspect: Grid) -> ColumnMapping:
    """In a small probe, a kept row's best match is mostly a neighbour. Among all rows it is mostly the row itself."""
    mapping = support.linkage.mapping
    sample = Grid.of(suspect.names, suspect.pick(min(suspect.sample_rows, _MOST_ROWS_IN_A_CROWD)))
    # Where true matches cannot be counted against chance, only a suspect without padding can be traced at all.
    all_ours = support.strength <= FOOTHOLD
    for _ in range(_ROUNDS_IN_A_CROWD):
        lesson = Support.of(match(reference, sample, mapping, EXPLORE), all_ours)
        if len(lesson.rows) < 2 or not (learnt := _relearn(lesson)).shows_marks(reference, _LEGIBLE):
            break
        mapping = learnt
    return mapping


def _from_anchors(reference: Reference, anchors: Anchors) -> Support | None:
    trust = np.ones(len(anchors.rows))
    mapping = _learn(anchors.reference, anchors.probe, (anchors.rows, anchors.theirs, trust), anchors.columns)
    if not mapping.used:
        return None
    if not mapping.is_verbatim:
        return _refine(reference, anchors, mapping)
    verbatim = Support.of(match(reference, anchors.probe, mapping, tried=anchors.tried))
    if verbatim.strength <= FOOTHOLD:
        return _refine(reference, anchors, mapping)
    if verbatim.total >= verbatim.linkage.expected(-3):
        return verbatim  # every row that could be matched is, so there is nothing to explore
    # The other rows are disturbed, or they are padding, of which a few always fit by chance.
    explored = _refine(reference, anchors, mapping)
    return explored if explored.total > verbatim.total + 3 * math.sqrt(verbatim.total) else verbatim


def _is_telling(support: Support, margin: float = _MARGIN_TO_PERSIST) -> bool:
    return support.information > math.log(support.linkage.reference.source_rows) + margin


def _may_name_a_buyer(support: Support) -> bool:
    linkage = support.linkage
    return linkage.is_crowded and _is_telling(support) and linkage.mapping.shows_marks(linkage.reference, _LEGIBLE)


def _is_convincing(support: Support) -> bool:
    linkage = support.linkage
    if len(linkage.reference.kept.row_marks) and linkage.mapping.is_verbatim and support.strength > _BEYOND_DOUBT:
        return True
    complete = len(linkage.mapping.columns) >= min(len(linkage.reference.names), len(linkage.suspect.names))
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


@dataclass(frozen=True, repr=False)
class Alignment:
    reference: Reference
    mapping: ColumnMapping
    of_all_rows: Linkage | None = None  # where the search has made it already

    def link(self, suspect: Grid) -> Linkage:
        """The suspect that it was found for, or one that this was drawn from."""
        known = self.of_all_rows
        return known if known and known.suspect.rows == suspect.rows else match(self.reference, suspect, self.mapping)


def match_schemas(reference: Reference, suspect: Grid, thorough: bool, fewest_anchors: int = 0) -> Alignment | None:
    """From the first anchors that are convincing. If none are, a `thorough` search settles for the most promising."""
    anchors = (own for own in _starting_points(reference, suspect, thorough) if len(own.rows) >= max(fewest_anchors, 1))
    if (support := _best(reference, anchors, settle=thorough)) is None:
        return None
    linkage = support.linkage
    if _may_name_a_buyer(support) and not linkage.mapping.is_verbatim:
        return Alignment(reference, _refine_in_a_crowd(reference, support, suspect))
    is_final = linkage.search.effort is FINAL and linkage.suspect.rows == suspect.rows
    return Alignment(reference, linkage.mapping, linkage if is_final else None)

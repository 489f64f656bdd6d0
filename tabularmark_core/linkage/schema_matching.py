"""Schema matching: finds which of a suspect's columns are which of ours, and how they were converted and disturbed.

It is duplicate-based. It starts from anchors, a few pairs of rows that seem to be the same, and then learns the columns
from the matched rows and matches rows under those columns, in turns. Rare values give anchors at once. Where no exact
value is left, each guess at the columns is tried, and its best fits serve instead.

Two figures of a `Support` steer the search. Its strength is the nats by which the matches outnumber chance ones, and
its information is the nats in which a typical pair of rows agrees.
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
from tabularmark_core.linkage.noise import PRIOR_BLANK, Noise
from tabularmark_core.linkage.reference import Column, Reference
from tabularmark_core.linkage.support import Support
from tabularmark_core.tables.cells.grid import Grid

_SHAPED_ROWS = 20_000  # the rows of each side from which the guesses take their distributions
# A glance looks at enough rows to hold about this many kept ones, within the two bounds that follow.
_GLANCE_KEPT_ROWS = 100
_FEWEST_GLANCE_ROWS = 500
_MOST_GLANCE_ROWS = 3000
# A disturbed leak takes some hundreds of key rows to trace, and a tenth of those are enough to anchor it.
_SHARE_TO_SEARCH = 0.1
# The kept rows that the first probe of a whole copy should hold, and that a larger sample should. Else more are tried.
_KEPT_ROWS_IN_A_PROBE = 150
_KEPT_ROWS_IN_A_SAMPLE = 30

_MOST_ROUNDS = 6
_ROUNDS_WITHOUT_FOOTHOLD = 2
_ROUNDS_IN_A_CROWD = 4
_MOST_ROWS_IN_A_CROWD = 100_000
_STILL_IMPROVING = 1.03  # times as many matches as in the round before
_BLANKED = 0.05  # a column with more of its matched cells emptied shows that the leaker blanks cells

_PROMISING = FOOTHOLD / 2  # the strength at which matches are worth learning from, though they are not yet believed
# A row mark shows in any column that names rows, though kept rows are too few to tell how rare its values are. So with
# row marks, this strength convinces whatever the information.
_BEYOND_DOUBT = 4 * FOOTHOLD
# The nats that matches must share beyond what singles out a row, for the search to end. With columns left over, a
# bolder guess may explain those too, so it goes on unless there is plenty.
_MARGIN_WHEN_COMPLETE = 1.0
_MARGIN = 5.0
# Under heavy noise, true matches may not outnumber chance ones and still name a buyer. With this margin they are
# scored anyway. Lower, and time goes on strangers' tables; higher, and noise of four times the limit is missed.
_MARGIN_TO_PERSIST = 3.0
_LEGIBLE = 4.0  # the noise, in sizes of a mark, that a marked column may have for them to be scored


@dataclass(frozen=True, repr=False)
class Alignment:
    """A mapping of columns that schema matching has found, with which all the suspect's rows can be linked."""

    reference: Reference
    mapping: ColumnMapping
    of_all_rows: Linkage | None = None  # where the search has made that linkage already

    def link(self, suspect: Grid) -> Linkage:
        """Links the suspect that the mapping was found for, or a larger one that this was drawn from."""
        if self.of_all_rows and self.of_all_rows.suspect.rows == suspect.rows:
            return self.of_all_rows
        return match(self.reference, suspect, self.mapping)


def match_schemas(reference: Reference, suspect: Grid, thorough: bool, fewest_anchors: int = 0) -> Alignment | None:
    """Returns the alignment from the first anchors that are convincing, or None.

    A `thorough` search also tries guesses at the columns, and settles for the most promising if none is convincing.
    """
    starts = _starting_points(reference, suspect, thorough)
    large_enough = (anchors for anchors in starts if len(anchors.rows) >= max(fewest_anchors, 1))
    support = _best_support(reference, large_enough, settle=thorough)
    if support is None:
        return None
    linkage = support.linkage
    if _may_name_a_buyer(support) and not linkage.mapping.is_verbatim:
        return Alignment(reference, _refine_in_a_crowd(reference, support, suspect))
    is_final = linkage.search.effort is FINAL and linkage.suspect.rows == suspect.rows
    return Alignment(reference, linkage.mapping, linkage if is_final else None)


def promise(reference: Reference, suspect: Grid) -> tuple[float, float]:
    """Returns the strength and the information of one glance under the likeliest guess.

    That is too rough to rule a dataset out, but it ranks datasets.
    """
    mapping = _prior_mapping(reference, suspect, Guesses(reference, suspect, _MOST_GLANCE_ROWS).likeliest)
    if not mapping.used:
        return 0, 0
    support = _glance(reference, suspect, mapping)
    return support.strength, support.information


def _starting_points(reference: Reference, suspect: Grid, thorough: bool) -> Iterator[Anchors]:
    """Yields anchors, the cheapest to find first. Later ones are only sought if the caller asks on."""
    if anchors := by_rare_values(reference, suspect, thorough):
        yield anchors
    if thorough:
        yield from _under_guesses(reference, suspect)


def _under_guesses(reference: Reference, suspect: Grid) -> Iterator[Anchors]:
    """Yields the best fits under each guess as anchors.

    Those that show nothing at first are not dropped but come last, since misread columns may be what hides our rows.
    """
    guesses = Guesses(reference, suspect, _SHAPED_ROWS)
    for probe in _probes(reference, suspect):
        tried_layouts = []
        weak = []
        any_is_promising = False
        for columns in guesses.all():
            mapping = _prior_mapping(reference, suspect, columns)
            if layout(columns) in tried_layouts or not mapping.used:
                continue
            tried_layouts.append(layout(columns))
            support = _explore(reference, probe, mapping)
            if support.strength > _PROMISING:
                any_is_promising = True
                yield _as_anchors(support)
            elif support.information > np.log(reference.size):
                weak.append(support)

        filtered = _prior_mapping(reference, suspect, guesses.filtered, Noise.heavy)
        if filtered.used:
            yield _as_anchors(_explore(reference, probe, filtered))

        heavy = _prior_mapping(reference, suspect, guesses.likeliest, Noise.heavy)
        if not any_is_promising and heavy.used and _glance(reference, suspect, heavy).strength > _PROMISING:
            yield _as_anchors(_explore(reference, probe, heavy))

        for support in sorted(weak, key=lambda support: support.information, reverse=True):
            yield _as_anchors(support)


def _probes(reference: Reference, suspect: Grid) -> Iterator[Grid]:
    """Yields ever more of the suspect's rows, for as long as fewer might have missed ours."""
    probe = Grid.of(suspect.names, suspect.pick(PROBE_ROWS))
    yield probe
    is_thin = probe.rows * reference.share < _KEPT_ROWS_IN_A_PROBE or probe.rows < _SHARE_TO_SEARCH * suspect.rows
    if is_thin and suspect.sample_rows > probe.rows:
        probe = Grid.of(suspect.names, suspect.pick(suspect.sample_rows))
        yield probe
    if probe.rows < suspect.rows:
        kept_share = min(reference.share, reference.size / suspect.rows)
        if probe.rows * kept_share < _KEPT_ROWS_IN_A_SAMPLE:
            yield suspect


def _prior_mapping(
    reference: Reference,
    suspect: Grid,
    columns: Sequence[MappedColumn],
    prior: Callable[[Column, float], Noise] = Noise.unknown,
) -> ColumnMapping:
    """Returns a mapping of guessed columns, whose noise is a `prior` since no row is matched yet."""
    used = most_telling(reference, columns)
    noises = []
    for column in used:
        blank = max(share_emptied(reference, suspect, column), PRIOR_BLANK)
        noises.append(prior(reference.columns[column.source], blank))
    return ColumnMapping(columns, used, noises)


def _glance(reference: Reference, suspect: Grid, mapping: ColumnMapping) -> Support:
    """Returns the best fits among a few of the suspect's rows, with the least effort."""
    row_count = int(np.clip(_GLANCE_KEPT_ROWS / reference.share, _FEWEST_GLANCE_ROWS, _MOST_GLANCE_ROWS))
    return Support.of_best_fits(match(reference, Grid.of(suspect.names, suspect.pick(row_count)), mapping, GLANCE))


def _explore(reference: Reference, probe: Grid, mapping: ColumnMapping) -> Support:
    """Returns the best fits among all the probe's rows."""
    return Support.of_best_fits(match(reference, probe, mapping, EXPLORE))


def _as_anchors(support: Support) -> Anchors:
    """Takes these pairs for anchors. A large probe is cut down to the rows that fit best."""
    linkage = support.linkage
    probe = linkage.suspect
    if probe.rows > PROBE_ROWS:
        fitting = linkage.best.numbers[np.argsort(-linkage.best.scores, kind="stable")[:PROBE_ROWS]]
        probe = Grid.of(probe.names, probe.take(np.sort(fitting)))
    return Anchors(linkage.reference, support.rows, support.suspect_rows, linkage.mapping.columns, probe, linkage.tried)


def _best_support(reference: Reference, starts: Iterable[Anchors], settle: bool) -> Support | None:
    """Refines each set of anchors until one is convincing. If none is, `settle` takes the most promising."""
    promising = []
    for anchors in starts:
        support = _from_anchors(reference, anchors)
        if support is None:
            continue
        if _is_convincing(support):
            return support
        if settle and (support.strength > _PROMISING or _may_name_a_buyer(support)):
            promising.append(support)
    return max(promising, key=lambda support: (support.strength > FOOTHOLD, support.information), default=None)


def _from_anchors(reference: Reference, anchors: Anchors) -> Support | None:
    """Learns a mapping from the anchors, and refines it unless it is verbatim and explains every row."""
    trust = np.ones(len(anchors.rows))
    mapping = _learn(anchors.reference, anchors.probe, anchors.rows, anchors.suspect_rows, trust, anchors.columns)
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
    has_clearly_more = explored.total > verbatim.total + 3 * math.sqrt(verbatim.total)
    return explored if has_clearly_more else verbatim


def _refine(reference: Reference, anchors: Anchors, mapping: ColumnMapping) -> Support:
    """Matches rows and learns the mapping in turns, as expectation-maximisation does.

    It stops when the columns stay as they are and no more rows are matched, or when it is clear that none will be.
    """
    total_before = 0.0
    for round_number in range(1, _MOST_ROUNDS + 1):
        linkage = match(reference, anchors.probe, mapping, EXPLORE, tried=anchors.tried)
        support = Support.of(linkage)
        is_weak = support.strength <= _PROMISING
        examples = Support.of_best_fits(linkage) if is_weak and not _is_telling(support) else support
        if len(examples.rows) < 2 or (is_weak and round_number >= _ROUNDS_WITHOUT_FOOTHOLD):
            break
        mapping = _relearn(examples)
        is_steady = layout(mapping.columns) == layout(linkage.mapping.columns)
        if not mapping.used or (is_steady and support.total < _STILL_IMPROVING * total_before):
            break
        total_before = support.total
    return support


def _refine_in_a_crowd(reference: Reference, support: Support, suspect: Grid) -> ColumnMapping:
    """Learns the mapping again from far more rows, where noise makes many rows alike.

    In a small probe, a kept row's best match is then mostly a neighbour. Among all rows it is mostly the row itself.
    Diamonds with noise of four times the limit are traced only with this.
    """
    mapping = support.linkage.mapping
    sample = Grid.of(suspect.names, suspect.pick(min(suspect.sample_rows, _MOST_ROWS_IN_A_CROWD)))
    # Where true matches cannot be counted against chance, only a suspect without padding can be traced at all.
    all_ours = support.strength <= FOOTHOLD
    for _ in range(_ROUNDS_IN_A_CROWD):
        examples = Support.of(match(reference, sample, mapping, EXPLORE), all_ours)
        if len(examples.rows) < 2:
            break
        learnt = _relearn(examples)
        if not learnt.shows_marks(reference, _LEGIBLE):
            break
        mapping = learnt
    return mapping


def _learn(
    reference: Reference, probe: Grid, rows: Ints, suspect_rows: Floats, trust: Floats, current: Sequence[MappedColumn]
) -> ColumnMapping:
    """Learns the columns and their noise from pairs of kept `rows` and `suspect_rows`, each weighted by its `trust`."""
    columns = fit_columns(reference, rows, suspect_rows, current)
    used = most_telling(reference, columns)
    noises = []
    for column in used:
        original, marked = reference.cells(rows, column.source)
        noises.append(Noise.fit(reference.columns[column.source], original, marked, column.read(suspect_rows), trust))
    if any(noise.blank > _BLANKED for noise in noises):
        # Rows with fewer blanks are the ones that get matched, so the probe as a whole is the better guide.
        blanks = [share_emptied(reference, probe, column) for column in used]
        noises = [replace(noise, blank=max(noise.blank, blank)) for noise, blank in zip(noises, blanks, strict=True)]
    return ColumnMapping(columns, used, noises)


def _relearn(support: Support) -> ColumnMapping:
    linkage = support.linkage
    columns = linkage.mapping.columns
    return _learn(linkage.reference, linkage.suspect, support.rows, support.suspect_rows, support.trust, columns)


def _is_telling(support: Support, margin: float = _MARGIN_TO_PERSIST) -> bool:
    """Says whether a typical pair agrees in `margin` more nats than it takes to single out one of the source's rows."""
    return support.information > math.log(support.linkage.reference.source_rows) + margin


def _may_name_a_buyer(support: Support) -> bool:
    """Says whether a crowded linkage is worth scoring, even if its matches do not outnumber chance ones."""
    linkage = support.linkage
    return linkage.is_crowded and _is_telling(support) and linkage.mapping.shows_marks(linkage.reference, _LEGIBLE)


def _is_convincing(support: Support) -> bool:
    """Says whether the search can end with this mapping."""
    linkage = support.linkage
    if len(linkage.reference.kept.row_marks) and linkage.mapping.is_verbatim and support.strength > _BEYOND_DOUBT:
        return True
    is_complete = len(linkage.mapping.columns) >= min(len(linkage.reference.names), len(linkage.suspect.names))
    return support.strength > FOOTHOLD and _is_telling(support, _MARGIN_WHEN_COMPLETE if is_complete else _MARGIN)

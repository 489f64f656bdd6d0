"""Anchors from near values: guess how the columns line up, look rows up loosely, and take the best fits."""

from collections.abc import Iterator, Sequence

import numpy as np

from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tracing.anchor.anchors import Anchors
from tabularmark_core.tracing.anchor.shapes import Guesses
from tabularmark_core.tracing.chance import FOOTHOLD
from tabularmark_core.tracing.columns import PROBE_ROWS, AlignedColumn, Alignment, layout, most_telling, share_emptied
from tabularmark_core.tracing.effort import EXPLORE, GLANCE
from tabularmark_core.tracing.match import match
from tabularmark_core.tracing.noise import Noise
from tabularmark_core.tracing.reference import Reference
from tabularmark_core.tracing.support import Support

# A disturbed leak takes some hundreds of key rows to trace, and a tenth of those are enough to anchor it.
_SHARE_TO_SEARCH = 0.1
_SHAPED_ROWS = 20_000
# A glance looks at enough rows to hold about this many kept ones, as far as it can.
_GLANCE_KEPT_ROWS, _GLANCE_ROWS = 100, (500, 3000)
_FEWEST_KEPT_ROWS = 30  # that a sample of a whole copy should hold, or else more rows are searched


def _probes(reference: Reference, suspect: Grid) -> Iterator[Grid]:
    """Ever more of the suspect's rows, for as long as fewer might have missed ours."""
    probe = Grid.of(suspect.names, suspect.pick(PROBE_ROWS))
    yield probe
    is_thin = probe.rows * reference.share < 5 * _FEWEST_KEPT_ROWS or probe.rows < _SHARE_TO_SEARCH * suspect.rows
    if is_thin and suspect.sample_rows > probe.rows:
        yield (probe := Grid.of(suspect.names, suspect.pick(suspect.sample_rows)))
    if (
        probe.rows < suspect.rows
        and probe.rows * min(reference.share, len(reference) / suspect.rows) < _FEWEST_KEPT_ROWS
    ):
        yield suspect


def _loose_alignment(reference: Reference, suspect: Grid, columns: Sequence[AlignedColumn]) -> Alignment:
    used = most_telling(reference, columns)
    noises = [Noise.unknown(reference.columns[c.source], max(share_emptied(reference, suspect, c), 0.02)) for c in used]
    return Alignment(columns, used, noises)


def _anchors(support: Support) -> Anchors:
    matching, probe = support.matching, support.matching.suspect
    if probe.rows > PROBE_ROWS:
        fitting = matching.best.numbers[np.argsort(-matching.best.scores, kind="stable")[:PROBE_ROWS]]
        probe = Grid.of(probe.names, probe.take(np.sort(fitting)))
    return Anchors(support.rows, support.theirs, matching.alignment.columns, probe, matching.tried)


def by_near_values(reference: Reference, suspect: Grid) -> Iterator[Anchors]:
    """For each guess. Those that show nothing at first come last, since misread columns may be what hides our rows."""
    guesses = Guesses(reference, suspect, _SHAPED_ROWS)
    for probe in _probes(reference, suspect):
        tried, weak = [], []
        for columns in guesses.all():
            alignment = _loose_alignment(reference, suspect, columns)
            if layout(columns) in tried or not alignment.used:
                continue
            tried.append(layout(columns))
            support = Support.of_best_fits(match(reference, probe, alignment, EXPLORE))
            if support.strength > FOOTHOLD / 2:
                yield _anchors(support)
            elif support.information > np.log(len(reference)):
                weak.append(support)
        yield from map(_anchors, sorted(weak, key=lambda support: support.information, reverse=True))


def promise(reference: Reference, suspect: Grid) -> tuple[float, float]:
    """From one glance with the likeliest guess. It is too rough to rule a dataset out, but it ranks datasets."""
    rows = int(np.clip(_GLANCE_KEPT_ROWS / reference.share, *_GLANCE_ROWS))
    alignment = _loose_alignment(reference, suspect, Guesses(reference, suspect, _GLANCE_ROWS[1]).likeliest())
    if not alignment.used:
        return 0, 0
    matching = match(reference, Grid.of(suspect.names, suspect.pick(rows)), alignment, GLANCE)
    support = Support.of_best_fits(matching)
    return support.strength, support.information

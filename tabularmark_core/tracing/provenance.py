"""Whether a suspect holds our rows, and how many. Neither answer has a proven bound, as an accusation does.

`is_ours` tells our rows from rows of the same kind, and from rows about the same things. `extent` scales the matches
up, since kept rows are a secret random sample of the source.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.arrays import Bools, Floats, evenly
from tabularmark_core.linkage.calibration import FOOTHOLD
from tabularmark_core.linkage.mapping import PROBE_ROWS, same_names
from tabularmark_core.linkage.match import CROWDING, Linkage
from tabularmark_core.linkage.reference import Column
from tabularmark_core.linkage.search import Probes
from tabularmark_core.linkage.support import Support, independent_information
from tabularmark_core.tables.cells.values import numbers_only
from tabularmark_core.tracing.observations import LIKELY

# A slice can lie where rows are more alike than usual, so its matches must be this many times a stranger's.
# Lower, and a stranger's table of our kind passes for ours; higher, and noised rows of a crowded table do not.
_CLEARLY_MORE = 1.5
_WITH_NOTHING_EXACT = 4.0  # times a stranger's matches, where no value agrees and none shows noise
_STRANGER_ROWS = 6000  # kept rows that play a stranger's
# Nats that rows must share beyond what singles one out. Ids, dates and places are in many people's tables, so it
# takes more, and in undisturbed columns, when no marked column is there to be read.
_MARGIN = 1.0
_MARGIN_WITHOUT_MARKS = 6.0
_INTACT = 0.5  # a column is intact if less than this share of its cells was changed
_READABLE = 3.0  # noise, in sizes of a mark. With more, another source's readings of the same things pass for ours
# Nats that measurements must share, besides the most telling column, for heavily noised rows to be ours. That is 150
# times better than chance. Another source's readings at the same times share under 2.
_IN_MEASUREMENTS = 5.0
_FEWEST_MEASUREMENTS = 3  # disturbed columns

# What shows that a column was noised or binned, without any match.
_FEWEST_TO_TELL = 200  # cells
_COMMON = 0.05  # the chance that two rows agree in a column, past which its values count as common
_FAR_FEWER = 10  # times fewer repeats, or distinct values. A slice of another period or place differs from ours by less
_OFF_STEPS = 0.1  # the median distance to our nearest step, in steps. Values that fall anywhere have 0.25
_FINEST_STEP = 1e-6  # of a column's spread. Whether values lie on finer steps is not asked

# What shows that a bare list is ours.
_SURE_DECOY = 0.9  # the confidence of a match to a decoy
_FEWEST_DECOYS = 2
_FEWEST_IN_A_LIST = 20  # matches

# For the range of the count, which should hold the truth 19 times in 20.
_DEVIATIONS = 2.2  # 1.96 would do for sampling alone, but how many rows escape matching is an estimate too
# The least share of disturbed rows that is taken to be matched. The noise is learnt from those that were, so it tells
# nothing of the rest.
_LEAST_RECALL = 0.25
_LEAST_VERBATIM_RECALL = 0.05
_THINNED_DEVIATIONS = 3  # by which control rows must outnumber their share for key rows to count as dropped


def _is_blurred(column: Column, cells: Floats) -> bool:
    """Returns whether a suspect's cells look noised or binned, as in no real table of our kind.

    They do if they no longer repeat as ours do, lie between our steps, or fill a few bins all over our range.
    """
    if column.nominal:
        return False
    cells = cells[np.isfinite(numbers_only(cells))]
    if len(cells) < _FEWEST_TO_TELL:
        return False
    collision = Column.of(cells, 0, categorical=True).collision
    is_scattered = collision < column.collision / _FAR_FEWER and column.collision > _COMMON

    steps = (cells - column.values[0]) / column.step
    is_off_steps = np.median(np.abs(steps - np.rint(steps))) > _OFF_STEPS and column.step > column.spread * _FINEST_STEP

    as_many_of_ours = column.values[evenly(len(column.values), len(cells))]
    has_few_values = len(np.unique(cells)) < len(np.unique(as_many_of_ours)) / _FAR_FEWER
    return bool(is_scattered or is_off_steps or (has_few_values and cells.std() > column.spread / 2))


def _is_plainly_disturbed(linkage: Linkage) -> bool:
    """Returns whether several columns look disturbed by their values alone, which false matches cannot mimic."""
    mapping = linkage.mapping
    cells_by_column = mapping.read(linkage.suspect.pick(PROBE_ROWS))
    blurred = 0
    for mapped, noise, cells in zip(mapping.used, mapping.noises, cells_by_column, strict=True):
        if not mapped.freedom and _is_blurred(noise.column, cells):
            blurred += 1
    return blurred >= _FEWEST_MEASUREMENTS


def _null_models(linkage: Linkage, is_disturbed: bool) -> Iterator[Linkage]:
    """Yields the linkage with the false-match rate of each way in which the suspect could be someone else's.

    Those are the linkage's calibration; rows jumbled from the suspect's cells; and other rows of our kind, with their
    columns as they were mapped, and as they are named. Real rows of our kind are not noised, which brings them nearer
    to ours, and their header means what it says. Only a suspect that plainly `is_disturbed` is set against noised ones.
    """
    search = linkage.search
    used = linkage.mapping.used
    rows, origins = search.pick(_STRANGER_ROWS)
    kept = search.scope.near.kept
    as_mapped: list[Floats] = [kept.rows[rows, column.source] for column in used]
    source_by_name = {column.suspect: column.source for column in same_names(kept.names, linkage.suspect.names)}
    as_named = [
        column.convert(kept.rows[rows, source_by_name[column.suspect]]) if column.suspect in source_by_name else cells
        for column, cells in zip(used, as_mapped, strict=True)
    ]
    if is_disturbed:
        random = np.random.default_rng(4)
        noises = linkage.mapping.noises
        as_mapped = [noise.disturb(cells, random) for noise, cells in zip(noises, as_mapped, strict=True)]
        as_named = [noise.disturb(cells, random) for noise, cells in zip(noises, as_named, strict=True)]
    yield linkage
    yield replace(linkage, calibration=linkage.jumbled())
    strangers = [Probes(as_mapped, origins), Probes(as_named, origins)]
    for probes, matches in zip(strangers, search.by_chance(strangers, linkage.calibration.floor), strict=True):
        yield replace(linkage, calibration=linkage.calibration.against(search, probes, matches))


def _has_our_decoys(linkage: Linkage) -> bool:
    marks = linkage.reference.kept.row_marks
    surely_matched = linkage.pairs.rows[linkage.confidence > _SURE_DECOY]
    return bool(np.isin(surely_matched, marks.rows[marks.is_planted]).sum() >= _FEWEST_DECOYS)


def _is_text_of_only_our_rows(linkage: Linkage) -> bool:
    """Returns whether the suspect is all text, and has as many matches as if every row were ours."""
    is_text = all(noise.column.nominal for noise in linkage.mapping.noises)
    return is_text and len(linkage.contenders) >= max(linkage.expected(-2), _FEWEST_IN_A_LIST)


def _is_our_list(linkage: Linkage) -> bool:
    """Returns whether a dataset with row marks has a claim to the suspect, even if that is one column of names.

    It has if the list holds its decoys, which nobody else has, or nothing but its rows.
    """
    if not len(linkage.reference.kept.row_marks):
        return False
    return _has_our_decoys(linkage) or _is_text_of_only_our_rows(linkage)


def _spare_in_columns(linkage: Linkage, nats: Floats, is_intact: Bools) -> float:
    """Returns the nats that a matched row shares with ours, beyond what singles a row out and a margin.

    `nats` has them by column. One row in 10,000 is singled out by 9.2, so 12 leave 1.8 if marks can be read.
    """
    to_single_out = math.log(linkage.reference.source_rows)
    if linkage.mapping.shows_marks(linkage.reference, _READABLE):
        return float(nats.sum()) - _MARGIN - to_single_out
    return float(nats @ is_intact) - _MARGIN_WITHOUT_MARKS - to_single_out


def _spare_in_measurements(linkage: Linkage, nats: Floats, is_intact: Bools) -> float:
    """Returns the nats that a heavily noised row shares with ours besides its most telling column, beyond a margin."""
    measured = nats
    if nats @ is_intact > math.log(linkage.reference.source_rows) + 2 * _MARGIN:
        # The intact columns could be anyone's key to the same things, so only the disturbed ones tell.
        measured = nats[~is_intact]
    return float(measured.sum() - measured.max()) - _IN_MEASUREMENTS


def is_ours(linkage: Linkage, searches: int) -> bool:
    """Returns whether the linked rows came from this dataset, and do not only resemble its rows.

    They must match half as often again as a stranger's would, under each null model. They must also share more with
    ours than it takes to single a row out or, if heavily noised, agree in their measurements. With row marks, a list
    needs less. `searches` is how many datasets and tables could be tried; with more, one of them is luckier.
    """
    mapping = linkage.mapping
    support = Support.of(linkage)

    def beats(null: Linkage, times: float = _CLEARLY_MORE) -> bool:
        return null.nats_over_chance(support.information, times) > FOOTHOLD + math.log(searches)

    if _is_our_list(linkage) and beats(linkage):
        return True

    is_disturbed = _is_plainly_disturbed(linkage)
    nulls = []
    for null in _null_models(linkage, is_disturbed):
        if not beats(null):
            return False
        nulls.append(null)

    def beats_all(times: float) -> bool:
        return all(beats(null, times) for null in nulls)

    nats = independent_information(linkage.reference, mapping, support.rows, support.suspect_rows)
    is_intact = np.array([noise.changed < _INTACT for noise in mapping.noises])
    has_nothing_exact = nats @ is_intact < _MARGIN
    if not is_disturbed and has_nothing_exact and not beats_all(_WITH_NOTHING_EXACT):
        return False

    spare = _spare_in_columns(linkage, nats, is_intact)
    if (~is_intact).sum() >= _FEWEST_MEASUREMENTS and (is_disturbed or beats_all(CROWDING)):
        spare = max(spare, _spare_in_measurements(linkage, nats, is_intact))
    # Conversions were fitted to these very rows, so what they share must also pay for those.
    return bool(spare > 0 and spare * support.total > sum(column.freedom for column in mapping.used))


@dataclass(frozen=True)
class Extent:
    """About how many of a suspect's rows are ours, with a range that should hold the truth 19 times in 20."""

    rows: int
    least: int
    most: int


def _rows_stood_for(linkage: Linkage, release: int) -> Floats:
    """Returns, for each pair, the inverse of the chance that its row is kept, or 0 if it was not kept by lot.

    A row of the best `release` goes by that one's horizon. Another is known to be none of its rows only under it too.
    """
    history = linkage.reference.history
    pairs = linkage.pairs
    best = history.metadata[release]
    ranks = linkage.reference.kept.ranks[pairs.rows]
    weight_in_best = best.source_rows / max(best.covered_rows, 1)
    is_in_best = history.holds(release)[pairs.rows]
    if is_in_best.all():
        return np.asarray((ranks <= best.horizon) * weight_in_best)
    horizon_by_row = np.zeros(len(linkage.reference))
    for other, metadata in enumerate(history.metadata):
        held = history.rows_of(other)
        horizon_by_row[held] = np.maximum(horizon_by_row[held], min(metadata.horizon, best.horizon))
    horizons = horizon_by_row[pairs.rows]
    weights = np.where(is_in_best, weight_in_best, 1 / np.maximum(horizons, 1e-12))
    # A suspect row that has a match in the best release counts there alone.
    is_matched_in_best = np.bincount(pairs.group, is_in_best * linkage.confidence)[pairs.group] > LIKELY
    return np.asarray(weights * (ranks <= horizons) * (is_in_best | ~is_matched_in_best))


def _wilson_bound(count: float, variance_per_row: float, side: int) -> float:
    """Returns one end of Wilson's score interval for a count: the lower for the `side` -1, and the upper for +1.

    For 1,000 rows that were scaled up from 100 matches, the variance is 9 a row, and the ends are 812 and 1,232.
    """
    half = _DEVIATIONS**2 * variance_per_row / 2
    return count + half + side * math.sqrt(half**2 + 2 * half * count)


def extent(linkage: Linkage, release: int, is_verbatim: bool) -> Extent:
    """Estimates how many of the suspect's rows are ours, by Horvitz and Thompson's method.

    Each match counts for the inverse of the chance that its row is kept: 100 matches stand for 1,000 rows if a tenth
    is kept. A whole verbatim copy is counted exactly. Rows that were changed beyond recognition are left out, so under
    noise the count runs low, and the range reaches up to four times as far. `release` is the one that fits best.
    """
    pairs = linkage.pairs
    kept = linkage.reference.kept
    history = linkage.reference.history
    metadata = history.metadata[release]
    suspect_rows = linkage.suspect.rows

    weights = _rows_stood_for(linkage, release)
    # A suspect row may fit several versions of a kept row, and counts once.
    chances = linkage.confidence * (weights > 0)
    chances /= np.maximum(np.bincount(pairs.group, chances), 1)[pairs.group]
    # Padding can match by chance, so only matches beyond the false-match rate count.
    true_share = linkage.true_matches(1) / max(linkage.true_matches(0), 1e-9)
    if_all_true = float(chances @ weights)
    estimate = true_share * if_all_true
    rows_per_match = metadata.source_rows / max(metadata.covered_rows, 1)

    # A leaker who drops the rows in which copies differ thins out the key rows, but not the control rows.
    controls = true_share * float(chances @ (kept.ranks[pairs.rows] >= metadata.threshold))
    control_share = metadata.horizon - metadata.threshold
    is_thinned = controls - _THINNED_DEVIATIONS * math.sqrt(controls) > estimate * control_share > 0
    if is_thinned:
        estimate = controls / control_share
        rows_per_match = 1 / control_share

    repeats = np.bincount(pairs.rows, chances, len(linkage.reference))  # of each kept row, in the suspect
    variance_per_row = rows_per_match - 1
    if is_verbatim and not is_thinned and (weights[chances > LIKELY] == rows_per_match).all():
        # The more of the release it has, the less is left to chance. This is the finite-population correction.
        is_covered = history.holds(release) & (kept.ranks <= metadata.horizon)
        missing = float(history.stands_for @ (is_covered & (repeats <= LIKELY)))
        if history.searched < 1 and not missing and suspect_rows == metadata.source_rows:
            return Extent(suspect_rows, suspect_rows, suspect_rows)
        missing += history.stands_for.max() - 1  # so many could hide from a sample
        variance_per_row *= missing / max(missing + np.count_nonzero(repeats > LIKELY), 1)
    variance_per_row += rows_per_match * (1 / history.searched - 1)
    # A row that the suspect repeats is kept or not with all its repeats.
    variance_per_row = variance_per_row * float(repeats @ repeats) / max(float(repeats.sum()), 1e-9)

    estimate /= history.searched
    if_all_true /= history.searched
    recall = max(linkage.calibration.recall, _LEAST_VERBATIM_RECALL) if is_verbatim else _LEAST_RECALL
    least = _wilson_bound(estimate, variance_per_row, -1)
    most = _wilson_bound(max(estimate, if_all_true) / recall, variance_per_row, +1)
    matched_rows = int(np.count_nonzero(np.bincount(pairs.group[linkage.confidence > LIKELY])))

    def possible(figure: float) -> int:
        return min(max(round(figure), round(true_share * matched_rows)), suspect_rows)

    return Extent(possible(estimate), possible(least), possible(most))

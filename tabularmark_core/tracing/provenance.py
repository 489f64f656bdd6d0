"""Whether a suspect holds our rows, and not just rows of the same kind, or rows about the same things.

How many of a suspect's rows are ours. Kept rows are a secret random sample of the source, so matches scale up.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.arrays import Floats, evenly
from tabularmark_core.linkage.calibration import FOOTHOLD
from tabularmark_core.linkage.mapping import PROBE_ROWS, same_names
from tabularmark_core.linkage.match import CROWDING, Linkage
from tabularmark_core.linkage.reference import Column
from tabularmark_core.linkage.search import Probes
from tabularmark_core.linkage.support import Support, own_information
from tabularmark_core.tables.cells.values import numbers_only

# A slice can lie where rows are more alike than usual, so its matches must be this many times a stranger's.
# Lower, and a stranger's table of our kind passes for ours; higher, and noised rows of a crowded table do not.
_CLEARLY_MORE = 1.5
# Nats that rows must share beyond what singles one out. Ids, dates and places are in many people's tables, so it
# takes more, and in undisturbed columns, when no marked column is there to be read.
_MARGIN, _MARGIN_WITHOUT_MARKS = 1.0, 6.0
_READABLE = 3.0  # noise, in sizes of a mark. With more, another source's readings of the same things pass for ours
# Nats that measurements must share, besides the most telling column, for heavily noised rows to be ours. Another
# source's readings at the same times share under 2.
_IN_MEASUREMENTS, _FEWEST_MEASUREMENTS = 5.0, 3
_COMMON = 0.05  # the chance that two rows agree in a column
_FAR_FEWER = 10  # times. A slice of another period or place differs from ours by less
_FEWEST_TO_TELL = 200  # cells
_WITH_NOTHING_EXACT = 4.0  # times a stranger's matches, where no value agrees and none shows noise
_STRANGER_ROWS = 6000
_FEWEST_IN_A_LIST = 20  # matches


def _is_blurred(ours: Column, theirs: Floats) -> bool:
    """Whether they lie between our steps, or in a few bins all over our range, as in no real table of our kind."""
    if ours.nominal or len(theirs := theirs[np.isfinite(numbers_only(theirs))]) < _FEWEST_TO_TELL:
        return False
    steps, distinct = (theirs - ours.values[0]) / ours.step, len(np.unique(theirs))
    is_scattered = (
        Column.of(theirs, 0, categorical=True).collision < ours.collision / _FAR_FEWER and ours.collision > _COMMON
    )
    is_binned = distinct < len(np.unique(ours.values[evenly(len(ours.values), len(theirs))])) / _FAR_FEWER
    is_off_steps = np.median(np.abs(steps - np.rint(steps))) > 0.1 and ours.step > ours.spread * 1e-6
    return bool(is_scattered or is_off_steps or (is_binned and theirs.std() > ours.spread / 2))


def _is_plainly_disturbed(linkage: Linkage) -> bool:
    """By its own values, which false matches cannot mimic."""
    mapping = linkage.mapping
    columns = zip(mapping.used, mapping.noises, mapping.read(linkage.suspect.pick(PROBE_ROWS)), strict=True)
    return (
        sum(not own.freedom and _is_blurred(noise.column, cells) for own, noise, cells in columns)
        >= _FEWEST_MEASUREMENTS
    )


def _as_strangers(linkage: Linkage, is_disturbed: bool) -> Iterator[Linkage]:
    """The matching, set against each way in which the suspect could be someone else's.

    Real rows of our kind are not noised, which brings them nearer to ours, and their header means what it says. Only a
    suspect that plainly `is_disturbed` is set against noised ones.
    """
    search, used, noises = linkage.search, linkage.mapping.used, linkage.mapping.noises
    (rows, origins), kept = search.pick(_STRANGER_ROWS), search.scope.near.kept
    plain: list[Floats] = [kept.rows[rows, column.source] for column in used]
    named = {column.suspect: column.source for column in same_names(kept.names, linkage.suspect.names)}
    by_name = [
        column.convert(kept.rows[rows, named[column.suspect]]) if column.suspect in named else cells
        for column, cells in zip(used, plain, strict=True)
    ]
    if is_disturbed:
        random = np.random.default_rng(4)
        plain, by_name = (
            [noise.disturb(own, random) for noise, own in zip(noises, cells, strict=True)] for cells in (plain, by_name)
        )
    yield linkage
    yield replace(linkage, calibration=linkage.jumbled())
    probes = [Probes(columns, origins) for columns in (plain, by_name)]
    for own, found in zip(probes, search.by_chance(probes, linkage.calibration.floor), strict=True):
        yield replace(linkage, calibration=linkage.calibration.against(search, own, found))


def _is_our_list(linkage: Linkage) -> bool:
    """One column of names will do if it has decoys, which nobody else has, or nothing but our rows."""
    marks = linkage.reference.kept.row_marks
    if np.isin(linkage.pairs.rows[linkage.confidence > 0.9], marks.rows[marks.is_planted]).sum() > 1:
        return True
    is_text = all(noise.column.nominal for noise in linkage.mapping.noises)
    return is_text and len(linkage.contenders) >= max(linkage.expected(-2), _FEWEST_IN_A_LIST)


def is_ours(linkage: Linkage, searches: int) -> bool:
    """`searches` is how many datasets and tables could be tried. With more, one of them is luckier."""
    reference, mapping, support = linkage.reference, linkage.mapping, Support.of(linkage)

    def beats(null: Linkage, times: float = _CLEARLY_MORE) -> bool:
        return null.nats_over_chance(support.information, times) > FOOTHOLD + math.log(searches)

    if len(reference.kept.row_marks) and _is_our_list(linkage) and beats(linkage):
        return True
    is_disturbed, nulls = _is_plainly_disturbed(linkage), []
    for null in _as_strangers(linkage, is_disturbed):
        if not beats(null):
            return False
        nulls.append(null)
    nats = own_information(reference, mapping, support.rows, support.theirs)
    is_intact, single_row = np.array([noise.changed < 0.5 for noise in mapping.noises]), math.log(reference.source_rows)
    if not is_disturbed and nats @ is_intact < _MARGIN and not all(beats(own, _WITH_NOTHING_EXACT) for own in nulls):
        return False
    spare = float(nats.sum()) - _MARGIN - single_row
    if not mapping.shows_marks(reference, _READABLE):
        spare = float(nats @ is_intact) - _MARGIN_WITHOUT_MARKS - single_row
    # Where the intact columns could be anyone's key to the same things, only the disturbed ones tell.
    measured = nats[~is_intact] if nats @ is_intact > single_row + 2 * _MARGIN else nats
    if (~is_intact).sum() >= _FEWEST_MEASUREMENTS and (is_disturbed or all(beats(own, CROWDING) for own in nulls)):
        spare = max(spare, float(measured.sum() - measured.max()) - _IN_MEASUREMENTS)
    # Conversions were fitted to these very rows, so what they share must also pay for those.
    return bool(spare > 0 and spare * support.total > sum(column.freedom for column in mapping.used))


_DEVIATIONS = 2.2  # 1.96 would do for sampling alone, but how many rows escape matching is an estimate too
# Of disturbed rows. The noise is learnt from those that were matched, so it tells nothing of the rest.
_LEAST_RECALL = 0.25


@dataclass(frozen=True)
class Extent:
    rows: int
    least: int
    most: int


def _rows_stood_for(linkage: Linkage, release: int) -> Floats:
    """For each pair, the inverse of the chance that its row is kept (Horvitz and Thompson), or 0 if it was not by lot.

    A row of the best `release` goes by that one's horizon. Another is known to be none of its rows only under it too.
    """
    history, rows = linkage.reference.history, linkage.pairs.rows
    ranks, own = linkage.reference.kept.ranks[rows], history.metadata[release]
    if (is_own := history.holds(release)[rows]).all():
        return np.asarray((ranks <= own.horizon) * (own.source_rows / max(own.covered_rows, 1)))
    by_row = np.zeros(len(linkage.reference))
    for other, metadata in enumerate(history.metadata):
        held = history.rows_of(other)
        by_row[held] = np.maximum(by_row[held], min(metadata.horizon, own.horizon))
    horizons = by_row[rows]
    weights = np.where(is_own, own.source_rows / max(own.covered_rows, 1), 1 / np.maximum(horizons, 1e-12))
    has_own = np.bincount(linkage.pairs.group, is_own * linkage.confidence)[linkage.pairs.group] > 0.5
    return np.asarray(weights * (ranks <= horizons) * (is_own | ~has_own))


def extent(linkage: Linkage, release: int, is_verbatim: bool) -> Extent:
    pairs, confidence, history = linkage.pairs, linkage.confidence, linkage.reference.history
    metadata, rows = history.metadata[release], linkage.suspect.rows
    weights, ranks = _rows_stood_for(linkage, release), linkage.reference.kept.ranks[pairs.rows]
    # A suspect row may fit several versions of a kept row, and counts once.
    chances = confidence * (weights > 0)
    chances /= np.maximum(np.bincount(pairs.group, chances), 1)[pairs.group]
    # Padding can match by chance, so only matches beyond the false-match rate count.
    caution = linkage.true_matches(1) / max(linkage.true_matches(0), 1e-9)
    estimate = caution * float(chances @ weights)
    weight = metadata.source_rows / max(metadata.covered_rows, 1)
    # A leaker who drops the rows in which copies differ thins out the key rows, but not the control rows.
    controls, share = caution * float(chances @ (ranks >= metadata.threshold)), metadata.horizon - metadata.threshold
    if is_thinned := controls - 3 * math.sqrt(controls) > estimate * share > 0:
        estimate, weight = controls / share, 1 / share

    # A row that the suspect repeats is kept or not with all its repeats.
    repeats = np.bincount(pairs.rows, chances, len(linkage.reference))
    unknown = weight - 1
    if is_verbatim and not is_thinned and (weights[chances > 0.5] == weight).all():
        # The more of the release it has, the less is left to chance: a whole copy is counted exactly.
        kept = history.holds(release) & (linkage.reference.kept.ranks <= metadata.horizon)
        missing = float(history.stands_for @ (kept & (repeats <= 0.5)))
        if history.searched < 1 and not missing and rows == metadata.source_rows:
            return Extent(rows, rows, rows)
        missing += history.stands_for.max() - 1  # so many could hide from a sample
        unknown *= missing / max(missing + np.count_nonzero(repeats > 0.5), 1)
    unknown += weight * (1 / history.searched - 1)
    spread = unknown * float(repeats @ repeats) / max(float(repeats.sum()), 1e-9)
    estimate, if_all_true = estimate / history.searched, float(chances @ weights) / history.searched

    def bound(rows: float, side: int) -> float:
        """Wilson's score interval, for a count."""
        half = _DEVIATIONS**2 * spread / 2
        return rows + half + side * math.sqrt(half**2 + 2 * half * rows)

    recall = max(linkage.calibration.recall, 0.05) if is_verbatim else _LEAST_RECALL
    seen = int(np.count_nonzero(np.bincount(pairs.group[confidence > 0.5])))
    figures = estimate, bound(estimate, -1), bound(max(estimate, if_all_true) / recall, +1)
    return Extent(*(min(max(round(figure), round(caution * seen)), rows) for figure in figures))

"""Whether a suspect holds our rows, and not just rows of the same kind, or rows about the same things."""

import math
from collections.abc import Iterator
from dataclasses import replace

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

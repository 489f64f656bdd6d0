"""Guesses which columns identify a row, so that its marks stay when its other columns change."""

from collections.abc import Collection, Sequence

import numpy as np

from tabularmark_core.arrays import Floats, place_in_run, row_hashes
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.cells.values import is_text

_FEWEST_ROWS = 50  # in fewer, a column is unique or constant by chance
_MOST_COLUMNS = 8
_EXPECTED_REPEATS = 10  # rows that would repeat a key of several columns, if those had nothing to do with each other
_IN_STEP = 0.9  # of the rows


def _repeats(cells: Floats) -> int:
    return int(np.count_nonzero(place_in_run(np.sort(row_hashes(cells)))))


def _is_row_number(first_cells: Floats) -> bool:
    """One that counts the rows may name other rows in the next export, whatever it is called."""
    return bool((np.abs(np.diff(first_cells)) == 1).mean() > _IN_STEP)


def _is_label(cells: Floats) -> bool:
    """Text, times and whole numbers may name a row. Fractions are measurements."""
    numbers = cells[~np.isnan(cells) & ~is_text(cells)]
    return not (numbers % 1).any()


def _is_unique_by_design(cells: Floats) -> bool:
    shuffled = np.random.default_rng(0).permuted(cells, axis=0)
    return _repeats(shuffled) >= _EXPECTED_REPEATS


def _key_among(sample: Floats, labels: Sequence[int]) -> list[int]:
    """Keys mostly stand first. So it takes labels from the left until no row repeats, and drops those not needed."""
    key: list[int] = []
    for column in labels[:_MOST_COLUMNS]:
        key.append(column)
        if not _repeats(sample[:, key]):
            for spare in key[-2::-1]:
                if not _repeats(sample[:, [other for other in key if other != spare]]):
                    key.remove(spare)
            if len(key) == 1 or _is_unique_by_design(sample[:, key]):
                return key
            break
    return next(([column] for column in labels if not _repeats(sample[:, [column]])), [])


def guess_key(profile: Profile, changing: Collection[str]) -> tuple[str, ...]:
    """Returns the columns to know a row by, or none if that takes all. `changing` are those that marks change.

    Without a key it takes all but row numbers and constants. A stamp of the export is constant within one.
    """
    sample, names = profile.sample, profile.names
    if len(sample) < _FEWEST_ROWS:
        return ()
    varied = [at for at in range(len(names)) if _repeats(sample[:, [at]]) < len(sample) - 1]
    lasting = [at for at in varied if not _is_row_number(profile.head[:, at])]
    labels = [at for at in lasting if names[at] not in changing and _is_label(sample[:, at])]
    key = _key_among(sample, labels)
    if key and _repeats(profile.head[:, key]) > _repeats(profile.head):  # neighbours show what a thin sample misses
        key = []
    if not key and _repeats(sample[:, lasting or varied]) <= (1 - _IN_STEP) * len(sample):
        key = lasting or varied
    key = key or varied
    return () if len(key) == len(names) else tuple(names[at] for at in key)

"""Which rows a buyer is to insert, update and delete.

A row that has not changed in the source keeps the fate that it had, marked, withheld or planted, whatever today's
codebook says. Sending it again would show a mark.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tabularmark_core.arrays import Bools, Hashes
from tabularmark_core.changes.fingerprints import ColumnSet, Fingerprints
from tabularmark_core.changes.roster import Holding, Roster

_KEYS_AT_ONCE = 1_000_000


@dataclass(frozen=True, repr=False)
class Difference:
    sent: Bools  # of today's rows
    updated: Bools  # those of them that the buyer has in another version
    deleted: Bools  # of the last roster's
    granted: Bools  # these two are of the new roster's
    held: Bools


@dataclass(frozen=True)
class Day:
    """Of a feed that only grows."""

    number: int  # of its release
    recalled: Collection[int]


def compared_by(before: ColumnSet, now: ColumnSet, available: Collection[str]) -> ColumnSet | None:
    """The columns that tell whether a row has changed. None if the source has gained or lost one: then all have."""
    return before if set(now) <= set(before) <= set(available) else None


def _places(known: Hashes, wanted: Hashes) -> NDArray[np.int32]:
    """Of each among the known ones, or -1. They are looked up a share at a time, which keeps the hash table small."""
    places, shares = np.empty(len(wanted), np.int32), min(len(known) // _KEYS_AT_ONCE + 1, 256)
    of_known, of_wanted = (keys.astype(np.uint8).astype(np.int16) % shares for keys in (known, wanted))
    for share in range(shares):
        rows, own = np.flatnonzero(of_known == share), np.flatnonzero(of_wanted == share)
        places[own] = np.append(rows, -1)[pd.Index(known[rows]).get_indexer(pd.Index(wanted[own]))]
    return places


class Comparison:
    """Of today's rows with a roster. All buyers who stand on that roster share it."""

    def __init__(self, before: Roster, today: Fingerprints, by: ColumnSet | None, day: Day | None) -> None:
        self.before, self._today, self._day = before, today, day
        self._at = _places(before.keys, today.keys)
        self._is_new = self._at < 0
        self._is_known, self._known_at = ~self._is_new, self._at[~self._is_new]
        self._same = ~self._is_new & (self._of_today(before.contents) == today.contents[by] if by else False)
        # In a table, a row that is not there today is gone. In a feed it stays, unless its day was recalled.
        self._stays = ~np.isin(before.first, list(day.recalled)) if day else np.zeros(len(before), bool)
        self._outdated = np.zeros(len(today.keys), bool)  # a later day has corrected it already
        if day:
            self._outdated = self._of_today((before.last > day.number) & ~np.isin(before.last, list(day.recalled)))

    def _of_today(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each of today's rows, its value in the last roster; 0 for a new one."""
        found = values.take(self._at) if len(values) else np.empty(len(self._at), values.dtype)
        found[self._is_new] = 0
        return found

    def _grown(self, earlier: NDArray[Any], today: NDArray[Any]) -> NDArray[Any]:
        """In a feed's roster, a corrected row keeps its place and new rows follow."""
        values, corrected = np.append(earlier, today[self._is_new]), ~self._is_new & ~self._outdated
        values[self._at[corrected]] = today[corrected]
        return values

    def roster(self, columns: ColumnSet) -> Roster:
        before, today = self.before, self._today
        numbers = np.broadcast_to(np.int32(self._day.number if self._day else 0), len(today.keys))
        own = Roster(today.keys, today.contents[columns], numbers, numbers, today.ids)
        if not self._day:
            return own
        first = np.where(self._of_today(self._stays), self._of_today(before.first), numbers)
        return Roster(
            self._grown(before.keys, own.keys),
            self._grown(before.contents, own.contents),
            self._grown(before.first, first),
            self._grown(before.last, numbers),
            lambda: chain(before.ids(), own.ids_of(self._is_new)),
        )

    def difference(self, holding: Holding, granted: Bools, in_copy: Bools) -> Difference:
        """`granted` and `in_copy` say which of today's rows the buyer's grant and their whole copy have."""
        was_held = self._of_today(holding.held)
        is_settled = (self._same & self._of_today(holding.granted) & granted) | self._outdated
        held = np.where(is_settled, was_held, in_copy)
        sent, still = held & ~is_settled, holding.held & self._stays
        still[self._known_at] = held[self._is_known]
        if self._day:
            granted, held = self._grown(holding.granted & self._stays, granted), self._grown(still, held)
        return Difference(sent, sent & was_held, holding.held & ~still, granted, held)

"""Which rows a buyer is to insert, update and delete.

What is due is the standing days, folded by id: the newest day that has a row decides it. A table that is no feed has
one standing day, its current release. Say day 1 brought A and B, and day 2 corrected B and brought C. If day 2 is
recalled, B and C are orphans. Day 1 decides B again, so B is updated; no day decides C, so C is deleted.

A row that has not changed in the source keeps the fate that it had, marked, withheld or planted, whatever today's
codebook says. Sending it again would show a mark.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tabularmark_core.arrays import Bools, Hashes
from tabularmark_core.changes.fingerprints import ColumnSet, Fingerprints
from tabularmark_core.changes.roster import Holding, Roster

_KEYS_AT_ONCE = 1_000_000
_NO_DAY = 0  # releases are numbered from 1


def compared_by(before: ColumnSet, now: ColumnSet, available: Collection[str]) -> ColumnSet | None:
    """Returns the columns that tell whether a row has changed. If the source gained or lost one, all rows have."""
    return before if set(now) <= set(before) <= set(available) else None


def places_of(wanted: Hashes, known: Hashes) -> NDArray[np.int32]:
    """Returns the place of each wanted key among the known ones, or -1.

    They are looked up a share at a time, which keeps the hash table small.
    """
    places, shares = np.empty(len(wanted), np.int32), min(len(known) // _KEYS_AT_ONCE + 1, 256)
    of_known, of_wanted = (keys.astype(np.uint8).astype(np.int16) % shares for keys in (known, wanted))
    for share in range(shares):
        rows, asked = np.flatnonzero(of_known == share), np.flatnonzero(of_wanted == share)
        places[asked] = np.append(rows, -1)[pd.Index(known[rows]).get_indexer(pd.Index(wanted[asked]))]
    return places


def _looked_up(values: NDArray[Any], places: NDArray[np.int32], default: object) -> NDArray[Any]:
    found = values.take(places) if len(values) else np.empty(len(places), values.dtype)
    found[places < 0] = default
    return found


@dataclass(frozen=True, repr=False)
class Difference:
    """What one day changes for one buyer. The first three have a value for each of the day's rows."""

    sent: Bools
    updated: Bools  # of those that are sent, the ones that the buyer has in another version
    deleted: Bools  # the buyer has them, and the day deletes them or takes them out of the grant
    granted: Bools  # these two have a value for each row that the day decides
    held: Bools


@dataclass(frozen=True, repr=False)
class FoldedDay:
    """One day's rows beside a roster. Each array has a value for each of the day's rows."""

    places: NDArray[np.int32]  # in the roster, or -1
    decides: Bools  # no later day has the row
    is_same: Bools  # its cells are those that the roster has

    def difference(self, holding: Holding, granted: Bools, in_copy: Bools) -> Difference:
        """`granted` and `in_copy` say which of the day's rows the buyer's grant and their whole copy have."""
        was_held = _looked_up(holding.held, self.places, False)
        is_settled = self.is_same & granted & _looked_up(holding.granted, self.places, False)
        held = np.where(is_settled, was_held, in_copy)
        sent = held & ~is_settled & self.decides
        deleted = was_held & ~held & self.decides
        return Difference(sent, sent & was_held, deleted, granted[self.decides], held[self.decides])


class Fold:
    """Makes the next roster of the last one and of days, which it takes newest first.

    All buyers who stand on that roster, and are due the same days, share it.
    """

    def __init__(self, before: Roster, standing: Collection[int]) -> None:
        """`standing` are the days in the roster that are still due."""
        self.before = before
        self._deciding_day = np.where(np.isin(before.last, list(standing)), before.last, _NO_DAY)
        self._is_replaced = np.zeros(len(before), bool)
        self._orphans_left = int(np.count_nonzero(self.orphans))
        self._brought: list[Roster] = []

    @property
    def orphans(self) -> Bools:
        """The last roster's rows that no day decides so far. Those that are left at the end are deleted."""
        return np.asarray(self._deciding_day == _NO_DAY)

    @property
    def has_orphans(self) -> bool:
        return self._orphans_left > 0

    @property
    def untouched(self) -> Bools:
        """The last roster's rows that the next one has as they are."""
        return ~self.orphans & ~self._is_replaced

    def orphans_of(self, day: int, keys: Hashes | None) -> Bools:
        """Returns the orphans that a day has. Without its keys, it may have any row that came before it."""
        found = self.orphans
        if keys is None:
            return found & (self.before.first <= day)
        found[found] = places_of(self.before.keys[found], keys) >= 0
        return found

    def give_up(self, day: int, keys: Hashes | None) -> Bools:
        """Leaves the orphans of a day that cannot be read as they are. Returns those that came from another day."""
        orphans = self.orphans_of(day, keys)
        self._deciding_day[orphans] = day
        self._orphans_left -= int(np.count_nonzero(orphans))
        return np.asarray(orphans & (self.before.last != day))

    def take(self, day: int, rows: Fingerprints, columns: ColumnSet, by: ColumnSet | None) -> FoldedDay:
        """The next roster has hashes of `columns`, and `by` are the columns that the last one was hashed by."""
        places = places_of(rows.keys, self.before.keys)
        decides = _looked_up(self._deciding_day, places, _NO_DAY) < day
        if self._brought:
            decides &= places_of(rows.keys, np.concatenate([later.keys for later in self._brought])) < 0
        is_same = np.zeros(len(places), bool)
        if by:
            is_same = (places >= 0) & (_looked_up(self.before.contents, places, 0) == rows.contents[by])

        replaced = places[decides & (places >= 0)]
        self._orphans_left -= int(np.count_nonzero(self._deciding_day[replaced] == _NO_DAY))
        self._deciding_day[replaced], self._is_replaced[replaced] = day, True
        first, last = _looked_up(self.before.first, places, day), np.broadcast_to(np.int32(day), len(places))
        self._brought.append(Roster(rows.keys, rows.contents[columns], first, last, rows.ids).only(decides))
        return FoldedDay(places, decides, is_same)

    def roster(self) -> Roster:
        """Returns the untouched rows, and then those of each day in the order in which it was taken."""
        return Roster.joined([replace(self.before, last=self._deciding_day).only(self.untouched), *self._brought])

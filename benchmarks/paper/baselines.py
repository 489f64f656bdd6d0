"""HistMark (Hu et al. 2018) and SemMark (Li et al. 2022), on whole-number labels with the row number as primary key."""

from dataclasses import dataclass

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Ints


def _slots(key: bytes, label: str, rows: int, count: int) -> Ints:
    return (keyed.stream(keyed.derive(key, label), rows) * count).astype(np.int64)


def _mismatch(bits: Bools, slots: Ints, for_one: Bools, for_zero: Bools) -> float:
    """A bit with tied votes, or none, is a coin's toss."""
    lead = np.bincount(slots, for_one * 1.0 - for_zero, len(bits))
    return float(np.where(lead == 0, 0.5, (lead > 0) != bits).mean())


@dataclass(frozen=True)
class HistMark:
    """Shifts each group's histogram of errors outwards, and puts the group's bit in the gap beside its peak."""

    marked: Ints
    bits: Bools
    groups: Ints
    usable: Bools  # rows at either end of the range cannot move outwards
    peaks: Ints  # of each row's group
    middle: int

    @classmethod
    def embed(cls, labels: Ints, bits: Bools, key: bytes) -> "HistMark":
        groups, middle = _slots(key, "group", len(labels), len(bits)), int(labels.min() + labels.max()) // 2
        usable, errors = (labels > labels.min()) & (labels < labels.max()), labels - middle
        counts = np.zeros((len(bits), np.abs(errors).max() + 1))
        np.add.at(counts, (groups[usable], np.abs(errors[usable])), 1)
        peaks = counts.argmax(axis=1)[groups]
        moves = usable & ((np.abs(errors) > peaks) | ((np.abs(errors) == peaks) & bits[groups]))
        return cls(labels + moves * np.where(errors < 0, -1, 1), bits, groups, usable, peaks, middle)

    def mismatch(self, labels: Ints) -> float:
        beyond = np.abs(labels - self.middle) - self.peaks
        return _mismatch(self.bits, self.groups, self.usable & (beyond == 1), self.usable & (beyond == 0))


@dataclass(frozen=True)
class SemMark:
    """In one row of nine, a 1 moves the label halfway to a fixed value. The owner keeps what each became."""

    marked: Ints
    bits: Bools
    positions: Ints
    picked: Bools

    @classmethod
    def embed(cls, labels: Ints, bits: Bools, key: bytes) -> "SemMark":
        picked, positions = _slots(key, "pick", len(labels), 9) == 0, _slots(key, "bit", len(labels), len(bits))
        return cls(
            np.where(picked & bits[positions], (labels + labels.max() + 1) // 2, labels), bits, positions, picked
        )

    def mismatch(self, labels: Ints) -> float:
        """Comparing with the kept label stands for comparing its keyed hash."""
        says_one = (labels == self.marked) == self.bits[self.positions]
        return _mismatch(self.bits, self.positions, self.picked & says_one, self.picked & ~says_one)

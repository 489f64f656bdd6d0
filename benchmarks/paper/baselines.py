"""HistMark (Hu et al. 2018) and SemMark (Li et al. 2022), on whole-number labels with the row number as primary key."""

from dataclasses import dataclass

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Ints

_SEMMARK_PICKS_ONE_IN = 9  # rows


def _keyed_choices(key: bytes, label: str, rows: int, count: int) -> Ints:
    """Gives each row a secret number from 0 to `count` - 1."""
    return (keyed.stream(keyed.derive(key, label), rows) * count).astype(np.int64)


def _mismatch(bits: Bools, bit_of_row: Ints, votes_one: Bools, votes_zero: Bools) -> float:
    """Returns the share of the bits that their rows' majority gets wrong. A bit with tied votes, or none, counts half.

    `bits` has the shape (bits,), and the others (rows,).
    """
    votes = votes_one.astype(float) - votes_zero.astype(float)
    lead = np.bincount(bit_of_row, votes, len(bits))
    return float(np.where(lead == 0, 0.5, (lead > 0) != bits).mean())


@dataclass(frozen=True)
class HistMark:
    """Shifts each group's histogram of errors outwards, and puts the group's bit in the gap beside its peak.

    An error is a label's distance from the `middle` of the range. All arrays but `bits` have the shape (rows,).
    """

    marked: Ints
    bits: Bools
    groups: Ints  # each row's group, which is the index of its bit
    usable: Bools  # rows at either end of the range cannot move outwards
    peaks: Ints  # the commonest absolute error in each row's group
    middle: int

    @classmethod
    def embed(cls, labels: Ints, bits: Bools, key: bytes) -> "HistMark":
        groups = _keyed_choices(key, "group", len(labels), len(bits))
        middle = int(labels.min() + labels.max()) // 2
        usable = (labels > labels.min()) & (labels < labels.max())
        errors = labels - middle
        distances = np.abs(errors)
        histograms = np.zeros((len(bits), distances.max() + 1))
        np.add.at(histograms, (groups[usable], distances[usable]), 1)
        peaks = histograms.argmax(axis=1)[groups]
        moves = usable & ((distances > peaks) | ((distances == peaks) & bits[groups]))
        outwards = np.where(errors < 0, -1, 1)
        return cls(np.where(moves, labels + outwards, labels), bits, groups, usable, peaks, middle)

    def mismatch(self, labels: Ints) -> float:
        """Returns the share of the bits that are misread from these labels."""
        beyond_peak = np.abs(labels - self.middle) - self.peaks
        return _mismatch(self.bits, self.groups, self.usable & (beyond_peak == 1), self.usable & (beyond_peak == 0))


@dataclass(frozen=True)
class SemMark:
    """In one row of nine, a 1 moves the label halfway to a fixed value. The owner keeps what each became.

    All arrays but `bits` have the shape (rows,).
    """

    marked: Ints
    bits: Bools
    positions: Ints  # the index of each row's bit
    picked: Bools

    @classmethod
    def embed(cls, labels: Ints, bits: Bools, key: bytes) -> "SemMark":
        picked = _keyed_choices(key, "pick", len(labels), _SEMMARK_PICKS_ONE_IN) == 0
        positions = _keyed_choices(key, "bit", len(labels), len(bits))
        moved = (labels + labels.max() + 1) // 2
        return cls(np.where(picked & bits[positions], moved, labels), bits, positions, picked)

    def mismatch(self, labels: Ints) -> float:
        """Returns the share of the bits that are misread from these labels."""
        is_unchanged = labels == self.marked  # this stands for comparing with the kept label's keyed hash
        says_one = is_unchanged == self.bits[self.positions]
        return _mismatch(self.bits, self.positions, self.picked & says_one, self.picked & ~says_one)

"""How hard a look-up tries."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    hashes: int  # the most; each makes it likelier that a disturbed row is found
    stand_ins: int  # more tell smaller chances from zero
    doubts_alignment: bool  # if so, no column is relied on, and pairs that fit badly are kept to learn from


GLANCE = Effort(4, 500, doubts_alignment=True)
EXPLORE = Effort(12, 2000, doubts_alignment=True)
FINAL = Effort(40, 6000, doubts_alignment=False)

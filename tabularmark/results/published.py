"""What the steps of a release report. The release flow returns `Published`."""

from dataclasses import dataclass
from typing import Literal

# owed: it was promised, or is wanted again. collected: its owner took it as soon as it was written.
# removed: it was recalled, or had been kept for long enough. forgone: it is a feed's day that cannot be read any more.
CopyState = Literal["owed", "delivered", "collected", "removed", "forgone"]


@dataclass(frozen=True)
class Outcome:
    """Of one expectation."""

    expectation: str
    passed: bool
    detail: str = ""

    def __str__(self) -> str:
        return self.expectation + (f" ({self.detail})" if self.detail else "")


@dataclass(frozen=True)
class CopyRecord:
    """The vault's record of one buyer's copy. It is made before the copy, and filled in once that has arrived."""

    release: str
    buyer: str
    uri: str | None = None
    sha256: str | None = None
    changed_cells: int | None = None
    delivered: float | None = None
    stamp: str | None = None  # a digest of its folder's listing when it was last known to be whole
    state: CopyState = "delivered"


@dataclass(frozen=True)
class Published:
    dataset: str
    release: str
    copies: list[CopyRecord]
    made: int  # of the copies, by this run
    failures: dict[str, str]  # why, by buyer
    warnings: list[str]

    @property
    def summary(self) -> str:
        failed = f", {len(self.failures):,} failed" if self.failures else ""
        return f"{self.release}, {self.made:,} new {'copy' if self.made == 1 else 'copies'}{failed}"

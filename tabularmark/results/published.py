"""What the steps of a release report. The release flow returns `Published`."""

from dataclasses import dataclass, replace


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
    stamp: str | None = None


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

    def joined(self, other: "Published") -> "Published":
        """With the outcome for other buyers."""
        copies = sorted(self.copies + other.copies, key=lambda copy: copy.buyer)
        failures, warnings = self.failures | other.failures, list(dict.fromkeys(self.warnings + other.warnings))
        return replace(self, copies=copies, made=self.made + other.made, failures=failures, warnings=warnings)

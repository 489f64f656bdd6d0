"""The results of publishing, recalling and forgetting releases."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from tabularmark_core.readable import Part, PrintedTable, Readable, as_warnings

# owed: it was promised, or is wanted again. collected: its owner took it as soon as it was written.
# removed: it was recalled, or had been kept for long enough. forgone: it is a feed's day that cannot be read any more.
CopyState = Literal["owed", "delivered", "collected", "removed", "forgone"]


@dataclass(frozen=True)
class Outcome:
    """Whether a source meets one expectation of its suite."""

    expectation: str
    passed: bool
    detail: str = ""

    def __str__(self) -> str:
        return self.expectation + (f" ({self.detail})" if self.detail else "")


@dataclass(frozen=True)
class Copy:
    """One buyer's copy of a release. For a dataset of parts, `uri` is its folder and `sha256` its manifest's.

    The vault records it before it is written. Until it has arrived, its `uri` and `sha256` are empty.
    """

    release: str
    buyer: str
    uri: str = ""
    sha256: str = ""
    changed_cells: int = 0
    delivered: float | None = field(default=None, repr=False)
    # A digest of its folder's listing when it was last known to be whole.
    stamp: str | None = field(default=None, repr=False, compare=False)
    state: CopyState = "delivered"


@dataclass(frozen=True)
class RecalledCopy:
    """One buyer's copy of a recalled release, and what became of it."""

    buyer: str
    delivered: str | None  # when. None: it was begun, and may have arrived in part
    removed: bool
    detail: str


@dataclass(frozen=True, repr=False)
class Recall(Readable):
    """A release that was taken back, and who had been given it."""

    dataset: str
    release: str
    current: str | None  # the release that stands now
    copies: tuple[RecalledCopy, ...]
    warnings: tuple[str, ...]

    def _parts(self) -> Iterator[Part]:
        now = f"{self.current} is the current one" if self.current else "No release stands"
        yield f"Release {self.release} of {self.dataset} is recalled, and its copies stay traceable. {now}."
        rows = [(copy.buyer, copy.delivered or "in part, or not at all", copy.detail) for copy in self.copies]
        yield PrintedTable(["Buyer", "Was given it", "Now"], rows) if rows else "No one had been given it."
        yield as_warnings(self.warnings)


@dataclass(frozen=True, repr=False)
class Forgetting(Readable):
    """Releases that are to be erased from the vault, or were."""

    dataset: str
    releases: tuple[str, ...]
    buyers: tuple[str, ...]  # who were given any of them
    copies: int
    append: bool
    done: bool
    warnings: tuple[str, ...] = ()

    def _parts(self) -> Iterator[Part]:
        if not self.releases:
            yield f"{self.dataset} has no release from before that day, but for any current one, which stays."
            return
        first, last = self.releases[0], self.releases[-1]
        span = first if first == last else f"{first} to {last}"
        yield f"{'Erased' if self.done else 'To erase'}: {len(self.releases):,} release(s) of {self.dataset}, {span}."
        lost = "those days" if self.append else "their rows that have since been changed or deleted"
        yield (
            f"{self.copies:,} copies of them went to {', '.join(self.buyers) or 'no one'}. A leak of {lost} can then "
            "no longer be traced. Rows that a later release has unchanged still can."
        )
        yield "Backups of the vault, and the delivered copies, keep what they hold."
        yield as_warnings(self.warnings)


class _ByBuyer(Mapping[str, Copy]):
    """A read-only mapping of copies. Unlike a MappingProxyType it can be pickled, as the results of tasks are."""

    def __init__(self, copies: Iterable[Copy]) -> None:
        self._copies = {copy.buyer: copy for copy in copies}

    def __getitem__(self, buyer: str) -> Copy:
        return self._copies[buyer]

    def __iter__(self) -> Iterator[str]:
        return iter(self._copies)

    def __len__(self) -> int:
        return len(self._copies)

    def __hash__(self) -> int:
        return hash(frozenset(self._copies.values()))

    def __repr__(self) -> str:
        return repr(self._copies)


@dataclass(frozen=True, repr=False)
class Release(Readable):
    """One version of a dataset, with a copy for each buyer."""

    id: str
    dataset: str
    copies: Mapping[str, Copy]  # by buyer
    made: int  # of the copies, just now; the others were there already
    warnings: tuple[str, ...]
    failures: tuple[tuple[str, str], ...] = ()  # each buyer who has no copy, and why. Only a DeliveryError's has any

    @classmethod
    def of(
        cls,
        name: str,
        dataset: str,
        copies: Iterable[Copy],
        made: int,
        warnings: Iterable[str],
        failures: Mapping[str, str],
    ) -> "Release":
        """Returns the result of a run, from the copies that have arrived."""
        return cls(name, dataset, _ByBuyer(copies), made, tuple(warnings), tuple(sorted(failures.items())))

    @property
    def summary(self) -> str:
        failed = f", {len(self.failures):,} failed" if self.failures else ""
        return f"{self.id}, {self.made:,} new {'copy' if self.made == 1 else 'copies'}{failed}"

    def _parts(self) -> Iterator[Part]:
        yield f"Release {self.id} of {self.dataset}: {self.made:,} new copies."
        if rows := [(copy.buyer, copy.changed_cells, copy.uri) for copy in self.copies.values()]:
            yield PrintedTable(["Buyer", "Changed cells", "Copy"], rows)
        yield as_warnings(self.warnings)

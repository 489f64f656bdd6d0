"""What recalling a release, and forgetting releases, say of it."""

from collections.abc import Iterator
from dataclasses import dataclass

from tabularmark.results.readable import Part, PrintedTable, Readable, as_warnings


@dataclass(frozen=True)
class RecalledCopy:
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
        span = " to ".join(dict.fromkeys([self.releases[0], self.releases[-1]]))
        yield f"{'Erased' if self.done else 'To erase'}: {len(self.releases):,} release(s) of {self.dataset}, {span}."
        lost = "those days" if self.append else "their rows that have since been changed or deleted"
        yield (
            f"{self.copies:,} copies of them went to {', '.join(self.buyers) or 'no one'}. A leak of {lost} can then "
            "no longer be traced. Rows that a later release has unchanged still can."
        )
        yield "Backups of the vault, and the delivered copies, keep what they hold."
        yield as_warnings(self.warnings)

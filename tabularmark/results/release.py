"""A release, as its publisher sees it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from tabularmark.results.published import Published
from tabularmark.results.readable import Part, PrintedTable, Readable, as_warnings


@dataclass(frozen=True)
class Copy:
    """One buyer's copy. For a dataset of parts, `uri` is its folder and `sha256` its manifest's."""

    buyer: str
    uri: str
    sha256: str
    changed_cells: int


class _ByBuyer(Mapping[str, Copy]):
    """Read-only, and unlike a MappingProxyType it can be pickled, as the results of tasks are."""

    def __init__(self, copies: list[Copy]) -> None:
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

    def _parts(self) -> Iterator[Part]:
        yield f"Release {self.id} of {self.dataset}: {self.made:,} new copies."
        if rows := [(copy.buyer, copy.changed_cells, copy.uri) for copy in self.copies.values()]:
            yield PrintedTable(["Buyer", "Changed cells", "Copy"], rows)
        yield as_warnings(self.warnings)


def release_of(published: Published) -> Release:
    copies = [Copy(copy.buyer, str(copy.uri), str(copy.sha256), copy.changed_cells or 0) for copy in published.copies]
    return Release(published.release, published.dataset, _ByBuyer(copies), published.made, tuple(published.warnings))

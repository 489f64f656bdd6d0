"""Traces a case's suspect from what the case opens, with the code that traces against a vault."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from tabularmark.cases.archive import Members
from tabularmark.cases.contents import AskedRows, Contents, OpenedRelease
from tabularmark.cases.downloads import read_small
from tabularmark.cases.exhibit import ExhibitLine, as_table, exhibit_lines
from tabularmark.investigating.suspects import of_products
from tabularmark.progress import report_progress
from tabularmark.searching.originals import Original
from tabularmark.settings import product_of
from tabularmark.sources import of_own_file
from tabularmark.storage.snapshot import Snapshot
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.codebook.loading import load_codebook
from tabularmark_core.codebook.pruning import Pruning
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.granting.grant import Grant
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.finding import FindingRecord
from tabularmark_core.tracing.look_ups import LookUps
from tabularmark_core.tracing.probing import rows_asked
from tabularmark_core.tracing.score import DatasetBuyers
from tabularmark_core.tracing.search import BeyondRows
from tabularmark_core.tracing.seen import SeenMarks
from tabularmark_core.tracing.summaries.groupings import Hints
from tabularmark_core.tracing.summaries.search import Unmarked
from tabularmark_core.tracing.summaries.unmarked import MOST_CELLS, UnmarkedTable
from tabularmark_core.tracing.trace import trace

SEGMENTS = "segments/"


def open_codebook(release: OpenedRelease, members: Members) -> Codebook:
    return load_codebook(read_small(members[release.index]), lambda name: read_small(members[SEGMENTS + name]))


def _only_committed_rows(codebooks: Sequence[Codebook], scratch: Path) -> list[Codebook]:
    """A segment may hold rows that none of these releases has. No commitment covers those."""
    pruning, cut = Pruning([own.index for own in codebooks]), Runner(scratch).spill_store()
    holders = {name: own for own in codebooks for name in own.index.names}
    for name, segment in pruning.segments(lambda name: holders[name].read(name)):
        cut[name] = segment

    def read(name: str) -> bytes:
        return holders[name].read(name) if name in holders else bytes(cut[name])

    return [Codebook(pruning.index(own.index), read, naming=codebooks[-1].metadata.naming) for own in codebooks]


@dataclass(frozen=True, repr=False)
class _OpenedDataset:
    releases: Sequence[OpenedRelease]
    codebooks: Mapping[str, Codebook]  # by release

    @classmethod
    def of(cls, releases: Sequence[OpenedRelease], members: Members, scratch: Path) -> "_OpenedDataset":
        codebooks = _only_committed_rows([open_codebook(own, members) for own in releases], scratch)
        return cls(releases, dict(zip((own.release for own in releases), codebooks, strict=True)))

    @property
    def times(self) -> list[str]:
        """The columns that hold such."""
        kinds = zip(self.codebooks[(last := self.releases[-1]).release].metadata.names, last.details.types, strict=True)
        return [name for name, kind in kinds if kind.reading.kind == "date"]

    def released(self, buyers: int) -> ReleasedDataset:
        codebooks = list(self.codebooks.values())
        history, some_rows = StoredHistory.of(codebooks).history, lambda: next(codebooks[-1].segments())
        return ReleasedDataset(self.releases[0].dataset, list(self.codebooks), buyers, history, some_rows)

    def sheets(self, asked: Sequence[AskedRows]) -> list[LookUps]:
        return [
            rows_asked(
                own.release,
                self.codebooks[own.release],
                own.keys,
                own.column,
                np.array([int(word, 16) for word in own.marks], np.uint64),
            )
            for own in asked
            if own.release in self.codebooks
        ]

    def _unmarked(self, release: OpenedRelease, members: Members, scratch: Path) -> UnmarkedTable | None:
        files = [of_own_file(members[name], "the rows").files[0] for name in release.original]
        record, codebook = (
            ReleaseRecord(release.release, release.dataset, 0, release.details, 0, None),
            self.codebooks[release.release],
        )
        original = Original.opened(
            record,
            Snapshot("the rows", files, len(files) > 1),
            codebook.metadata.names,
            codebook.renames,
            Runner(scratch),
        )
        return original.unmarked(codebook, scratch) if original else None

    def unmarked(self, members: Members, scratch: Path) -> Iterator[UnmarkedTable]:
        releases, metadata = (
            [own for own in self.releases if own.original],
            [own.metadata for own in self.codebooks.values()],
        )
        if (
            sum(self.codebooks[own.release].metadata.source_rows * len(metadata[-1].names) for own in releases)
            <= MOST_CELLS
        ):
            tables = list(filter(None, (self._unmarked(own, members, scratch) for own in releases)))
            yield from (
                [UnmarkedTable.of_days(tables, metadata[-1].id_columns)] if tables and metadata[-1].append else tables
            )


@dataclass(frozen=True, repr=False)
class Retraced:
    finding: FindingRecord
    lines: Sequence[ExhibitLine]

    def exhibit(self) -> bytes:
        return as_table(self.lines)


def retrace(contents: Contents, members: Members, releases: Sequence[OpenedRelease], scratch: Path) -> Retraced:
    """No choice of the seller's may pick the marks that suit them.

    So grants count for nothing here. It is traced with and without the void marks, and the weaker finding stands.
    """
    opened = {
        name: _OpenedDataset.of([own for own in releases if own.dataset == name], members, scratch)
        for name in dict.fromkeys(own.dataset for own in releases)
    }
    suspect = read_suspect([members[name] for name in contents.suspect], "the suspect", scratch)
    codeword, hints = (
        Codeword(bytes.fromhex(contents.seed)),
        Hints(Grant.parse(contents.where, ()).conditions, tuple(contents.by)),
    )
    void = {name: np.frombuffer(read_small(members[own]), "<u8") for name, own in contents.void_marks.items()}
    beyond = BeyondRows(
        cache(lambda name: opened[name].sheets(contents.sheets)),
        lambda name: Unmarked(opened[name].unmarked(members, scratch), hints=hints),
    )

    def traced(void: Mapping[str, np.typing.NDArray[np.uint64]]) -> Retraced:
        def buyers_of(name: str) -> DatasetBuyers:
            return DatasetBuyers(
                {contents.buyer: codeword}, void_marks=void.get(product_of(name), np.empty(0, np.uint64))
            )

        seen, datasets = list[tuple[str, SeenMarks]](), [own.released(contents.buyers) for own in opened.values()]
        finding = trace(suspect, datasets, buyers_of, report_progress, beyond, lambda *own: seen.append(own))
        lines = {
            line.mark: line
            for name, marks in seen
            for line in exhibit_lines(
                name,
                marks,
                list(opened[name].codebooks.values()),
                codeword,
                buyers_of(name).void_marks,
                opened[name].times,
            )
        }
        return Retraced(of_products(finding), list(lines.values()))

    results = [traced(own) for own in ([void, {}] if void else [void])]
    return max(results, key=lambda own: min((entry.log10_p for entry in own.finding.accused), default=0))

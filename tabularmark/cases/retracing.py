"""Traces a case's suspect from what the case opens, with the code that traces against a vault.

What the seller may suggest to the checker, and what that costs them.

A seller who has the seeds could try suggestions until one names an innocent buyer. So each multiplies the number of
tests by how many like it there are, and none picks marks: those follow from the suspect.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from tabularmark.cases.archive import AskedRows, Contents, Members, OpenedRelease
from tabularmark.cases.exhibit import ExhibitLine, as_table, exhibit_lines
from tabularmark.cases.verifying import read_small
from tabularmark.investigating.suspects import of_products
from tabularmark.progress import report_progress
from tabularmark.searching.originals import Original
from tabularmark.settings import product_of
from tabularmark.sources import of_own_file
from tabularmark.storage.snapshot import Snapshot
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.codebook.loading import load_codebook
from tabularmark_core.codebook.pruning import Pruning
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.granting.grant import Condition, Grant
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.finding import FindingRecord
from tabularmark_core.tracing.look_ups import LookUps
from tabularmark_core.tracing.probing import rows_to_look_up
from tabularmark_core.tracing.score import DatasetBuyers
from tabularmark_core.tracing.search import BeyondRows
from tabularmark_core.tracing.seen import SeenMarks
from tabularmark_core.tracing.summaries.groupings import Hints
from tabularmark_core.tracing.summaries.search import Unmarked
from tabularmark_core.tracing.summaries.unmarked import MOST_CELLS, UnmarkedTable
from tabularmark_core.tracing.trace import count_tests, trace

_SIGNS = 5  # = < <= > >=


def choices_of_a_sheet(codebooks: Sequence[Codebook], keys: Sequence[str]) -> int:
    """Returns how many sheets there are of this kind: a release, a marked column, and as many columns to search by."""
    last = codebooks[-1].metadata
    releases = 1 if last.append else len(codebooks)
    marked = max(int(next(codebooks[-1].segments()).has_keys.sum()), 1)
    if any(set(keys) == set(own) for own in (last.id_columns, *(entity["keys"] for entity in last.entities))):
        return releases * marked
    return releases * marked * math.comb(len(last.names), len(keys)) * len(keys) * (len(keys) + 1)


def choices_of_a_query(codebook: Codebook, where: Sequence[Condition], by: Sequence[str]) -> int:
    """Returns how many queries there are with as many conditions, values and columns to group by."""
    kept = next(codebook.segments())
    choices: int = (2 * len(kept.names)) ** len(by)
    for condition in where:
        values = codebook.metadata.source_rows
        if condition.column in kept.names:
            distinct = len(np.unique(kept.rows[:, kept.names.index(condition.column)]))
            values = distinct if distinct < len(kept.rows) / 10 else values
        choices *= len(kept.names) * _SIGNS * (values + 1) ** len(condition.values)
    return choices


SEGMENTS = "segments/"
_NEARLY_ALL = 0.95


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
    releases: Sequence[OpenedRelease]  # one may stand twice, as two grants saw it
    codebooks: Sequence[Codebook]

    @classmethod
    def of(cls, releases: Sequence[OpenedRelease], members: Members, scratch: Path) -> "_OpenedDataset":
        return cls(releases, _only_committed_rows([open_codebook(release, members) for release in releases], scratch))

    @property
    def times(self) -> list[str]:
        """The columns that hold such."""
        kinds = zip(self.codebooks[-1].metadata.names, self.releases[-1].details.types, strict=True)
        return [name for name, kind in kinds if kind.reading.kind == "date"]

    def released(self, buyers: int) -> ReleasedDataset:
        history, some_rows = StoredHistory.of(self.codebooks).history, lambda: next(self.codebooks[-1].segments())
        names = [release.release for release in self.releases]
        return ReleasedDataset(self.releases[0].dataset, names, buyers, history, some_rows)

    def kinds_asked(self, asked: Sequence[AskedRows]) -> list[AskedRows]:
        """Returns one sheet for each choice of columns."""
        names = {release.release for release in self.releases}
        return list({(*sheet.keys, sheet.column): sheet for sheet in asked if sheet.release in names}.values())

    def sheets(self, asked: Sequence[AskedRows]) -> list[LookUps]:
        """Each has every row that could have been asked for, in its release or in all a feed's days."""
        return [
            rows_to_look_up(release.release, codebook, sheet.keys, sheet.column)
            for sheet in self.kinds_asked(asked)
            for release, codebook in zip(self.releases[::-1], self.codebooks[::-1], strict=True)
            if release.release == sheet.release or codebook.metadata.append
            if {*sheet.keys, sheet.column} <= set(codebook.metadata.names)
        ]

    def unmarked(self, members: Members, scratch: Path) -> Iterator[UnmarkedTable]:
        with_rows = [pair for pair in zip(self.releases, self.codebooks, strict=True) if pair[0].original]
        last, tables = self.codebooks[-1].metadata, list[UnmarkedTable]()
        if sum(codebook.metadata.source_rows * len(last.names) for _, codebook in with_rows) > MOST_CELLS:
            return
        for release, codebook in with_rows:
            files = [of_own_file(members[name], "the rows").files[0] for name in release.original]
            record = ReleaseRecord(release.release, release.dataset, 0, release.details, 0, None)
            taken, names = Snapshot("the rows", files, len(files) > 1), codebook.metadata.names
            if original := Original.opened(record, taken, names, codebook.renames, Runner(scratch)):
                tables += filter(None, [original.unmarked(codebook, scratch)])
        yield from [UnmarkedTable.of_days(tables, last.id_columns)] if tables and last.append else tables


@dataclass(frozen=True, repr=False)
class Retraced:
    finding: FindingRecord
    lines: Sequence[ExhibitLine]
    releases: Sequence[OpenedRelease]  # that it was traced against, oldest first

    def exhibit(self) -> bytes:
        return as_table(self.lines)


def _choices(contents: Contents, opened: Mapping[str, _OpenedDataset], hints: Hints) -> int:
    """Returns how many other suggestions the seller could have made."""
    choices = max(choices_of_a_query(dataset.codebooks[-1], hints.where, hints.by) for dataset in opened.values())
    for dataset in opened.values():
        for sheet in dataset.kinds_asked(contents.sheets):
            choices *= choices_of_a_sheet(dataset.codebooks, sheet.keys)
    return choices


def retrace(
    contents: Contents,
    members: Members,
    releases: Sequence[OpenedRelease],
    void_lists: Sequence[Mapping[str, Hashes]],
    scratch: Path,
) -> Retraced:
    """No choice of the seller's may pick the marks that suit them.

    So grants count for nothing here. It is traced with each list of void marks and with none, and the weakest stands.
    """
    opened = {
        name: _OpenedDataset.of([release for release in releases if release.dataset == name], members, scratch)
        for name in dict.fromkeys(release.dataset for release in releases)
    }
    suspect = read_suspect([members[name] for name in contents.suspect], "the suspect", scratch)
    codeword = Codeword(bytes.fromhex(contents.seed))
    hints = Hints(Grant.parse(contents.where, ()).conditions, tuple(contents.by))
    beyond = BeyondRows(
        cache(lambda name: opened[name].sheets(contents.sheets)),
        lambda name: Unmarked(opened[name].unmarked(members, scratch), hints=hints),
    )
    datasets = [dataset.released(contents.buyers) for dataset in opened.values()]
    tests = max(contents.tests, count_tests(datasets, len(suspect.tables)) * _choices(contents, opened, hints))

    def traced(void: Mapping[str, Hashes]) -> Retraced:
        def buyers_of(name: str) -> DatasetBuyers:
            marks = void.get(product_of(name), np.empty(0, np.uint64))
            return DatasetBuyers({contents.buyer: codeword}, void_marks=marks)

        lines = dict[int, ExhibitLine]()

        def witness(name: str, seen: SeenMarks) -> None:
            dataset, marks = opened[name], buyers_of(name).void_marks
            for line in exhibit_lines(name, seen, dataset.codebooks, codeword, marks, dataset.times):
                lines[line.mark] = line

        finding = trace(suspect, datasets, buyers_of, report_progress, beyond, witness, tests)
        return Retraced(replace(of_products(finding), other_files=contents.other_files), list(lines.values()), releases)

    results = [*map(traced, filter(None, void_lists)), traced({})]
    return max(results, key=lambda result: min((entry.log10_p for entry in result.finding.accused), default=0))


def first_with_its_rows(
    contents: Contents, members: Members, whole: Retraced, void_lists: Sequence[Mapping[str, Hashes]], scratch: Path
) -> FindingRecord:
    """Returns the finding of the fewest releases, from the oldest on, that have the suspect's rows as they are."""
    names = list(dict.fromkeys(product_of(release.release) for release in whole.releases))
    if not (rows := whole.finding.rows_copied):
        return whole.finding

    @cache
    def up_to(last: int) -> FindingRecord:
        releases = [release for release in whole.releases if product_of(release.release) in names[: last + 1]]
        return retrace(contents, members, releases, void_lists, scratch).finding

    def have_its_rows(last: int) -> bool:
        finding = up_to(last)
        is_verbatim = all((column.changed or 0) <= 1 - _NEARLY_ALL for column in finding.columns if column.marked)
        return finding.verdict != "unmarked" and is_verbatim and (finding.rows_copied or 0) >= _NEARLY_ALL * rows

    first = bisect_left(range(len(names) - 1), True, key=have_its_rows)
    return whole.finding if first == len(names) - 1 else up_to(first)

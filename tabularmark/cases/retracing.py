"""Traces a case's suspect from what the case opens, with the code that traces against a vault.

The seller may suggest where to look: a summary's query, a sheet's columns, or a pool. Having the seeds, they could try
suggestions until one names an innocent buyer. So each multiplies the number of tests by how many like it there are,
which is a Bonferroni correction, and none picks marks: those follow from the suspect.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from tabularmark.cases.archive import AskedRows, Contents, Members, OpenedRelease
from tabularmark.cases.exhibit import ExhibitLine, as_table, exhibit_lines, sample_lines
from tabularmark.cases.verifying import read_small
from tabularmark.investigating.suspects import in_terms_of_products
from tabularmark.progress import report_progress
from tabularmark.searching.originals import Original
from tabularmark.settings import product_of
from tabularmark.sources import snapshot_of_private_file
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
from tabularmark_core.signing import VerificationError
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.finding import Finding
from tabularmark_core.tracing.look_ups import LookUps
from tabularmark_core.tracing.probing import rows_to_look_up
from tabularmark_core.tracing.score import DatasetBuyers
from tabularmark_core.tracing.search import BeyondRows
from tabularmark_core.tracing.seen import SeenMarks
from tabularmark_core.tracing.summaries.groupings import Hints
from tabularmark_core.tracing.summaries.search import Unmarked
from tabularmark_core.tracing.summaries.unmarked import MOST_CELLS, UnmarkedTable
from tabularmark_core.tracing.trace import count_tests, trace

SEGMENTS = "segments/"  # the case's folder of the codebooks' segments

_OPERATORS = 5  # that a condition can have: = < <= > >=
# A column with more kept rows than this for each of its values is taken to show all its values in those rows.
_ROWS_PER_CATEGORY = 10
_NEARLY_ALL = 0.95  # the share of the suspect's rows that a release must have, unchanged, to count as having its rows


@dataclass(frozen=True, repr=False)
class Retraced:
    """The finding of a trace against a case's releases, and the marks that it rests on."""

    finding: Finding
    lines: Sequence[ExhibitLine]
    releases: Sequence[OpenedRelease]  # that it was traced against, oldest first

    def exhibit(self) -> bytes:
        return as_table(self.lines)


def retrace(
    contents: Contents,
    members: Members,
    releases: Sequence[OpenedRelease],
    void_lists: Sequence[Mapping[str, Hashes]],
    scratch: Path,
) -> Retraced:
    """Traces the suspect against these releases, and scores the case's buyer alone.

    No choice of the seller's may pick the marks that suit them, so grants count for nothing here. It is traced with
    each list of void marks and with none, and the weakest result stands.
    """
    opened = {}
    for name in dict.fromkeys(release.dataset for release in releases):
        dataset_releases = [release for release in releases if release.dataset == name]
        opened[name] = _OpenedDataset.of(dataset_releases, members, scratch)
    suspect = read_suspect([members[name] for name in contents.suspect], "the suspect", scratch)
    codeword = Codeword(bytes.fromhex(contents.seed))
    sample_bias = _biases_of_pools(opened).get(contents.pool or "")
    if contents.pool is not None and sample_bias is None:
        raise VerificationError("The case rests on a sample from a pool that none of its releases has.")
    hints = Hints(Grant.parse(contents.where, ()).conditions, tuple(contents.by))
    beyond = BeyondRows(
        cache(lambda name: opened[name].look_ups(contents.sheets)),
        lambda name: Unmarked(opened[name].unmarked(members, scratch), hints=hints),
    )
    datasets = [dataset.released(contents.buyers) for dataset in opened.values()]
    counted_tests = count_tests(datasets, len(suspect.tables)) * _count_suggestions(contents, opened, hints)
    tests = max(contents.tests, counted_tests)

    def trace_without(void: Mapping[str, Hashes]) -> Retraced:
        lines: dict[int, ExhibitLine] = {}  # by mark

        def buyers_of(name: str) -> DatasetBuyers:
            void_marks = void.get(product_of(name), np.empty(0, np.uint64))
            buyer = DatasetBuyers({contents.buyer: codeword}, void_marks=void_marks)
            if sample_bias:  # then no other mark counts
                return replace(buyer, grants={contents.buyer: frozenset()}, sample_biases={contents.buyer: sample_bias})
            return buyer

        def add_to_exhibit(name: str, seen: SeenMarks) -> None:
            dataset = opened[name]
            void_marks = buyers_of(name).void_marks
            if sample_bias:
                found = sample_lines(name, seen.found_rows, codeword, sample_bias, void_marks)
            else:
                found = exhibit_lines(name, seen, dataset.codebooks, codeword, void_marks, dataset.time_columns)
            lines.update((line.mark, line) for line in found)

        finding = trace(suspect, datasets, buyers_of, report_progress, beyond, add_to_exhibit, tests)
        finding = replace(in_terms_of_products(finding), other_files=contents.other_files)
        return Retraced(finding, list(lines.values()), releases)

    results = [trace_without(void) for void in void_lists if void]
    results.append(trace_without({}))
    return max(results, key=_log10_p)


def _log10_p(retraced: Retraced) -> float:
    """Returns the logarithm of the smallest p-value that names the buyer, or 0 if none does."""
    return min((entry.log10_p for entry in retraced.finding.accused), default=0)


def first_with_its_rows(
    contents: Contents, members: Members, whole: Retraced, void_lists: Sequence[Mapping[str, Hashes]], scratch: Path
) -> Finding:
    """Returns the finding of the fewest releases, from the oldest on, that have the suspect's rows as they are.

    `whole` is the trace against all releases. The fewest are found by bisection.
    """
    names = list(dict.fromkeys(product_of(release.release) for release in whole.releases))
    rows_copied = whole.finding.rows_copied
    if not rows_copied:
        return whole.finding

    @cache
    def finding_up_to(last: int) -> Finding:
        releases = [release for release in whole.releases if product_of(release.release) in names[: last + 1]]
        return retrace(contents, members, releases, void_lists, scratch).finding

    def has_its_rows(last: int) -> bool:
        finding = finding_up_to(last)
        is_verbatim = all((column.changed or 0) <= 1 - _NEARLY_ALL for column in finding.columns if column.marked)
        return finding.verdict != "unmarked" and is_verbatim and (finding.rows_copied or 0) >= _NEARLY_ALL * rows_copied

    newest = len(names) - 1
    first = bisect_left(range(newest), True, key=has_its_rows)
    return whole.finding if first == newest else finding_up_to(first)


def open_codebook(release: OpenedRelease, members: Members) -> Codebook:
    """Returns a release's codebook, which reads its segments from the case's members."""
    return load_codebook(read_small(members[release.index]), lambda name: read_small(members[SEGMENTS + name]))


@dataclass(frozen=True, repr=False)
class _OpenedDataset:
    """The releases that a case opens of one dataset or table, oldest first, in the forms that tracing takes."""

    releases: Sequence[OpenedRelease]  # one may stand twice, as two grants saw it
    codebooks: Sequence[Codebook]  # one for each

    @classmethod
    def of(cls, releases: Sequence[OpenedRelease], members: Members, scratch: Path) -> "_OpenedDataset":
        return cls(releases, _only_committed_rows([open_codebook(release, members) for release in releases], scratch))

    @property
    def time_columns(self) -> list[str]:
        """Returns the names of the columns that hold dates or times."""
        types = zip(self.codebooks[-1].metadata.names, self.releases[-1].details.types, strict=True)
        return [name for name, kind in types if kind.reading.kind == "date"]

    def released(self, buyer_count: int) -> ReleasedDataset:
        history = StoredHistory.of(self.codebooks).history
        names = [release.release for release in self.releases]
        return ReleasedDataset(
            self.releases[0].dataset, names, buyer_count, history, lambda: next(self.codebooks[-1].segments())
        )

    def distinct_sheets(self, asked: Sequence[AskedRows]) -> list[AskedRows]:
        """Returns one of this dataset's sheets for each choice of columns."""
        names = {release.release for release in self.releases}
        by_columns = {(*sheet.keys, sheet.column): sheet for sheet in asked if sheet.release in names}
        return list(by_columns.values())

    def look_ups(self, asked: Sequence[AskedRows]) -> list[LookUps]:
        """Returns every row that each sheet could have asked for, in its release or in all of a feed's days."""
        look_ups = []
        for sheet in self.distinct_sheets(asked):
            for release, codebook in zip(self.releases[::-1], self.codebooks[::-1], strict=True):
                is_asked = release.release == sheet.release or codebook.metadata.append
                if is_asked and {*sheet.keys, sheet.column} <= set(codebook.metadata.names):
                    look_ups.append(rows_to_look_up(release.release, codebook, sheet.keys, sheet.column))
        return look_ups

    def unmarked(self, members: Members, scratch: Path) -> Iterator[UnmarkedTable]:
        """Yields the unmarked tables that a summary is held against, unless they are too large. A feed has one."""
        last = self.codebooks[-1].metadata
        with_rows = [
            (release, codebook)
            for release, codebook in zip(self.releases, self.codebooks, strict=True)
            if release.original
        ]
        if sum(codebook.metadata.source_rows * len(last.names) for _, codebook in with_rows) > MOST_CELLS:
            return
        tables = []
        for release, codebook in with_rows:
            if table := _unmarked_table(release, codebook, members, scratch):
                tables.append(table)
        if tables and last.append:
            yield UnmarkedTable.of_days(tables, last.id_columns)
        else:
            yield from tables


def _unmarked_table(
    release: OpenedRelease, codebook: Codebook, members: Members, scratch: Path
) -> UnmarkedTable | None:
    """Returns a release's rows without marks, from the source or the copy that the case has, if they fit it."""
    files = [snapshot_of_private_file(members[name], "the rows").files[0] for name in release.original]
    record = ReleaseRecord(release.release, release.dataset, 0, release.details, 0, None)
    taken = Snapshot("the rows", files, len(files) > 1)
    original = Original.opened(record, taken, codebook.metadata.names, codebook.renames, Runner(scratch))
    return original.unmarked(codebook, scratch) if original else None


def _only_committed_rows(codebooks: Sequence[Codebook], scratch: Path) -> list[Codebook]:
    """Returns the codebooks with their segments cut down to the rows that they have. No commitment covers others."""
    pruning = Pruning([codebook.index for codebook in codebooks])
    pruned_segments = Runner(scratch).spill_store()
    codebook_with = {name: codebook for codebook in codebooks for name in codebook.index.names}  # by segment
    for name, segment in pruning.segments(lambda name: codebook_with[name].read(name)):
        pruned_segments[name] = segment

    def read(name: str) -> bytes:
        return codebook_with[name].read(name) if name in codebook_with else bytes(pruned_segments[name])

    naming = codebooks[-1].metadata.naming
    return [Codebook(pruning.index(codebook.index), read, naming=naming) for codebook in codebooks]


def _biases_of_pools(opened: Mapping[str, _OpenedDataset]) -> dict[str, float]:
    codebooks = [codebook for dataset in opened.values() for codebook in dataset.codebooks]
    return {name: pool["bias"] for codebook in codebooks for name, pool in codebook.metadata.pools.items()}


def _count_suggestions(contents: Contents, opened: Mapping[str, _OpenedDataset], hints: Hints) -> int:
    """Returns how many suggestions like the case's the seller could have made. It is 1 if the case makes none."""
    count = max(_count_queries(dataset.codebooks[-1], hints.where, hints.by) for dataset in opened.values())
    for dataset in opened.values():
        for sheet in dataset.distinct_sheets(contents.sheets):
            count *= _count_sheets(dataset.codebooks, sheet.keys)
    if contents.pool is not None:
        count *= len(set(_biases_of_pools(opened).values()))
    return count


def _count_queries(codebook: Codebook, where: Sequence[Condition], by: Sequence[str]) -> int:
    """Returns how many queries there are with as many conditions, values and columns to group by.

    With 6 columns, one to group by counts 2 * 6 = 12. A condition with one value, on a column that has 4, counts
    6 * 5 * (4 + 1) = 150 for its column, operator and value. A query with both counts 1,800.
    """
    kept = next(codebook.segments())
    count: int = (2 * len(kept.names)) ** len(by)
    for condition in where:
        possible_values = codebook.metadata.source_rows
        if condition.column in kept.names:
            distinct = len(np.unique(kept.rows[:, kept.names.index(condition.column)]))
            if distinct < len(kept.rows) / _ROWS_PER_CATEGORY:
                possible_values = distinct
        count *= len(kept.names) * _OPERATORS * (possible_values + 1) ** len(condition.values)
    return count


def _count_sheets(codebooks: Sequence[Codebook], keys: Sequence[str]) -> int:
    """Returns how many sheets there are of this kind: a release, a marked column, and as many columns to search by.

    With 3 releases and 2 marked columns, there are 6 that search by the key of a row or of an entity. For k other
    columns that is multiplied by their combinations and by k * (k + 1): for 2 of 6, it is 6 * 15 * 6 = 540.
    """
    last = codebooks[-1].metadata
    releases = 1 if last.append else len(codebooks)
    marked_columns = max(int(next(codebooks[-1].segments()).has_keys.sum()), 1)
    declared_keys = [last.id_columns, *(entity["keys"] for entity in last.entities)]
    if any(set(keys) == set(declared) for declared in declared_keys):
        return releases * marked_columns
    return releases * marked_columns * math.comb(len(last.names), len(keys)) * len(keys) * (len(keys) + 1)

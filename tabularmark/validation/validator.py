"""Evaluates a suite on a table's pieces. Every expectation is evaluated exactly, or refused by name."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from tabularmark.errors import ValidationError
from tabularmark.results.releases import Outcome
from tabularmark.validation.engine import ExpectationTally, evaluate
from tabularmark.validation.frames import Schema, chunked, memory_needed
from tabularmark.validation.suite import Rule
from tabularmark_core.arrays import split_by_hash
from tabularmark_core.changes.files import without_deletes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Pieces
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source

VALIDATING = "Validating"
_ACROSS = "Validating across parts"
_EXAMPLE_ROWS = 1000
_FAILURES_SHOWN = 20
_LONGEST_LIST = 300  # characters of a list of missing columns that are shown


class Rows(Protocol):
    """An opened piece of a table."""

    def batches(self) -> Iterable[pa.Table]: ...


@dataclass(frozen=True, repr=False)
class Held:
    """A piece that needs no opening."""

    make: Callable[[], Iterable[pa.Table]]

    def open(self, scratch: Path) -> "Held":
        return self

    def batches(self) -> Iterable[pa.Table]:
        return self.make()


def require_success(outcomes: Sequence[Outcome], file: str, suite: Path) -> None:
    """Checks that every outcome has passed, or raises an error that lists the first failures."""
    if failed := [f"\n  - {outcome}" for outcome in outcomes if not outcome.passed]:
        raise ValidationError(
            f"{file} fails {len(failed)} expectation(s):{''.join(failed[:_FAILURES_SHOWN])}\n"
            f"Mend the data, or the suite in {suite}.",
            outcomes,
        )


def _described(rule: Rule, passed: bool, found: str) -> Outcome:
    """Returns an outcome that says what was found and, if the rule failed, what it wanted."""
    details = []
    if found:
        details.append(found)
    if not passed and rule.wanted:
        details.append(f"wanted {rule.wanted}")
    return Outcome(str(rule), passed, "; ".join(details))


def _outcome(rule: Rule, tallies: Sequence[ExpectationTally]) -> Outcome:
    """Returns a rule's outcome on the whole table, from its tally on each chunk."""
    if any(tally.broken for tally in tallies):
        return Outcome(str(rule), False, "it cannot be evaluated: a column is missing or has another type")
    counted = [tally for tally in tallies if tally.unexpected is not None]
    unexpected = sum(tally.unexpected or 0 for tally in counted)
    considered = sum(tally.considered for tally in counted)
    passed = all(tally.success for tally in tallies)
    if len(tallies) > 1 and len(counted) == len(tallies) and considered:  # `mostly` is a share of the whole table
        passed = (considered - unexpected) / considered >= rule.kwargs.get("mostly", 1)
    if unexpected and not considered:
        return _described(rule, passed, f"{unexpected:,} values are unexpected")
    if unexpected:
        return _described(rule, passed, f"{unexpected:,} of {considered:,} rows are unexpected")
    return _described(rule, passed, next((f"found {tally.observed}" for tally in tallies if tally.observed), ""))


def check_names(rules: Sequence[Rule], names: Sequence[str]) -> list[Outcome]:
    """Returns the outcomes of those rules that need only the names of the columns."""
    rules = [rule for rule in rules if rule.scope == "names"]
    outcomes = []
    for rule, tally in zip(rules, evaluate(pd.DataFrame(columns=list(names)), rules), strict=True):
        wanted = rule.kwargs.get("column_set") or rule.kwargs.get("column_list") or []
        missing = ", ".join(f'"{name}"' for name in wanted if name not in names)
        if missing:
            outcomes.append(_described(rule, tally.success, f"missing: {missing[:_LONGEST_LIST]}"))
        else:
            outcomes.append(_outcome(rule, [tally]))
    return outcomes


@dataclass(frozen=True)
class Validator:
    """Checks a table of so many `rows` against rules, each in the way that its scope allows."""

    schema: Schema
    rows: int
    example: pa.Table  # some rows, to tell how much memory the rest will take
    chunk_bytes: int = 300 << 20  # the memory that one chunk should take
    whole_bytes: int = 1 << 30  # a rule that needs more at once is refused
    skips_deletes: bool = False  # rows that delete others need no more than an id, and are not among the `rows`

    @classmethod
    def of(cls, source: Source, types: Sequence[ColumnType], rows: int) -> "Validator":
        example = source.opening.take(np.arange(min(source.opening.num_rows, _EXAMPLE_ROWS)))
        return cls(Schema.of(source, types), rows, example)

    def without_deletes(self, count: int) -> "Validator":
        """Returns a validator that passes over the `count` rows that only delete earlier ones."""
        return replace(self, rows=self.rows - count, skips_deletes=True) if count else self

    def check(self, rules: Sequence[Rule], pieces: Pieces[Rows], keep: SpillStore | None = None) -> list[Outcome]:
        """Returns the outcomes of all rules but those on names. An empty table is held only to those on its count.

        Each piece's counts of unexpected rows go in `keep`, or come from it.
        """
        outcomes = [self._check_count(rule) for rule in rules if rule.scope == "count"]
        if not self.rows:
            return outcomes

        on_single_rows = []
        across_rows = []
        for rule in rules:
            if rule.scope in ("names", "count"):
                continue
            if not set(rule.subjects) <= set(self.schema.names):
                outcomes.append(Outcome(str(rule), False, "there is no such column"))
            elif rule.scope == "rows":
                on_single_rows.append(rule)
            else:
                across_rows.append(rule)

        if on_single_rows:
            outcomes += self._check_single_rows(on_single_rows, pieces, keep)
        tally_by_scope = {"groups": self._tally_groups, "distinct": self._tally_distinct, "whole": self._tally_whole}
        for rule in across_rows:
            outcomes.append(_outcome(rule, tally_by_scope[rule.scope](rule, pieces)))
        return outcomes

    def _check_count(self, rule: Rule) -> Outcome:
        without_columns = pd.DataFrame(index=pd.RangeIndex(self.rows))
        passed = evaluate(without_columns, [rule])[0].success
        return _described(rule, passed, f"it has {self.rows:,} rows" if self.rows else "it has no rows")

    def _check_single_rows(self, rules: list[Rule], pieces: Pieces[Rows], keep: SpillStore | None) -> list[Outcome]:
        by_piece = pieces.each(VALIDATING, partial(self._by_row, rules), keep=keep)
        by_chunk = chain.from_iterable(by_piece)
        by_rule = zip(*by_chunk, strict=True)
        return [_outcome(rule, tallies) for rule, tallies in zip(rules, by_rule, strict=True)]

    def _typed(self, rules: Sequence[Rule], batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """Returns the batches that have rows, typed, with just the columns that these rules read."""
        names = list(dict.fromkeys(name for rule in rules for name in rule.columns(self.schema.names)))
        if self.skips_deletes:
            batches = map(without_deletes, batches)
        return (self.schema.typed(batch, names) for batch in batches if batch.num_rows)

    def _by_row(self, rules: Sequence[Rule], piece: Rows) -> list[list[ExpectationTally]]:
        """Returns, for each chunk of a piece, a tally for each rule."""
        chunks = chunked(self._typed(rules, piece.batches()), self.chunk_bytes)
        return [evaluate(self.schema.frame(chunk), rules) for chunk in chunks]

    def _tally_joined(self, rule: Rule, tables: Sequence[pa.Table]) -> ExpectationTally:
        return evaluate(self.schema.frame(pa.concat_tables(tables)), [rule])[0]

    def _too_large(self, rule: Rule, needs: str) -> TabularMarkError:
        return TabularMarkError(
            f"{rule} needs {needs} in memory, which would take over {self.whole_bytes >> 20:,} MiB. "
            "Replace it in the suite with an expectation on single rows, or check it where the table is made."
        )

    def _first_chunk(self, rule: Rule, piece: Rows) -> list[pa.Table]:
        """Returns as much of a piece's columns for a rule as fits in memory, as a list of at most one table."""
        return list(islice(chunked(self._typed([rule], piece.batches()), self.whole_bytes), 1))

    def _tally_whole(self, rule: Rule, pieces: Pieces[Rows]) -> list[ExpectationTally]:
        """Evaluates a rule on its whole columns at once, or refuses it if they do not fit in memory."""
        tables = chain.from_iterable(pieces.each(_ACROSS, partial(self._first_chunk, rule)))
        table = next(chunked(tables, self.whole_bytes))
        if table.num_rows < self.rows:
            raise self._too_large(rule, "its whole column")
        return [self._tally_joined(rule, [table])]

    def _without_repeats(self, rule: Rule, tables: Iterable[pa.Table]) -> list[pa.Table]:
        """Returns the distinct rows of these tables, as a list of at most one table."""
        seen: list[pa.Table] = []
        for chunk in chunked(tables, self.chunk_bytes):
            table = pa.concat_tables([*seen, chunk])
            seen = [table.group_by(table.column_names, use_threads=False).aggregate([])]
            if memory_needed(seen[0]) > self.whole_bytes:
                raise self._too_large(rule, "its column's distinct values")
        return seen

    def _distinct_in(self, rule: Rule, piece: Rows) -> list[pa.Table]:
        return self._without_repeats(rule, self._typed([rule], piece.batches()))

    def _tally_distinct(self, rule: Rule, pieces: Pieces[Rows]) -> list[ExpectationTally]:
        """Evaluates a rule on the distinct values of its column."""
        tables = chain.from_iterable(pieces.each(_ACROSS, partial(self._distinct_in, rule)))
        return [self._tally_joined(rule, self._without_repeats(rule, tables))]

    def _spread(self, rule: Rule, group_count: int, piece: Rows) -> Iterator[tuple[int, pa.Table]]:
        """Yields a piece's rows with the numbers of their groups. Those go by a hash, so that equal values meet."""
        for table in chunked(self._typed([rule], piece.batches()), self.chunk_bytes):
            if group_count == 1:
                yield 0, table
                continue
            keys = self.schema.frame(table.select(rule.subjects))
            keys = keys.apply(lambda column: column + 0.0 if column.dtype.kind == "f" else column)  # -0.0 is 0.0
            hashes = np.asarray(pd.util.hash_pandas_object(keys, index=False), np.uint64)
            table = table.combine_chunks()
            for number, rows in split_by_hash(hashes, group_count):
                yield number, table.take(rows)

    def _tally_groups(self, rule: Rule, pieces: Pieces[Rows]) -> list[ExpectationTally]:
        """Evaluates a rule on uniqueness in groups of rows, of which there are so many that each is about a chunk."""
        (example,) = replace(self, skips_deletes=False)._typed([rule], [self.example])
        group_count = memory_needed(example) * self.rows // (example.num_rows * self.chunk_bytes) + 1
        spread = partial(self._spread, rule, group_count)
        return pieces.shuffle(_ACROSS, spread, partial(self._tally_joined, rule), group_count)

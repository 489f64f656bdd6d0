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
from tabularmark_core.changes.files import without_deletes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Pieces
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source

VALIDATING, _ACROSS = "Validating", "Validating across parts"
_EXAMPLE_ROWS = 1000


class Rows(Protocol):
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
    if failed := [f"\n  - {outcome}" for outcome in outcomes if not outcome.passed]:
        raise ValidationError(
            f"{file} fails {len(failed)} expectation(s):{''.join(failed[:20])}\n"
            f"Mend the data, or the suite in {suite}.",
            outcomes,
        )


def _told(rule: Rule, passed: bool, found: str) -> Outcome:
    wanted = f"wanted {rule.wanted}" if not passed and rule.wanted else ""
    return Outcome(str(rule), passed, "; ".join(filter(None, [found, wanted])))


def _outcome(rule: Rule, tallies: Sequence[ExpectationTally]) -> Outcome:
    if any(tally.broken for tally in tallies):
        return Outcome(str(rule), False, "it cannot be evaluated: a column is missing or has another type")
    counted = [tally for tally in tallies if tally.unexpected is not None]
    unexpected, considered = sum(t.unexpected or 0 for t in counted), sum(t.considered for t in counted)
    passed = all(tally.success for tally in tallies)
    if len(tallies) > 1 and len(counted) == len(tallies) and considered:  # `mostly` is a share of the whole table
        passed = (considered - unexpected) / considered >= rule.kwargs.get("mostly", 1)
    if unexpected and not considered:
        return _told(rule, passed, f"{unexpected:,} values are unexpected")
    if unexpected:
        return _told(rule, passed, f"{unexpected:,} of {considered:,} rows are unexpected")
    return _told(rule, passed, next((f"found {tally.observed}" for tally in tallies if tally.observed), ""))


def check_names(rules: Sequence[Rule], names: Sequence[str]) -> list[Outcome]:
    rules = [rule for rule in rules if rule.scope == "names"]
    outcomes = []
    for rule, tally in zip(rules, evaluate(pd.DataFrame(columns=list(names)), rules), strict=True):
        wanted = rule.kwargs.get("column_set") or rule.kwargs.get("column_list") or []
        missing = ", ".join(f'"{name}"' for name in wanted if name not in names)
        outcomes.append(_told(rule, tally.success, f"missing: {missing[:300]}") if missing else _outcome(rule, [tally]))
    return outcomes


@dataclass(frozen=True)
class Validator:
    schema: Schema
    rows: int
    example: pa.Table  # some rows, to tell how much memory the rest will take
    chunk_bytes: int = 300 << 20
    whole_bytes: int = 1 << 30
    skips_deletes: bool = False  # rows that delete others need no more than an id, and are not among the `rows`

    @classmethod
    def of(cls, source: Source, types: Sequence[ColumnType], rows: int) -> "Validator":
        example = source.opening.take(np.arange(min(source.opening.num_rows, _EXAMPLE_ROWS)))
        return cls(Schema.of(source, types), rows, example)

    def without_deletes(self, count: int) -> "Validator":
        return replace(self, rows=self.rows - count, skips_deletes=True) if count else self

    def check(self, rules: Sequence[Rule], pieces: Pieces[Rows], keep: SpillStore | None = None) -> list[Outcome]:
        """All rules but those on names. Each piece's counts of unexpected rows go in `keep`, or come from it."""
        outcomes = []
        for rule in (rule for rule in rules if rule.scope == "count"):
            passed = evaluate(pd.DataFrame(index=pd.RangeIndex(self.rows)), [rule])[0].success
            outcomes.append(_told(rule, passed, f"it has {self.rows:,} rows" if self.rows else "it has no rows"))
        rules = [rule for rule in rules if rule.scope not in ("names", "count") and self.rows]
        absent = [rule for rule in rules if not set(rule.subjects) <= set(self.schema.names)]
        outcomes += [Outcome(str(rule), False, "there is no such column") for rule in absent]
        rules = [rule for rule in rules if rule not in absent]
        if by_row := [rule for rule in rules if rule.scope == "rows"]:
            by_piece = pieces.each(VALIDATING, partial(self._by_row, by_row), keep=keep)
            by_rule = zip(*(chunk for chunks in by_piece for chunk in chunks), strict=True)
            outcomes += [_outcome(rule, tallies) for rule, tallies in zip(by_row, by_rule, strict=True)]
        across = {"groups": self._grouped, "distinct": self._distinct, "whole": self._whole}
        return outcomes + [_outcome(rule, across[rule.scope](rule, pieces)) for rule in rules if rule.scope != "rows"]

    def _typed(self, rules: Sequence[Rule], batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
        names = list(dict.fromkeys(name for rule in rules for name in rule.columns(self.schema.names)))
        if self.skips_deletes:
            batches = map(without_deletes, batches)
        return (self.schema.typed(batch, names) for batch in batches if batch.num_rows)

    def _by_row(self, rules: Sequence[Rule], piece: Rows) -> list[list[ExpectationTally]]:
        chunks = chunked(self._typed(rules, piece.batches()), self.chunk_bytes)
        return [evaluate(self.schema.frame(chunk), rules) for chunk in chunks]

    def _together(self, rule: Rule, tables: Sequence[pa.Table]) -> ExpectationTally:
        return evaluate(self.schema.frame(pa.concat_tables(tables)), [rule])[0]

    def _too_large(self, rule: Rule, needs: str) -> TabularMarkError:
        return TabularMarkError(
            f"{rule} needs {needs} in memory, which would take over {self.whole_bytes >> 20:,} MiB. "
            "Replace it in the suite with an expectation on single rows, or check it where the table is made."
        )

    def _columns(self, rule: Rule, piece: Rows) -> list[pa.Table]:
        return list(islice(chunked(self._typed([rule], piece.batches()), self.whole_bytes), 1))

    def _whole(self, rule: Rule, pieces: Pieces[Rows]) -> list[ExpectationTally]:
        tables = chain.from_iterable(pieces.each(_ACROSS, partial(self._columns, rule)))
        table = next(chunked(tables, self.whole_bytes))
        if table.num_rows < self.rows:
            raise self._too_large(rule, "its whole column")
        return [self._together(rule, [table])]

    def _without_repeats(self, rule: Rule, tables: Iterable[pa.Table]) -> list[pa.Table]:
        seen: list[pa.Table] = []
        for chunk in chunked(tables, self.chunk_bytes):
            table = pa.concat_tables([*seen, chunk])
            seen = [table.group_by(table.column_names, use_threads=False).aggregate([])]
            if memory_needed(seen[0]) > self.whole_bytes:
                raise self._too_large(rule, "its column's distinct values")
        return seen

    def _distinct_in(self, rule: Rule, piece: Rows) -> list[pa.Table]:
        return self._without_repeats(rule, self._typed([rule], piece.batches()))

    def _distinct(self, rule: Rule, pieces: Pieces[Rows]) -> list[ExpectationTally]:
        tables = chain.from_iterable(pieces.each(_ACROSS, partial(self._distinct_in, rule)))
        return [self._together(rule, self._without_repeats(rule, tables))]

    def _spread(self, rule: Rule, count: int, piece: Rows) -> Iterator[tuple[int, pa.Table]]:
        """Into groups by a hash of their values, so that equal ones meet."""
        for table in chunked(self._typed([rule], piece.batches()), self.chunk_bytes):
            if count == 1:
                yield 0, table
                continue
            keys = self.schema.frame(table.select(rule.subjects))
            keys = keys.apply(lambda column: column + 0.0 if column.dtype.kind == "f" else column)  # -0.0 is 0.0
            groups = pd.util.hash_pandas_object(keys, index=False).to_numpy() % np.uint64(count)
            order, table = np.argsort(groups, kind="stable"), table.combine_chunks()
            numbers, starts = np.unique(groups[order], return_index=True)
            yield from zip(numbers.tolist(), map(table.take, np.split(order, starts[1:])), strict=True)

    def _grouped(self, rule: Rule, pieces: Pieces[Rows]) -> list[ExpectationTally]:
        (example,) = replace(self, skips_deletes=False)._typed([rule], [self.example])
        count = memory_needed(example) * self.rows // (example.num_rows * self.chunk_bytes) + 1
        return pieces.shuffle(_ACROSS, partial(self._spread, rule, count), partial(self._together, rule), count)

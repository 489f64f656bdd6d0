"""Evaluates a suite on a stream of batches. Every expectation is evaluated exactly, or refused by name."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from tabularmark.errors import ValidationError
from tabularmark.validation.engine import Tally, evaluate
from tabularmark.validation.frames import Schema, chunked, memory_needed
from tabularmark.validation.suite import Rule
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.text import scratch_file

Batches = Callable[[], Iterable[pa.Table]]


@dataclass(frozen=True)
class Outcome:
    expectation: str
    passed: bool
    detail: str = ""

    def __str__(self) -> str:
        return self.expectation + (f" ({self.detail})" if self.detail else "")


def require_success(outcomes: Sequence[Outcome], file: str, suite: Path) -> None:
    if failed := [f"\n  - {outcome}" for outcome in outcomes if not outcome.passed]:
        raise ValidationError(
            f"{file} fails {len(failed)} expectation(s):{''.join(failed[:20])}\n"
            f"Mend the data, or the suite in {suite}.",
            outcomes,
        )


def _outcome(rule: Rule, tallies: Sequence[Tally]) -> Outcome:
    if any(tally.broken for tally in tallies):
        return Outcome(str(rule), False, "it cannot be evaluated: a column is missing or has another type")
    counted = [tally for tally in tallies if tally.unexpected is not None]
    unexpected, considered = sum(t.unexpected or 0 for t in counted), sum(t.considered for t in counted)
    passed = all(tally.success for tally in tallies)
    if len(tallies) > 1 and len(counted) == len(tallies) and considered:  # `mostly` is a share of the whole table
        passed = (considered - unexpected) / considered >= rule.kwargs.get("mostly", 1)
    return Outcome(str(rule), passed, f"{unexpected:,} of {considered:,} rows are unexpected" if unexpected else "")


def check_names(rules: Sequence[Rule], names: Sequence[str]) -> list[Outcome]:
    rules = [rule for rule in rules if rule.scope == "names"]
    outcomes = []
    for rule, tally in zip(rules, evaluate(pd.DataFrame(columns=list(names)), rules), strict=True):
        wanted = rule.kwargs.get("column_set") or rule.kwargs.get("column_list") or []
        missing = ", ".join(f'"{name}"' for name in wanted if name not in names)
        outcomes.append(Outcome(str(rule), tally.success, f"missing: {missing[:300]}" if missing else ""))
    return outcomes


@dataclass(frozen=True)
class Validator:
    schema: Schema
    rows: int
    scratch: Path
    chunk_bytes: int = 300 << 20
    whole_bytes: int = 1 << 30

    @classmethod
    def of(cls, source: Source, types: Sequence[ColumnType], rows: int, scratch: Path) -> "Validator":
        return cls(Schema.of(source, types), rows, scratch)

    def check(self, rules: Sequence[Rule], batches: Batches) -> list[Outcome]:
        """All rules but those on names."""
        outcomes = []
        for rule in (rule for rule in rules if rule.scope == "count"):
            passed = evaluate(pd.DataFrame(index=pd.RangeIndex(self.rows)), [rule])[0].success
            outcomes.append(Outcome(str(rule), passed, f"it has {self.rows:,} rows" if self.rows else "it has no rows"))
        rules = [rule for rule in rules if rule.scope not in ("names", "count") and self.rows]
        absent = [rule for rule in rules if not set(rule.subjects) <= set(self.schema.names)]
        outcomes += [Outcome(str(rule), False, "there is no such column") for rule in absent]
        rules = [rule for rule in rules if rule not in absent]
        if by_row := [rule for rule in rules if rule.scope == "rows"]:
            outcomes += self._add_up(by_row, chunked(self._typed(by_row, batches), self.chunk_bytes))
        gather = {"groups": self._grouped, "distinct": self._distinct, "whole": self._whole}
        for rule in (rule for rule in rules if rule.scope != "rows"):
            outcomes += self._add_up([rule], gather[rule.scope](rule, self._typed([rule], batches)))
        return outcomes

    def _typed(self, rules: Sequence[Rule], batches: Batches) -> Iterator[pa.Table]:
        names = list(dict.fromkeys(name for rule in rules for name in rule.columns(self.schema.names)))
        return (self.schema.typed(batch, names) for batch in batches() if batch.num_rows)

    def _add_up(self, rules: Sequence[Rule], chunks: Iterable[pa.Table]) -> list[Outcome]:
        tallies = [evaluate(self.schema.frame(chunk), rules) for chunk in chunks]
        return [_outcome(rule, own) for rule, own in zip(rules, zip(*tallies, strict=True), strict=True)]

    def _too_large(self, rule: Rule, needs: str) -> TabularMarkError:
        return TabularMarkError(
            f"{rule} needs {needs} in memory, which would take over {self.whole_bytes >> 20:,} MiB. "
            "Replace it in the suite with an expectation on single rows, or check it where the table is made."
        )

    def _whole(self, rule: Rule, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
        table = next(chunked(tables, self.whole_bytes))
        if table.num_rows < self.rows:
            raise self._too_large(rule, "its whole column")
        yield table

    def _distinct(self, rule: Rule, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
        seen: list[pa.Table] = []
        for chunk in chunked(tables, self.chunk_bytes):
            table = pa.concat_tables([*seen, chunk])
            seen = [table.group_by(table.column_names, use_threads=False).aggregate([])]
            if memory_needed(seen[0]) > self.whole_bytes:
                raise self._too_large(rule, "its column's distinct values")
        yield from seen

    def _grouped(self, rule: Rule, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
        """Spreads rows over scratch files by a hash of their values, so that equal ones meet."""
        first = next(tables)
        count = min(memory_needed(first) * self.rows // (first.num_rows * self.chunk_bytes) + 1, 500)
        if count == 1:
            yield pa.concat_tables([first, *tables])
            return
        paths = [str(scratch_file(self.scratch)) for _ in range(count)]
        with ExitStack() as stack:
            writers = [stack.enter_context(pa.ipc.new_stream(path, first.schema)) for path in paths]
            for table in chain([first], tables):
                keys = self.schema.frame(table.select(rule.subjects))
                keys = keys.apply(lambda column: column + 0.0 if column.dtype.kind == "f" else column)  # -0.0 is 0.0
                groups = pd.util.hash_pandas_object(keys, index=False).to_numpy() % np.uint64(count)
                for group, writer in enumerate(writers):
                    writer.write_table(table.filter(groups == group))
        for path in paths:
            with pa.OSFile(path) as file:
                table = pa.ipc.open_stream(file).read_all()
            if table.num_rows:
                yield table

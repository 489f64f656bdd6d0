"""Keeps marks from breaking the suite.

A mark that would break an expectation by itself never enters the pool. Expectations that only many marks together
can break, such as a mean, are checked on each buyer's copy before it is written.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from tabularmark.validation.engine import evaluate
from tabularmark.validation.extract import Extract
from tabularmark.validation.suite import Rule
from tabularmark.validation.validator import Outcome, Validator
from tabularmark_core.arrays import Bools
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.copies.editing import apply_edits
from tabularmark_core.tables.copies.spelling import Spelling, infer_spellings
from tabularmark_core.tables.source import Source


def _for_single_rows(rule: Rule) -> Rule | None:
    if rule.type == "expect_column_distinct_values_to_be_in_set":
        return Rule("expect_column_values_to_be_in_set", rule.kwargs)
    return rule if rule.scope == "rows" else None


@dataclass(frozen=True)
class Guard:
    validator: Validator
    source: Source
    rules: Sequence[Rule]
    marked: set[str]

    def _touched(self, rule: Rule) -> set[str]:
        return self.marked.intersection(rule.columns(self.source.names))

    def _is_plain_unique(self, rule: Rule) -> bool:
        return rule.type == "expect_column_values_to_be_unique" and not rule.kwargs.get("row_condition")

    @cached_property
    def _spellings(self) -> dict[int, Spelling]:
        columns = {self.source.names.index(name) for name in self.marked}
        return infer_spellings(next(self.source.batches()), self.source.decimal, columns)

    def veto(self, edits: Edits) -> Bools:
        vetoed = np.zeros(len(edits), bool)
        rules = [rule for rule in self.rules if self._touched(rule)]
        if by_row := [single for rule in rules if (single := _for_single_rows(rule))]:
            names = list(dict.fromkeys(name for rule in by_row for name in rule.columns(self.source.names)))
            rows = self._rows_of(edits, {*names, *self.marked})
            table = apply_edits(rows, replace(edits, rows=np.arange(len(edits))), self._spellings)
            schema = self.validator.schema
            tallies = evaluate(schema.frame(schema.typed(table, names)), by_row, with_rows=True)
            for rule, tally in zip(by_row, tallies, strict=True):
                own = np.isin(edits.columns, [self.source.names.index(name) for name in self._touched(rule)])
                vetoed |= own & (np.isin(np.arange(len(edits)), tally.rows) | tally.broken)
        for rule in filter(self._is_plain_unique, rules):
            vetoed |= self._repeats(edits, self.source.names.index(rule.subjects[0]))
        return vetoed

    def _rows_of(self, edits: Edits, wanted: set[str]) -> pa.Table:
        """A row for each edit. Columns that are not wanted are left empty, as there may be a million rows."""
        order, first, found = np.argsort(edits.rows, kind="stable"), 0, []
        for batch in self.source.batches():
            start, stop = np.searchsorted(edits.rows[order], [first, first + batch.num_rows])
            cells = [batch[name] if name in wanted else pa.nulls(batch.num_rows) for name in batch.column_names]
            found.append(pa.table(cells, names=batch.column_names).take(edits.rows[order[start:stop]] - first))
            first += batch.num_rows
        return pa.concat_tables(found).take(np.argsort(order))

    def _repeats(self, edits: Edits, column: int) -> Bools:
        """Marks whose value the column, or an earlier mark, already has."""
        values = np.where(edits.columns == column, edits.numbers, np.nan)
        repeats = ~np.isin(np.arange(len(values)), np.unique(values, return_index=True)[1])
        for batch in self.source.batches():
            repeats |= np.isin(values, encode_column(batch.column(column), self.validator.schema.types[column].reading))
        return np.asarray(repeats & (edits.columns == column))

    @cached_property
    def _unsettled(self) -> list[Rule]:
        """The rules that vetoing marks one by one does not settle."""
        settled = [
            r for r in self.rules if (_for_single_rows(r) or self._is_plain_unique(r)) and len(self._touched(r)) == 1
        ]
        return [rule for rule in self.rules if self._touched(rule) and rule not in settled]

    @cached_property
    def _extract(self) -> Extract:
        wanted = {name for rule in self._unsettled for name in rule.columns(self.source.names)}
        return Extract(self.source, self.validator.schema, wanted, self.validator.scratch)

    def check_copy(self, edits: Edits) -> list[Outcome]:
        """The expectations that a copy with these marks fails."""
        if not self._unsettled:
            return []
        validator = replace(self.validator, schema=self._extract.schema)
        outcomes = validator.check(self._unsettled, lambda: self._extract.edited(edits, self._spellings))
        return [outcome for outcome in outcomes if not outcome.passed]

"""Keeps marks from breaking the suite.

A mark that would break an expectation by itself never enters the pool. Expectations that only many marks together
can break, such as a mean, are checked on each buyer's copy before it is written.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pyarrow as pa

from tabularmark.validation.engine import evaluate
from tabularmark.validation.extract import Extract
from tabularmark.validation.suite import HAS_ROWS, Rule
from tabularmark.validation.validator import Outcome, Validator
from tabularmark_core.arrays import Bools
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.copies.editing import apply_edits, typed_like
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
    moves_rows: bool = False  # copies may lack rows, or have decoys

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
            rows = self.source.take(edits.rows, {*names, *self.marked})
            table = apply_edits(rows, replace(edits, rows=np.arange(len(edits))), self._spellings)
            schema = self.validator.schema
            tallies = evaluate(schema.frame(schema.typed(table, names)), by_row, with_rows=True)
            for rule, tally in zip(by_row, tallies, strict=True):
                own = np.isin(edits.columns, [self.source.names.index(name) for name in self._touched(rule)])
                vetoed |= own & (np.isin(np.arange(len(edits)), tally.rows) | tally.broken)
        for rule in filter(self._is_plain_unique, rules):
            vetoed |= self._repeats(edits, self.source.names.index(rule.subjects[0]))
        return vetoed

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
        return [
            rule for rule in self.rules if (self._touched(rule) and rule not in settled) or self._goes_by_rows(rule)
        ]

    def _goes_by_rows(self, rule: Rule) -> bool:
        """Whether it may hold or not by which rows a copy has. Others are settled by checking the decoys."""
        return self.moves_rows and rule.scope in ("distinct", "whole") and not _for_single_rows(rule)

    @cached_property
    def _extract(self) -> Extract:
        wanted = {name for rule in self._unsettled for name in rule.columns(self.source.names)}
        return Extract(self.source, self.validator.schema, wanted, self.validator.scratch)

    def check_copy(self, edits: Edits) -> list[Outcome]:
        """The expectations that a copy with these marks fails."""
        validator = replace(self.validator, rows=self.validator.rows + edits.added_rows)
        counts = [rule for rule in self.rules if rule.scope == "count" and vars(rule) != vars(HAS_ROWS)]
        outcomes = validator.check(counts, list) if edits.added_rows else []
        if self._unsettled:
            validator = replace(validator, schema=self._extract.schema)
            outcomes += validator.check(self._unsettled, lambda: self._extract.edited(edits, self._spellings))
        return [outcome for outcome in outcomes if not outcome.passed]

    def check_decoys(self, texts: pa.Table) -> list[Outcome]:
        """The expectations on single rows that they fail, and those on uniqueness that they fail beside the source."""
        decoys = typed_like(next(self.source.batches()), texts)
        by_row = [single for rule in self.rules if (single := _for_single_rows(rule))]
        outcomes = replace(self.validator, rows=decoys.num_rows).check(by_row, lambda: [decoys])
        together = replace(self.validator, rows=self.validator.rows + decoys.num_rows)
        unique = [rule for rule in self.rules if rule.scope == "groups"]
        outcomes += together.check(unique, lambda: chain(self.source.batches(), [decoys]))
        return [outcome for outcome in outcomes if not outcome.passed]

"""Keeps marks from breaking the suite.

A mark that would break an expectation by itself never enters the codebook. Expectations that only many marks together
can break, such as a mean, are checked on each buyer's copy before it is written.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from tabularmark.results.releases import Outcome
from tabularmark.validation.engine import evaluate
from tabularmark.validation.frames import Extract, Schema
from tabularmark.validation.suite import HAS_ROWS, Rule
from tabularmark.validation.validator import Held, Rows, Validator
from tabularmark_core.arrays import Bools
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.running.runner import Pieces, Runner
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.copies.editing import apply_edits, typed_like
from tabularmark_core.tables.copies.spelling import Spelling, infer_spellings
from tabularmark_core.tables.source import Source


def _for_single_rows(rule: Rule) -> Rule | None:
    if rule.type == "expect_column_distinct_values_to_be_in_set":
        return Rule("expect_column_values_to_be_in_set", rule.kwargs)
    return rule if rule.scope == "rows" else None


@dataclass(frozen=True, repr=False)
class MarkRules:
    """The expectations that one mark can break. It holds nothing of the source, so a worker may have it."""

    schema: Schema
    by_row: Sequence[Rule]
    marked: Collection[str]
    spellings: dict[int, Spelling]
    unique: Sequence[int]

    @property
    def _read(self) -> list[str]:
        return list(dict.fromkeys(name for rule in self.by_row for name in rule.columns(self.schema.names)))

    @property
    def columns(self) -> set[str]:
        return {*self._read, *self.marked} if self.by_row else set()

    def forbids(self, edits: Edits, rows: pa.Table) -> Bools:
        names, forbidden = self.schema.names, np.zeros(len(edits), bool)
        table = apply_edits(rows, replace(edits, rows=np.arange(len(edits))), self.spellings)
        tallies = evaluate(self.schema.frame(self.schema.typed(table, self._read)), self.by_row, with_rows=True)
        for rule, tally in zip(self.by_row, tallies, strict=True):
            own = np.isin(edits.columns, [names.index(name) for name in rule.columns(names) if name in self.marked])
            forbidden |= own & (np.isin(np.arange(len(edits)), tally.rows) | tally.broken)
        return forbidden


@dataclass(frozen=True)
class Guard:
    validator: Validator
    source: Source
    rules: Sequence[Rule]
    marked: set[str]
    moves_rows: bool = False  # copies may lack rows, or have decoys
    chose_the_marks: bool = True  # the marks were chosen under these very rules

    @classmethod
    def of(
        cls,
        source: Source,
        types: Sequence[ColumnType],
        rows: int,
        rules: Sequence[Rule],
        marked: Collection[str] = (),
        moves_rows: bool = False,
        deletes: int = 0,
    ) -> "Guard":
        return cls(Validator.of(source, types, rows).without_deletes(deletes), source, rules, set(marked), moves_rows)

    def covers(self, marked: Collection[str], moves_rows: bool) -> bool:
        return self.marked.issuperset(marked) and self.moves_rows >= moves_rows

    def _touched(self, rule: Rule) -> set[str]:
        return self.marked.intersection(rule.columns(self.source.names))

    def _is_plain_unique(self, rule: Rule) -> bool:
        return rule.type == "expect_column_values_to_be_unique" and not rule.kwargs.get("row_condition")

    @cached_property
    def _spellings(self) -> dict[int, Spelling]:
        columns = {self.source.names.index(name) for name in self.marked}
        day_first = [kind.reading.day_first for kind in self.validator.schema.types]
        return infer_spellings(self.source.opening, self.source.decimal, columns, day_first)

    @cached_property
    def suite(self) -> MarkRules:
        rules = [rule for rule in self.rules if self._touched(rule)]
        by_row = [single for rule in rules if (single := _for_single_rows(rule))]
        unique = [self.source.names.index(rule.subjects[0]) for rule in rules if self._is_plain_unique(rule)]
        return MarkRules(self.validator.schema, by_row, sorted(self.marked), self._spellings, unique)

    def _here(self, batches: Callable[[], Iterable[pa.Table]]) -> Pieces[Held]:
        return Pieces(Runner(self.source.runner.scratch), [Held(batches)])

    @cached_property
    def _unsettled(self) -> list[Rule]:
        """The rules that checking marks one by one does not settle."""
        kept = self.rules if self.chose_the_marks else ()
        settled = [r for r in kept if (_for_single_rows(r) or self._is_plain_unique(r)) and len(self._touched(r)) == 1]
        return [
            rule for rule in self.rules if (self._touched(rule) and rule not in settled) or self._goes_by_rows(rule)
        ]

    def _goes_by_rows(self, rule: Rule) -> bool:
        """Whether it may hold or not by which rows a copy has. Others are settled by checking the decoys."""
        if not self.chose_the_marks:
            return self.moves_rows and rule.scope not in ("names", "count")
        return self.moves_rows and rule.scope in ("distinct", "whole") and not _for_single_rows(rule)

    @cached_property
    def _extract(self) -> Extract:
        wanted = {name for rule in self._unsettled for name in rule.columns(self.source.names)}
        if self.validator.skips_deletes:
            wanted.add(CHANGE_TYPE)
        return Extract(self.source, self.validator.schema, wanted)

    def check_copy(self, added_rows: int, edits: Callable[[], Edits]) -> list[Outcome]:
        """The expectations that a copy with these marks fails. Most suites have no need of its `edits`."""
        validator = replace(self.validator, rows=self.validator.rows + added_rows)
        counts = [rule for rule in self.rules if rule.scope == "count" and vars(rule) != vars(HAS_ROWS)]
        outcomes = validator.check(counts, self._here(list)) if added_rows else []
        if self._unsettled:
            validator = replace(validator, schema=self._extract.schema, example=self._extract.example)
            outcomes += validator.check(
                self._unsettled, self._here(partial(self._extract.edited, edits(), self._spellings))
            )
        return [outcome for outcome in outcomes if not outcome.passed]

    def check_decoys(self, texts: pa.Table) -> list[Outcome]:
        """The expectations on single rows that they fail, and those on uniqueness that they fail beside the source."""
        decoys = typed_like(self.source.opening, texts)
        by_row = [single for rule in self.rules if (single := _for_single_rows(rule))]
        outcomes = replace(self.validator, rows=decoys.num_rows).check(by_row, self._here(lambda: [decoys]))
        together = replace(self.validator, rows=self.validator.rows + decoys.num_rows)
        unique = [rule for rule in self.rules if rule.scope == "groups"]
        outcomes += together.check(
            unique, Pieces[Rows](self.source.runner, [*self.source.pieces.items, Held(partial(list, [decoys]))])
        )
        return [outcome for outcome in outcomes if not outcome.passed]

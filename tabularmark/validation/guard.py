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
    """Returns a rule that says the same of each row by itself, or None if there is none."""
    if rule.type == "expect_column_distinct_values_to_be_in_set":
        return Rule("expect_column_values_to_be_in_set", rule.kwargs)
    return rule if rule.scope == "rows" else None


def _single_row_rules(rules: Iterable[Rule]) -> list[Rule]:
    converted = [_for_single_rows(rule) for rule in rules]
    return [rule for rule in converted if rule is not None]


def _is_plain_unique(rule: Rule) -> bool:
    return rule.type == "expect_column_values_to_be_unique" and not rule.kwargs.get("row_condition")


@dataclass(frozen=True, repr=False)
class MarkRules:
    """The expectations that one mark can break. It holds nothing of the source, so a worker may have it."""

    schema: Schema
    by_row: Sequence[Rule]
    marked: Collection[str]
    spellings: dict[int, Spelling]
    unique: Sequence[int]  # the marked columns whose values must stay unique

    @property
    def _columns_read(self) -> list[str]:
        return list(dict.fromkeys(name for rule in self.by_row for name in rule.columns(self.schema.names)))

    @property
    def columns(self) -> set[str]:
        """The columns that `forbids` needs of the rows."""
        return {*self._columns_read, *self.marked} if self.by_row else set()

    def forbids(self, edits: Edits, rows: pa.Table) -> Bools:
        """Returns whether each edit breaks an expectation on its column, in the shape (edits,).

        `rows` has one row for each edit, as it is in the source.
        """
        names = self.schema.names
        edit_numbers = np.arange(len(edits))
        edited = apply_edits(rows, replace(edits, rows=edit_numbers), self.spellings)
        tallies = evaluate(
            self.schema.frame(self.schema.typed(edited, self._columns_read)), self.by_row, with_rows=True
        )
        forbidden = np.zeros(len(edits), bool)
        for rule, tally in zip(self.by_row, tallies, strict=True):
            rule_columns = [names.index(name) for name in rule.columns(names) if name in self.marked]
            concerns_rule = np.isin(edits.columns, rule_columns)
            if tally.broken:
                forbidden |= concerns_rule
            else:
                forbidden |= concerns_rule & np.isin(edit_numbers, tally.rows)
        return forbidden


@dataclass(frozen=True)
class Guard:
    """A source's suite, as it bears on marks in the `marked` columns, on copies and on decoys."""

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
        """Returns the guard of a source with so many `rows`, of which `deletes` only delete earlier ones."""
        return cls(Validator.of(source, types, rows).without_deletes(deletes), source, rules, set(marked), moves_rows)

    def covers(self, marked: Collection[str], moves_rows: bool) -> bool:
        """Returns whether this guard was made for at least these marked columns, and for moving rows if they move."""
        if moves_rows and not self.moves_rows:
            return False
        return self.marked.issuperset(marked)

    def _marked_columns_of(self, rule: Rule) -> set[str]:
        return self.marked.intersection(rule.columns(self.source.names))

    @cached_property
    def _spellings(self) -> dict[int, Spelling]:
        columns = {self.source.names.index(name) for name in self.marked}
        day_first = [kind.reading.day_first for kind in self.validator.schema.types]
        return infer_spellings(self.source.opening, self.source.decimal, columns, day_first)

    @cached_property
    def suite(self) -> MarkRules:
        """The part of the suite against which each proposed mark is checked."""
        rules = [rule for rule in self.rules if self._marked_columns_of(rule)]
        unique = [self.source.names.index(rule.subjects[0]) for rule in rules if _is_plain_unique(rule)]
        return MarkRules(self.validator.schema, _single_row_rules(rules), sorted(self.marked), self._spellings, unique)

    def _local_piece(self, batches: Callable[[], Iterable[pa.Table]]) -> Pieces[Held]:
        """Returns these batches as one piece that is checked on this machine, whatever the source's runner is."""
        return Pieces(Runner(self.source.runner.scratch), [Held(batches)])

    def _may_break_by_cells(self, rule: Rule) -> bool:
        """Returns whether changed cells may break a rule, although each mark was checked by itself."""
        marked_columns = self._marked_columns_of(rule)
        if not marked_columns:
            return False
        was_checked = self.chose_the_marks and (_for_single_rows(rule) is not None or _is_plain_unique(rule))
        return not was_checked or len(marked_columns) > 1  # two marks may meet in one row

    def _may_break_by_rows(self, rule: Rule) -> bool:
        """Returns whether a rule may hold or not by which rows a copy has, although the decoys were checked."""
        if not self.moves_rows:
            return False
        if not self.chose_the_marks:
            return rule.scope not in ("names", "count")
        return rule.scope in ("distinct", "whole") and not _for_single_rows(rule)

    @cached_property
    def _unsettled(self) -> list[Rule]:
        """The rules that checking marks one by one does not settle, so that each copy is checked against them."""
        return [rule for rule in self.rules if self._may_break_by_cells(rule) or self._may_break_by_rows(rule)]

    @cached_property
    def _extract(self) -> Extract:
        wanted = {name for rule in self._unsettled for name in rule.columns(self.source.names)}
        if self.validator.skips_deletes:
            wanted.add(CHANGE_TYPE)
        return Extract(self.source, self.validator.schema, wanted)

    def check_copy(self, added_rows: int, edits: Callable[[], Edits]) -> list[Outcome]:
        """Returns the expectations that a copy with these marks fails. Most suites have no need of its `edits`."""
        validator = replace(self.validator, rows=self.validator.rows + added_rows)
        outcomes = []
        if added_rows:
            on_counts = [rule for rule in self.rules if rule.scope == "count" and vars(rule) != vars(HAS_ROWS)]
            outcomes += validator.check(on_counts, self._local_piece(list))  # a count reads no rows
        if self._unsettled:
            validator = replace(validator, schema=self._extract.schema, example=self._extract.example)
            copy = self._local_piece(partial(self._extract.edited, edits(), self._spellings))
            outcomes += validator.check(self._unsettled, copy)
        return [outcome for outcome in outcomes if not outcome.passed]

    def check_decoys(self, texts: pa.Table) -> list[Outcome]:
        """Returns the expectations that decoys fail: on single rows, or on uniqueness once they join the source."""
        decoys = typed_like(self.source.opening, texts)
        alone = replace(self.validator, rows=decoys.num_rows)
        outcomes = alone.check(_single_row_rules(self.rules), self._local_piece(lambda: [decoys]))

        together = replace(self.validator, rows=self.validator.rows + decoys.num_rows)
        on_uniqueness = [rule for rule in self.rules if rule.scope == "groups"]
        pieces = Pieces[Rows](self.source.runner, [*self.source.pieces.items, Held(partial(list, [decoys]))])
        outcomes += together.check(on_uniqueness, pieces)
        return [outcome for outcome in outcomes if not outcome.passed]

"""Has Great Expectations evaluate rules on one DataFrame."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from tabularmark.validation.context import own_context
from tabularmark.validation.suite import Rule, figure
from tabularmark_core.errors import TabularMarkError

# What these observe is a count or a type. A minimum, a median or a set of values is made of cells.
_OBSERVES_NO_CELL = (
    r"expect_(table_(row|column)_count_\w+|column_(unique_value_count|proportion_of_\w+|stdev)_to_be_between"
    r"|column_values_to_be_(of_type|in_type_list)|column_kl_divergence_\w+)"
)
# What these observe is made of all the cells, and is shown only if they have enough distinct values.
_OBSERVES_A_BLEND = r"expect_column_(mean|sum)_to_be_between"
_FEWEST_BLENDED = 3  # distinct values. The mean of one, or its sum with zeros, is a cell


@dataclass(frozen=True)
class ExpectationTally:
    """The result of one expectation on one chunk. An observed value is kept only where it cannot be a cell."""

    success: bool
    broken: bool = False  # it raised, as a comparison of text with a number does
    unexpected: int | None = None  # how many rows break it, or None if it does not count rows
    considered: int = 0  # how many rows it looked at, which leaves out missing values
    rows: Sequence[int] = field(default=(), repr=False)  # the unexpected ones, if they were asked for
    observed: str | None = None


class _TooLargeToHash(pd.DataFrame):
    """A DataFrame that claims to be vast.

    The library would hash a smaller frame row by row, even the empty one that stands for a count of billions.
    """

    def memory_usage(self, index: bool = True, deep: bool = False) -> "pd.Series[Any]":
        return pd.Series([math.inf])


def _expectation(rule: Rule, number: int) -> Any:
    """Returns the library's object for a rule. Its result will bear `number`, by which it is found again."""
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

    kwargs = {key: value for key, value in rule.kwargs.items() if key not in ("result_format", "batch_id")}
    try:
        return ExpectationConfiguration(
            rule.type, {**kwargs, "catch_exceptions": True}, meta={"n": number}
        ).to_domain_obj()
    except Exception as error:
        reason = " ".join(str(error.__cause__ or error).split())[:200]
        raise TabularMarkError(
            f"The suite's {rule} is not a valid expectation ({reason}). Mend or remove it."
        ) from None


def require_valid(rules: Sequence[Rule]) -> None:
    """Checks that the library accepts each rule's type and arguments."""
    with own_context():
        for number, rule in enumerate(rules):
            _expectation(rule, number)


def _observed(rule: Rule, value: object, frame: pd.DataFrame) -> str | None:
    """Returns an observed value as text, or None if it might be a cell."""
    if re.fullmatch(_OBSERVES_A_BLEND, rule.type):
        is_safe = not rule.kwargs.get("row_condition") and frame[rule.subjects[0]].nunique() >= _FEWEST_BLENDED
    else:
        is_safe = bool(re.fullmatch(_OBSERVES_NO_CELL, rule.type))
    return figure(value) if is_safe and value is not None else None


def _tally(rule: Rule, result: Any, frame: pd.DataFrame) -> ExpectationTally:
    counts = result.result
    if not result.success and not counts and result.exception_info.get("raised_exception") is not False:
        return ExpectationTally(False, broken=True)
    considered = counts.get("element_count", 0) - (counts.get("missing_count") or 0)
    rows = counts.get("unexpected_index_list") or ()
    observed = None if result.success else _observed(rule, counts.get("observed_value"), frame)
    return ExpectationTally(
        success=bool(result.success),
        unexpected=counts.get("unexpected_count"),
        considered=considered,
        rows=rows,
        observed=observed,
    )


def evaluate(frame: pd.DataFrame, rules: Sequence[Rule], with_rows: bool = False) -> list[ExpectationTally]:
    """Returns a tally for each rule, in their order. `with_rows` has each list its unexpected rows."""
    if not rules:
        return []
    with own_context() as batch_definition:
        from great_expectations import ExpectationSuite

        batch = batch_definition.get_batch({"dataframe": _TooLargeToHash(frame)})
        expectations = [_expectation(rule, number) for number, rule in enumerate(rules)]
        suite = ExpectationSuite("suite", expectations=expectations)
        detail = {"result_format": "COMPLETE" if with_rows else "BASIC", "partial_unexpected_count": 0}
        results = batch.validate(suite, result_format=detail).results
    by_number = {result.expectation_config.meta["n"]: result for result in results}
    return [_tally(rule, by_number[number], frame) for number, rule in enumerate(rules)]

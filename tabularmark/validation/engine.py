"""Has Great Expectations evaluate rules on one DataFrame."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from tabularmark.validation.context import own_context
from tabularmark.validation.suite import Rule
from tabularmark_core.errors import TabularMarkError


@dataclass(frozen=True)
class ExpectationTally:
    """One expectation on one chunk. Observed values may be cells, so only counts are kept."""

    success: bool
    broken: bool = False  # it raised, as a comparison of text with a number does
    unexpected: int | None = None
    considered: int = 0
    rows: Sequence[int] = field(default=(), repr=False)


def _expectation(rule: Rule, number: int) -> Any:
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
    with own_context():
        for number, rule in enumerate(rules):
            _expectation(rule, number)


def _tally(result: Any) -> ExpectationTally:
    counts = result.result
    if not result.success and not counts and result.exception_info.get("raised_exception") is not False:
        return ExpectationTally(False, broken=True)
    considered = counts.get("element_count", 0) - (counts.get("missing_count") or 0)
    rows = counts.get("unexpected_index_list") or ()
    return ExpectationTally(bool(result.success), False, counts.get("unexpected_count"), considered, rows)


def evaluate(frame: pd.DataFrame, rules: Sequence[Rule], with_rows: bool = False) -> list[ExpectationTally]:
    if not rules:
        return []
    with own_context() as batch_definition:
        from great_expectations import ExpectationSuite

        batch = batch_definition.get_batch({"dataframe": frame})
        suite = ExpectationSuite("suite", expectations=[_expectation(rule, n) for n, rule in enumerate(rules)])
        detail = {"result_format": "COMPLETE" if with_rows else "BASIC", "partial_unexpected_count": 0}
        results = batch.validate(suite, result_format=detail).results
    tallies = {result.expectation_config.meta["n"]: _tally(result) for result in results}
    return [tallies[number] for number in range(len(rules))]

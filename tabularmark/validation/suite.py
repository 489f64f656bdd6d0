"""A dataset's suite, and how each of its expectations can be evaluated exactly without the whole table."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

from tabularmark.settings import read_text
from tabularmark.validation.context import own_context
from tabularmark_core.errors import TabularMarkError

# names: from the header. count: from the number of rows. rows: chunk by chunk, adding up the counts.
# groups: likewise, once equal values are brought into one chunk. distinct: on a column without its repeats.
# whole: on whole columns. The last two are refused if they do not fit in memory.
Scope = Literal["names", "count", "rows", "groups", "distinct", "whole"]

_SCOPES: dict[Scope, str] = {
    "names": r"column_to_exist|table_column_count_to_\w+|table_columns_to_match_\w+",
    "count": r"table_row_count_to_(be_between|equal)",
    "rows": (
        r"column_values_to_(not_)?(be_(between|in_set|null|of_type|in_type_list|\w+_parseable)|match_\w+)"
        r"|column_value_lengths_\w+|column_pair_values_\w+|multicolumn_(sum_to_equal|values_to_be_equal)"
        r"|select_column_values_to_be_unique_within_record"
    ),
    "groups": r"column_values_to_be_unique|compound_columns_to_be_unique",
    "distinct": r"column_distinct_values_\w+|column_(min|max|unique_value_count)_to_be_between",
}


def _texts_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(inner)


def figure(value: object) -> str:
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{value:,}" if isinstance(value, Integral) else f"{float(value):,.10g}"
    return str(value)[:100]


@dataclass(frozen=True, eq=False)
class Rule:
    """An expectation as it is written in a suite."""

    type: str
    kwargs: dict[str, Any]

    @property
    def scope(self) -> Scope:
        scope: Scope = next(
            (s for s, kinds in _SCOPES.items() if re.fullmatch(f"expect_({kinds})", self.type)), "whole"
        )
        return "whole" if self.kwargs.get("row_condition") and scope in ("count", "distinct") else scope

    @property
    def subjects(self) -> list[str]:
        named = [self.kwargs.get(key) for key in ("column", "column_A", "column_B")]
        return [name for name in [*named, *(self.kwargs.get("column_list") or [])] if name is not None]

    def columns(self, names: Sequence[str]) -> list[str]:
        """Those whose cells it may read."""
        if self.scope in ("names", "count"):
            return []
        condition = "\n".join(_texts_in(self.kwargs.get("row_condition")))
        return [name for name in names if name in self.subjects or name in condition or not self.subjects]

    @property
    def wanted(self) -> str:
        """Its bounds, in words. Of a set of values only their number is told, as they are cells."""
        given = {name: value for name, value in self.kwargs.items() if value is not None}
        low, high = (
            ("over" if given.get("strict_min") else "at least"),
            ("under" if given.get("strict_max") else "at most"),
        )
        leads = {"min_value": f"{low} ", "max_value": f"{high} ", "threshold": "under ", "value": "", "sum_total": ""}
        leads |= {"type_": "the type ", "regex": "the pattern ", "strftime_format": "the format "}
        parts = [lead + figure(given[name]) for name, lead in leads.items() if name in given]
        if isinstance(types := given.get("type_list"), list):
            parts.append(f"the type {' or '.join(map(str, types))}")
        if isinstance(values := given.get("value_set"), list):
            parts.append(f"{'none' if '_not_' in self.type else 'values'} of a set of {len(values):,}")
        share = [f"in {100 * given['mostly']:g}% of the rows"] if given.get("mostly", 1) != 1 else []
        return " ".join(filter(None, [" and ".join(parts), *share]))

    def __str__(self) -> str:
        return self.type + (" on " + ", ".join(f'"{name}"' for name in self.subjects) if self.subjects else "")


HAS_ROWS = Rule("expect_table_row_count_to_be_between", {"min_value": 1})


def _with_values(rule: Rule, parameters: dict[str, Any], path: Path) -> Rule:
    """Fills in each `$PARAMETER` once, so that all chunks meet one `now()`, and `mostly` can be added up."""
    if not any(isinstance(value, dict) and "$PARAMETER" in value for value in rule.kwargs.values()):
        return rule
    with own_context():
        from great_expectations.core.suite_parameters import build_suite_parameters

        try:
            return Rule(rule.type, build_suite_parameters(rule.kwargs, parameters)[0])
        except Exception:
            wanted = ", ".join(
                str(v["$PARAMETER"]) for v in rule.kwargs.values() if isinstance(v, dict) and "$PARAMETER" in v
            )
            raise TabularMarkError(
                f'{path}: {rule.type} needs a value for {wanted}. Give it under "suite_parameters".'
            ) from None


def load_suite(path: Path, may_be_empty: bool = False) -> list[Rule]:
    """A suite as Great Expectations writes it. Row-level expectations pass on an empty table, so one is added."""
    if not path.is_file():
        raise TabularMarkError(f'The suite {path} is missing. Put it back; an empty one is {{"expectations": []}}.')
    try:
        suite = json.loads(read_text(path))
        entries, parameters = (
            suite["expectations"],
            dict(suite.get("suite_parameters") or suite.get("evaluation_parameters") or {}),
        )
        rules = [Rule(str(entry.get("type") or entry["expectation_type"]), dict(entry["kwargs"])) for entry in entries]
    except json.JSONDecodeError as error:
        raise TabularMarkError(f"{path}, line {error.lineno}: this is not JSON ({error.msg}). Mend the line.") from None
    except (KeyError, TypeError, ValueError, AttributeError):
        raise TabularMarkError(
            f'{path} must hold "expectations", a list of objects with "type" and "kwargs".'
        ) from None
    distinct = {json.dumps(vars(rule), sort_keys=True): rule for rule in [*[HAS_ROWS] * (not may_be_empty), *rules]}
    return [_with_values(rule, parameters, path) for rule in distinct.values()]

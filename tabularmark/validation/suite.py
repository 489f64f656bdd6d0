"""A dataset's suite, and how each of its expectations can be evaluated exactly without the whole table.

A first suite, loose enough for next week's ordinary data and strict enough to stop a broken export.

Brings a suite up to date with its table's columns.
"""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tabularmark.settings import read_text
from tabularmark.validation.context import own_context
from tabularmark_core.arrays import STRING_TYPES
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.naming import renamed
from tabularmark_core.tables.source import Source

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


_NUMERIC = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)] + ["float16", "float32", "float64"]


def _for_marked_column(profile: Profile, column: int, as_text: bool, is_feed: bool) -> Iterator[Rule]:
    name, kind, domain = profile.names[column], profile.types[column], profile.domains[column]
    if (filled := 1 - np.isnan(profile.sample[:, column]).mean()) > 0.5 and not is_feed:  # a day may have one row
        yield Rule("expect_column_values_to_not_be_null", {"column": name, "mostly": round(float(filled) * 0.7, 2)})
    if as_text or not kind.numeric or kind.reading.padded or not len(domain.values):
        return
    yield Rule("expect_column_values_to_be_in_type_list", {"column": name, "type_list": _NUMERIC})
    values = np.append(domain.values, domain.sentinels)
    low, middle, high = np.quantile(values, [0, 0.5, 1]).tolist()
    room = 10 * max(high - low, abs(high), abs(low), 1)
    # Prices and counts crowd against zero and never pass it. Other numbers may.
    least = 0 if low >= 0 and middle - low < (high - middle) / 3 else float(f"{low - room:.1g}")
    bounds = {"min_value": least, "max_value": float(f"{high + room:.1g}"), "mostly": 0.99}
    yield Rule("expect_column_values_to_be_between", {"column": name, **bounds})


def starter_suite(name: str, source: Source, profile: Profile, plan: Plan) -> str:
    rules = [] if plan.append or not profile.rows else [HAS_ROWS]
    names = [name for name in profile.names if name != CHANGE_TYPE or not plan.append]  # a day may do without it
    rules += [Rule("expect_table_columns_to_match_set", {"column_set": names, "exact_match": False})]
    if len(plan.row_id) == 1:
        rules += [
            Rule(f"expect_column_values_to_{kind}", {"column": plan.row_id[0]}) for kind in ("not_be_null", "be_unique")
        ]
    elif plan.row_id:
        rules += [Rule("expect_compound_columns_to_be_unique", {"column_list": list(plan.row_id)})]
    for column, limit in plan.limits.items():
        at = find_column(column, profile.names, profile.file)
        # Expectations see Parquet's own types, so numbers that it stores as text are text to them.
        is_text = source.header.format == "parquet" and source.opening.schema[at].type in STRING_TYPES
        rules += _for_marked_column(profile, at, limit.categorical or is_text, plan.append)
    lines = ",\n".join(f"    {json.dumps(vars(rule), ensure_ascii=False)}" for rule in rules)
    return f'{{\n  "name": {json.dumps(name)},\n  "expectations": [\n{lines}\n  ]\n}}\n'


_ONE_COLUMN, _SEVERAL = ("column", "column_A", "column_B"), ("column_list", "column_set")
# In a condition: a name in col("…") or in backticks, a text that is no name, or a bare word.
_TOKEN = re.compile(r"""col\("(?P<called>[^"]*)"\)|`(?P<ticked>[^`]*)`|"[^"]*"|'[^']*'|(?P<bare>\w+)""")


def _renamed_condition(condition: Any, renames: Mapping[str, str]) -> Any:
    def replacement(token: re.Match[str]) -> str:
        new = renames.get(token["called"] or token["ticked"] or token["bare"] or "")
        if new is None:
            return token[0]
        return f'col("{new}")' if token["called"] else f"`{new}`"

    if isinstance(condition, str):
        return _TOKEN.sub(replacement, condition)
    if not isinstance(condition, dict):
        return condition
    changed = dict(condition)
    if isinstance(column := condition.get("column"), dict):
        changed["column"] = column | {"name": renames.get(column["name"], column["name"])}
    if "conditions" in condition:
        changed["conditions"] = [_renamed_condition(inner, renames) for inner in condition["conditions"]]
    if "pass_through_filter" in condition:
        changed["pass_through_filter"] = _renamed_condition(condition["pass_through_filter"], renames)
    return changed


def _renamed(kwargs: dict[str, Any], renames: Mapping[str, str]) -> dict[str, Any]:
    changes: dict[str, Any] = {key: renames.get(kwargs[key], kwargs[key]) for key in _ONE_COLUMN if key in kwargs}
    changes |= {key: renamed(kwargs[key], renames) for key in _SEVERAL if isinstance(kwargs.get(key), list)}
    if kwargs.get("row_condition"):
        changes["row_condition"] = _renamed_condition(kwargs["row_condition"], renames)
    return kwargs | changes


def _of_the_header(rule: Rule, added: Sequence[str], dropped: Collection[str], order: Sequence[str]) -> dict[str, Any]:
    """Returns the arguments of an expectation on the table's columns as a whole."""
    kwargs = dict(rule.kwargs)
    for key in (key for key in _SEVERAL if isinstance(kwargs.get(key), list)):
        kwargs[key] = [name for name in dict.fromkeys([*kwargs[key], *added]) if name not in dropped]
        if key == "column_list" and set(kwargs[key]) <= set(order):
            kwargs[key].sort(key=order.index)
    for key in ("value", "min_value", "max_value"):
        if isinstance(kwargs.get(key), int):
            kwargs[key] += len(added) - len(dropped)
    return kwargs


def rewritten_suite(
    path: Path, renames: Mapping[str, str], added: Sequence[str], dropped: Sequence[str], order: Sequence[str]
) -> tuple[str, list[Rule]]:
    """Returns its new text, and the expectations that went with the dropped columns. `order` is the source's."""
    suite, entries, removed = json.loads(read_text(path)), [], []
    for entry in suite["expectations"]:
        rule = Rule(entry.get("type") or entry["expectation_type"], _renamed(entry["kwargs"], renames))
        without_them = _renamed(rule.kwargs, dict.fromkeys(dropped, "\0"))
        if rule.scope == "names" and "column" not in rule.kwargs:
            entries.append(entry | {"kwargs": _of_the_header(rule, added, dropped, order)})
        elif without_them == rule.kwargs:
            entries.append(entry | {"kwargs": rule.kwargs})
        else:
            removed.append(rule)
    lines = ",\n".join(f"    {json.dumps(entry, ensure_ascii=False)}" for entry in entries)
    others = "".join(
        f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)},\n"
        for key, value in suite.items()
        if key != "expectations"
    )
    return f'{{\n{others}  "expectations": [\n{lines}\n  ]\n}}\n', removed

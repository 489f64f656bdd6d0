"""A dataset's suite as a file: reading it, writing a first one, and bringing it up to date with the table's columns.

Each of its expectations is a `Rule`, whose scope says how it can be evaluated exactly without the whole table.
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
from tabularmark_core.arrays import STRING_TYPES, Floats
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

# The arguments of an expectation that name one column, and those that list several.
_ONE_COLUMN = ("column", "column_A", "column_B")
_SEVERAL_COLUMNS = ("column_list", "column_set")
# In a condition: a name in col("…") or in backticks, a text that is no name, or a bare word.
_TOKEN = re.compile(r"""col\("(?P<called>[^"]*)"\)|`(?P<ticked>[^`]*)`|"[^"]*"|'[^']*'|(?P<bare>\w+)""")
_LONGEST_FIGURE = 100  # characters of a value that a message shows

# What a starter suite expects of a marked column.
_NUMERIC_TYPES = [
    "int8",
    "int16",
    "int32",
    "int64",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
    "float16",
    "float32",
    "float64",
]
_MOSTLY_FILLED = 0.5  # a column with a greater share of filled cells is expected to stay filled
_FILLED_SLACK = 0.7  # that share may fall to so much of what it is now
_RANGE_ROOM = 10  # values may pass today's range by so many times its width, or its greatest magnitude
_MOSTLY_IN_RANGE = 0.99  # a few outliers do not stop a release
_CROWDED = 3  # values crowd at the low end if the greatest is over so many times as far from the median as the least


def _texts_in(value: object) -> Iterator[str]:
    """Yields the texts in a value of JSON, at any depth and without the keys."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _texts_in(list(value.values()))
    elif isinstance(value, list):
        for inner in value:
            yield from _texts_in(inner)


def figure(value: object) -> str:
    """Returns a bound or an observed value as a message shows it."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{value:,}" if isinstance(value, Integral) else f"{float(value):,.10g}"
    return str(value)[:_LONGEST_FIGURE]


@dataclass(frozen=True, eq=False)
class Rule:
    """An expectation as it is written in a suite."""

    type: str
    kwargs: dict[str, Any]

    @property
    def scope(self) -> Scope:
        """How it can be evaluated exactly. A type that is not known here gets whole columns."""
        for scope, pattern in _SCOPES.items():
            if re.fullmatch(f"expect_({pattern})", self.type):
                if scope in ("count", "distinct") and self.kwargs.get("row_condition"):
                    return "whole"
                return scope
        return "whole"

    @property
    def subjects(self) -> list[str]:
        """The columns that it is about, without those that only its row condition names."""
        names = [self.kwargs.get(key) for key in _ONE_COLUMN]
        names += self.kwargs.get("column_list") or []
        return [name for name in names if name is not None]

    def columns(self, names: Sequence[str]) -> list[str]:
        """Returns those of a table's columns whose cells it may read."""
        if self.scope in ("names", "count"):
            return []
        condition = "\n".join(_texts_in(self.kwargs.get("row_condition")))
        return [name for name in names if name in self.subjects or name in condition or not self.subjects]

    @property
    def wanted(self) -> str:
        """Its bounds, in words. Of a set of values only their number is told, as they are cells."""
        given = {name: value for name, value in self.kwargs.items() if value is not None}
        prefixes = {
            "min_value": "over " if given.get("strict_min") else "at least ",
            "max_value": "under " if given.get("strict_max") else "at most ",
            "threshold": "under ",
            "value": "",
            "sum_total": "",
            "type_": "the type ",
            "regex": "the pattern ",
            "strftime_format": "the format ",
        }
        bounds = [prefix + figure(given[name]) for name, prefix in prefixes.items() if name in given]
        if isinstance(given.get("type_list"), list):
            bounds.append(f"the type {' or '.join(map(str, given['type_list']))}")
        if isinstance(given.get("value_set"), list):
            which = "none" if "_not_" in self.type else "values"
            bounds.append(f"{which} of a set of {len(given['value_set']):,}")
        text = " and ".join(bounds)
        if given.get("mostly", 1) == 1:
            return text
        share = f"in {100 * given['mostly']:g}% of the rows"
        return f"{text} {share}" if text else share

    def __str__(self) -> str:
        if not self.subjects:
            return self.type
        return f"{self.type} on " + ", ".join(f'"{name}"' for name in self.subjects)


HAS_ROWS = Rule("expect_table_row_count_to_be_between", {"min_value": 1})


def _with_values(rule: Rule, parameters: dict[str, Any], path: Path) -> Rule:
    """Fills in each `$PARAMETER` once, so that all chunks meet one `now()`, and `mostly` can be added up."""
    placeholders = [value for value in rule.kwargs.values() if isinstance(value, dict) and "$PARAMETER" in value]
    if not placeholders:
        return rule
    with own_context():
        from great_expectations.core.suite_parameters import build_suite_parameters

        try:
            return Rule(rule.type, build_suite_parameters(rule.kwargs, parameters)[0])
        except Exception:
            wanted = ", ".join(str(placeholder["$PARAMETER"]) for placeholder in placeholders)
            raise TabularMarkError(
                f'{path}: {rule.type} needs a value for {wanted}. Give it under "suite_parameters".'
            ) from None


def _malformed(path: Path) -> TabularMarkError:
    return TabularMarkError(f'{path} must hold "expectations", a list of objects with "type" and "kwargs".')


def _refuse_old_keys(suite: dict[str, Any], path: Path) -> None:
    """Checks that a suite does not rest on keys that Great Expectations renamed in 1.0."""
    renames = []
    if any("expectation_type" in entry and not entry.get("type") for entry in suite["expectations"]):
        renames.append('each "expectation_type" to "type"')
    if suite.get("evaluation_parameters") and not suite.get("suite_parameters"):
        renames.append('"evaluation_parameters" to "suite_parameters"')
    if renames:
        raise TabularMarkError(f"{path} is a suite of Great Expectations 0.x. Rename {' and '.join(renames)}.")


def load_suite(path: Path, may_be_empty: bool = False) -> list[Rule]:
    """Returns the distinct rules of a suite as Great Expectations 1.x writes it.

    Expectations on single rows pass on an empty table, so `HAS_ROWS` is added unless the table `may_be_empty`.
    """
    if not path.is_file():
        raise TabularMarkError(f'The suite {path} is missing. Put it back; an empty one is {{"expectations": []}}.')
    try:
        suite = json.loads(read_text(path))
        _refuse_old_keys(suite, path)
        parameters = dict(suite.get("suite_parameters") or {})
        rules = [Rule(str(entry["type"]), dict(entry["kwargs"])) for entry in suite["expectations"]]
    except json.JSONDecodeError as error:
        raise TabularMarkError(f"{path}, line {error.lineno}: this is not JSON ({error.msg}). Mend the line.") from None
    except (KeyError, TypeError, ValueError, AttributeError):
        raise _malformed(path) from None
    if not all(entry["type"] for entry in suite["expectations"]):
        raise _malformed(path)
    if not may_be_empty:
        rules.insert(0, HAS_ROWS)
    distinct = {json.dumps(vars(rule), sort_keys=True): rule for rule in rules}
    return [_with_values(rule, parameters, path) for rule in distinct.values()]


def _wide_range(values: Floats) -> tuple[float, float]:
    """Returns bounds that leave these values plenty of room, rounded to one digit.

    For 0, 50 and 100 the room is 1,000, and the bounds are -1,000 and 1,000. For 1, 2 and 100, which crowd against
    zero, they are 0 and 1,000.
    """
    low, median, high = np.quantile(values, [0, 0.5, 1]).tolist()
    room = _RANGE_ROOM * max(high - low, abs(high), abs(low), 1)
    # Prices and counts crowd against zero and never pass it. Other numbers may.
    crowds_against_zero = low >= 0 and median - low < (high - median) / _CROWDED
    least = 0 if crowds_against_zero else float(f"{low - room:.1g}")
    return least, float(f"{high + room:.1g}")


def _for_marked_column(profile: Profile, column: int, as_text: bool, is_feed: bool) -> Iterator[Rule]:
    """Yields a starter's rules for a marked column: that it is mostly filled and, of numbers, their type and range."""
    name = profile.names[column]
    column_type = profile.types[column]
    domain = profile.domains[column]
    filled = 1 - np.isnan(profile.sample[:, column]).mean()
    if filled > _MOSTLY_FILLED and not is_feed:  # a day may have one row
        mostly = round(float(filled) * _FILLED_SLACK, 2)
        yield Rule("expect_column_values_to_not_be_null", {"column": name, "mostly": mostly})
    if as_text or not column_type.numeric or column_type.reading.padded or not len(domain.values):
        return
    yield Rule("expect_column_values_to_be_in_type_list", {"column": name, "type_list": _NUMERIC_TYPES})
    least, greatest = _wide_range(np.append(domain.values, domain.sentinels))
    bounds = {"min_value": least, "max_value": greatest, "mostly": _MOSTLY_IN_RANGE}
    yield Rule("expect_column_values_to_be_between", {"column": name, **bounds})


def _one_on_each_line(entries: Sequence[Mapping[str, Any]]) -> str:
    return ",\n".join(f"    {json.dumps(entry, ensure_ascii=False)}" for entry in entries)


def starter_suite(name: str, source: Source, profile: Profile, plan: Plan) -> str:
    """Returns the text of a first suite: loose enough for next week's data, strict enough to stop a broken export."""
    rules = []
    if profile.rows and not plan.append:
        rules.append(HAS_ROWS)
    required = list(profile.names)
    if plan.append:  # a day may do without this column
        required = [column for column in required if column != CHANGE_TYPE]
    rules.append(Rule("expect_table_columns_to_match_set", {"column_set": required, "exact_match": False}))

    if len(plan.row_id) == 1:
        rules.append(Rule("expect_column_values_to_not_be_null", {"column": plan.row_id[0]}))
        rules.append(Rule("expect_column_values_to_be_unique", {"column": plan.row_id[0]}))
    elif plan.row_id:
        rules.append(Rule("expect_compound_columns_to_be_unique", {"column_list": list(plan.row_id)}))

    for column, limit in plan.limits.items():
        index = find_column(column, profile.names, profile.file)
        # Expectations see Parquet's own types, so numbers that it stores as text are text to them.
        is_text = source.header.format == "parquet" and source.opening.schema[index].type in STRING_TYPES
        rules += _for_marked_column(profile, index, limit.categorical or is_text, plan.append)
    lines = _one_on_each_line([vars(rule) for rule in rules])
    return f'{{\n  "name": {json.dumps(name)},\n  "expectations": [\n{lines}\n  ]\n}}\n'


def _renamed_condition(condition: Any, renames: Mapping[str, str]) -> Any:
    """Returns a row condition with its columns renamed. It may be a text, or objects that are nested."""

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
    column = condition.get("column")
    if isinstance(column, dict):
        changed["column"] = column | {"name": renames.get(column["name"], column["name"])}
    if "conditions" in condition:
        changed["conditions"] = [_renamed_condition(inner, renames) for inner in condition["conditions"]]
    if "pass_through_filter" in condition:
        changed["pass_through_filter"] = _renamed_condition(condition["pass_through_filter"], renames)
    return changed


def _renamed_arguments(kwargs: dict[str, Any], renames: Mapping[str, str]) -> dict[str, Any]:
    """Returns an expectation's arguments, with each column that they name renamed."""
    changes: dict[str, Any] = {key: renames.get(kwargs[key], kwargs[key]) for key in _ONE_COLUMN if key in kwargs}
    changes |= {key: renamed(kwargs[key], renames) for key in _SEVERAL_COLUMNS if isinstance(kwargs.get(key), list)}
    if kwargs.get("row_condition"):
        changes["row_condition"] = _renamed_condition(kwargs["row_condition"], renames)
    return kwargs | changes


def _header_arguments(
    rule: Rule, added: Sequence[str], dropped: Collection[str], order: Sequence[str]
) -> dict[str, Any]:
    """Returns the new arguments of an expectation on the table's columns as a whole: on their names or their count."""
    kwargs = dict(rule.kwargs)
    for key in _SEVERAL_COLUMNS:
        if not isinstance(kwargs.get(key), list):
            continue
        kwargs[key] = [name for name in dict.fromkeys([*kwargs[key], *added]) if name not in dropped]
        if key == "column_list" and set(kwargs[key]) <= set(order):
            kwargs[key].sort(key=order.index)
    for key in ("value", "min_value", "max_value"):
        if isinstance(kwargs.get(key), int):
            kwargs[key] += len(added) - len(dropped)
    return kwargs


def _mentions_any(rule: Rule, columns: Sequence[str]) -> bool:
    """Returns whether a rule names any of these columns, which is so if renaming them would change it."""
    return _renamed_arguments(rule.kwargs, dict.fromkeys(columns, "\0")) != rule.kwargs


def rewritten_suite(
    path: Path, renames: Mapping[str, str], added: Sequence[str], dropped: Sequence[str], order: Sequence[str]
) -> tuple[str, list[Rule]]:
    """Returns a suite's text for a table's changed columns, and the expectations that went with the dropped ones.

    `order` has the columns as they stand in the source.
    """
    load_suite(path)  # says what is wrong with one that is damaged
    suite = json.loads(read_text(path))
    entries = []
    removed = []
    for entry in suite["expectations"]:
        rule = Rule(entry["type"], _renamed_arguments(entry["kwargs"], renames))
        if rule.scope == "names" and "column" not in rule.kwargs:
            entries.append(entry | {"kwargs": _header_arguments(rule, added, dropped, order)})
        elif _mentions_any(rule, dropped):
            removed.append(rule)
        else:
            entries.append(entry | {"kwargs": rule.kwargs})
    other_keys = "".join(
        f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)},\n"
        for key, value in suite.items()
        if key != "expectations"
    )
    return f'{{\n{other_keys}  "expectations": [\n{_one_on_each_line(entries)}\n  ]\n}}\n', removed

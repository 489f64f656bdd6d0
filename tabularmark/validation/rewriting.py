"""Brings a suite up to date with its table's columns."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from tabularmark.settings import read_text
from tabularmark.validation.suite import Rule
from tabularmark_core.tables.naming import renamed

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

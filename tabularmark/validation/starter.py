"""A first suite, loose enough for next week's ordinary data and strict enough to stop a broken export."""

import json
from collections.abc import Iterator

import numpy as np

from tabularmark.validation.suite import HAS_ROWS, Rule
from tabularmark_core.arrays import STRING_TYPES
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.source import Source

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

"""Every type of expectation, on small chunks of a file, against Great Expectations itself on the whole frame."""

import json
import random
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tabularmark import TabularMarkError, ValidationError
from tabularmark.validation.context import own_context
from tabularmark.validation.suite import Rule, load_suite
from tabularmark.validation.validator import Validator, check_names
from tabularmark.workspace import Workspace
from tests.support.tables import Released, in_pieces

ROWS, BIG = 90, 2**60
NUMBERS, TEXTS = ["count", "late", "share", "rising", "key", "gappy_key"], ["kind", "day", "json"]
NOT_FOR_FRAMES = ("like_pattern", "other_table", "query_results", "unexpected_rows")  # these need SQL


def table():
    """Gaps and repeats lie so that some chunks have none, and one has nothing else."""
    chance, row = np.random.default_rng(0), np.arange(ROWS)
    frame = pd.DataFrame(
        {
            "count": chance.integers(0, 6, ROWS),
            "late": np.where(row < 55, chance.integers(0, 6, ROWS), np.nan),
            "share": np.where(row % 7 == 0, np.nan, chance.normal(2, 2, ROWS).round(1)),
            "rising": row % 60,
            "key": BIG + row,
            "gappy_key": pd.array([None if n in (3, 4) else BIG + int(n) for n in row], "Int64"),
            "kind": [None if n > 80 else "abc"[n // 30] * (1 + n % 2) for n in row],
            "day": [f"2026-01-{1 + n % 28:02}" if n != 70 else "soon" for n in row],
            "json": ["{" if n == 70 else '{"a": 1}' if n % 40 else "[1]" for n in row],
        }
    )
    return frame.astype(dict.fromkeys(TEXTS, object))


def options(frame, pick):
    """For each type, keyword arguments with bounds at or beside what the table has, where a slip would show."""
    number, other, text, anything = pick(NUMBERS), pick(NUMBERS[:4]), pick(TEXTS), pick(list(frame))
    present = frame[anything].dropna().astype(object).unique().tolist()
    values = pick([present, present[1:], present[: len(present) // 2]])
    strict = {"strict_min": pick([True, False, False]), "strict_max": pick([True, False, False])}
    pair = {"column_A": number, "column_B": pick([number, other])}
    pair["ignore_row_if"] = pick(["both_values_are_missing", "either_value_is_missing", "neither"])
    several = {"column_list": pick([["count", "late"], ["late", "share"], ["rising", "count"], ["gappy_key", "late"]])}
    several["ignore_row_if"] = pick(["all_values_are_missing", "any_value_is_missing", "never"])
    dtypes = ["int64", "float64", "str", "object", "bool", "Int64", str(frame[anything].dtype)]

    def around(value, column=number, **more):
        value = value.item() if isinstance(value, np.generic) else value
        return {"column": column, "min_value": value - pick([0, 1, 1]), "max_value": value + pick([0, 1, 1]), **more}

    by_rows = {
        "column_values_to_be_between": {"column": number, "min_value": pick([0, 1, BIG + 9]), **strict},
        "column_values_to_be_in_set": {"column": anything, "value_set": values},
        "column_values_to_not_be_in_set": {"column": anything, "value_set": values[:2]},
        "column_values_to_be_null": {"column": anything},
        "column_values_to_not_be_null": {"column": anything},
        "column_values_to_be_unique": {"column": anything},
        "column_values_to_be_of_type": {"column": anything, "type_": pick(dtypes)},
        "column_values_to_be_in_type_list": {"column": anything, "type_list": [pick(dtypes), pick(dtypes)]},
        "column_values_to_be_increasing": {"column": number, "strictly": pick([True, False])},
        "column_values_to_be_decreasing": {"column": number, "strictly": pick([True, False])},
        "column_values_to_be_dateutil_parseable": {"column": text},
        "column_values_to_be_json_parseable": {"column": text},
        "column_values_to_match_json_schema": {"column": "json", "json_schema": {"type": "object"}},
        "column_values_to_match_strftime_format": {"column": text, "strftime_format": "%Y-%m-%d"},
        "column_values_to_match_regex": {"column": anything, "regex": pick(["^[ab2]", r"^\d+$", r"\.0$"])},
        "column_values_to_not_match_regex": {"column": anything, "regex": pick(["^c", r"\."])},
        "column_values_to_match_regex_list": {
            "column": text,
            "regex_list": ["a", "2"],
            "match_on": pick(["any", "all"]),
        },
        "column_values_to_not_match_regex_list": {"column": text, "regex_list": ["c", "soon"]},
        "column_values_to_not_be_outliers": {"column": other, "multiplier": pick([0.3, 1.5])},
        "column_value_lengths_to_be_between": {"column": anything, "min_value": 2, "max_value": pick([10, 19])},
        "column_value_lengths_to_equal": {"column": anything, "value": pick([1, 10, 19])},
        "column_value_z_scores_to_be_less_than": {
            "column": other,
            "threshold": 1.5,
            "double_sided": pick([True, False]),
        },
        "column_pair_values_a_to_be_greater_than_b": {**pair, "or_equal": pick([True, False])},
        "column_pair_values_to_be_equal": pair,
        "column_pair_values_to_be_in_set": {
            **pair,
            "column_A": "count",
            "column_B": "late",
            "value_pairs_set": [[a, b] for a in range(6) for b in range(5)],
        },
        "compound_columns_to_be_unique": several,
        "multicolumn_sum_to_equal": {**several, "sum_total": 5},
        "multicolumn_values_to_be_equal": several,
        "select_column_values_to_be_unique_within_record": several,
    }
    quantiles = {"quantiles": [0.1, 0.5], "value_ranges": [[None, pick([0, 9])], [pick([1, 3]), None]]}
    partition = {"values": list(range(6)), "weights": [1 / 6] * 6}
    return {name: {**each, "mostly": pick([1, 1, 0.98, 0.9, 0.6, 0.3, 0.05])} for name, each in by_rows.items()} | {
        "column_distinct_values_to_be_in_set": {"column": anything, "value_set": values},
        "column_distinct_values_to_contain_set": {"column": anything, "value_set": [*values, *pick([[], [77]])]},
        "column_distinct_values_to_equal_set": {"column": anything, "value_set": values},
        "column_most_common_value_to_be_in_set": {
            "column": anything,
            "value_set": values,
            "ties_okay": pick([True, False]),
        },
        "column_unique_value_count_to_be_between": around(len(present), anything, **strict),
        "column_proportion_of_unique_values_to_be_between": {"column": anything, "min_value": pick([0.1, 0.6, 1])},
        "column_proportion_of_non_null_values_to_be_between": {"column": anything, "min_value": pick([0.6, 0.9, 1])},
        "column_min_to_be_between": around(frame[number].min(), **strict),
        "column_max_to_be_between": around(frame[number].max(), **strict),
        "column_sum_to_be_between": around(frame[other].sum(), other, **strict),
        "column_mean_to_be_between": around(frame[other].mean(), other, **strict),
        "column_median_to_be_between": around(frame[other].median(), other, **strict),
        "column_stdev_to_be_between": around(frame[other].std(), other, **strict),
        "column_quantile_values_to_be_between": {"column": other, "quantile_ranges": quantiles},
        "column_kl_divergence_to_be_less_than": {
            "column": "count",
            "partition_object": partition,
            "threshold": pick([0.001, 0.5]),
        },
        "column_type_to_be": {"column": anything, "type_": pick(dtypes)},
        "column_to_exist": {"column": pick([anything, "none"]), "column_index": pick([None, 0])},
        "table_column_count_to_be_between": {"min_value": frame.shape[1] + pick([0, 1])},
        "table_column_count_to_equal": {"value": frame.shape[1] + pick([0, 1])},
        "table_columns_to_match_ordered_list": {"column_list": list(frame)[:: pick([1, -1])]},
        "table_columns_to_match_set": {"column_set": NUMBERS, "exact_match": pick([True, False])},
        "table_row_count_to_be_between": {"min_value": pick([10, ROWS, ROWS + 1]), **strict},
        "table_row_count_to_equal": {"value": pick([ROWS, int((frame["count"] > 2).sum())])},
    }


def draw(frame, name, seed):
    pick = random.Random(f"{name} {seed}").choice
    kwargs = options(frame, pick)[name]
    if not name.startswith(("table_column", "column_to_exist", "column_type")):
        above = {"type": "comparison", "column": {"name": "count"}, "operator": ">", "parameter": 2}
        by_pandas = {"row_condition": 'kind == "a"', "condition_parser": "pandas"}
        kwargs |= pick([{}, {}, {}, {"row_condition": above}, by_pandas])
    return {"type": f"expect_{name}", "kwargs": kwargs}


@cache
def opened(folder, format):
    frame, path = table(), folder / f"table.{format}"
    if format == "csv":
        frame.to_csv(path, index=False)
    else:
        frame["flag"] = pd.Series([None if n > 70 else n % 3 == 0 for n in range(ROWS)], dtype=object)
        frame["grade"] = pd.Categorical([None if n == 5 else "xyz"[n // 30] for n in range(ROWS)])
        frame.to_parquet(path, index=False, row_group_size=30)
        frame["grade"] = frame["grade"].astype(object)  # as the manual says, expectations see a category's values
    return frame, Released(path, {"share": "0.1"})


def theirs(frame, entry):
    with own_context() as batch_definition:
        from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

        kwargs = {**entry["kwargs"], "catch_exceptions": True}
        expectation = ExpectationConfiguration(entry["type"], kwargs).to_domain_obj()
        return bool(batch_definition.get_batch({"dataframe": frame}).validate(expectation).success)


def ours(release, entry, suite):
    suite.write_text(json.dumps({"expectations": [entry]}))
    rules, cells = load_suite(suite)[-1:], pa.concat_tables(release.source.whole().batches())
    validator = replace(Validator.of(release.source, release.profile.types, ROWS), chunk_bytes=700)
    outcomes = validator.check(rules, in_pieces(release.scratch, *(cells.slice(at, 30) for at in range(0, ROWS, 30))))
    (outcome,) = [*outcomes, *check_names(rules, release.source.names)]
    return outcome.passed


TYPES = list(options(table(), random.Random(0).choice))
CODEWORDS = range(4)


def test_every_type_that_takes_a_frame_is_compared():
    with own_context():
        from great_expectations import expectations

        kinds = [getattr(expectations, name) for name in dir(expectations) if name.startswith(("Expect", "Unexpected"))]
    known = {kind.expectation_type.removeprefix("expect_") for kind in kinds if getattr(kind, "expectation_type", "")}
    assert {name for name in known if not any(word in name for word in NOT_FOR_FRAMES)} == set(TYPES)


@pytest.mark.parametrize("name", TYPES)
def test_chunks_agree_with_great_expectations(tmp_path_factory, tmp_path, name):
    disagreements = []
    for seed in CODEWORDS:
        frame, release = opened(tmp_path_factory.getbasetemp(), ["csv", "parquet"][seed % 2])
        entry = draw(frame, name, seed)
        if (passed := ours(release, entry, tmp_path / "suite.json")) != theirs(frame, entry):
            disagreements.append((seed, passed, entry))
    assert disagreements == []


def with_suite(cli, frame, expectations, **more):
    cli("init")
    (workspace := Workspace.open()).add_buyers("acme")
    workspace.add_dataset("t", frame, marks={"price": "2%"})
    (workspace.folder / "datasets/t.suite.json").write_text(json.dumps({"expectations": expectations, **more}))
    return workspace


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_long_keys_with_gaps_stay_distinct_numbers(cli, tmp_path, format):
    frame = pd.DataFrame({"key": pd.array([None, *range(BIG, BIG + 2999)]), "price": np.arange(3000) * 1.37 + 100})
    getattr(frame, f"to_{format}")(path := tmp_path / f"t.{format}", index=False)
    expectations = [
        {"type": "expect_column_values_to_be_unique", "kwargs": {"column": "key"}},
        {"type": "expect_column_values_to_be_between", "kwargs": {"column": "key", "min_value": 1}},
    ]
    workspace = with_suite(cli, path, expectations)
    assert workspace.publish("t").made == 1
    frame.loc[9, "key"] = BIG
    getattr(frame, f"to_{format}")(path, index=False)
    with pytest.raises(ValidationError, match="2 of 2,999 rows"):
        workspace.publish("t")


@pytest.mark.parametrize(
    ("parameters", "fault"),
    [
        ({"low": 100, "share": 0.9}, None),
        ({"low": 100, "share": 0.999}, "fails 1"),
        ({"low": 100}, "needs a value for"),
    ],
)
def test_suite_parameters_are_filled_in(cli, parameters, fault):
    frame = pd.DataFrame({"price": np.arange(3000) * 1.37 + 100})
    kwargs = {"column": "price", "min_value": {"$PARAMETER": "low * 2"}, "mostly": {"$PARAMETER": "share"}}
    expectations = [{"type": "expect_column_values_to_be_between", "kwargs": kwargs}]
    workspace = with_suite(cli, frame, expectations, suite_parameters=parameters)
    if fault is None:
        assert workspace.publish("t", frame).made == 1
    else:
        with pytest.raises(TabularMarkError, match=fault):
            workspace.publish("t", frame)


def test_a_count_of_rows_is_judged_without_making_them():
    exactly = [Rule("expect_table_row_count_to_equal", {"value": 10**13 + more}) for more in (0, 1)]
    assert [outcome.passed for outcome in Validator(None, 10**13, None).check(exactly, None)] == [True, False]

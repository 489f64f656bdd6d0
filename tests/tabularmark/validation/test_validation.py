"""Chunk by chunk, every expectation comes out as it does on the whole table."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tabularmark.validation.engine import evaluate
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import Rule
from tabularmark.validation.validator import Validator
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.copies.editing import apply_edits
from tests.support.tables import Released, in_pieces, sales, selected


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    frame = sales(2000).assign(saw=np.arange(2000) % 500, late=lambda rows: rows["rooms"].mask(rows.index > 1900))
    frame["serial"] = np.random.default_rng(0).permutation(6000)[:2000] + 1000
    frame.loc[1999, "sale_id"] = frame.loc[0, "sale_id"]
    frame.to_csv(path := tmp_path_factory.mktemp("source") / "a.csv", index=False)
    return Released(path, {"price": "2%", "serial": "9", "area_m2": "1"})


def validator(release, **options):
    return replace(Validator.of(release.source, release.profile.types, 2000), **options)


def rule(name, **kwargs):
    return Rule(f"expect_{name}", kwargs)


CASES = [
    (rule("column_values_to_be_unique", column="sale_id"), False),
    (rule("column_values_to_be_unique", column="sale_id", mostly=0.999), True),
    (rule("column_values_to_be_unique", column="serial"), True),
    (rule("compound_columns_to_be_unique", column_list=["saw", "kind"]), False),
    (rule("column_values_to_be_increasing", column="saw"), False),
    (rule("table_row_count_to_equal", value=2000), True),
    (rule("column_mean_to_be_between", column="saw", min_value=249, max_value=250), True),
    (rule("column_distinct_values_to_contain_set", column="sold_on", value_set=["2024-01-02", "2025-12-29"]), True),
    (rule("column_distinct_values_to_equal_set", column="saw", value_set=list(range(499))), False),
    (rule("column_unique_value_count_to_be_between", column="saw", min_value=500, max_value=500), True),
    (rule("column_min_to_be_between", column="late", min_value=1, max_value=1), True),
    (rule("column_max_to_be_between", column="serial", max_value=6990), False),
    (rule("column_values_to_not_be_null", column="late", mostly=0.95), True),
    (rule("column_values_to_not_be_null", column="late", mostly=0.96), False),
    (rule("column_values_to_be_between", column="late", min_value=2, mostly=0.8), True),
    (rule("column_values_to_be_of_type", column="late", type_="float64"), True),
    (rule("column_values_to_be_of_type", column="saw", type_="int64"), True),
    (rule("column_values_to_be_of_type", column="kind", type_="str"), True),
    (rule("column_values_to_match_regex", column="sold_on", regex="^2024", mostly=0.45), True),
    (rule("column_pair_values_a_to_be_greater_than_b", column_A="price", column_B="energy_kwh", mostly=0.9), True),
    (rule("column_values_to_be_between", column="kind", min_value=1), False),
    (
        rule(
            "column_values_to_be_between",
            column="late",
            max_value=6,
            row_condition='kind=="flat"',
            condition_parser="pandas",
        ),
        True,
    ),
]


@pytest.mark.parametrize(("expectation", "passes"), CASES, ids=str)
def test_chunks_give_the_whole_tables_answer(release, expectation, passes):
    table, chunked = pa.concat_tables(release.source.whole().batches()), validator(release, chunk_bytes=5000)
    (outcome,) = chunked.check(
        [expectation], in_pieces(release.scratch, *(table.slice(start, 500) for start in range(0, 2000, 500)))
    )
    (whole,) = evaluate(chunked.schema.frame(chunked.schema.typed(table, table.column_names)), [expectation])
    assert outcome.passed == whole.success == passes


def test_what_cannot_be_evaluated_exactly_is_refused_by_name(release):
    table, median = (
        pa.concat_tables(release.source.whole().batches()),
        rule("column_median_to_be_between", column="price", min_value=0),
    )
    with pytest.raises(TabularMarkError, match='expect_column_median_to_be_between on "price" needs its whole column'):
        validator(release, whole_bytes=5000).check([median], in_pieces(release.scratch, table[:1000], table[1000:]))


def test_expectations_on_distinct_values_need_room_for_those_alone(release):
    table, small = (
        pa.concat_tables(release.source.whole().batches()),
        validator(release, chunk_bytes=5000, whole_bytes=5000),
    )

    def count(column):
        rules = [rule("column_unique_value_count_to_be_between", column=column, min_value=2)]
        return small.check(rules, in_pieces(release.scratch, table[:1000], table[1000:]))[0]

    assert count("kind").passed
    with pytest.raises(TabularMarkError, match='on "serial" needs its column\'s distinct values'):
        count("serial")


def test_an_unknown_expectation_is_named(release):
    with pytest.raises(TabularMarkError, match="expect_magic"):
        validator(release).check([rule("magic", column="price")], release.source.pieces)


def test_marks_that_would_break_the_suite_never_enter_the_pool(release):
    prices = sales(2000)["price"]
    rules = [
        rule("column_distinct_values_to_be_in_set", column="price", value_set=sorted(set(prices.tolist()))),
        rule("column_values_to_be_unique", column="serial"),
        rule(
            "column_values_to_not_be_in_set",
            column="area_m2",
            value_set=(np.arange(3000) / 10).tolist()[::2],
            mostly=0.45,
        ),
    ]
    guard = Guard(validator(release), release.source, rules, {"price", "serial", "area_m2"})

    def failures(stored):
        table = apply_edits(pa.concat_tables(release.source.whole().batches()), stored.edits, {})
        return [
            outcome
            for outcome in guard.validator.check(rules[:2], in_pieces(release.scratch, table))
            if not outcome.passed
        ]

    guarded = selected(release.source, release.profile, release.plan, suite=guard.suite)
    assert (len(failures(release.stored)), len(failures(guarded))) == (2, 0)
    assert (
        np.rint(guarded.cells.values[guarded.cells.columns == guarded.kept.names.index("area_m2")] * 10) % 2 == 1
    ).mean() > 0.99


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_each_copy_is_checked_against_what_only_many_marks_can_break(tmp_path, format):
    getattr(sales(2000), f"to_{format}")(path := tmp_path / "a", index=False)
    release = Released(path, {"area_m2": "1", "price": "2%", "kind": "category"})
    chosen = release.stored.chosen("buyer-3")
    copy = getattr(pd, f"read_{format}")(io.BytesIO(release.copy("buyer-3")))
    total, flats = int(copy["price"].sum()), int(copy["rooms"][copy["kind"] == "flat"].sum())
    rules = [
        rule("column_sum_to_be_between", column="price", min_value=total, max_value=total),
        rule(
            "column_sum_to_be_between",
            column="rooms",
            min_value=flats,
            max_value=flats,
            row_condition='kind=="flat"',
            condition_parser="pandas",
        ),
    ]
    guard = Guard(validator(release), release.source, rules, set(release.plan.limits))
    assert guard.check_copy(0, lambda: release.stored.edits.where(chosen)) == []
    assert len(guard.check_copy(0, lambda: release.stored.edits.where(~chosen))) == 2


@pytest.mark.parametrize(
    ("expectation", "detail"),
    [
        (rule("column_mean_to_be_between", column="saw", max_value=9), "found 249.5; wanted at most 9"),
        (rule("column_max_to_be_between", column="saw", max_value=9, strict_max=True), "wanted under 9"),
        (rule("column_median_to_be_between", column="saw", min_value=1000), "wanted at least 1,000"),
        (rule("table_row_count_to_equal", value=5), "it has 2,000 rows; wanted 5"),
        (
            rule("column_distinct_values_to_be_in_set", column="saw", value_set=[7, 8]),
            "498 values are unexpected; wanted values of a set of 2",
        ),
        (
            rule("column_values_to_be_between", column="saw", min_value=0, max_value=99, mostly=0.9),
            "1,600 of 2,000 rows are unexpected; wanted at least 0 and at most 99 in 90% of the rows",
        ),
    ],
)
def test_a_failure_tells_its_bounds_and_what_was_found_unless_that_is_a_cell(release, expectation, detail):
    assert validator(release).check([expectation], release.source.pieces)[0].detail == detail


def test_the_mean_of_one_value_is_a_cell():
    (tally,) = evaluate(pd.DataFrame({"a": [7, 7]}), [rule("column_mean_to_be_between", column="a", max_value=1)])
    assert not tally.success and tally.observed is None

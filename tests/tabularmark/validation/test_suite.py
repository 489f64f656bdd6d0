"""Reading a suite's file."""

import json

import pytest

from tabularmark import TabularMarkError
from tabularmark.validation.suite import load_suite, rewritten_suite

HAS_PRICE = {"type": "expect_column_to_exist", "kwargs": {"column": "price"}}
OLD_HAS_PRICE = {"expectation_type": "expect_column_to_exist", "kwargs": {"column": "price"}}
RENAME_TYPE = 'each "expectation_type" to "type"'
RENAME_PARAMETERS = '"evaluation_parameters" to "suite_parameters"'


def written(folder, suite):
    path = folder / "sales.suite.json"
    path.write_text(json.dumps(suite))
    return path


@pytest.mark.parametrize(
    ("suite", "fix"),
    [
        ({"expectations": [HAS_PRICE, OLD_HAS_PRICE]}, RENAME_TYPE),
        ({"expectations": [HAS_PRICE], "evaluation_parameters": {"most": 5}}, RENAME_PARAMETERS),
        (
            {"expectations": [OLD_HAS_PRICE], "evaluation_parameters": {"most": 5}},
            f"{RENAME_TYPE} and {RENAME_PARAMETERS}",
        ),
    ],
)
def test_a_suite_of_version_0_is_refused_with_the_keys_to_rename(tmp_path, suite, fix):
    path = written(tmp_path, suite)
    message = f"{path} is a suite of Great Expectations 0.x. Rename {fix}."
    with pytest.raises(TabularMarkError) as loading:
        load_suite(path)
    with pytest.raises(TabularMarkError) as rewriting:
        rewritten_suite(path, {"price": "cost"}, [], [], ["cost"])
    assert str(loading.value) == str(rewriting.value) == message


def test_old_keys_that_nothing_rests_on_are_passed_over(tmp_path):
    suite = {
        "expectation_suite_name": "sales",
        "evaluation_parameters": {},
        "expectations": [OLD_HAS_PRICE | HAS_PRICE],
    }
    (rule,) = load_suite(written(tmp_path, suite), may_be_empty=True)
    assert vars(rule) == HAS_PRICE


@pytest.mark.parametrize(
    "suite",
    [
        [],
        {},
        {"expectations": [5]},
        {"expectations": [{"kwargs": {}}]},
        {"expectations": [{"type": None, "kwargs": {}}]},
    ],
)
def test_a_malformed_suite_is_told_what_it_must_hold(tmp_path, suite):
    with pytest.raises(TabularMarkError, match='must hold "expectations"'):
        load_suite(written(tmp_path, suite))

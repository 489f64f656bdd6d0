"""Rules are learnt, written in words, and counted on later sources."""

import struct

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.constraints.tally import lapsed
from tabularmark_core.constraints.wording import parse_rule
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import ORDER_RULES, learnt, orders, plan_of, profile_of, trades

ROWS = 3000
random = np.random.default_rng(0)
a, b = (random.lognormal(4, 0.7, ROWS).round(2) for _ in range(2))
start = pd.Timestamp("2025-01-01") + pd.to_timedelta(random.integers(10**7, size=ROWS), unit="s")
wait, leaves = random.integers(1, 300, ROWS), random.integers(1440, size=ROWS)
origin, goal, rate = random.integers(8, size=ROWS), random.integers(9, size=ROWS), random.choice([0, 5, 10, 25], ROWS)
LEDGER = pd.DataFrame({"who": origin, "paid": (a - b).round(2)})
LEDGER["sum"] = LEDGER.groupby("who")["paid"].cumsum().round(2)


def rules_of(frame):
    return [str(rule) for rule in learnt(pd.DataFrame(frame)).plan.rules]


def clock(minutes):
    return minutes % 1440 // 60 * 100 + minutes % 60


@pytest.mark.parametrize(
    ("columns", "rule"),
    [
        ({"a": a, "b": b, "c": (a + b).round(2)}, "c = a + b"),
        ({"a": a, "b": b, "c": (a * b).round(1)}, "c = a * b"),
        ({"a": a, "b": b, "c": (a / b).round(3)}, "c = a / b"),
        ({"a": (a * b).round(2), "c": [float(f"{x:.8g}") for x in (a * b).round(2) / b], "b": b}, "c = a / b"),
        ({"net price": a, "tax": (a * 0.19).round(2)}, 'tax = 0.19 * "net price"'),
        ({"a": a, "off": rate, "c": (a * (1 - rate / 100)).round(2)}, "c = a * (1 - off / 100)"),
        ({"on": start, "off": start + pd.to_timedelta(wait, unit="m"), "wait": wait}, "wait = minutes from on to off"),
        ({"due": clock(leaves), "go": clock(leaves + wait), "x": wait}, "x = minutes from due to go on the clock"),
        ({"o": origin, "g": goal, "x": a, "km": b[origin * 9 + goal]}, "km follows from o and g"),
        ({"low": np.minimum(a, b), "high": np.maximum(a, b)}, "low is at most high"),
        ({"at_": np.sort(start), "a": a}, "at_ never falls down the rows"),
        ({"x": a, "size": np.where(a < 40, "S", np.where(a < 90, "M", "L"))}, "size is a band of x"),
        ({"x": a, "y": np.log(a).astype("float32").astype(float)}, "y = log(x)"),
        ({"x": a, "y": np.log10(1 + a).round(4)}, "y = log10(1 + x)"),
        ({"x": a, "y": (a * a / 100).round(2)}, "y = x ** 2 / 100"),
        ({"x": a, "y": np.sqrt(a).round(3)}, "y = x ** 0.5"),
        ({"x": a, "shape": [f"POINT (-{x} 7.5)" for x in a]}, "x stands in shape"),
        ({"x": a, "shape": [struct.pack("<BIdd", 1, 1, 7.5, x).hex() for x in a]}, "x stands in shape"),
        (LEDGER, "sum = paid + previous(sum) for each who"),
        (LEDGER[::-1], "sum = previous(sum) - previous(paid) for each who"),
        ({"x": a, "last": pd.Series(a).shift()}, "last = previous(x)"),
    ],
)  # fmt: skip
def test_each_kind_of_rule_is_learnt_and_its_words_are_read_back(columns, rule):
    [found] = learnt(pd.DataFrame(columns)).plan.rules
    assert str(found).replace('"a"', "a") == rule
    assert parse_rule(str(found)) == found


def test_a_rule_counts_with_a_few_typing_errors_but_not_with_many():
    frame = orders(ROWS, 300)
    assert rules_of(frame.assign(total=frame["total"].mask(frame.index % 60 == 0, 1.0))) == ORDER_RULES
    assert rules_of(frame.assign(total=frame["total"].mask(frame.index % 8 == 0, 1.01))) == ORDER_RULES[1:]


def test_unrelated_columns_and_rare_flags_give_no_rules():
    columns = {f"n{index}": random.lognormal(3, 1, ROWS).round(index % 3) for index in range(15)}
    columns |= {f"flag{index}": (random.random(ROWS) < 0.002 * index).astype(int) for index in range(1, 10)}
    assert rules_of(columns | {f"kind{index}": random.choice(list("abcdef"), ROWS) for index in range(5)}) == []


def test_a_rule_that_only_the_first_rows_keep_is_not_confirmed():
    assert rules_of({"level": np.append(np.arange(21_000) * 1.5, random.random(9000).round(3))}) == []


def test_a_later_source_is_told_which_rule_it_no_longer_keeps():
    frame, plan = orders(ROWS, 300), plan_of({}, ORDER_RULES)
    later = frame.assign(total=frame["total"] + 5 * (frame.index % 2)).drop(columns="region")
    assert lapsed(plan.rules, profile_of(frame, plan).tallies, "a.csv") == []
    broken, missing = lapsed(plan.rules, profile_of(later, plan).tallies, "b.csv")
    assert "`total = quantity * unit_price`: 1,500 of 3,000 rows break it" in broken
    assert "lacks a column of the rule `region follows from customer`" in missing


@pytest.mark.parametrize(
    "text", ["", "x = 3", "x = open('f')", "x = y % 2", "x follows", "x = " + "(" * 900 + "y", 'x = "\\q']
)
def test_other_words_are_refused_with_the_forms_that_are_understood(text):
    with pytest.raises(TabularMarkError, match=r"is not a rule\. Write it like"):
        parse_rule(text)


def test_a_sum_within_the_row_is_no_rule_across_the_rows_that_share_it():
    x, y = np.random.default_rng(1).integers(30, size=(2, ROWS))
    assert rules_of({"x": x, "y": y, "both": x + y}) == ["both = x + y"]


def test_a_later_source_that_breaks_a_rule_across_rows_is_warned_of():
    plan = plan_of({}, ["sum = previous(sum) + paid for each who"])
    assert lapsed(plan.rules, profile_of(LEDGER, plan).tallies, "it") == []
    assert "no longer keeps" in lapsed(plan.rules, profile_of(LEDGER[::-1], plan).tallies, "it")[0]


def test_a_step_by_group_is_learnt_but_not_one_that_any_grouping_would_show():
    assert "price has a step for each symbol" in rules_of(trades(ROWS))
    assert rules_of({"price": np.where(a < 60, a.round(), a), "shop": origin}) == []


@pytest.mark.parametrize("gap", [np.nan, 0], ids=["empty", "zero"])
@pytest.mark.parametrize("newest_first", [False, True])
def test_a_balance_is_learnt_from_separate_debits_and_credits(gap, newest_first):
    is_debit = origin < 5
    statement = pd.DataFrame({"debit": np.where(is_debit, a, gap), "credit": np.where(is_debit, gap, b * 2)})
    statement["balance"] = 5000 + (statement["credit"].fillna(0) - statement["debit"].fillna(0)).cumsum()
    tried = learnt(statement.round(2)[:: -1 if newest_first else 1])
    (rule,) = [rule for rule in tried.plan.rules if "previous(balance)" in str(rule)]
    assert set(rule.columns) == set(statement)
    assert parse_rule(str(rule)) == rule
    assert tried.profile.tallies[rule].kept == ROWS - 1

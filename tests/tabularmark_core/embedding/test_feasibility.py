"""Copies keep their source's rules, and what a buyer can do with those rules does not hide them."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.assessment.protection import kinds_of_leak, measure_resistance
from tabularmark_core.embedding.detectability import breaking_warnings
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.score import DatasetBuyers
from tabularmark_core.tracing.trace import trace
from tests.support.tables import CODEWORDS, ORDER_RULES, Released, accused, codebook_of, innocents, orders, trial_of

MARKS = {"unit_price": "2%", "credit_limit": "1%"}
TIED = {"rules": ORDER_RULES, "follow": ["total"]}
random = np.random.default_rng(0)


def released(folder, frame, marks, name="table.csv", **plan):
    frame.to_csv(folder / name, index=False)
    return Released(folder / name, marks, **plan)


def copy_of(release, buyer="buyer-3"):
    return pd.read_csv(io.BytesIO(release.copy(buyer)))


@pytest.fixture(scope="module")
def shop_orders(tmp_path_factory):
    return released(tmp_path_factory.mktemp("orders"), orders(12_000), MARKS, **TIED)


def test_every_copy_keeps_its_totals_and_one_limit_for_each_customer(shop_orders):
    source = orders(12_000)
    shop_orders.check()
    for buyer in list(CODEWORDS)[:4]:
        copy = copy_of(shop_orders, buyer)
        assert list(source.columns[(copy != source).any()]) == ["credit_limit", "unit_price", "total"]
        assert np.allclose(copy["quantity"] * copy["unit_price"], copy["total"], rtol=0, atol=1e-6)
        assert copy.groupby("customer")["credit_limit"].nunique().max() == 1


@pytest.mark.parametrize(
    "leak",
    [
        lambda copy: copy.drop(columns=["unit_price", "credit_limit"]),
        lambda copy: copy[["customer", "region", "credit_limit"]].drop_duplicates(),
        lambda copy: copy.groupby("customer")["credit_limit"].mean().rename("cap").reset_index().sample(frac=1),
        lambda copy: copy.drop(columns=["unit_price", "total"]).sample(3000, random_state=0),
    ],
    ids=["totals alone", "a list of customers", "a renamed summary", "some rows of each customer"],
)
def test_any_cells_of_a_mark_trace_its_buyer(shop_orders, leak):
    assert accused(shop_orders.trace(leak(copy_of(shop_orders)))) == ["buyer-3"]


def test_the_source_names_nobody_as_a_table_or_as_a_list(shop_orders):
    source = orders(12_000)
    assert shop_orders.trace(source).verdict == "unmarked"
    assert accused(shop_orders.trace(source[["customer", "credit_limit"]].drop_duplicates())) == []


def test_an_entity_counts_once_however_many_rows_show_it():
    """If rows counted, an innocent buyer who shared the leaker's choice for a few customers would be named."""
    trial = trial_of(orders(30_000, customers=250), {"credit_limit": "1%"}, rules=ORDER_RULES)
    others = {f"innocent-{number}": codeword for number, codeword in enumerate(innocents(1500))}
    buyers = DatasetBuyers(others | {"buyer-0": trial.codewords["buyer-0"]})
    dataset = replace(trial.dataset, buyer_count=len(buyers.codewords))
    finding = trace(Suspect([trial.grid(trial.copy("buyer-0"))]), [dataset], lambda _: buyers)
    marks = len(np.unique(trial.kept.cells.ids[:, 0]))
    assert len(trial.kept.cells) > 100 * marks
    assert accused(finding) == ["buyer-0"]
    # No mark tells more than its least likely side does.
    assert finding.accused[0].log10_p > marks * np.log10(trial.kept.cells.biases.min())
    p_values = 10.0 ** np.array([score.log10_p for score in finding.scores if score.buyer in others])
    assert len(p_values) > 5
    assert p_values.min() > 1e-3


def test_a_later_release_keeps_each_customer_s_mark_in_new_rows_too(shop_orders, tmp_path):
    later = released(tmp_path, orders(13_000), MARKS, previous=shop_orders, **TIED)
    before, after = copy_of(shop_orders), copy_of(later)
    assert after.head(12_000).equals(before)
    assert after.groupby("customer")["credit_limit"].nunique().max() == 1
    assert accused(later.trace(after, [shop_orders])) == ["buyer-3"]


def test_marks_keep_order_and_bands(tmp_path):
    low = random.lognormal(4, 0.5, 6000).round(2)
    frame = pd.DataFrame({"level": (random.random(6000) * 3).cumsum().round(2), "low": low})
    frame = frame.assign(high=(low + random.exponential(2, 6000)).round(2), size=np.where(low < 55, "S", "L"))
    rules = ["level never falls down the rows", "low is at most high", "size is a band of low"]
    release = released(tmp_path, frame, {"level": "2", "low": "3%", "high": "3%"}, rules=rules)
    for buyer in CODEWORDS:
        copy = copy_of(release, buyer)
        assert (copy != frame).sum().drop("size").min() > 50
        assert copy["level"].is_monotonic_increasing
        assert (copy["low"] <= copy["high"]).all()
        assert ((copy["low"] < 55) == (copy["size"] == "S")).all()


def test_a_named_mark_that_breaks_a_rule_is_made_with_a_warning():
    trial = trial_of(orders(4000), {"unit_price": "2%"}, rules=ORDER_RULES)
    [warning] = breaking_warnings(trial.markers)
    assert len(trial.kept.cells) > 300
    assert "`total = quantity * unit_price`" in warning
    assert 'Let "total" follow (--follow)' in warning


@pytest.mark.parametrize("rules", [ORDER_RULES, None], ids=["known rules", "settings without rules"])
def test_a_copy_that_could_have_been_repaired_is_never_unmarked(tmp_path, rules):
    release = released(tmp_path, orders(6000), {"unit_price": "2%"}, rules=rules)
    copy = copy_of(release)
    finding = release.trace(copy.assign(unit_price=(copy["total"] / copy["quantity"]).round(2)))
    assert finding.verdict == "inconclusive"
    assert 'those in "unit_price" break a rule' in finding.explanation


@pytest.mark.parametrize(("rules", "follow"), [(ORDER_RULES, ["total"]), (ORDER_RULES, []), ([], [])])
def test_an_assessment_repairs_marks_unless_the_total_follows_even_by_a_rule_that_was_left_out(rules, follow):
    trial = trial_of(orders(2000), {"unit_price": "2%"}, rules=rules, follow=follow)
    [repair] = [kind for kind in kinds_of_leak(trial.plan, len(trial.names)) if kind.name == "repair"]
    assert (measure_resistance(Leaker(trial, random), repair, None).fails_at is None) == bool(follow)


def test_a_dropped_value_is_not_made_up_from_its_entity_and_taken_for_unmarked():
    trial = trial_of(orders(4000, customers=300), {"credit_limit": "1%"}, rules=ORDER_RULES)
    copy = trial.copy("buyer-0")
    copy[:, trial.names.index("credit_limit")] = np.nan
    finding = trial.trace(copy)
    assert finding.verdict == "inconclusive"
    assert '"credit_limit" were not found' in finding.explanation


def test_a_column_can_follow_only_by_a_rule():
    with pytest.raises(TabularMarkError, match=r'"quantity" cannot follow the marks.*--rule'):
        codebook_of(orders(500), {"credit_limit": "1%"}, rules=ORDER_RULES, follow=["quantity"])

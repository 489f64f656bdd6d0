"""A dataset whose marks would do harm, or name nobody, is refused with the fix."""

import re

import numpy as np
import pandas as pd
import pytest

from tabularmark import TabularMarkError, Workspace
from tests.support.products import saved
from tests.support.tables import accused, contacts, orders, sales

random = np.random.default_rng(0)


@pytest.fixture
def workspace(folder):
    workspace = Workspace.create(folder)
    workspace.add_buyers("acme", "globex")
    return workspace


NO_CATEGORIES = {
    "email": contacts(3000),
    "name": contacts(3000),
    "contact": pd.concat([contacts(40)] * 75).rename(columns={"email": "contact"}).assign(n=range(3000)),
    "customer": orders(3000, customers=150),
    "price": sales(3000),
}


@pytest.mark.parametrize("column", NO_CATEGORIES)
def test_a_column_that_is_no_category_takes_no_category_mark(workspace, column):
    with pytest.raises(TabularMarkError, match=f'"{column}" is not a category.*--withhold 5%'):
        workspace.add_dataset("t", NO_CATEGORIES[column], {column: "category"})


def test_many_real_categories_do_and_a_mark_that_is_added_by_hand_is_refused_too(workspace):
    table = contacts(4000).assign(town=[f"Town {number}" for number in random.integers(200, size=4000)])
    workspace.add_dataset("t", table, {"town": "category"})
    settings = workspace.folder / "datasets" / "t.yaml"
    settings.write_text(settings.read_text().replace('"town": category', '"email": category'))
    with pytest.raises(TabularMarkError, match='"email" is not a category'):
        workspace.publish("t", table)


def with_few_prices(rows, prices):
    return contacts(rows).assign(price=pd.Series(random.lognormal(5, 1, prices).round(2)))


def test_copies_that_would_name_nobody_are_refused_with_the_withhold_that_does(workspace):
    table = with_few_prices(3000, 30)
    with pytest.raises(TabularMarkError, match="Even a whole copy would not name its buyer") as refusal:
        workspace.add_dataset("t", table, {"price": "2%"})
    assert workspace.datasets == ()
    workspace.add_dataset("t", table, {"price": "2%"}, withhold=re.search(r"--withhold (\S+)", str(refusal.value))[1])
    assert accused(workspace.trace(workspace.publish("t", table).copies["acme"].uri)) == ["acme"]


def test_a_later_source_with_too_few_marks_is_refused_unless_the_settings_allow_it(workspace):
    workspace.add_dataset("t", sales(1000), {"price": "2%"})
    with pytest.raises(TabularMarkError, match=r"too few rows for --withhold.*`if_untraceable: deliver`"):
        workspace.publish("t", sales(1000)[:90])
    assert not list((workspace.folder / "deliveries").iterdir())
    with (workspace.folder / "datasets" / "t.yaml").open("a") as settings:
        settings.write("if_untraceable: deliver\n")
    assert workspace.publish("t", sales(1000)[:90]).made == 2


def test_rows_that_cannot_be_told_apart_are_refused_and_a_feed_s_small_day_is_not(workspace):
    alike = pd.DataFrame({"price": random.permutation(np.arange(1000, 4000))})
    with pytest.raises(TabularMarkError, match="too much alike"):
        workspace.add_dataset("alike", alike // 2, {"price": 3})
    workspace.add_dataset("feed", sales(60), {"price": "2%"}, append=True)
    assert workspace.publish("feed", sales(60)).made == 2


def test_a_product_is_judged_by_all_its_tables_together(workspace):
    few = {"people": with_few_prices(3000, 30)}
    with pytest.raises(TabularMarkError, match="--withhold people=5%"):
        workspace.add_product("few", saved(few, "few"), {"people.price": "2%"})
    tables = {f"t{seed}": sales(120, seed).add_suffix(str(seed)) for seed in range(3)}
    workspace.add_product("three", saved(tables, "three"), {f"t{seed}.price{seed}": "2%" for seed in range(3)})
    assert accused(workspace.trace(workspace.publish("three").copies["acme"].uri)) == ["acme"]

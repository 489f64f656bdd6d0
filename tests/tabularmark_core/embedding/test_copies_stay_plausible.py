"""Marks leave nothing that a careful buyer would find wrong or odd."""

import io

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.embedding.proposing import propose
from tests.support.tables import Released, accused, learnt, sales

ROWS = 3000
random = np.random.default_rng(0)


def with_every_mark(release, **options):
    return pd.read_csv(
        io.BytesIO(b"".join(release.template.render(np.ones(len(release.stored.edits), bool)))), **options
    )


@pytest.mark.parametrize("name_of", [str, lambda sale: int(sale[3:]) * 7919 + 10**9], ids=["a text", "a number"])
def test_a_house_that_is_sold_twice_has_one_size(tmp_path, name_of):
    houses = sales(ROWS).assign(sale_id=lambda rows: rows["sale_id"].map(name_of))
    again = houses.sample(25).assign(sold_on="2026-03-01", price=lambda rows: rows["price"] + 20_000)
    table = pd.concat([houses, again], ignore_index=True)
    tried = learnt(table)
    rules = list(map(str, tried.plan.rules))
    assert "area_m2 follows from sale_id" in rules
    assert "price follows from sale_id" not in rules
    assert {"area_m2", "price"} <= propose(tried.profile, tried.key, tried.plan).plan.limits.keys()

    table.to_csv(tmp_path / "houses.csv", index=False)
    release = Released(tmp_path / "houses.csv", {"area_m2": "1"}, rules=rules, trace_from=200)
    copy = with_every_mark(release)
    assert (copy["area_m2"] != table["area_m2"])[ROWS:].any()
    assert copy.groupby("sale_id")["area_m2"].nunique().max() == 1
    assert accused(release.trace(release.copy())) == ["buyer-3"]


def test_values_that_repeat_by_chance_name_no_entity():
    table = sales(ROWS).assign(account=random.integers(10**4, 10**5, ROWS))
    assert [rule for rule in learnt(table).plan.rules if "follows from" in str(rule)] == []


WRITERS = {
    "in full": lambda single: repr(float(single)),
    "with nine digits": "{:.9g}".format,
    "with ten decimals": "{:.10f}".format,
    "in the fewest digits": str,
}


@pytest.mark.parametrize("decimals", [2, 12], ids=["from cents", "computed"])
@pytest.mark.parametrize("writer", WRITERS)
def test_a_mark_among_float32_values_is_one_too(tmp_path, writer, decimals):
    write, values = WRITERS[writer], random.lognormal(3, 0.5, ROWS).round(decimals).astype(np.float32)
    pd.DataFrame({"id": range(ROWS), "wage": list(map(write, values))}).to_csv(tmp_path / "a.csv", index=False)
    release = Released(tmp_path / "a.csv", {"wage": "2%"})
    copy = with_every_mark(release, converters={"wage": float})["wage"].to_numpy()
    marked = copy[copy.astype(np.float32) != values]
    assert len(marked) > 200
    assert [float(write(value)) for value in marked.astype(np.float32)] == marked.tolist()
    assert (marked.round(decimals).astype(np.float32) == marked.astype(np.float32)).all()


def test_infinite_values_among_float32_give_no_warning_and_take_no_mark(tmp_path):
    """The tests' settings make NumPy's warnings errors."""
    values = np.where(np.arange(ROWS) % 9, random.normal(50, 9, ROWS), np.inf).astype(np.float32)
    pd.DataFrame({"id": range(ROWS), "level": values}).to_parquet(tmp_path / "a.parquet")
    copy = pd.read_parquet(io.BytesIO(Released(tmp_path / "a.parquet", {"level": "0.5"}).copy()))["level"]
    assert np.isinf(copy[::9]).all()
    assert (copy != values).sum() > 100

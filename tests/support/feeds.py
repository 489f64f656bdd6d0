"""A table that changes from day to day, and a buyer who loads its changes."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
from deltalake import DeltaTable

from tabularmark import Workspace
from tests.support.tables import as_text

MARKS = {"price": "2%", "weight": 5}
LOADER = {}
exec(
    re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/how-to/sell-a-feed.md").read_text(), re.S)[1],
    LOADER,
)


def parcels(rows, first=0):
    """As text, by id."""
    random = np.random.default_rng(first)
    columns = {
        "id": [f"P{number * 7919 % 1_000_003:07}" for number in range(first, first + rows)],
        "region": random.choice(["north", "south", 'west, "far"'], rows),
        "price": [f"{price:.2f}" for price in random.lognormal(5, 0.6, rows)],
        "weight": [f"{weight:.1f}" for weight in random.normal(900, 150, rows)],
    }
    return pd.DataFrame(columns, dtype=str).set_index("id")


def next_day(table, day):
    """20 rows go, 15 move, 15 get a new price, and 50 are new."""
    table = table.drop(table.sample(20, random_state=day).index)
    moved, priced = np.split(table.sample(30, random_state=day).index.to_numpy(), 2)
    table.loc[moved, "region"] = np.where(table.loc[moved, "region"] == "north", "south", "north")
    table.loc[priced, "price"] = [f"{float(price) + 9:.2f}" for price in table.loc[priced, "price"]]
    return pd.concat([table, parcels(50, 10_000 * day)])


def saved(table, name="parcels.csv"):
    table.to_csv(name)
    return name


def market(table, buyers, **settings):
    """`buyers` has each one's options."""
    workspace = Workspace.create(".")
    for name, options in buyers.items():
        workspace.add_buyers(name, **options)
    workspace.add_dataset("parcels", saved(table), **{"marks": MARKS, "row_id": "id"} | settings)
    return workspace


def setting(name, value):
    path = Path("datasets/parcels.yaml")
    path.write_text(re.sub(rf"(?m)^(# )?{name}: .*", f"{name}: {value}", path.read_text()))


def home(buyer):
    return Path("deliveries", buyer, "parcels")


def latest(buyer):
    return json.loads((home(buyer) / "latest.json").read_text())


def loaded(buyer):
    """With the manual's loader."""
    return LOADER["load_with_pandas"](home(buyer))[0].sort_index()


def lake(buyer="lake"):
    return DeltaTable(home(buyer) / "delta").to_pyarrow_table(engine="datafusion").to_pandas().set_index("id")


def copy_of(release, buyer):
    return as_text(release.copies[buyer].uri, index_col="id")


def is_copy(copy, source):
    """The same rows, with some marks and nothing else changed."""
    if sorted(copy.index) != sorted(source.index) or list(copy) != list(source):
        return False
    copy, marked = copy.loc[source.index], [name for name in MARKS if name in source]
    moved = (copy[marked].astype(float) / source[marked].astype(float) - 1).abs().to_numpy()
    return 0 < moved.max() <= 0.0201 and (copy.drop(columns=marked) == source.drop(columns=marked)).all().all()


def named(workspace, table):
    return [entry.buyer for entry in workspace.trace(table.reset_index()).accused]

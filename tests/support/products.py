"""Related tables, and what must hold between those of any copy."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from tabularmark import Workspace
from tabularmark_core.assessment.example import web_shop

SHOP = web_shop(1050)
TOTALS = ["lines.amount", "orders.total", "orders.vat"]
PRICES = {"marks": {"articles.price": "2%"}, "follow": TOTALS}


def saved(tables, folder="shop"):
    Path(folder).mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(Path(folder, f"{name}.csv"), index=False)
    return folder


def market(source, buyers=None, **options):
    """`buyers` has each one's options."""
    workspace = Workspace.create(".")
    for name, terms in (buyers or {"acme": {}, "globex": {}}).items():
        workspace.add_buyers(name, **terms)
    return workspace, workspace.add_product("shop", source, **options)


def tables_of(copy):
    found = {}
    for resource in json.loads(Path(copy.uri, "datapackage.json").read_text())["resources"]:
        read = pd.read_parquet if resource["format"] == "parquet" else pd.read_csv
        found.setdefault(resource["title"], []).append(read(Path(copy.uri, resource["path"])))
    return {name: pd.concat(parts, ignore_index=True) for name, parts in found.items()}


def flaws(tables):
    """What a buyer who joins the tables would find wrong."""
    lines, orders = tables["lines"], tables["orders"].set_index("order")
    sums = lines.groupby("order")["amount"].agg(["sum", "size"]).reindex(orders.index, fill_value=0)
    found = {
        "lines without their order": ~lines["order"].isin(orders.index),
        "orders without their customer": ~orders["customer"].isin(tables["customers"]["customer"]),
        "prices that differ": lines["price"] != lines["article"].map(tables["articles"].set_index("article")["price"]),
        "wrong amounts": ~np.isclose(lines["amount"], lines["quantity"] * lines["price"], rtol=0, atol=0.001),
        "wrong totals": ~np.isclose(orders["total"], sums["sum"], rtol=0, atol=0.001),
        "wrong counts": orders["lines"] != sums["size"],
        "orders without a line": sums["size"] == 0,
        "wrong taxes": ~np.isclose(orders["vat"], orders["total"] / 4, rtol=0, atol=0.0051),
    }
    return {what: int(rows.sum()) for what, rows in found.items() if rows.any()}


def named(workspace, *tables):
    return sorted(entry.buyer for entry in workspace.trace(*tables).accused)

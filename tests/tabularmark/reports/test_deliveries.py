"""Billing, and what staff can do without the master key."""

import getpass
import io
from pathlib import Path

import pandas as pd
import pytest

from tabularmark import TabularMarkError, Workspace
from tests.support import products
from tests.support.feeds import market, next_day, parcels, saved

TABLE = parcels(3000)


def test_each_delivery_has_the_rows_and_bytes_that_went_out(cli, later):
    workspace = market(TABLE, {"acme": {}, "feed": {"changes": True}, "lake": {"format": "delta"}}, trace_from=300)
    workspace.grant("acme", "parcels", where=["region=north"])
    workspace.publish("parcels")
    later(3 * 86_400)
    second = workspace.publish("parcels", saved(next_day(TABLE, 1)))
    workspace.publish("parcels")
    listed = workspace.deliveries()
    assert len(listed) == 6
    since = listed[-1].time[:10]
    by_buyer = {entry.buyer: entry for entry in workspace.deliveries(since=since)}
    for buyer in ("acme", "feed"):
        file = Path(second.copies[buyer].uri)
        assert (by_buyer[buyer].rows, by_buyer[buyer].bytes) == (len(pd.read_csv(file)), file.stat().st_size)
    assert (by_buyer["lake"].rows, by_buyer["lake"].bytes, by_buyer["lake"].kind) == (100, None, "delta")
    assert by_buyer["acme"].grant == "the rows with region=north, all columns"

    workspace.recall("parcels", second.id)
    assert [entry.recalled for entry in workspace.deliveries("parcels", buyer="acme")] == [False, True]
    assert len(cli("deliveries", "--until", listed[0].time[:10], "--json").lines) == 3
    as_csv = pd.read_csv(io.StringIO(cli("deliveries", "--csv").out))
    assert list(as_csv["rows"]) == [entry.rows for entry in listed]
    assert second.id in cli("deliveries").out


def test_a_product_s_changes_are_one_delivery(folder):
    workspace, _ = products.market(
        products.saved(products.SHOP), {"acme": {}, "feed": {"changes": True}}, **products.PRICES
    )
    workspace.publish("shop")
    sizes = {
        buyer: sum(file.stat().st_size for file in Path("deliveries", buyer).rglob("*.csv"))
        for buyer in ("acme", "feed")
    }
    sizes["acme"] += next(Path("deliveries/acme").rglob("datapackage.json")).stat().st_size
    rows = sum(map(len, products.SHOP.values()))
    assert {entry.buyer: (entry.rows, entry.bytes) for entry in workspace.deliveries()} == {
        buyer: (rows, size) for buyer, size in sizes.items()
    }


def test_staff_list_without_the_key_and_do_nothing_else(cli, monkeypatch):
    monkeypatch.setenv("TABULARMARK_ACTOR", "Ada")
    release = market(TABLE, {"acme": {}}).publish("parcels")
    Path("master.key").unlink()
    for command in ("buyer list", "releases", "deliveries", "vault audit"):
        assert "acme" in cli(*command.split(), *([] if "audit" in command else ["--json"])).out
    for command in ("findings", "buyer grants", "dataset list", "dataset statement parcels", "alerts"):
        assert cli(*command.split()).out
    assert {entry["by"].partition("@")[0] for entry in cli("vault", "audit").lines} == {f"Ada as {getpass.getuser()}"}
    for command in (
        ["trace", release.copies["acme"].uri],
        ["buyer", "add", "b"],
        ["explain", "parcels", "acme", "--where", "id=1"],
    ):
        assert "master key" in cli(*command, code=1).err
    workspace = Workspace.open()
    assert (workspace.buyers, len(workspace.deliveries())) == (("acme",), 1)
    with pytest.raises(TabularMarkError, match="master key"):
        workspace.publish("parcels")

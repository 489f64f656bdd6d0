"""What `dataset add` writes into the settings holds for later releases."""

from pathlib import Path

import pandas as pd
import pytest

from tabularmark import TabularMarkError, Workspace
from tests.support.products import market
from tests.support.tables import sales

TOWNS = ["Wrocław", "Łódź", "Gdańsk", "Białystok", "Częstochowa", "Poznań", "Toruń", "Elbląg", "Płock", "Słupsk"]
TABLE = sales(3000)[["price"]].assign(town=[f"{TOWNS[row % 10]} {row}" for row in range(3000)])


@pytest.mark.parametrize("next_encoding", ["cp1250", "utf-8", "utf-16"])
def test_a_guessed_encoding_is_recorded_and_no_mark_moves_however_the_next_file_is_saved(folder, next_encoding):
    workspace = Workspace.create(".")
    workspace.add_buyers("acme", format="parquet")
    TABLE.to_csv("towns.csv", index=False, encoding="cp1250")
    workspace.add_dataset("towns", "towns.csv", {"price": "2%"})
    assert '"encoding": "cp1250"' in Path("datasets/towns.yaml").read_text()
    first = pd.read_parquet(workspace.publish("towns").copies["acme"].uri)
    TABLE[:-1].to_csv("towns.csv", index=False, encoding=next_encoding)
    second = pd.read_parquet(workspace.publish("towns").copies["acme"].uri)
    assert first["town"].tolist() == TABLE["town"].tolist()
    assert second.equals(first[:-1])


def test_each_table_of_a_product_has_its_own_encoding(folder):
    Path("shop").mkdir()
    TABLE.to_csv("shop/towns.csv", index=False, encoding="cp1250")
    workspace, _ = market("shop", marks={"towns.price": "2%"})
    assert '"encoding": "cp1250"' in Path("datasets/shop.yaml").read_text()
    assert workspace.publish("shop").made == 2


def test_a_dataset_for_no_buyer_goes_to_nobody(folder):
    workspace = Workspace.create(".")
    workspace.add_buyers("acme")
    workspace.add_dataset("towns", TABLE, {"price": "2%"}, buyers=[])
    with pytest.raises(TabularMarkError, match="buyer"):
        workspace.publish("towns", TABLE)
    assert not list(Path("deliveries").rglob("*.parquet"))

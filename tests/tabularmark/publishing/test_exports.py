"""Warehouses' exports through a whole release, and the check that stands before every rewritten copy."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from tabularmark import DeliveryError, TabularMarkError
from tabularmark.publishing import write
from tabularmark.workspace import Workspace
from tabularmark_core.tables.formats.parquet import rewrite
from tests.support.tables import sales

MARKS = {"price": "2%"}


@pytest.fixture
def workspace(folder):
    workspace = Workspace.create(folder)
    workspace.add_buyers("acme", "globex")
    workspace.add_buyers("initech", "umbrella", format="parquet")
    return workspace


def settle(**read):
    with Path("datasets/sales.yaml").open("a") as file:
        file.write(f"read: {json.dumps(read)}\n")


def test_each_part_and_format_is_checked_once_and_a_wrong_one_never_leaves(workspace, tmp_path, monkeypatch):
    parts = tmp_path / "parts"
    parts.mkdir()
    for number in range(2):
        sales(600, number).to_csv(parts / f"{number}.csv", index=False)
    workspace.add_dataset("sales", parts, MARKS)
    checked, check, replace_cells = [], write.check_template, rewrite.replace_cells
    monkeypatch.setattr(write, "check_template", lambda *given: (checked.append(given[1]), check(*given)))
    with monkeypatch.context() as faulty:
        faulty.setattr(rewrite, "replace_cells", lambda *given: replace_cells(*given).sort_by("district"))
        with pytest.raises(DeliveryError, match=r"reached 2 of 4(.|\n)*initech: A parquet copy of \d.csv would not be"):
            workspace.publish("sales")
    assert sorted(path.name for path in Path("deliveries").glob("[a-z]*")) == ["acme", "globex"]
    checked.clear()
    assert (workspace.publish("sales").made, checked) == (2, ["parquet", "parquet"])


def test_the_setting_that_a_refusal_names_takes_effect_on_the_same_file(workspace, tmp_path):
    file = tmp_path / "a.tsv"
    sales(900)[["price", "rooms"]].assign(path="C:\\new").to_csv(file, sep="\t", index=False)
    with pytest.raises(TabularMarkError, match=r"read\.quoting"):
        workspace.add_dataset("sales", file, MARKS, format="parquet")
    workspace.add_dataset("sales", file, MARKS, if_untraceable="deliver")
    with pytest.raises(DeliveryError, match=r"reached 2 of 4(.|\n)*read\.quoting"):
        workspace.publish("sales")
    settle(quoting="none")
    release = workspace.publish("sales")
    assert set(pd.read_parquet(release.copies["initech"].uri)["path"]) == {"C:\\new"}
    assert workspace.publish("sales").made == 0


def test_a_release_from_before_totals_were_known_keeps_its_rows_until_it_is_told(workspace, tmp_path):
    frame = sales(900)[["district", "price"]]
    file = tmp_path / "a.csv"
    pd.concat([pd.DataFrame([["Total", frame["price"].sum()]], columns=list(frame)), frame]).to_csv(file, index=False)
    workspace.add_dataset("sales", file, MARKS, read={"totals": False}, if_untraceable="deliver")
    copy = Path(workspace.publish("sales").copies["acme"].uri)
    with closing(sqlite3.connect("vault.db")) as vault, vault:
        vault.execute("UPDATE releases SET details = json_remove(details, '$.read.totals', '$.read.quoting')")
    settings = Path("datasets/sales.yaml")
    settings.write_text(settings.read_text().replace('read: {"totals": false}', ""))
    before = copy.read_bytes()
    copy.unlink()
    assert (workspace.publish("sales").made, copy.read_bytes()) == (1, before)
    settle(totals=True)
    release = workspace.publish("sales")
    prices = pd.read_csv(release.copies["acme"].uri)["price"]
    assert prices[0] == prices[1:].sum() != frame["price"].sum()
    assert any("1 row(s) are totals" in warning for warning in release.warnings)

import json
import shutil
import sqlite3
import uuid
from contextlib import closing
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable

from tabularmark import DeliveryError, Workspace
from tabularmark.folder import WorkspaceFolder
from tests.support.feeds import (
    LOADER,
    MARKS,
    copy_of,
    home,
    is_copy,
    latest,
    loaded,
    market,
    named,
    next_day,
    parcels,
    saved,
    setting,
)
from tests.support.interrupted import Interrupted, kill
from tests.support.tables import as_text

CHANGES = {"changes": True}


def manifest(release, buyer):
    return json.loads(Path(release.copies[buyer].uri).with_name("manifest.json").read_text())


def test_replayed_changes_are_the_buyers_whole_copy_with_grants_withheld_rows_and_decoys(folder):
    decoys = saved(parcels(150, 900_000), "decoys.csv")
    buyers = {"lean": CHANGES, "north": CHANGES}
    table = parcels(1500)
    workspace = market(table, buyers, withhold="5%", plant=decoys)
    workspace.grant("north", "parcels", where="region=north", columns=["id", "price", "weight"])
    first = workspace.publish("parcels")
    setting("trace_from", 100)
    setting("withhold", "10%")
    workspace.revoke("north", "parcels")
    before, table = table, next_day(table, 1)
    changes = copy_of(workspace.publish("parcels", saved(table)), "lean")
    unchanged = table.index[(table == before.reindex(table.index)).all(axis=1)]
    assert 85 < len(changes) <= 100
    assert not changes.index.isin(unchanged).any()
    assert set(changes["_change_type"]) == {"insert", "update_postimage", "delete"}

    workspace.grant("north", "parcels", where="region=north", columns=["id", "price", "weight"])
    table = next_day(table, 2)
    third = workspace.publish("parcels", saved(table))
    assert [manifest(third, "north")[name] for name in ("sequence", "applies_to")] == [2, first.id]
    for buyer, source in (("lean", table), ("north", table[table["region"] == "north"].drop(columns="region"))):
        held = loaded(buyer)
        real = held[held.index.isin(table.index)]
        assert is_copy(real, source.loc[real.index])
        assert 0 < len(source) - len(real) <= 0.1 * len(source)
        assert held.index.difference(real.index).isin(as_text(decoys)["id"]).sum() == len(held) - len(real) > 10
        assert named(workspace, held) == [buyer]

    workspace.resend("lean", "parcels")
    again = workspace.publish("parcels")
    assert manifest(again, "lean")["whole"]
    assert workspace.publish("parcels").made == 0
    workspace.change_buyer("lean", changes=False)
    assert copy_of(workspace.publish("parcels"), "lean").equals(copy_of(again, "lean").drop(columns="_change_type"))
    assert latest("lean")["sequence"] == 5


def test_both_loaders_follow_columns_that_come_and_go_and_a_table_that_goes_back(folder):
    first = parcels(1200)
    workspace, database = market(first, {"lean": CHANGES}, new_columns="deliver"), duckdb.connect()
    second = next_day(first, 1).assign(note='two\nlines, "quoted"')
    table, have, seen = None, 0, []
    for source in (first, second, next_day(second, 2).fillna("x"), first):
        release = workspace.publish("parcels", saved(source))
        seen.append([manifest(release, "lean")[name] for name in ("columns_added", "columns_removed", "rows")])
        assert LOADER["load_with_duckdb"](home("lean"), database, have) == have + 1
        table, have = LOADER["load_with_pandas"](home("lean"), table, have)
        assert is_copy(table, source)
        assert is_copy(database.table("feed").df().set_index("id"), source)
    assert seen[1:] == [[["note"], [], 1250], [[], [], 100], [[], ["note"], 1300]]


def in_parts(table, kind):
    shutil.rmtree("source", ignore_errors=True)
    for region, rows in table.groupby(table["region"].str[:4]):
        part = Path("source", f"zone={region}")
        part.mkdir(parents=True)
        rows.astype(dict.fromkeys(MARKS, float)).to_parquet(part / "0.parquet")
    return "source"


def in_a_database(table, kind):
    with closing(sqlite3.connect("source.db")) as database:
        table.astype(dict.fromkeys(MARKS, float)).sample(frac=1).to_sql("parcels", database, if_exists="replace")
    return f"sqlite:///{Path('source.db').absolute()}"


def in_a_file(table, kind):
    if kind == "xlsx":
        table.astype(dict.fromkeys(MARKS, float)).to_excel("source.xlsx")
        return "source.xlsx"
    text = table.to_csv(sep=";", lineterminator="\r\n").replace(".", ",")
    Path("source.csv").write_text(f"Parcels of today\r\n\r\n{text}", "utf-16", newline="")
    return "source.csv"


@pytest.mark.parametrize(
    ("save", "kind", "format"),
    [(in_parts, "", None), (in_a_database, "", "csv"), (in_a_file, "xlsx", None), (in_a_file, "csv", "parquet")],
)
def test_changes_come_from_any_source(folder, save, kind, format):
    workspace, table, held = Workspace.create("."), parcels(1200), pd.DataFrame()
    workspace.add_buyers("lean", changes=True, format=format)
    query = "select * from parcels" if save is in_a_database else None
    workspace.add_dataset("parcels", save(table, kind), MARKS, row_id="id", query=query)
    for day, rows in enumerate((1200, 100)):
        table = next_day(table, day) if day else table
        save(table, kind)
        uri = workspace.publish("parcels").copies["lean"].uri
        changes = (pd.read_parquet if uri.endswith(".parquet") else pd.read_csv)(uri).set_index("id")
        held = pd.concat([held.drop(changes.index, errors="ignore"), changes[changes["_change_type"] != "delete"]])
        assert len(changes) == rows
    assert is_copy(held[list(table)], table)
    assert save is not in_parts or held["zone"].equals(held["region"].str[:4])


def test_changes_reach_each_store_and_a_recall_removes_copies_there(folder, store, bucket):
    places = {"s3": (f"s3://{bucket}/out", {}), **{kind: store(kind) for kind in ("sftp", "gcs", "azure")}}
    buyers = {
        f"{kind}{number}": {"to": uri, "changes": bool(number), **access}
        for kind, (uri, access) in places.items()
        for number in (0, 1)
    }
    table = parcels(1200)
    workspace = market(table, buyers)
    good, wrong = workspace.publish("parcels"), workspace.publish("parcels", saved(next_day(table, 1)))
    assert [copy.removed for copy in workspace.recall("parcels", wrong.id).copies] == [True, False] * 4
    inside = WorkspaceFolder.open()
    for buyer in inside.vault.buyers.all():
        files = {entry.name: b"".join(entry.location.read()) for entry in inside.home(buyer, "parcels").entries()}
        if buyer.delivery.changes:
            assert files["changes-00000002/parcels.csv"].count(b"\n") == 101
        else:
            assert sorted(files) == [f"{good.id}/manifest.json", f"{good.id}/parcels.csv", "latest.json"]
            assert json.loads(files["latest.json"])["release"] == good.id
    assert f"/{good.id}/" in workspace.link("parcels", "s30")[0]
    assert "changes-00000002" in workspace.link("parcels", "s31")[0]


def test_what_cannot_be_named_by_an_id_fails_only_the_buyers_of_changes(folder, cli):
    table = parcels(1200)
    workspace = market(table, {"whole": {}}, row_id=None)
    assert "has no `row_id`" in cli("buyer", "add", "lean", "--changes").err
    with pytest.raises(DeliveryError, match=r"(?s)reached 1 of 2.*no `row_id`"):
        workspace.publish("parcels")
    setting("row_id", "id")
    with pytest.raises(DeliveryError, match=r"(?s)reached 1 of 2.*empty or repeated"):
        workspace.publish("parcels", saved(pd.concat([table, table[:1]])))


@pytest.mark.parametrize(
    ("module", "function", "nth"),
    [
        ("tabularmark.vault.ledger", "Ledger.put", 3),  # with the file written
        ("tabularmark.publishing.announce", "_put", 1),  # before its manifest
        ("tabularmark.publishing.announce", "write_latest", 1),
        ("tabularmark.storage.delta", "BuyersTable.commit", 1),
        ("tabularmark.publishing.delivering", "record", 1),  # after the Delta commit
    ],
)
def test_a_killed_publisher_leaves_no_gap_and_no_change_twice(folder, forks, monkeypatch, module, function, nth):
    monkeypatch.setenv("TABULARMARK_UPLOADS", "1")
    table = parcels(1200)
    workspace = market(table, {"lake": {"format": "delta"}, "lean": CHANGES})
    workspace.publish("parcels")
    table = next_day(table, 1)
    saved(table)
    assert Interrupted(forks, kill, module, function, nth, "parcels", through_python=True).wait() == -9
    held, have = LOADER["load_with_pandas"](home("lean"))
    table = next_day(table, 2)
    lake = DeltaTable(workspace.publish("parcels", saved(table)).copies["lake"].uri)
    assert is_copy(LOADER["load_with_pandas"](home("lean"), held, have)[0], table)
    assert is_copy(lake.to_pyarrow_table(engine="datafusion").to_pandas().set_index("id"), table)
    sent = pd.concat(map(as_text, home("lean").glob("*/parcels.csv")))
    assert not sent.duplicated().any()
    assert latest("lake")["sequence"] == lake.version() + 1


def test_after_an_old_backup_is_restored_buyers_start_afresh(folder, cli):
    table = parcels(1200)
    workspace = market(table, {"lean": CHANGES})
    workspace.publish("parcels")
    cli("vault", "backup", "old.db")
    table = next_day(table, 1)
    workspace.publish("parcels", saved(table))
    held, have = LOADER["load_with_pandas"](home("lean"))
    Path("vault.db").unlink()
    cli("vault", "restore", "old.db")
    cli("vault", "rotate-key")
    table = next_day(table, 2)
    release = workspace.publish("parcels", saved(table))
    assert "starts afresh" in release.warnings[-1]
    assert is_copy(LOADER["load_with_pandas"](home("lean"), held, have)[0], table)


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([bytes([200, *divmod(row, 256)]) for row in range(700)]),
        pa.array([uuid.UUID(int=row << 64).bytes for row in range(700)], pa.uuid()),
        pa.array(range(0, 700_000, 1000), pa.timestamp("ms")),
    ],
    ids=["bytes", "UUID", "INT96"],
)
def test_a_delete_names_its_row_whatever_type_the_id_has(folder, ids):
    workspace = Workspace.create(".")
    workspace.import_buyers(pd.DataFrame({"name": ["lean", "lake"], "format": ["", "delta"], "changes": "yes"}))
    table = pa.table({"id": ids, "price": parcels(700)["price"].astype(float).to_numpy()})
    for rows in (table, table[2:]):
        pq.write_table(rows, "source.parquet", use_deprecated_int96_timestamps=True)
        if not workspace.datasets:
            workspace.add_dataset("parcels", "source.parquet", {"price": "2%"}, row_id="id")
        copies = workspace.publish("parcels").copies
    assert pq.read_table(copies["lean"].uri)["id"].to_pylist() == ids[:2].to_pylist()
    assert DeltaTable(copies["lake"].uri).to_pyarrow_table(engine="datafusion").num_rows == 698

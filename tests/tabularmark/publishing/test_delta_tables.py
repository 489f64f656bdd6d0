import os
from datetime import time
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from deltalake import DeltaTable

from tabularmark import TabularMarkError, Workspace
from tabularmark.storage import LocalLocation
from tabularmark.storage.delta import BuyersTable
from tests.support.feeds import MARKS, is_copy, market, named, next_day, parcels, saved


def by_row_id(uri):
    """Text arrives as views, which Arrow cannot sort, so it is cast to the table's own types."""
    lake = DeltaTable(uri)
    return lake.to_pyarrow_table(engine="datafusion").cast(pa.schema(lake.schema().to_arrow())).sort_by("row id")


def rows_of(table):
    return table.to_pyarrow_table(engine="datafusion").to_pandas().set_index("id").sort_index()


def test_each_release_is_one_commit_on_s3_with_a_change_feed(folder, bucket, s3_server):
    workspace = market(table := parcels(1500), {"lake": {"format": "delta", "to": f"s3://{bucket}/out"}})
    options = {"aws_endpoint_url": s3_server.endpoint, "aws_allow_http": "true"}
    workspace.publish("parcels")
    uri = workspace.publish("parcels", saved(table := next_day(table, 1))).copies["lake"].uri
    workspace.publish("parcels", saved(table[::-1]))
    lake = DeltaTable(uri, storage_options=options)
    assert lake.version() == 2 and is_copy(rows_of(lake), table) and named(workspace, rows_of(lake)) == ["lake"]
    kinds = pa.table(lake.load_cdf(starting_version=1))["_change_type"].to_pandas().value_counts()
    assert kinds.to_dict() == {"insert": 50, "update_preimage": 30, "update_postimage": 30, "delete": 20}

    before = rows_of(lake)
    workspace.grant("lake", "parcels", where="region=north", columns=["id", *MARKS])
    assert "keeps its history" in workspace.publish("parcels").warnings[-1]
    lake = DeltaTable(uri, storage_options=options)
    assert lake.version() == 3 and rows_of(lake).equals(before[before["region"] == "north"][list(MARKS)])


def test_types_that_delta_lacks_and_types_that_change_lose_nothing(folder):
    rows, ids = 1200, np.arange(1200, dtype=np.uint32)
    columns = {
        "row id": ids,
        "Net.Price": parcels(rows)["price"].astype(float).to_numpy(),
        "at": pa.array(ids.astype(np.int64) * 1000, pa.timestamp("ns", "Europe/Oslo")),
        "opens": [time(8, 30)] * rows,
        "fee": [Decimal("1.50")] * rows,
        "tags": [["a", "b"]] * rows,
        "kind": pa.array(["x"] * rows).dictionary_encode(),
        "count": ids.astype(np.int64),
    }
    (workspace := Workspace.create(".")).add_buyers("lake", format="delta")
    workspace.add_dataset("parcels", pa.table(columns), {"Net.Price": "2%"}, row_id="row id")
    workspace.publish("parcels", pa.table(columns))
    uri = workspace.publish("parcels", pa.table(columns)[1:]).copies["lake"].uri
    before = by_row_id(uri)
    assert before["row id"].to_pylist() == ids[1:].tolist() and before["opens"][0].as_py().startswith("08:30")
    assert before.select(["fee", "tags", "kind"]).to_pylist()[0] == {
        "fee": Decimal("1.5"),
        "tags": ["a", "b"],
        "kind": "x",
    }
    assert before["at"][0].as_py() == pd.Timestamp(1000, tz="UTC")

    workspace.publish("parcels", pa.table(columns | {"count": np.append(ids[:-1], 0.5)})[1:])
    after = by_row_id(uri)
    assert after["count"].to_pylist() == [*ids[1:-1], 0.5] and after["Net.Price"] == before["Net.Price"]
    assert DeltaTable(uri).version() == 2


def test_without_an_id_a_commit_replaces_the_table_and_other_stores_are_refused(folder):
    workspace = market(table := parcels(1200), {"lake": {"format": "delta"}}, row_id=None)
    workspace.publish("parcels")
    uri = workspace.publish("parcels", saved(table := next_day(table, 1))).copies["lake"].uri
    assert is_copy(rows_of(DeltaTable(uri)), table)
    with pytest.raises(TabularMarkError, match="in a folder or on S3"):
        workspace.change_buyer("lake", to="sftp://us@files.test/in")


@pytest.mark.parametrize("row_id", ["id", None])
def test_the_log_has_no_cell_but_ids(folder, row_id):
    table = parcels(1500).assign(address="1 Secret Lane")
    workspace = market(table, {"lake": {"format": "delta"}}, row_id=row_id)
    workspace.publish("parcels")
    uri = workspace.publish("parcels", saved(next_day(table, 1).assign(address="2 Secret Lane"))).copies["lake"].uri
    log = "".join(file.read_text() for file in Path(uri, "_delta_log").glob("*.json"))
    assert "Secret" not in log and (table.index.min() in log) == bool(row_id)


def test_a_vacuum_with_nothing_to_remove_makes_no_commit(folder):
    workspace = market(table := parcels(1500), {"lake": {"format": "delta"}})
    workspace.publish("parcels")
    uri = workspace.publish("parcels", saved(next_day(table, 1))).copies["lake"].uri
    lake = BuyersTable(LocalLocation(Path(uri)))
    assert not lake.vacuum(1) and DeltaTable(uri).version() == 1
    assert lake.vacuum(0)
    version = DeltaTable(uri).version()
    assert not lake.vacuum(0) and DeltaTable(uri).version() == version


def test_a_vacuum_drops_old_entries_of_the_log(folder):
    table = parcels(1500)
    workspace = market(table, {"lake": {"format": "delta"}})
    workspace.publish("parcels")
    uri = workspace.publish("parcels", saved(table[10:])).copies["lake"].uri
    (first_entry,) = Path(uri, "_delta_log").glob("*00.json")
    os.utime(first_entry, (0, 0))
    BuyersTable(LocalLocation(Path(uri))).vacuum(1)
    assert not first_entry.exists()
    workspace.publish("parcels", saved(table[20:]))
    assert is_copy(rows_of(DeltaTable(uri)), table[20:])


def test_the_statistics_follow_an_id_that_is_renamed(folder):
    table = parcels(1500)
    workspace = market(table, {"lake": {"format": "delta"}})
    workspace.publish("parcels")
    source = saved(table.rename_axis("parcel"))
    workspace.update_dataset("parcels", source, rename={"id": "parcel"})
    lake = DeltaTable(workspace.publish("parcels", source).copies["lake"].uri)
    assert lake.metadata().configuration["delta.dataSkippingStatsColumns"] == "`parcel`"
    assert lake.to_pyarrow_dataset().count_rows(pc.field("parcel") == table.index[7]) == 1

"""Which files of a folder are the table, and parts that were not written alike."""

import gzip
import json
import os
import shutil
from decimal import Decimal
from pathlib import Path

import deltalake
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabularmark
from tabularmark.storage import LocalLocation
from tabularmark.storage.listing import list_source, newest
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import accused, as_text, contacts, sales

TABLE = sales(3000).drop(columns="sold_on")
ROW = "a,b\n1,2\n"


@pytest.fixture
def workspace(folder):
    made = tabularmark.Workspace.create(folder)
    made.add_buyers("acme")
    return made


@pytest.fixture
def parts(tmp_path):
    (tmp_path / "parts").mkdir()
    return tmp_path / "parts"


def write(folder, files):
    """The later a file is named, the newer it is."""
    for age, (name, contents) in enumerate(files.items()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        os.utime(folder / name, (1e9 + age, 1e9 + age))


def listed(folder):
    return list_source(LocalLocation(folder), folder.parent, lambda uri: LocalLocation(Path(uri)))


def committed(added, removed):
    return json.dumps({"added": added, "removed": removed})


@pytest.mark.parametrize(
    "others",
    [
        {"_backup/part-0.csv": ROW},
        {"day=1/.part-1.csv": ROW},
        {"part-1.csv.tmp": ROW},
        {"part-1.csv": ""},
        {"part-1.csv.gz": gzip.compress(b"\n")},
        {"manifest": '{"entries": [{"url": "s3://bucket/out/part-0.csv"}]}'},
        {"query-manifest.csv": "s3://bucket/out/part-0.csv\n"},
        {"part-0.csv.metadata": "\x01\x02"},
        {"old.csv": ROW, "_committed_2": committed(["part-0.csv"], ["old.csv"])},
        {"part-1-tid-7-x.csv": ROW, "_started_7": ""},
    ],
    ids=lambda others: next(iter(others)),
)
def test_what_is_no_part_is_passed_over_and_named(parts, others):
    write(parts, {"part-0.csv": ROW, "_SUCCESS": "", ".part-0.csv.crc": "x", **others})
    listing = listed(parts)
    assert [entry.name for entry in listing.entries] == ["part-0.csv"]
    assert listing.notes == [f"these files are no parts of the table, and no copy has them: {next(iter(others))}"]


def test_data_may_be_called_a_manifest_and_a_partition_may_start_with_an_underscore(parts):
    names = dict.fromkeys(["_day=1/a.csv", "b.csv", "ship_manifest.csv"], ROW)
    write(parts, names)
    assert [entry.name for entry in listed(parts).entries] == list(names)
    assert not listed(parts).notes


@pytest.mark.parametrize(
    ("others", "words"),
    [
        ({".hoodie/hoodie.properties": "x"}, "a Hudi table"),
        ({"metadata/00001-a.metadata.json": "{}"}, "an Iceberg table"),
        ({"delete_delta_0000002_0000002/bucket_0": ROW}, "table of Hive"),
        ({"_spark_metadata/0": "v1"}, "a Spark stream"),
        ({"sales/_delta_log/00000000000000000000.json": "{}"}, "Name the table's own folder"),
        ({"_delta_log/00000000000000000000.json": "{"}, "whose log is damaged"),
        ({"_temporary/0/part-1.csv": ROW}, "under _temporary, so a job is still writing"),
        ({"_committed_1": "{"}, "_committed_1 cannot be read"),
        ({"manifest": '{"entries": [{"url": "s3://b/part-0.csv"}, {"url": "s3://b/part-1.csv"}]}'}, "names part-1.csv"),
    ],
)
def test_a_folder_whose_rows_are_in_doubt_is_refused_by_name(parts, others, words):
    write(parts, {"part-0.csv": ROW, **others})
    with pytest.raises(TabularMarkError, match=words) as refusal:
        listed(parts)
    assert "delete " not in str(refusal.value).lower()


@pytest.mark.parametrize(("log", "inside"), [("metadata/v1.metadata.json", "data"), ("_delta_log/0.json", "a=1/b=2")])
def test_a_folder_inside_a_table_with_a_log_is_refused(parts, log, inside):
    write(parts, {log: "{}", f"{inside}/part-0.csv": ROW})
    with pytest.raises(TabularMarkError, match="only its log tells apart"):
        listed(parts / inside)


@pytest.mark.parametrize(
    ("names", "wanted"),
    [
        (["a.csv", "b.csv"], "b.csv"),
        (["2025/04/01.csv", "2025/04/02.csv"], "2025/04/02.csv"),
        (["2025-04-01/sales.csv", "2025-04-02/sales.csv"], "2025-04-02/sales.csv"),
        (["2025-04-01/part-0.csv", "2025-04-02/part-0.csv", "2025-04-02/part-1.csv"], "2025-04-02"),
        (
            ["y=2025/m=4/d=1/0000_part_00", "y=2025/m=4/d=2/0000_part_00", "y=2025/m=4/d=2/0001_part_00"],
            "y=2025/m=4/d=2",
        ),
        (["20250401/shop=a/x.csv", "20250402/shop=a/x.csv", "20250402/shop=b/x.csv"], "20250402"),
        (["run1/a.csv", "run1/_SUCCESS", "run2/a.csv", "run2/b.csv", "run2/_SUCCESS"], "run2"),
    ],
)
def test_the_newest_version_is_a_file_or_a_whole_folder(parts, names, wanted):
    write(parts, dict.fromkeys(names, ROW))
    assert newest(LocalLocation(parts)).path == parts / wanted


def test_a_newest_version_that_is_in_doubt_or_unfinished_is_not_guessed_at(parts):
    write(parts, dict.fromkeys(["2025-04-01/north.csv", "2025-04-02/north.csv", "2025-04-02/south.csv"], ROW))
    with pytest.raises(TabularMarkError, match="Set `newest: file`"):
        folder = LocalLocation(parts)
        newest(folder)
    assert [newest(folder, kind).name for kind in ("file", "folder")] == ["south.csv", "2025-04-02"]
    write(parts, {"2025-04-01/_SUCCESS": ""})
    with pytest.raises(tabularmark.RetryableError, match="2025-04-02 has no _SUCCESS yet"):
        newest(folder)


def delivered(workspace, source, marks=None, **settings):
    workspace.add_dataset("t", source, marks or {"price": "2%"}, **settings)
    copy = Path(workspace.publish("t").copies["acme"].uri)
    assert accused(workspace.trace(copy)) == ["acme"]
    return sorted(file for file in copy.rglob("*") if file.is_file() and file.suffix != ".json") or [copy]


def assert_is_a_copy(rows, table):
    rows, table = (frame.sort_values("sale_id").reset_index(drop=True) for frame in (rows, table))
    assert ((rows["price"] / table["price"] - 1).abs() < 0.020001).all()
    assert (rows["price"] != table["price"]).any()
    pd.testing.assert_frame_equal(
        rows[table.columns].drop(columns="price"), table.drop(columns="price"), check_dtype=False
    )


def test_a_delta_table_on_s3_gives_its_live_rows_under_a_grant(workspace, parts, s3_server, bucket):
    table = TABLE.assign(shop=["a b", "c/d", "e"] * 1000)
    deltalake.write_deltalake(parts, table, partition_by="shop")
    deltalake.DeltaTable(parts).create_checkpoint()
    deltalake.DeltaTable(parts).delete("price < 200000")
    for file in (file for file in parts.rglob("*") if file.is_file()):
        s3_server.client.upload_file(str(file), bucket, f"t/{file.relative_to(parts)}")
    workspace.add_dataset("t", f"s3://{bucket}/t", {"price": "2%"})
    workspace.grant("acme", "t", where="shop=a b,c/d")
    files = Path(workspace.publish("t").copies["acme"].uri).rglob("*.parquet")
    owed = table[(table["price"] >= 200_000) & (table["shop"] != "e")].drop(columns="shop")
    assert_is_a_copy(pd.concat(pq.ParquetFile(file).read().to_pandas() for file in files), owed)


@pytest.mark.parametrize("configuration", [{}, {"delta.enableDeletionVectors": "true"}])
def test_a_delta_table_whose_files_are_not_its_rows_is_read_as_one(workspace, parts, configuration):
    deltalake.write_deltalake(parts, TABLE[:2000], configuration=configuration)
    later = TABLE[2000:].assign(added=1.5)
    deltalake.write_deltalake(parts, later, mode="append", schema_mode="merge")
    (file,) = delivered(workspace, parts)
    assert_is_a_copy(pd.read_parquet(file), pd.concat([TABLE[:2000], later]))
    deltalake.DeltaTable(parts).optimize.z_order(["price"])
    assert not configuration or workspace.publish("t").made == 0


def test_a_suspect_that_is_a_delta_table_is_read_by_its_log(workspace, parts, tmp_path):
    (copy,) = delivered(workspace, TABLE.to_parquet(tmp_path / "t.parquet") or tmp_path / "t.parquet")
    deltalake.write_deltalake(parts, TABLE)
    deltalake.write_deltalake(parts, pq.read_table(copy), mode="overwrite")
    for suspect in (parts, shutil.make_archive(tmp_path / "leak", "zip", tmp_path, "parts")):
        finding = workspace.trace(suspect)
        assert (accused(finding), finding.rows) == (["acme"], 3000)
        assert list(finding.skipped) == ["skipped 1 file(s) that are no longer part of a Delta table"]


@pytest.mark.parametrize("format", [None, "parquet"])
def test_parts_may_lack_the_header_or_have_their_columns_in_another_order(workspace, parts, format):
    TABLE[:1000].to_csv(parts / "0.csv", index=False, header=False)
    TABLE[1000:2000].to_csv(parts / "1.csv", index=False)
    TABLE[2000:].iloc[:, ::-1].to_csv(parts / "2.csv", index=False)
    files = delivered(workspace, parts, format=format)
    if format:
        rows = list(map(pd.read_parquet, files))
    else:
        rows = [pd.read_csv(files[0], names=TABLE.columns), *map(pd.read_csv, files[1:])]
    assert_is_a_copy(pd.concat(rows), TABLE)
    assert list(rows[2]) == list(TABLE)[::-1]


def test_such_parts_take_decoys_and_grants(workspace, parts):
    people, decoys = contacts(3000), contacts(400, seed=1)
    people[:1000].to_csv(parts / "0.csv", index=False)
    people[1000:2000].to_csv(parts / "1.csv", index=False, header=False)
    people[2000:].iloc[:, ::-1].to_csv(parts / "2.csv", index=False)
    assert workspace.add_dataset("t", parts, plant=decoys).rows == 3000
    workspace.grant("acme", "t", where="role=Owner,Clerk", columns=["name", "email"])
    rows = pd.concat(map(as_text, Path(workspace.publish("t").copies["acme"].uri).glob("*.csv")))
    owed = people[people["role"].isin(["Owner", "Clerk"])]
    assert len(rows.merge(owed)) == len(owed) < len(rows) == len(owed) + len(rows.merge(decoys))


def test_a_part_under_other_names_is_not_taken_for_rows(workspace, parts):
    TABLE[:1500].to_csv(parts / "0.csv", index=False)
    TABLE[1500:].rename(columns=str.upper).to_csv(parts / "1.csv", index=False)
    with pytest.raises(TabularMarkError, match=r"1\.csv has other columns"):
        workspace.add_dataset("t", parts, {"price": "2%"})


@pytest.mark.parametrize("precision", [12, 38])
def test_parts_may_have_an_empty_column_of_another_type_and_decimals_of_another_scale(workspace, parts, precision):
    sources = []
    for number, (scale, note) in enumerate([(1, pa.nulls(1500, pa.float64())), (3, pa.array(["x"] * 1500))]):
        rows = TABLE[1500 * number :][:1500]
        prices = pa.array(
            [round(Decimal(price) / 7001, scale) for price in rows["price"]], pa.decimal128(precision, scale)
        )
        sources.append(pa.table({"id": rows["sale_id"], "area": rows["area_m2"], "price": prices, "note": note}))
        pq.write_table(sources[-1], parts / f"{number}.parquet")
    for source, copy in zip(sources, map(pq.read_table, delivered(workspace, parts)), strict=True):
        assert copy.schema == source.schema
        assert copy.drop("price") == source.drop("price")
        changes = [abs(new.as_py() / old.as_py() - 1) for old, new in zip(source["price"], copy["price"], strict=True)]
        assert 0 < max(changes) <= Decimal("0.02")


def test_a_part_whose_dates_could_be_either_is_marked_in_the_order_of_the_whole_source(workspace, parts):
    for number, day in enumerate(["04/02/2025", "04/13/2025"]):
        times = [f"{day} {row % 24:02}:{row % 59:02}:{row % 57:02}" for row in range(1500)]
        TABLE[1500 * number :][:1500].assign(at=times).to_csv(parts / f"{number}.csv", index=False)
    days = [set(as_text(file)["at"].str[:10]) for file in delivered(workspace, parts, {"at": "30s"})]
    assert days == [{"04/02/2025"}, {"04/13/2025"}]


def test_text_that_is_stored_as_views_takes_every_kind_of_mark(workspace, parts):
    table = pa.table(TABLE)
    kinds = [pa.string_view() if pa.types.is_large_string(kind) else kind for kind in table.schema.types]
    schema = pa.schema(zip(table.column_names, kinds, strict=True))
    pq.write_table(table.cast(schema), parts / "0.parquet")
    (file,) = delivered(workspace, parts, {"price": "2%", "district": "category"}, withhold="2%")
    assert pq.read_schema(file).types == schema.types
    assert 2940 <= pq.read_metadata(file).num_rows < 3000

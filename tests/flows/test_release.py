import hashlib
import io
import json
import time
from pathlib import Path

import httpx
import pandas as pd
import pytest

from tests.support.servers import artifacts_of, wait_for
from tests.support.tables import MARKS, accused, as_text, sales

SUITE = Path("datasets/sales.suite.json")


def expect(kind, **kwargs):
    suite = json.loads(SUITE.read_text())
    suite["expectations"].append({"type": f"expect_{kind}", "kwargs": kwargs})
    SUITE.write_text(json.dumps(suite))


def test_every_buyer_gets_a_copy_of_their_own_and_a_manifest(stall, source, folder, prefect_server):
    published = stall("publish", "sales", "--json").json
    assert len({copy["sha256"] for copy in published["copies"]}) == 3
    for copy in published["copies"]:
        path = Path(copy["uri"])
        changed = as_text(path) != as_text(source)
        assert set(changed.columns[changed.any()]) == set(MARKS)
        assert changed.sum().sum() == copy["changed_cells"]
        manifest = json.loads((path.parent / "manifest.json").read_text())
        assert manifest["files"][0]["sha256"] == hashlib.sha256(path.read_bytes()).hexdigest() == copy["sha256"]
        assert set(manifest) == {
            "buyer_name",
            "delivered_to",
            "commitments",
            "signature",
            "dataset",
            "release",
            "buyer",
            "created",
            "rows",
            "files",
            "sequence",
        }
        finding = stall("trace", path, "--json").json
        assert (accused(finding), finding["dataset"], finding["release"]) == (
            [copy["buyer"]],
            "sales",
            published["release"],
        )
    (artifact,) = [found for found in artifacts_of(prefect_server, folder) if found["key"] == "deliveries"]
    assert published["release"] in artifact["data"]
    run = prefect_server.get(f"/flow_runs/{artifact['flow_run_id']}").json()
    assert (run["name"], run["state_type"]) == (f"release sales: {manifest['release']}, 3 new copies", "COMPLETED")


def test_the_same_bytes_are_the_same_release_and_only_missing_copies_are_made(shop, source, tmp_path):
    first = shop("publish", "sales", "--json").json
    kept, lost, _ = (Path(copy["uri"]) for copy in first["copies"])
    written = kept.stat().st_mtime_ns
    lost.unlink()
    shop("buyer", "add", "late")
    shop("buyer", "retire", "initech")
    Path("datasets/sales.yaml").write_text(Path("datasets/sales.yaml").read_text().replace("2%", "9%"))
    again = shop("publish", "sales", source.rename(tmp_path / "renamed.txt"), "--json").json
    assert (again["release"], again["copies"][:2]) == (first["release"], first["copies"][:2])
    assert kept.stat().st_mtime_ns == written
    assert lost.exists()
    findings = shop("trace", first["copies"][2]["uri"], again["copies"][2]["uri"], "--json").lines
    assert list(map(accused, findings)) == [["initech"], ["late"]]


def test_next_weeks_data_passes_the_starter_suite_and_is_a_new_release(shop, source):
    shop("publish", "sales")
    sales(4000, seed=1).assign(district="New Town", price=lambda rows: rows["price"] * 2).to_csv(source, index=False)
    shop("publish", "sales")
    assert [len(release["copies"]) for release in shop("releases", "--json").lines] == [3, 3]


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (lambda rows: rows[:0], "expect_table_row_count_to_be_between (it has no rows; wanted"),
        (lambda rows: rows.drop(columns="price"), 'expect_table_columns_to_match_set (missing: "price")'),
        (
            lambda rows: rows.assign(price=-rows["price"]),
            'expect_column_values_to_be_between on "price" (3,000 of 3,000',
        ),
        (lambda rows: rows.assign(price="ask us"), 'expect_column_values_to_be_in_type_list on "price"'),
    ],
)
def test_a_source_that_fails_validation_delivers_nothing_and_alerts(shop, source, receiver, damage, named):
    damage(sales(3000)).to_csv(source, index=False)
    result = shop("publish", "sales", "--json", code=1)
    assert named in result.err
    assert "Nothing was published" in result.err
    assert result.out == ""
    assert not list(Path("deliveries").iterdir())
    assert shop("releases", "--json").lines == []
    assert named in receiver.alerts[0]


def test_marks_never_break_the_suite(shop, source):
    total = int(sales(3000)["price"].sum())
    expect("column_sum_to_be_between", column="price", min_value=total, max_value=total)
    assert "would break expect_column_sum_to_be_between" in shop("publish", "sales", code=1).err
    assert shop("releases", "--json").lines == []
    SUITE.write_text(SUITE.read_text().replace(f'"min_value": {total}, "max_value": {total}', '"min_value": 1'))
    expect("column_values_to_be_in_set", column="price", value_set=sales(3000)["price"].tolist())
    for copy in shop("publish", "sales", "--json").json["copies"]:
        assert pd.read_csv(copy["uri"])["price"].isin(sales(3000)["price"]).all()


def test_one_buyers_failure_does_not_hold_up_the_others(shop, receiver):
    Path("deliveries/globex").write_text("a file where a folder should be")
    result = shop("publish", "sales", "--json", code=1)
    assert [copy["buyer"] for copy in result.json["copies"]] == ["acme", "initech"]
    assert "- globex: Cannot write" in result.err
    assert "globex" in receiver.alerts[0]
    assert shop("releases", "--json").json["pending"] == ["globex"]
    Path("deliveries/globex").unlink()
    assert "1 new copies" in shop("publish", "sales").out


@pytest.mark.parametrize(
    ("original", "wanted"), [("csv", "parquet"), ("parquet", "csv"), ("xlsx", "csv"), ("jsonl", "parquet")]
)
def test_a_buyer_may_ask_for_another_format(shop, tmp_path, original, wanted):
    frame, path = sales(2000).assign(code=lambda rows: rows.index.map("{:06}".format)), tmp_path / f"other.{original}"
    writers = {"xlsx": frame.to_excel, "jsonl": lambda file, index: frame.to_json(file, orient="records", lines=True)}
    (writers.get(original) or getattr(frame, f"to_{original}"))(path, index=False)
    shop("buyer", "add", "picky", "--format", wanted)
    shop("dataset", "add", "other", path, "--mark", "price=2%", "--mark", "kind=category", "--buyer", "picky")
    (copy,) = shop("publish", "other", "--json").json["copies"]
    got = pd.read_parquet(copy["uri"]) if wanted == "parquet" else pd.read_csv(copy["uri"], dtype={"code": str})
    assert copy["uri"].endswith(f"other.{wanted}")
    assert (got.fillna(0) != frame.fillna(0)).sum().sum() == copy["changed_cells"]
    assert accused(shop("trace", copy["uri"], "--json").json) == ["picky"]


def test_sources_copies_links_and_suspects_on_s3(shop, source, s3_server, bucket, monkeypatch):
    monkeypatch.setenv("TABULARMARK_DELIVERIES", f"s3://{bucket}/out")
    s3_server.client.create_bucket(Bucket=f"{bucket}-own")
    shop("buyer", "change", "globex", "--to", f"s3://{bucket}-own/inbox", "--endpoint", s3_server.endpoint)
    s3_server.client.upload_file(str(source), bucket, "in/week 1.csv")
    published = shop("publish", "sales", f"s3://{bucket}/in/week 1.csv", "--json").json
    uri = published["copies"][1]["uri"]
    assert uri == f"s3://{bucket}-own/inbox/globex/sales/{published['release']}/sales.csv"
    assert len(s3_server.keys(f"{bucket}-own")) == 3
    leak = as_text(io.BytesIO(s3_server.get(uri))).sample(frac=0.3).to_csv(index=False)
    s3_server.client.put_object(Bucket=bucket, Key="found.csv", Body=leak.encode())
    assert accused(shop("trace", f"s3://{bucket}/found.csv", "--json").json) == ["globex"]

    assert httpx.get(shop("link", "sales", "globex").out.strip()).content == s3_server.get(uri)
    brief, made = shop("link", "sales", "globex", "--hours", "0.0003").out.strip(), time.time()
    wait_for(lambda: time.time() > made + 2.5)
    assert httpx.get(brief).status_code == 403


def test_the_newest_file_of_a_folder_is_the_source(shop, tmp_path):
    (tmp_path / "weeks").mkdir()
    for name, rows in (("b.csv", 2000), ("a.csv", 2200)):
        sales(rows).to_csv(tmp_path / "weeks" / name, index=False)
    shop("dataset", "add", "weekly", tmp_path / "weeks", "--newest")
    assert len(as_text(shop("publish", "weekly", "--json").json["copies"][0]["uri"])) == 2200


def test_no_mark_moves_when_another_column_changes_in_every_row(shop, source):
    first = shop("publish", "sales", "--json").json
    sales(3000).assign(rooms=lambda rows: rows["rooms"] + 1).to_csv(source, index=False)
    second = shop("publish", "sales", "--json").json
    assert second["release"] != first["release"]
    assert second["warnings"] == []
    assert as_text(second["copies"][0]["uri"])["price"].equals(as_text(first["copies"][0]["uri"])["price"])


def test_a_further_copy_of_a_release_must_pass_today_s_suite(shop, source):
    shop("publish", "sales")
    first = SUITE.read_text()
    expect("column_values_to_be_between", column="area_m2", min_value=100)
    assert "0 new copies" in shop("publish", "sales").out
    shop("buyer", "add", "late")
    assert "fails 1 expectation" in shop("publish", "sales", code=1).err

    SUITE.write_text(first)
    expect("column_values_to_be_in_set", column="price", value_set=sorted(set(map(float, as_text(source)["price"]))))
    assert "Its marks would break" in shop("publish", "sales", code=1).err
    assert not Path("deliveries/late").exists()
    SUITE.write_text(first)
    assert "1 new copies" in shop("publish", "sales").out

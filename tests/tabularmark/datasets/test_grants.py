"""Each buyer gets their own rows and columns, and nothing of the rest."""

import gzip
import io
import json
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import tabularmark
from tabularmark.datasets.grant import GrantChange
from tabularmark.vault.grants import GrantRecord
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Condition, Grant
from tests.support.tables import as_text, contacts

ROWS = 3000
random = np.random.default_rng(0)
TABLE = pd.DataFrame({
    "id": [f"r{number:x}" for number in random.integers(2**40, size=ROWS)],
    "region": random.choice(["north", "south, far", "Hidden-Region"], ROWS),
    "price": random.uniform(90, 130, ROWS).round(2),
    "Hidden-Column": [f"Hidden-{number}" for number in range(ROWS)],
    "day": pd.Timestamp("2025-01-01") + pd.to_timedelta(random.integers(300, size=ROWS), "D"),
})  # fmt: skip
WHERE, COLUMNS = ['region=north,"south, far"', "price>=100", "day<2025-10-01"], ["id", "region", "price", "day"]
GRANTED = TABLE[(TABLE["region"] != "Hidden-Region") & (TABLE["price"] >= 100) & (TABLE["day"] < "2025-10-01")]


@pytest.fixture
def workspace(folder):
    made = tabularmark.Workspace.create(folder)
    made.add_buyers("acme", "globex", "initech")
    return made


def names(finding):
    return sorted(entry.buyer for entry in finding.accused)


def with_title_and_total(path):
    text = TABLE.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    total = f"Total;;{TABLE['price'].sum():.2f};;\r\n".replace(".", ",")
    path.write_bytes(gzip.compress(f"Hidden title\r\n\r\n{text}{total}".encode("utf-16")))


def with_another_sheet(path):
    with pd.ExcelWriter(path, engine="xlsxwriter") as book:
        TABLE.to_excel(book, index=False, startrow=2)
        book.sheets["Sheet1"].write("A1", "Hidden title")
        book.book.add_worksheet("Hidden sheet").write("A1", "Hidden note")


def with_notes(path):
    frame = TABLE.astype({"region": "category"})
    frame.attrs["note"] = "Hidden note"
    frame.to_parquet(path, compression=None, use_deprecated_int96_timestamps=True)


def unzipped(data):
    archive = zipfile.ZipFile(io.BytesIO(data))
    return b"".join(map(archive.read, archive.namelist()))


FORMATS = {
    "csv.gz": (
        with_title_and_total,
        lambda file: pd.read_csv(file, sep=";", decimal=",", encoding="utf-16"),
        lambda data: gzip.decompress(data).decode("utf-16").encode(),
    ),
    "xlsx": (with_another_sheet, lambda file: pd.read_excel(file, engine="openpyxl"), unzipped),
    "parquet": (with_notes, pd.read_parquet, bytes),
    "jsonl": (
        lambda path: TABLE.to_json(path, orient="records", lines=True, date_format="iso"),
        lambda file: pd.read_json(file, lines=True),
        bytes,
    ),
}


@pytest.mark.parametrize("format", FORMATS)
def test_a_copy_has_what_was_granted_and_no_trace_of_the_rest(workspace, tmp_path, format):
    write, read, unpack = FORMATS[format]
    source = tmp_path / f"t.{format}"
    write(source)
    workspace.add_buyers("converted", format="csv" if format == "parquet" else "parquet")
    workspace.add_dataset("t", source, {"price": "2%"}, buyers=["acme", "converted"], trace_from=500)
    for buyer in "acme", "converted":
        workspace.grant(buyer, "t", where=WHERE, columns=COLUMNS)
    for buyer, copy in workspace.publish("t").copies.items():
        file, is_converted = Path(copy.uri), buyer == "converted"
        rows = (read if not is_converted else pd.read_csv if format == "parquet" else pd.read_parquet)(file)
        assert list(rows) == COLUMNS
        assert list(rows["id"]) == list(GRANTED["id"])
        assert list(pd.to_datetime(rows["day"])) == list(GRANTED["day"])
        assert rows["price"].min() >= 100
        assert (rows["price"].to_numpy() != GRANTED["price"]).sum() == copy.changed_cells > 50
        assert b"Hidden" not in (bytes if is_converted else unpack)(file.read_bytes())
        assert json.loads(file.with_name("manifest.json").read_text())["rows"] == len(GRANTED)
        assert names(workspace.trace(file)) == [buyer]
        if file.suffix == ".parquet":
            assert "Hidden" not in str((pq.read_schema(file).metadata, pq.read_table(file)["region"]))


def test_a_changed_grant_gives_a_new_copy_with_the_same_marks_and_both_trace(workspace):
    workspace.add_dataset("t", TABLE, {"price": "2%"}, trace_from=500)
    copies = []
    for where in ["price>=110"], ["region=north"], []:
        workspace.grant("acme", "t", where=where, all_rows=True)
        release = workspace.publish("t", TABLE)
        copies.append(pd.read_parquet(release.copies["acme"].uri))
    assert release.made == 1
    assert len(copies[2]) == ROWS
    for copy in copies[:2]:
        assert len(copy.merge(copies[2])) == len(copy)
        assert names(workspace.trace(copy)) == ["acme"]


def test_buyers_who_join_different_parts_are_all_named_and_on_their_own_part_alone(workspace):
    workspace.add_dataset("t", TABLE, {"price": "2%"}, trace_from=500)
    for buyer, region in zip(workspace.buyers, ["north", '"south, far"', "Hidden-Region"], strict=True):
        workspace.grant(buyer, "t", where=f"region={region}")
    parts = [pd.read_parquet(copy.uri) for copy in workspace.publish("t", TABLE).copies.values()]
    joined, alone = workspace.trace(pd.concat(parts)), workspace.trace(parts[0])
    assert names(joined) == list(workspace.buyers)
    assert names(alone) == ["acme"]
    assert {entry.buyer: entry.log10_p for entry in joined.accused}["acme"] < 0.9 * alone.accused[0].log10_p


def test_no_category_from_other_rows_shows(workspace):
    frame = TABLE.assign(shop=TABLE["region"].str[:1] + (TABLE.index % 4).astype(str))
    workspace.add_dataset("t", frame, {"price": "2%", "shop": "category", "region": "category"}, trace_from=300)
    workspace.grant("acme", "t", where="region=north")
    copy = pd.read_parquet(workspace.publish("t", frame).copies["acme"].uri)
    assert set(copy["region"]) == {"north"}
    assert set(copy["shop"]) == {"n0", "n1", "n2", "n3"}
    assert workspace.trace(copy.drop(columns=["price", "shop"])).verdict == "inconclusive"  # and not the source


def test_row_marks_and_parts_follow_the_grant(workspace, tmp_path):
    people, decoys = contacts(8000), contacts(500, seed=1)
    (tmp_path / "parts").mkdir()
    for role, rows in people.groupby("role"):
        rows.to_csv(tmp_path / "parts" / f"{role}.csv", index=False)
    workspace.add_dataset("t", tmp_path / "parts", withhold="3%", plant=decoys)
    workspace.grant("acme", "t", where="role=Owner,Clerk", columns=["email", "role"])
    folder = Path(workspace.publish("t").copies["acme"].uri)
    assert sorted(file.name for file in folder.iterdir()) == ["Clerk.csv", "Owner.csv", "manifest.json"]
    copy, owed = pd.concat(map(as_text, folder.glob("*.csv"))), people["role"].isin(["Owner", "Clerk"]).sum()
    assert set(copy["role"]) == {"Owner", "Clerk"}
    assert 0.97 * owed <= len(copy.merge(people)) < owed
    assert len(copy.merge(people)) + len(copy.merge(decoys)) == len(copy) > owed
    assert json.loads((folder / "manifest.json").read_text())["rows"] == len(copy)
    assert names(workspace.trace(folder)) == ["acme"]
    assert workspace.publish("t").made == 0


def test_a_grant_that_can_no_longer_be_evaluated_stops_only_its_buyer(workspace):
    workspace.add_dataset("t", TABLE, {"price": "2%"})
    (workspace.folder / "datasets" / "t.suite.json").write_text('{"expectations": []}')
    workspace.grant("acme", "t", where="region=north")
    workspace.grant("globex", "t", where="day>=2025-03-01")
    with pytest.raises(tabularmark.DeliveryError, match=r'acme: t has no column "region".*\n.*globex: .* holds text'):
        workspace.publish("t", TABLE.drop(columns="region").assign(day="soon"))
    assert [folder.name for folder in (workspace.folder / "deliveries").glob("[a-z]*")] == ["initech"]


def test_grants_are_tried_listed_and_revoked(stall):
    def refusal(*options):
        return stall("buyer", "grant", "acme", "sales", *options, code=1).err

    assert 'grant a marked column ("area_m2", ' in refusal("--column", "sale_id")
    assert "grant more rows" in refusal("--where", "price>1100000")
    assert "No row meets" in refusal("--where", "kind=FLAT")
    assert 'did you mean "kind"' in refusal("--where", "kinds=flat")
    assert "holds times. Write them as 2025-01-31" in refusal("--where", "sold_on>1/2/2024")
    assert stall("buyer", "grants", "--json").lines == []
    assert "rows today" in stall("buyer", "grant", "acme", "sales", "--where", "kind=flat").out
    stall("buyer", "revoke", "globex", "sales")
    assert stall("buyer", "grants", "--json").lines == [
        {"buyer": "acme", "dataset": "sales", "revoked": False, "where": ["kind=flat"], "columns": []},
        {"buyer": "globex", "dataset": "sales", "revoked": True},
    ]
    assert list(tabularmark.Workspace.open().publish("sales").copies) == ["acme", "initech"]
    stall("buyer", "grant", "initech", "sales", "--where", "kind=flat")
    assert "under another grant" in stall("link", "sales", "initech", code=1).err


@pytest.mark.parametrize("text", ["a", "a=", "=1", "a!=1", "a==1", "a=>1", "a<>1", "a>1,2", "a=1,", 'a="x'])
def test_a_condition_that_is_not_plain_is_refused(text):
    with pytest.raises(TabularMarkError, match="is not a condition"):
        Condition.parse(text)


@pytest.mark.parametrize("text", ['"a>b"="x,y",z', "name=x' OR 1=1 --", "a b <= -1.5", 'a="say ""no"""'])
def test_a_condition_is_only_text_and_reads_back(text):
    assert Condition.parse(str(Condition.parse(text))) == Condition.parse(text)


BEFORE = GrantRecord(Grant.parse(["region=north", "year>=2020", "year<2025"], ["id", "price"]), date(2090, 1, 1))


@pytest.mark.parametrize(
    ("change", "where", "columns", "until"),
    [
        ({}, "region=north year<2025 year>=2020", "id price", 2090),
        ({"until": date(2091, 1, 1)}, "region=north year<2025 year>=2020", "id price", 2091),
        ({"where": ["year<2026"]}, "region=north year<2026 year>=2020", "id price", 2090),
        ({"where": ["year=2019", "kind=a"]}, "kind=a region=north year=2019", "id price", 2090),
        ({"where": ["kind=a"], "all_rows": True}, "kind=a", "id price", 2090),
        ({"columns": ["price"], "no_end": True}, "region=north year<2025 year>=2020", "price", None),
        ({"all_rows": True, "all_columns": True}, "", "", 2090),
    ],
)
def test_a_limit_that_a_change_does_not_mention_stays(change, where, columns, until):
    after = GrantChange(**change).applied_to(BEFORE, "acme", dataset=None, workspace=None)  # only samples need those
    assert after == GrantRecord(Grant.parse(where.split(), columns.split()), until and date(until, 1, 1))


def test_a_grant_that_has_ended_is_renewed_with_its_limits_and_shown_before_and_after(stall, later):
    stall("buyer", "grant", "acme", "sales", "--where", "kind=flat", "--until", "2090-01-01")
    later(70 * 366 * 86400)
    assert "ended on 2090-01-01" in stall("buyer", "grant", "acme", "sales", "--where", "rooms>1", code=1).err
    said = stall("buyer", "grant", "acme", "sales", "--until", "2190-01-01").out
    assert "before: nothing: it ended" in said
    assert "after:  the rows with kind=flat, all columns, until 2190" in said
    assert "--all-rows" in stall("buyer", "grant", "acme", "sales").out


def test_a_grant_says_its_own_smallest_leak_and_warns_where_only_row_marks_trace_it(workspace, tmp_path):
    source = tmp_path / "t.csv"
    TABLE.to_csv(source, index=False)
    workspace.add_dataset("t", source, {"price": "2%"}, withhold="5%", trace_from=300)
    with_price = workspace.grant("acme", "t", columns=["id", "price"])
    without = workspace.grant("globex", "t", columns=["id", "region"])
    assert with_price.smallest_leak < 300 < 500 < without.smallest_leak
    assert with_price.warnings == ()
    assert f"only row marks trace it, from about {without.smallest_leak:,} rows" in without.warnings[0]
    release = workspace.publish("t")
    assert sum("only row marks trace it" in warning for warning in release.warnings) == 1
    for buyer, granted in (("acme", with_price), ("globex", without)):
        leak = pd.read_csv(release.copies[buyer].uri).sample(round(1.3 * granted.smallest_leak))
        assert names(workspace.trace(leak)) == [buyer]

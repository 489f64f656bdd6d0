from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd
import pytest

from tabularmark import TabularMarkError, Workspace
from tests.support.tables import as_text, sales

TOMORROW = (datetime.now(UTC) + timedelta(days=1)).date()


def buyers(cli):
    return {line["name"]: line for line in cli("buyer", "list", "--json").lines}


def test_new_buyers_are_told_what_they_get_and_may_get_nothing_until_it_is_granted(stall, monkeypatch, later):
    assert "early will get all of sales; all of each dataset" in stall("buyer", "add", "early").out
    monkeypatch.setenv("TABULARMARK_NEW_BUYERS_GET", "nothing")
    assert "trial, idle will get nothing until it is granted" in stall("buyer", "add", "trial", "idle").out
    assert f"until {TOMORROW}" in stall("buyer", "grant", "trial", "sales", "--until", TOMORROW).out
    workspace = Workspace.open()
    assert set(workspace.publish("sales").copies) == {"acme", "globex", "initech", "early", "trial"}
    later(2 * 86400)
    assert "trial" not in workspace.publish("sales").copies
    assert f"ended on {TOMORROW}" in stall("buyer", "grants").out and stall("buyer", "grants", "--json").json["revoked"]
    assert "has ended" in stall("link", "sales", "trial", code=1).err
    for until, words in ((TOMORROW, "has passed"), ("01/04/2099", "YYYY-MM-DD")):
        assert words in stall("buyer", "grant", "trial", "sales", "--until", until, code=1).err


def test_a_retired_buyer_takes_no_grant_and_comes_back_with_the_same_marks(stall):
    before = (workspace := Workspace.open()).publish("sales").copies["acme"]
    workspace.retire_buyers("acme")
    assert "buyer restore" in stall("buyer", "grant", "acme", "sales", code=1).err
    Path(before.uri).unlink()
    assert "acme will get all of sales" in stall("buyer", "restore", "acme").out
    assert workspace.publish("sales").copies["acme"] == before and Path(before.uri).exists()


def test_a_change_keeps_the_other_options_but_no_login_for_another_host(stall):
    stall("buyer", "change", "acme", "--to", "sftp://us@one.test/in", "--credentials", "ONE", "--collects")
    changed = stall("buyer", "change", "acme", "--format", "csv", "--display-name", "Acme, Inc.")
    assert (
        "Acme, Inc. (acme) now has to=sftp://us@one.test/in, format=csv, collects=True, credentials=ONE" in changed.out
    )
    assert "credentials=ONE" in stall("buyer", "change", "acme", "--to", "sftp://us@one.test/other").out
    moved = stall("buyer", "change", "acme", "--to", "sftp://us@two.test/in", "--no-collects")
    assert "credentials" not in moved.out and "collects" not in moved.out and "--credentials" in moved.err
    assert "--to, --format" in stall("buyer", "change", "acme", "--reset").err
    assert [buyers(stall)["acme"][name] for name in ("to", "display_name")] == [None, "Acme, Inc."]
    with pytest.raises(TabularMarkError, match='no option "formt"'):
        Workspace.open().change_buyer("acme", formt="csv")


LIST = pd.DataFrame(
    [
        ["NA", "Nørd; Bank, A/S", "parquet", "sales", "rooms>=2; rooms<9", "sale_id;price;area_m2", str(TOMORROW)],
        ["007", "", "", "", "", "", ""],
        ["acme", "Acme, Inc.", "", "", "", "", ""],
    ],
    columns=["Buyer", "Display name", "format", "dataset", "where", "columns", "until"],
)


@pytest.mark.parametrize(
    ("file", "save"),
    [
        ("list.csv", lambda path: LIST.to_csv(path, index=False, sep=";", encoding="utf-16")),
        ("list.xlsx", lambda path: LIST.assign(until=[TOMORROW, None, None]).to_excel(path, index=False)),
    ],
)
def test_buyers_and_grants_come_from_a_list_however_it_was_saved(stall, file, save):
    save(file)
    assert "NA will get of sales, the rows with rooms<9 and rooms>=2" in stall("buyer", "import", file).out
    found = buyers(stall)
    assert [found[name]["display_name"] for name in ("NA", "007", "acme")] == ["Nørd; Bank, A/S", None, "Acme, Inc."]
    grant = stall("buyer", "grants", "--json").json
    assert (grant["columns"], grant["until"]) == (["area_m2", "price", "sale_id"], str(TOMORROW))
    trail = stall("vault", "audit").out
    Workspace.open().import_buyers(LIST)
    assert stall("vault", "audit").out == trail


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,dataset,wher\nnew,sales,rooms>1", 'did you mean "where"'),
        ("name,where\nnew,rooms>1", "need a `dataset`"),
        ("name,dataset\nnew,sales\nnew,sales", "Row 2 under the header: An earlier row grants"),
        ("name,format\nnew,csv\nother,pdf", "other: The options: `format`"),
        ("name,format\nnew,csv\nACME,csv", 'already a buyer "acme"'),
    ],
)
def test_a_list_with_any_fault_changes_nothing(stall, text, words):
    Path("list.csv").write_text(text)
    assert words in stall("buyer", "import", "list.csv", code=1).err
    assert "new" not in buyers(stall)
    stall("vault", "verify")


def test_a_removed_dataset_is_not_delivered_and_still_traces(stall, source):
    copy = (workspace := Workspace.open()).publish("sales").copies["globex"].uri
    stall("dataset", "remove", "sales")
    assert workspace.datasets == () and len(list(Path("datasets/removed").glob("sales-*/*"))) == 2
    with pytest.raises(TabularMarkError, match="no dataset"):
        workspace.publish("sales", sales(3100))
    assert workspace.trace(as_text(copy)).accused[0].buyer == "globex"
    assert "There was a dataset" in workspace.add_dataset("sales", source, {"price": "2%"}).warnings[-1]


def test_a_link_is_in_the_audit_trail_without_its_signature(stall, bucket):
    (workspace := Workspace.open()).change_buyer("acme", to=f"s3://{bucket}/out")
    release = workspace.publish("sales")
    (link,) = workspace.link("sales", "acme", hours=1)
    entry = stall("vault", "audit").lines[-1]
    assert (entry["event"], entry["buyer"], entry["release"]) == ("link", "acme", release.id)
    assert "Signature" in link and "Signature" not in str(entry) and entry["expires"] > entry["at"]

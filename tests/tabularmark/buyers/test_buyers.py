import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd
import pytest

from tabularmark import TabularMarkError, Workspace
from tabularmark.folder import WorkspaceFolder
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
    assert f"ended on {TOMORROW}" in stall("buyer", "grants").out
    assert stall("buyer", "grants", "--json").json["revoked"]
    assert "has ended" in stall("link", "sales", "trial", code=1).err
    for until, words in ((TOMORROW, "has passed"), ("01/04/2099", "could be 2099-01-04 or 2099-04-01")):
        assert words in stall("buyer", "grant", "trial", "sales", "--until", until, code=1).err


def test_a_retired_buyer_takes_no_grant_and_comes_back_with_the_same_marks(stall):
    workspace = Workspace.open()
    before = workspace.publish("sales").copies["acme"]
    workspace.retire_buyers("acme")
    assert "buyer restore" in stall("buyer", "grant", "acme", "sales", code=1).err
    Path(before.uri).unlink()
    assert "acme will get all of sales" in stall("buyer", "restore", "acme").out
    assert workspace.publish("sales").copies["acme"] == before
    assert Path(before.uri).exists()


def test_a_change_keeps_the_other_options_but_no_login_for_another_host(stall):
    stall("buyer", "change", "acme", "--to", "sftp://us@one.test/in", "--credentials", "ONE", "--collects")
    changed = stall("buyer", "change", "acme", "--format", "csv", "--display-name", "Acme, Inc.")
    assert (
        "Acme, Inc. (acme) now has to=sftp://us@one.test/in, format=csv, collects=True, credentials=ONE" in changed.out
    )
    assert "credentials=ONE" in stall("buyer", "change", "acme", "--to", "sftp://us@one.test/other").out
    moved = stall("buyer", "change", "acme", "--to", "sftp://us@two.test/in", "--no-collects")
    assert "credentials" not in moved.out
    assert "collects" not in moved.out
    assert "--credentials" in moved.err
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
    workspace = Workspace.open()
    copy = workspace.publish("sales").copies["globex"].uri
    stall("dataset", "remove", "sales")
    assert workspace.datasets == ()
    assert len(list(Path("datasets/removed").glob("sales-*/*"))) == 2
    with pytest.raises(TabularMarkError, match="no dataset"):
        workspace.publish("sales", sales(3100))
    assert workspace.trace(as_text(copy)).accused[0].buyer == "globex"
    assert "There was a dataset" in workspace.add_dataset("sales", source, {"price": "2%"}).warnings[-1]


def test_a_link_is_in_the_audit_trail_without_its_signature(stall, bucket):
    workspace = Workspace.open()
    workspace.change_buyer("acme", to=f"s3://{bucket}/out")
    release = workspace.publish("sales")
    (link,) = workspace.link("sales", "acme", hours=1)
    entry = stall("vault", "audit").lines[-1]
    assert (entry["event"], entry["buyer"], entry["release"]) == ("link", "acme", release.id)
    assert "Signature" in link
    assert "Signature" not in str(entry)
    assert entry["expires"] > entry["at"]


def test_a_change_without_any_option_is_a_usage_error(stall):
    stall("buyer", "change", "acme", "--format", "parquet")
    assert "--reset" in stall("buyer", "change", "acme", code=2).err
    assert buyers(stall)["acme"]["format"] == "parquet"


def served(dataset):
    workspace = WorkspaceFolder.open()
    return set(workspace.grants(workspace.dataset(dataset)))


def test_a_buyer_who_comes_with_grants_or_among_several_datasets_gets_only_what_is_granted(stall, monkeypatch):
    Path("list.csv").write_text("name,dataset,until\nprospect,sales,2099-01-31\nplain,,\n")
    stall("buyer", "import", "list.csv")
    for file in list(Path("datasets").iterdir()):
        shutil.copy(file, file.with_name(file.name.replace("sales", "paid")))
    assert "typed will get nothing until it is granted" in stall("buyer", "add", "typed").out
    monkeypatch.setenv("TABULARMARK_NEW_BUYERS_GET", "everything")
    stall("buyer", "add", "trusted")
    Path("list.csv").write_text("name,dataset\nlisted,sales\nacme,sales\n")
    stall("buyer", "import", "list.csv")
    assert served("paid") == {"acme", "globex", "initech", "plain", "trusted"}
    assert served("sales") == served("paid") | {"prospect", "listed"}


def test_a_list_renews_a_grant_and_widens_it_only_in_so_many_words(stall):
    def imported(cells):
        Path("list.csv").write_text(f"name,dataset,where,columns,until\nacme,sales,{cells}\n")
        said = stall("buyer", "import", "list.csv").out
        grant = stall("buyer", "grants", "--json").json
        return grant["where"], grant["columns"], grant.get("until"), said

    imported("kind=flat,sale_id;price;area_m2,2090-01-01")
    *grant, said = imported(",,2091-01-31")
    assert grant == [["kind=flat"], ["area_m2", "price", "sale_id"], "2091-01-31"]
    assert "until 2090-01-01, and gets the rows with kind=flat" in said
    assert imported("All rows,,")[:3] == ([], ["area_m2", "price", "sale_id"], "2091-01-31")
    assert imported(",all columns,no end")[:3] == ([], [], None)


FAMILY, FLAG = "\U0001f468\u200d\U0001f469\u200d\U0001f467", "\U0001f3f4\U000e0067\U000e0062\U000e007f"


@pytest.mark.parametrize(
    "day", ["31.01.2091", "31 Jan 2091", "1/31/2091", "January 31, 2091", "31-Jan-2091", "2091/01/31 00:00", "20910131"]
)
def test_a_list_as_a_spreadsheet_saves_it(stall, day):
    lines = ["Name;Display name;dataset;until;;", f"Café ☕;Kids {FAMILY} {FLAG} \U0001fae9;sales;{day};;", ";;;;;"]
    Path("list.csv").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    stall("buyer", "import", "list.csv")
    assert f"Kids {FAMILY} {FLAG} \U0001fae9" in stall("buyer", "list").out
    grant = stall("buyer", "grants", "--json").json
    assert (grant["buyer"], grant["until"]) == ("Café ☕", "2091-01-31")


def test_only_a_date_that_nothing_settles_is_a_question(stall):
    Path("list.csv").write_text("name,dataset,until\na,sales,03.04.2091\nb,sales,05.05.2091\n")
    assert "could be 2091-03-04 or 2091-04-03" in stall("buyer", "import", "list.csv", code=1).err
    Path("list.csv").write_text("name,dataset,until\na,sales,31.04.2091\n")
    assert "is not a day" in stall("buyer", "import", "list.csv", code=1).err
    Path("list.csv").write_text("name,dataset,until\na,sales,03.04.2091\nb,sales,25.05.2091\n")
    stall("buyer", "import", "list.csv")
    assert [grant["until"] for grant in stall("buyer", "grants", "--json").lines] == ["2091-04-03", "2091-05-25"]

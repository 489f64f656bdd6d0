"""A table gains, loses and renames columns."""

import gzip
import json
import zipfile
from pathlib import Path

import duckdb
import pandas as pd
import pytest
import yaml

from tabularmark import DeliveryError, TabularMarkError, ValidationError
from tabularmark.checkup.places import check_places
from tabularmark.folder import WorkspaceFolder
from tests.support import products
from tests.support.feeds import (
    LOADER,
    copy_of,
    home,
    is_copy,
    lake,
    latest,
    loaded,
    market,
    named,
    parcels,
    saved,
    setting,
)
from tests.support.tables import as_text

BUYERS = {"whole": {}, "lean": {"changes": True}, "lake": {"format": "delta"}}
SETTINGS = Path("datasets/parcels.yaml")
USD = {"price": "usd"}
WRITERS = {
    "t.csv": lambda table, path: table.to_csv(path),
    "quoted.csv": lambda table, path: table.to_csv(path, sep=";", quoting=1, lineterminator="\r\n", encoding="utf-16"),
    "unnamed.csv": lambda table, path: table.assign(**{"": "x"}).to_csv(path),
    "t.csv.gz": lambda table, path: table.to_csv(path),
    "t.jsonl": lambda table, path: table.reset_index().to_json(path, orient="records", lines=True),
    "t.parquet": lambda table, path: table.reset_index().to_parquet(path),
    "t.xlsx": lambda table, path: table.to_excel(path),
}


def doctor():
    return next(check for check in check_places(WorkspaceFolder.open(), True) if check.check == "columns parcels")


def without_listed_columns():
    """As version 0.2.0 wrote the settings."""
    settings = yaml.safe_load(SETTINGS.read_text())
    SETTINGS.write_text(yaml.safe_dump({name: settings[name] for name in settings.keys() - {"columns", "known_by"}}))


def contents(uri):
    path = Path(uri)
    if path.suffix == ".parquet":
        return pd.read_parquet(path).to_csv()
    if path.suffix == ".xlsx":
        return pd.read_excel(path, engine="openpyxl").to_csv()
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


@pytest.mark.parametrize("file", WRITERS)
def test_a_copy_is_the_same_with_new_columns_in_its_source(folder, file):
    table, workspace = parcels(600).astype({"price": float, "weight": float}), market(parcels(600), {"whole": {}})
    WRITERS[file](table, file)
    workspace.add_dataset("t", file, {"price": "2%"}, trace_from=200)
    before = contents(workspace.publish("t").copies["whole"].uri)
    table.insert(1, "cost", 'secret, "very"\nsecret')
    WRITERS[file](table.assign(email="a@example.com"), file)
    release = workspace.publish("t")
    assert contents(release.copies["whole"].uri) == before
    assert release.made == 1
    assert "dataset update t --add cost --add email" in release.warnings[-1]


@pytest.mark.parametrize("is_old", [False, True])
def test_a_new_column_is_held_back_with_one_alert_until_it_is_added(folder, cli, receiver, is_old):
    table = parcels(900)
    workspace = market(table, BUYERS, trace_from=300)
    first = copy_of(workspace.publish("parcels"), "whole")
    if is_old:
        without_listed_columns()
    for rows in (900, 890):
        release = workspace.publish("parcels", saved(table[:rows].assign(cost="1.10")))
        assert list(copy_of(release, "whole")) == list(loaded("lean")) == list(lake()) == list(table)
    assert len(receiver.alerts) == 1
    assert "--add cost" in receiver.alerts[0]
    assert doctor().status == "warning"
    assert "--add cost" in cli("dataset", "update", "parcels").err

    cli("dataset", "update", "parcels", "--add", "cost")
    release = workspace.publish("parcels")
    assert copy_of(release, "whole").equals(first[:890].assign(cost="1.10"))
    assert doctor().status == "ok"
    assert "cost" in loaded("lean")
    assert "cost" in lake()
    assert release.warnings == ()

    cli("dataset", "update", "parcels", "--drop", "cost")
    release = workspace.publish("parcels")
    assert copy_of(release, "whole").equals(first[:890])
    assert list(loaded("lean")) == list(lake()) == list(table)
    assert release.warnings == ()
    assert latest("lake")["breaks_change_feed"] == ["cost"]


def test_a_setting_delivers_or_refuses_new_columns_and_no_mark_moves(folder):
    table = parcels(900)
    workspace = market(table, {"whole": {}}, row_id=None, new_columns="refuse", trace_from=300)
    without_listed_columns()
    first = copy_of(workspace.publish("parcels"), "whole")
    with pytest.raises(ValidationError, match="--add cost"):
        workspace.publish("parcels", saved(table.assign(cost="1")))
    setting("new_columns", "deliver")
    assert copy_of(workspace.publish("parcels"), "whole").equals(first.assign(cost="1"))
    assert workspace.publish("parcels").made == 0


def test_a_new_folder_of_partitions_is_held_back_too(folder):
    table = parcels(900)
    workspace = market(table, {"whole": {}, "lean": {"changes": True}}, trace_from=300)
    Path("parts/margin=high").mkdir(parents=True)
    saved(table, "parts/margin=high/a.csv")
    release = workspace.publish("parcels", "parts")
    assert "--add margin" in release.warnings[-1]
    assert "margin" not in loaded("lean")
    assert not any(b"margin" in path.read_bytes() for path in Path("deliveries").rglob("*.*") if path.is_file())


@pytest.mark.parametrize("row_id", ["id", None])
def test_a_rename_moves_no_mark_and_takes_rules_suite_grants_and_decoys_along(folder, cli, row_id):
    table = parcels(2000)
    table["gross"] = [f"{float(price) * 2:.2f}" for price in table["price"]]
    decoys = parcels(60, 900_000)
    decoys = saved(decoys.assign(gross=[f"{float(price) * 2:.2f}" for price in decoys["price"]]), "decoys.csv")
    options = {"follow": ["gross"], "withhold": "5%", "plant": decoys, "row_id": row_id, "trace_from": 300}
    workspace = market(table, {"whole": {}, "part": {}}, **options)
    SETTINGS.write_text("# Agreed with legal.\n" + SETTINGS.read_text())
    workspace.grant("part", "parcels", where="region=north", columns=["id", "region", "price"])
    first = workspace.publish("parcels")

    names = {"price": "from", "region": "a region", "id": "zid"}
    cli("dataset", "update", "parcels", *(f"--rename={old}={new}" for old, new in names.items()))
    second = workspace.publish("parcels", saved(table.rename(columns=names).rename_axis("zid")))
    for buyer in ("whole", "part"):
        copy = as_text(second.copies[buyer].uri, index_col="zid")
        assert copy.equals(copy_of(first, buyer).rename(columns=names).rename_axis("zid"))
        assert named(workspace, copy) == named(workspace, copy_of(first, buyer)) == [buyer]
    assert SETTINGS.read_text().startswith("# Agreed with legal.")
    assert "price" not in SETTINGS.read_text()
    assert cli("buyer", "grants", "--json").lines[0]["where"] == ["a region=north"]
    workspace.evidence(second.copies["part"].uri, buyer="part", out="case.zip")
    workspace.recall("parcels", first.id)
    assert not list(home("part").glob(f"{first.id}*"))


def test_two_columns_swap_their_names_and_a_name_is_used_again(folder):
    table = parcels(900)
    workspace = market(table, {"whole": {}}, trace_from=300)
    first = copy_of(workspace.publish("parcels"), "whole")
    swap = {"price": "weight", "weight": "price"}
    workspace.update_dataset("parcels", rename=swap)
    table = table.rename(columns=swap)
    assert copy_of(workspace.publish("parcels", saved(table)), "whole").equals(first.rename(columns=swap))
    workspace.update_dataset("parcels", saved(table.rename(columns=USD).assign(price="new")), rename=USD, add=["price"])
    last = copy_of(workspace.publish("parcels"), "whole")
    assert last.equals(first.rename(columns=swap).rename(columns=USD).assign(price="new"))
    assert named(workspace, last) == named(workspace, first) == ["whole"]


@pytest.mark.parametrize("edited", [False, True])
def test_a_rename_that_the_vault_does_not_know_is_refused_with_the_command(folder, edited):
    table = parcels(900)
    workspace = market(table, {"whole": {}}, trace_from=300)
    first = copy_of(workspace.publish("parcels"), "whole")
    for file in Path("datasets").glob("parcels.*") if edited else ():
        file.write_text(file.read_text().replace('"price"', '"usd"'))
    with pytest.raises(ValidationError, match="dataset update parcels --rename price=usd"):
        workspace.publish("parcels", saved(table.rename(columns=USD)))
    assert doctor().status == "failed"
    assert "--rename price=usd" in doctor().detail
    workspace.update_dataset("parcels", rename=USD)
    assert copy_of(workspace.publish("parcels"), "whole").equals(first.rename(columns=USD))


@pytest.mark.parametrize("row_id", ["id", None])
def test_both_copies_trace_where_marks_have_moved_with_a_rename(folder, row_id):
    """To drop one column and add the other does what version 0.2.0 did."""
    table = parcels(12_000)
    workspace = market(table, {"whole": {}, "other": {}}, marks={"price": "2%"}, row_id=row_id)
    first = copy_of(workspace.publish("parcels"), "whole")
    for file in Path("datasets").glob("parcels.*"):
        file.write_text(file.read_text().replace('"price"', '"usd"'))
    setting("not_for_sale", "[price]")
    second = copy_of(workspace.publish("parcels", saved(table.rename(columns=USD))), "whole")
    assert (first["price"] != second["usd"]).sum() > 500
    for copy in (first, second):
        assert [named(workspace, copy.sample(1500, random_state=seed)) for seed in range(3)] == [["whole"]] * 3
    workspace.evidence(saved(second, "leak.csv"), buyer="whole", out="case.zip")


def test_a_feeds_earlier_days_follow_a_rename_and_lose_a_dropped_column(folder):
    days = [parcels(400, 10_000 * day).assign(note="n") for day in range(3)]
    workspace = market(days[0], BUYERS, append=True, trace_from=300)
    workspace.publish("parcels")
    before, database = loaded("lean"), duckdb.connect()
    have = LOADER["load_with_duckdb"](home("lean"), database)
    workspace.update_dataset("parcels", rename=USD, drop=["note"])
    workspace.add_buyers("late")
    workspace.resend("late", "parcels")
    workspace.publish("parcels", saved(days[1].rename(columns=USD)))
    assert loaded("lean").loc[before.index, "usd"].equals(before["price"])
    assert lake()["usd"].notna().all()
    assert latest("lake")["columns_renamed"] == USD
    assert latest("lake")["breaks_change_feed"] == ["price"]
    late = [as_text(path, index_col="id").rename(columns={"usd": "price"}) for path in home("late").glob("*/*.csv")]
    assert is_copy(pd.concat(late), pd.concat(days[:2]).drop(columns="note"))

    workspace.forget("parcels", "2999-01-01", confirm=True)
    workspace.update_dataset("parcels", rename={"usd": "net"})
    workspace.publish("parcels", saved(days[2].rename(columns={"price": "net"})))
    LOADER["load_with_duckdb"](home("lean"), database, have)
    for table in (loaded("lean"), database.table("feed").df().set_index("id")):
        assert is_copy(table.rename(columns={"net": "price"}), pd.concat(days).drop(columns="note"))


def test_a_products_key_and_marked_column_are_renamed_and_its_new_column_is_held_back(folder):
    shop = products.SHOP
    workspace, _ = products.market(products.saved(shop), **products.PRICES)
    workspace.grant("globex", "shop", where="customers.region=north,south")
    first = workspace.publish("shop")
    names = {"articles": {"price": "list price"}, "customers": {"region": "area"}, "lines": {"order": "order no"}}
    workspace.update_dataset("shop", rename={f"{t}.{old}": new for t in names for old, new in names[t].items()})
    today = {name: table.rename(columns=names.get(name, {})) for name, table in shop.items()}
    second = workspace.publish("shop", products.saved(today | {"orders": today["orders"].assign(margin=1)}))
    assert "dataset update shop --add orders.margin" in second.warnings[-1]
    for buyer in ("acme", "globex"):
        before, after = products.tables_of(first.copies[buyer]), products.tables_of(second.copies[buyer])
        assert all(after[name].equals(before[name].rename(columns=names.get(name, {}))) for name in shop)
        assert products.named(workspace, after["lines"]) == [buyer]
    assert not any("rule" in change for change in workspace.update_dataset("shop", relearn=True).changes)


def test_look_ups_and_summaries_outlast_a_rename_and_a_case_has_no_held_back_column(folder):
    table = parcels(6000).assign(depot=[f"D{number % 400}" for number in range(6000)])
    workspace = market(table, {"whole": {}, "other": {}}, marks={"price": "2%"}, trace_from=200)
    copy = copy_of(workspace.publish("parcels", saved(table.assign(cost="topsecret"))), "whole")
    workspace.probe("parcels", "sheet.csv")
    workspace.update_dataset("parcels", rename=USD)
    answers = copy.loc[as_text("sheet.csv")["id"], ["price"]]
    means = copy.astype({"price": float}).groupby("depot")[["price"]].mean()
    for name, suspect in {"answers": answers, "means": means}.items():
        workspace.evidence(saved(suspect, f"{name}.csv"), buyer="whole", out=f"{name}.zip")
        with zipfile.ZipFile(f"{name}.zip") as case:
            assert not any(b"topsecret" in case.read(member) for member in case.namelist())


def test_rules_are_learnt_for_an_added_column_and_again_on_request(folder):
    table = parcels(900)
    workspace = market(table, {"whole": {}}, trace_from=300)
    doubled = table.assign(gross=[f"{float(price) * 2:.2f}" for price in table["price"]])
    added = workspace.update_dataset("parcels", saved(doubled), add=["gross"])
    assert any("gross" in change and "is learnt" in change for change in added.changes)
    assert added.warnings
    relearnt = workspace.update_dataset("parcels", saved(table.assign(gross=table["weight"][::-1].array)), relearn=True)
    assert any("no longer holds" in change for change in relearnt.changes)
    assert not any("gross" in rule for rule in yaml.safe_load(SETTINGS.read_text())["rules"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rename": {"prize": "usd"}}, 'did you mean "price"'),
        ({"rename": {"price": "weight"}}, "no column on sale has"),
        ({"add": ["cost"]}, 'no column "cost"'),
        ({"drop": ["id"]}, "is the `row_id`"),
        ({"drop": ["region"]}, "The grant of whole needs"),
        ({"drop": ["price", "weight"]}, "copies must differ"),
    ],
)
def test_an_update_that_cannot_work_changes_nothing(folder, options, cause):
    workspace = market(parcels(900), {"whole": {}}, trace_from=300)
    workspace.grant("whole", "parcels", where="region=north,south")
    before = {path: path.read_text() for path in Path("datasets").glob("*.*")}
    with pytest.raises(TabularMarkError, match=cause):
        workspace.update_dataset("parcels", **options)
    assert before == {path: path.read_text() for path in before}
    assert not WorkspaceFolder.open().vault.namings.all()


def test_a_suites_conditions_follow_a_rename(folder):
    table = parcels(900)
    workspace = market(table, {"whole": {}}, trace_from=300)
    kwargs = {"column": "weight", "max_value": 1, "condition_parser": "pandas", "row_condition": "price < 0"}
    header = {"type": "expect_table_columns_to_match_ordered_list", "kwargs": {"column_list": ["id", *table]}}
    suite = {"expectations": [{"type": "expect_column_values_to_be_between", "kwargs": kwargs}, header]}
    Path("datasets/parcels.suite.json").write_text(json.dumps(suite))
    table = table.rename(columns={"price": "net price"})
    table.insert(0, "size", "S")
    workspace.update_dataset("parcels", saved(table), rename={"price": "net price"}, add=["size"])
    assert workspace.publish("parcels").made == 1


def test_a_name_that_the_change_feed_keeps_is_refused_for_delta_alone(folder):
    workspace = market(parcels(900).assign(_Commit_Version="1"), BUYERS, trace_from=300)
    with pytest.raises(DeliveryError, match=r'reached 2 of 3.*\n.*lake: .*"_Commit_Version" for itself'):
        workspace.publish("parcels")

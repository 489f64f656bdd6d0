"""Whatever takes a dataset takes a product."""

import json
import os
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

from deltalake import DeltaTable

from tabularmark.checkup.places import check_places
from tabularmark.folder import WorkspaceFolder
from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.assessment.protection import Attack, kinds_of_leak
from tests.support.feeds import LOADER
from tests.support.interrupted import Interrupted, kill
from tests.support.products import PRICES, SHOP, TOTALS, flaws, market, named, saved, tables_of
from tests.support.servers import artifacts_of
from tests.support.tables import accused


def without_orders(count):
    orders = SHOP["orders"][count:]
    return SHOP | {"orders": orders, "lines": SHOP["lines"][SHOP["lines"]["order"].isin(orders["order"])]}


def latest(buyer):
    return json.loads(Path("deliveries", buyer, "shop", "latest.json").read_text())


def replayed(buyer):
    tables = {name: LOADER["load_with_pandas"](Path("deliveries", buyer, "shop", name))[0] for name in SHOP}
    return {name: table.reset_index().astype(SHOP[name].dtypes) for name, table in tables.items()}


def test_changes_delta_tables_a_recall_and_forgetting(folder, cli):
    buyers = {"whole": {}, "lean": {"changes": True}, "lake": {"format": "delta"}}
    options = PRICES | {"withhold": {"orders": "4%"}, "row_ids": ["lines.line"]}
    workspace, _ = market(saved(without_orders(40)), buyers, **options)
    workspace.grant("lean", "shop", where="customers.region=north,south")
    first = workspace.publish("shop")
    cut_off = workspace.publish("shop", saved(without_orders(700)))
    assert "If it was cut off" in str(cut_off)
    assert flaws(replayed("lean")) == {}
    assert workspace.recall("shop", cut_off.id).current == first.id == latest("whole")["release"]
    assert not Path(cut_off.copies["whole"].uri).exists()

    workspace.publish("shop", saved(without_orders(40)))
    last = workspace.publish("shop", saved(SHOP))
    manifest = json.loads(Path("deliveries/lean/shop", latest("lean")["manifest"]).read_text())
    assert (manifest["release"], manifest["sequence"]) == (last.id, 4)
    assert 0 < manifest["rows"] < 200
    assert manifest["tables"]["lines"] == {"sequence": 4, "folder": "lines/changes-00000004"}
    lake = {
        name: DeltaTable(f"deliveries/lake/shop/{name}/delta").to_pyarrow_table(engine="datafusion").to_pandas()
        for name in SHOP
    }
    for buyer, tables in {"whole": tables_of(last.copies["whole"]), "lean": replayed("lean"), "lake": lake}.items():
        assert flaws(tables) == {}
        assert named(workspace, tables["lines"]) == [buyer]
    assert workspace.publish("shop").made == 0
    assert [line["state"] for line in cli("releases", "--json").lines] == ["earlier", "recalled", "current"]

    assert workspace.forget("shop", "2999-01-01", confirm=True).releases == (first.id, cut_off.id)
    workspace.remove_dataset("shop")
    assert named(workspace, last.copies["whole"].uri) == ["whole"]
    assert cli("vault", "verify")


def test_the_commands_and_the_flow_take_a_product(folder, cli, prefect, s3_server, bucket, monkeypatch):
    monkeypatch.setenv("TABULARMARK_NAME", "product")
    cli("init")
    cli("buyer", "add", "acme", "globex")
    flags = [f"--follow={column}" for column in TOTALS]
    said = cli(
        "product",
        "add",
        "shop",
        saved(SHOP),
        "--mark=articles.price=2%",
        "--mark=lines.weight_kg=1%",
        *flags,
        "--cron=0 6 * * *",
    )
    assert "lines.order = orders.order" in said.out
    assert "regions: no mark was named" in said.out
    assert "rows today" in cli("buyer", "grant", "globex", "shop", "--table=lines", "--table=orders").out
    monkeypatch.setenv("TABULARMARK_DELIVERIES", f"s3://{bucket}/out")
    release = cli("publish", "shop", "--json").json
    names = [link.partition("?")[0].rpartition("/")[2] for link in cli("link", "shop", "globex").out.split()]
    assert sorted(names) == ["datapackage.json", "lines.csv", "manifest.json", "orders.csv"]
    artifacts = [str(artifact["data"]) for artifact in artifacts_of(prefect, folder)]
    assert any("key lines.order" in artifact and "articles: expect" in artifact for artifact in artifacts)
    status = prefect.get("/artifacts/product-status/latest").json()["data"].replace("\\", "")
    assert f"**shop**, current, with {release['release']}: acme; globex" in status
    finding = cli("investigate", release["copies"][1]["uri"], "--json").json
    assert accused(finding) == ["globex"]
    assert release["copies"][1]["uri"] in Path(finding["report"]).read_text()
    assert [result.status for result in check_places(WorkspaceFolder.open(), True) if "shop" in result.check] == [
        "ok"
    ] * 3

    monkeypatch.setattr("tabularmark_core.assessment.assess.kinds_of_leak", lambda *given: kinds_of_leak(*given)[:1])
    monkeypatch.setattr("tabularmark_core.assessment.assess.leaks_without_rows", lambda _: ())
    monkeypatch.setattr(
        "tabularmark_core.assessment.assess.small_leaks",
        lambda *_: Attack("small leak", [400], "{}", Leaker.excerpt, 1),
    )
    assert [line["dataset"] for line in cli("assess", "shop", "--json").lines] == ["shop/lines", "shop/articles"]


def test_the_demo_shows_a_product(cli, prefect, monkeypatch):
    monkeypatch.setattr("deployments.server.connected", lambda *_, **__: nullcontext())  # it would start its own server
    monkeypatch.setattr("deployments.demo.web_shop", lambda _: SHOP)
    with mock.patch.dict(os.environ):  # it takes Prefect's variables out, which later tests need
        said = cli("demo", "--product").out
    assert "orders.total = sum(lines.amount)" in said
    assert said.count("This file carries the marks of") == 2


def test_a_product_keeps_its_copies_for_so_many_days_and_warns_of_no_missing_row_id(folder, later):
    workspace, _ = market(saved(without_orders(40)), **PRICES, row_ids=["lines.line"], keep_days=3)
    assert "row_id" not in str(workspace.change_buyer("globex", changes=True))
    first = workspace.publish("shop")
    later(4 * 86_400)
    last = workspace.publish("shop", saved(SHOP))
    assert [Path(release.copies["acme"].uri).exists() for release in (first, last)] == [False, True]
    assert [path.name for path in Path("deliveries/globex/shop/lines").glob("changes-*")] == ["changes-00000002"]


def test_a_product_that_was_killed_goes_on_with_the_files_that_it_had_written(folder, forks):
    workspace, _ = market(saved(SHOP), **PRICES)
    Interrupted(
        forks, kill, "tabularmark.publishing.copy_files", "Describer.write", 1, "shop", through_python=True
    ).wait()
    written = {path: path.stat().st_mtime_ns for path in Path("deliveries").glob("*/shop/*/*.csv")}
    release = workspace.publish("shop")
    assert sum(path.stat().st_mtime_ns == time for path, time in written.items()) >= len(SHOP)
    assert all(flaws(tables_of(copy)) == {} for copy in release.copies.values())

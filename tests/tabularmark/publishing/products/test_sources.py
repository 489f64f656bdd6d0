"""A product's tables and keys are found in any kind of source."""

import shutil
import sqlite3
import uuid
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sqlalchemy as sa

from tabularmark import TabularMarkError, ValidationError
from tabularmark_core.constraints.relations import ForeignKey, parse_relation
from tests.support.products import PRICES, SHOP, flaws, market, named, saved, tables_of
from tests.tabularmark.publishing.products.test_consistency import errors_in

KEYS = {"lines": ["order", "article"], "orders": ["customer"], "customers": ["region"]}


def as_zip(request):
    Path(saved(SHOP), "README.txt").write_text("Our shop.")
    return shutil.make_archive("export", "zip", base_dir="shop")


def as_workbook(request):
    with pd.ExcelWriter("shop.xlsx", engine="xlsxwriter") as book:
        for name, table in SHOP.items():
            table.to_excel(book, sheet_name=name, index=False)
    return "shop.xlsx"


def as_database(url):
    metadata, engine = sa.MetaData(), sa.create_engine(url, poolclass=sa.NullPool)
    for name, table in SHOP.items():
        kinds = {
            column: {"i": sa.Integer, "f": sa.Double}.get(dtype.kind, sa.Text) for column, dtype in table.dtypes.items()
        }
        columns = [sa.Column(column, kind, primary_key=column == table.columns[0]) for column, kind in kinds.items()]
        keys = [sa.ForeignKeyConstraint([key], [f"{key}s.{key}"]) for key in KEYS.get(name, ())]
        sa.Table(name, metadata, *columns, *keys).create(engine)
        table.to_sql(name, engine, if_exists="append", index=False)
    return url


def as_sqlite(request):
    return as_database("sqlite:///shop.db").removeprefix("sqlite:///")


def as_postgresql(request):
    url = request.getfixturevalue("postgres_server")()
    as_database(url.replace("postgresql://", "postgresql+psycopg://"))
    return url


WRITERS = {"zip": as_zip, "workbook": as_workbook, "sqlite": as_sqlite, "postgres": as_postgresql}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_kind_of_source_gives_the_same_product(folder, request, kind):
    workspace, added = market(WRITERS[kind](request), {"acme": {}})
    assert added.rows == {name: len(table) for name, table in SHOP.items()}
    assert len(added.keys) == 4
    assert {table.name for table in added.marked} == {"shop/articles", "shop/lines"}
    assert "regions" in added.as_they_are
    release = workspace.publish("shop")
    tables = tables_of(release.copies["acme"])
    assert flaws(tables) == {}
    assert errors_in(release.copies["acme"]) == []
    assert named(workspace, tables["lines"]) == ["acme"]
    assert workspace.publish("shop").id == release.id


def test_a_database_is_read_as_it_stood_at_one_moment(folder, monkeypatch):
    from tabularmark import product_sources as sources

    workspace, _ = market(as_sqlite(None), **PRICES)
    save_rows = sources.save_rows
    with closing(sqlite3.connect("shop.db", isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        monkeypatch.setattr(
            sources, "save_rows", lambda *given: (save_rows(*given), database.execute("DELETE FROM lines"))[0]
        )
        assert flaws(tables_of(workspace.publish("shop").copies["acme"])) == {}


def test_one_failure_stops_the_whole_release(folder, cli):
    workspace, _ = market(saved(SHOP | {"customers": SHOP["customers"][1:]}), **PRICES)
    orphans = int((SHOP["orders"]["customer"] == SHOP["customers"]["customer"][0]).sum())
    for tables, why in (
        ({"customers": SHOP["customers"][9:]}, rf"orders.customer = customers.customer .*`orphans` allows {orphans}"),
        ({"customers": SHOP["customers"], "articles": SHOP["articles"].assign(price="n/a")}, "articles.csv fails"),
    ):
        saved(tables)
        with pytest.raises(ValidationError, match=why):
            workspace.publish("shop")
    Path("shop/regions.csv").unlink()
    with pytest.raises(TabularMarkError, match='has no table "regions"'):
        workspace.publish("shop")
    assert cli("releases", "--json").lines == []
    assert not list(Path("deliveries").iterdir())

    saved(SHOP | {"customers": SHOP["customers"][1:], "salaries": SHOP["articles"]})
    release = workspace.publish("shop")
    assert "no copy has them: salaries.csv" in str(release)
    assert errors_in(release.copies["acme"]) == []
    assert set(tables_of(release.copies["acme"])) == set(SHOP)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"marks": {"lines.order": "category"}}, "lines.order is a key"),
        ({"marks": {"price": "2%"}}, "does not say which table"),
        ({"marks": {"line.price": "2%"}}, 'did you mean "lines"'),
        ({"keys": ["orders.order=lines.order"]}, "is no key, as .* rows of lines repeat"),
        ({"marks": {"lines.weight_kg": "1%"}, "follow": ["customers.region"]}, "cannot follow"),
    ],
)
def test_what_cannot_be_is_refused(folder, options, why):
    with pytest.raises(TabularMarkError, match=why):
        market(saved(SHOP), **options)


def test_keys_are_found_by_name_or_by_rare_values_and_not_by_chance(folder):
    days = pd.DataFrame(
        [(f"S{site}z", day, site * day % 17 + 0.5) for site in range(5) for day in range(40)],
        columns=["site", "day", "rain"],
    )
    rows = range(len(SHOP["lines"]))
    visits = SHOP["lines"][["amount"]].assign(site=[f"S{row % 5}z" for row in rows], day=[row % 37 for row in rows])
    visits = visits.assign(
        guide_id=[row % 30 + 1.0 if row % 9 else None for row in rows], party=[row % 7 + 1 for row in rows]
    )
    visits["home"] = [["NA", "007", "7", "NO"][row % 4] for row in rows]
    guides = pd.DataFrame({"id": range(1, 31), "party": [row % 4 + 11 for row in range(30)]})
    lands = pd.DataFrame({"code": ["NA", "007", "NO", "7"], "size": [1, 2, 2, 3]})
    courses = pd.DataFrame({"id": [row % 20 + 1 for row in range(60)], "course": range(101, 161)})
    rooms = pd.DataFrame({"id": range(1, 11), "floor": "first"})
    tables = {"visits": visits, "weather": days, "guides": guides, "lands": lands, "courses": courses, "rooms": rooms}
    workspace, added = market(saved(tables), marks={"visits.amount": "2%"}, keys=["visits.home=lands.code"])
    assert {key.key: key.orphans for key in added.keys} == {
        "visits.guide_id = guides.id": 0,
        "courses.id = guides.id": 0,
        "visits.home = lands.code": 0,
        "visits.site, visits.day = weather.site, weather.day": 0,
    }
    workspace.grant("acme", "shop", where="lands.size<=2")
    copy = pd.read_csv(
        Path(workspace.publish("shop").copies["acme"].uri, "visits.csv"), dtype=str, keep_default_na=False
    )
    assert set(copy["home"]) == {"NA", "007", "NO"}


def test_a_package_of_parquet_with_nulls_of_every_type_is_valid(folder):
    kinds = {"whole": 1, "number": 0.5, "flag": True, "text": "a", "at": pd.Timestamp(0), "day": pd.Timestamp(0).date()}
    source = Path(saved({"articles": SHOP["articles"]}))
    pq.write_table(
        pa.table({"kind": ["x", "y"]} | {name: [value, None] for name, value in kinds.items()}),
        source / "kinds.parquet",
    )
    pq.write_table(pa.table({"whole": [1, None], "line": [1, 2]}), source / "numbers.parquet")
    workspace, _ = market(source, {"acme": {}}, marks={"articles.price": "2%"})
    assert errors_in(workspace.publish("shop").copies["acme"]) == []


def test_keys_and_rules_keep_any_name():
    key = ForeignKey("order lines", ('a, "b" = c.d', "x-y"), "orders", ("(id)", "z"))
    assert ForeignKey.parse(str(key)) == key
    for rule in (
        'orders."sum-up" = sum(order lines.a.b * order lines."c*") - orders.off',
        "orders.n = count(order lines)",
    ):
        assert str(parse_relation(key, rule)) == rule


def transit():
    """A trip's sign is mostly its timetable's label, and no key. Trips of the first two routes show another."""
    labels, route = (
        np.array([f"{colour} Line" for colour in ("Red", "Blue", "Green", "Gold", "Teal", "Pink")]),
        np.arange(300) % 6,
    )
    return {
        "routes": pd.DataFrame({"route_id": range(6), "route_type": 3}),
        "timetables": pd.DataFrame({"timetable_id": range(101, 107), "route_id": range(6), "label": labels}),
        "trips": pd.DataFrame(
            {"trip_id": range(300), "route_id": route, "sign": np.where(route, labels[route], "Depot")}
        ),
        "articles": SHOP["articles"],
    }


def test_a_key_that_only_values_suggest_cuts_no_rows_and_stops_no_release(folder):
    tables = transit()
    workspace, added = market(saved(tables), marks={"articles.price": "2%"})
    assert [found.key for found in added.keys if found.guessed] == ["trips.sign = timetables.label"]
    workspace.grant("acme", "shop", where="routes.route_id=0")
    tables["trips"].loc[300] = 300, 0, "Town Hall"
    assert len(tables_of(workspace.publish("shop", saved(tables)).copies["acme"])["trips"]) == 51

    with pytest.raises(TabularMarkError, match=r"rows of trips.*only guessed: `trips.sign = timetables.label`"):
        workspace.grant("globex", "shop", where="timetables.timetable_id=102")
    settings = Path("datasets/shop.yaml")
    settings.write_text(settings.read_text().replace('orphans: "50"\n    guessed: true', 'orphans: "20%"'))
    granted = workspace.grant("globex", "shop", where="timetables.timetable_id=102")
    assert "leaves out 51 row(s) of trips that refer to no row of timetables" in granted.warnings[0]
    release = workspace.publish("shop")
    assert len(tables_of(release.copies["globex"])["trips"]) == 50
    assert "leaves out 51 row(s)" in str(release)


def test_codes_under_another_name_are_a_key(folder):
    ports = pd.DataFrame({"faa": ["JFK", "LGA", "EWR", "ORD"], "feet": [13, 22, 18, 668]})
    articles = SHOP["articles"].assign(origin=np.resize(ports["faa"], len(SHOP["articles"])))
    _, added = market(saved({"ports": ports, "articles": articles}), marks={"articles.price": "2%"})
    assert [(found.key, found.guessed) for found in added.keys] == [("articles.origin = ports.faa", False)]


def test_only_the_tables_that_are_named_are_sold(folder, cli):
    with closing(sqlite3.connect("shop.db")) as database:
        SHOP["articles"].to_sql("articles", database, index=False)
        pd.DataFrame({"login": ["root"], "hash": ["x"]}).to_sql("staff logins", database, index=False)
    workspace, everything = market("shop.db", marks={"articles.price": "2%"})
    assert "staff logins" in everything.warnings[-1]
    assert "--table" in everything.warnings[-1]
    assert 'did you mean "articles"' in cli("product", "add", "some", "shop.db", "--table", "article", code=1).err
    cli("product", "add", "some", "shop.db", "--table", "articles", "--mark", "articles.price=2%")
    assert set(tables_of(workspace.publish("some").copies["acme"])) == {"articles"}


def test_tables_that_the_login_may_not_read_are_left_out_with_a_note(folder, postgres_server):
    url, login = postgres_server(), f"reader_{uuid.uuid4().hex}"
    engine = sa.create_engine(url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool)
    with engine.begin() as connection:
        for name in ("articles", "regions", "customers"):
            SHOP[name].to_sql(name, connection, index=False)
        for statement in (
            "CREATE ROLE {} LOGIN",
            "GRANT SELECT ON articles TO {}",
            "GRANT SELECT (region) ON regions TO {}",
        ):
            connection.exec_driver_sql(statement.format(login))
    url = url.replace("tester", login)
    workspace, added = market(url, marks={"articles.price": "2%"})
    assert "may not read these tables, so they are left out: customers, regions" in str(added)
    assert set(tables_of(workspace.publish("shop").copies["acme"])) == {"articles"}
    with pytest.raises(TabularMarkError, match='may not read the table "regions"'):
        workspace.add_product("named", url, tables=["articles", "regions"])

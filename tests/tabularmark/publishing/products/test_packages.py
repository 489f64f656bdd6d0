"""A copy's datapackage.json keeps to the standard, and a reader who goes by it gets just the rows."""

import csv
import json
from importlib.resources import files
from pathlib import Path

import frictionless
import jsonschema
import pytest

from tests.support.products import market
from tests.support.tables import sales

ROWS = 2000
TABLE = sales(ROWS)[["sale_id", "price"]].assign(note=["plain", 'a "b", c; d', "blåbær"] * (ROWS // 3) + ["x"] * 2)


def as_text(table=TABLE, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


SPARK = as_text().replace('""', '\\"')
WITH_TOTAL = f"{as_text()}Total,{TABLE['price'].sum():.2f},\n"
FILES = {
    "semicolons": as_text(sep=";").encode(),
    "spark": SPARK.encode(),
    "trailer": f"{as_text()}\nTRAILER,{ROWS}\n".encode(),
    "total": WITH_TOTAL.encode(),
    "title": f"Sales of the year\n\n{WITH_TOTAL}".encode(),
    "windows": as_text(sep=";").replace("\n", "\r\n").encode("cp1252"),
    "utf-16": as_text(sep="\t").encode("utf-16"),
    "unquoted": as_text(sep="\x01", quoting=csv.QUOTE_NONE, quotechar="\x03").encode(),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_conforming_reader_gets_the_rows_and_nothing_else(folder, kind):
    Path("shop").mkdir()
    Path("shop/sales.csv").write_bytes(FILES[kind])
    workspace, _ = market("shop", marks={"sales.price": "2%"}, withhold={"sales": "2%"})
    workspace.grant("globex", "shop", where=[f"sales.price>{TABLE['price'].quantile(0.2):.2f}"])
    for copy in workspace.publish("shop").copies.values():
        path = Path(copy.uri).relative_to(Path.cwd()) / "datapackage.json"
        package = json.loads(path.read_text())
        for version in ("1.0", "2.0"):
            standard = files("dplib") / "profiles" / version / "datapackage.json"
            jsonschema.validate(package, json.loads(standard.read_text()))
        assert "delimiter" in package["resources"][0]["dialect"]
        assert frictionless.validate(path).flatten(["type", "note"])[:3] == []
        rows = frictionless.Package(path).resources[0].read_rows()
        assert len(rows) == json.loads(path.with_name("manifest.json").read_text())["rows"]
        assert {row["note"] for row in rows} <= set(TABLE["note"])

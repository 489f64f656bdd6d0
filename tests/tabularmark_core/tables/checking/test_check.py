"""The check passes true copies, and stops each kind of wrong one whatever made it."""

import io
import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.checking.check import check_template
from tabularmark_core.tables.convert import Conversion
from tests.support.tables import Released, sales

MARKS = {"price": "2%", "kind": "category"}


@dataclass
class Spoiled:
    """A writer with a fault."""

    template: object
    format: str
    spoil: object

    def render(self, chosen):
        data, sink = io.BytesIO(b"".join(self.template.render(chosen))), io.BytesIO()
        if self.format == "parquet":
            pq.write_table(pa.table(self.spoil(pq.read_table(data).to_pydict())), sink, store_schema=False)
        else:
            frame = pd.read_excel(data, engine="openpyxl") if self.format == "xlsx" else pd.read_csv(data, dtype=str)
            spoiled = pd.DataFrame(self.spoil(frame.to_dict("list")))
            (spoiled.to_excel if self.format == "xlsx" else spoiled.to_csv)(sink, index=False)
        yield sink.getvalue()


def change(name, how):
    return lambda columns: {**columns, name: [*columns[name][:-1], how(columns[name][-1])]}


FAULTS = {
    "a lost row": lambda columns: {name: cells[:-1] for name, cells in columns.items()},
    "a row twice": lambda columns: {name: [*cells, cells[-1]] for name, cells in columns.items()},
    "another text": change("district", lambda cell: cell + "!"),
    "a lost text": change("district", lambda cell: None),
    "another number": change("station_km", lambda cell: float(cell) + 0.001),
    "no marks": lambda columns: {**columns, "price": sales(400)["price"].tolist()},
}
SAVE = {
    "csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "parquet": lambda frame, path: pq.write_table(pa.table(frame.to_dict("list")), path, store_schema=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.mark.parametrize(
    ("format", "target"),
    [("csv", "parquet"), ("jsonl", "csv"), ("parquet", "csv"), ("xlsx", "parquet"), ("parquet", None), ("xlsx", None)],
)
def test_a_true_copy_passes_and_a_spoiled_one_does_not(tmp_path, format, target):
    path = tmp_path / f"a.{format}"
    SAVE[format](sales(400).dropna(axis=1), path)
    release = Released(path, MARKS)
    part, edits, template = release.source.parts[0], release.stored.edits, release.template
    if target:
        template = Conversion.of(release.source, release.profile.types).apply(part, target, tmp_path).template(edits)
    check_template(part, target, Spoiled(template, target or format, dict), edits, tmp_path)
    for spoil in FAULTS.values():
        with pytest.raises(TabularMarkError, match="would not be true"):
            check_template(part, target, Spoiled(template, target or format, spoil), edits, tmp_path)


def test_rows_that_a_wrong_setting_merges_do_not_pass(tmp_path):
    prices = np.random.default_rng(0).uniform(10, 900, 1200)
    item = '"pipe 12\\""'
    lines = [f"{row},{'bolt' if row % 10 else item},{price:.2f}\n" for row, price in enumerate(prices)]
    (tmp_path / "a").write_text("id,item,price\n" + "".join(lines))
    with pytest.raises(TabularMarkError, match=r"one row of several.*read\.quoting"):
        Released(tmp_path / "a", {"price": "2%"}, ReadOptions(quoting="double")).converted("parquet")


def test_cells_that_would_change_as_numbers_stay_text(tmp_path):
    frame = sales(2500)[["price"]].assign(
        exact="1234567890.123456789", country="NA", code="7", day="12", printed=f"{0.1:.18e}", money="$1,234.50"
    )
    frame.loc[2499, ["code", "day"]] = "007", "2024-01-31"
    frame.to_csv(tmp_path / "a", index=False)
    copy = pq.read_table(io.BytesIO(Released(tmp_path / "a", {"price": "2%"}).converted("parquet")))
    assert list(copy.to_pylist()[-1].values())[1:] == ["1234567890.123456789", "NA", "007", "2024-01-31", 0.1, 1234.5]


def test_a_comma_in_doubt_stops_a_conversion_even_in_an_unmarked_column(tmp_path):
    sales(600)[["price"]].assign(other="1,234").to_csv(tmp_path / "a", index=False, sep=";")
    with pytest.raises(TabularMarkError, match=r'"other".*read\.decimal'):
        Released(tmp_path / "a", {"price": "2%"}).converted("parquet")


def test_json_keeps_its_nested_values_and_tells_empty_from_null(tmp_path):
    rows = [{"price": p, "tags": {"n": [1, 2.5]}, "note": "" if p % 2 else None} for p in sales(600)["price"].tolist()]
    (tmp_path / "a").write_text("".join(json.dumps(row) + "\n" for row in rows))
    copy = pq.read_table(io.BytesIO(Released(tmp_path / "a", {"price": "2%"}).converted("parquet")))
    assert json.loads(copy["tags"][0].as_py()) == {"n": [1, 2.5]}
    assert copy["note"].to_pylist() == [row["note"] for row in rows]

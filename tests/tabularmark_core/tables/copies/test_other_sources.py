"""Copies of Parquet, JSON Lines and xlsx sources."""

import io
import json
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.formats import columnar
from tabularmark_core.tables.formats.parquet import rewrite
from tests.support.tables import Released, accused, sales


def awkward_table(rows=1500):
    random, frame = np.random.default_rng(0), sales(rows)
    columns = {
        "big": pa.array([None if row % 9 == 0 else 2**53 + 1 + row for row in range(rows)]),
        "money": pa.array(
            [Decimal(int(cents)) / 100 for cents in random.integers(1000, 10**6, rows)], pa.decimal128(12, 2)
        ),
        "single": pa.array(random.uniform(10, 90, rows).round(2), pa.float32()),
        "count": pa.array(frame["energy_kwh"]).cast(pa.int32()),
        "when": pa.array(1_700_000_000_000_000_001 + np.arange(rows) * 10**12, pa.timestamp("ns", "Europe/Oslo")),
        "kind": pa.array(frame["kind"].tolist()).dictionary_encode(),
        "flag": pa.array(random.random(rows) < 0.5),
        "nested": pa.array([{"tags": [row, None], "name": "x"} for row in range(rows)]),
        "raw": pa.array([bytes([255, row % 256]) for row in range(rows)]),
    }
    return pa.table(columns).replace_schema_metadata({"owner": "us"})


@pytest.mark.parametrize("compression", ["zstd", "none", "lz4", "gzip"])
def test_parquet_keeps_its_schema_metadata_and_every_unmarked_value(tmp_path, compression):
    path = tmp_path / "a.parquet"
    pq.write_table(awkward_table(), path, compression=compression, row_group_size=400)
    marks = {"money": "1%", "single": "0.5", "count": "2%", "kind": "category", "flag": "category"}
    release = Released(path, marks)
    source, copy = pq.ParquetFile(path), pq.ParquetFile(io.BytesIO(release.copy()))
    assert copy.schema_arrow.equals(source.schema_arrow, check_metadata=True)
    assert copy.schema.equals(source.schema)
    assert (copy.metadata.metadata, copy.num_row_groups) == (source.metadata.metadata, 4)
    assert copy.metadata.row_group(0).column(0).compression == source.metadata.row_group(0).column(0).compression
    old, new = source.read(), copy.read()
    assert {name for name in old.column_names if old[name].to_pylist() != new[name].to_pylist()} == set(marks)
    assert np.abs(old["single"].to_numpy().astype(float) - new["single"].to_numpy()).max() <= 0.5
    assert accused(release.trace(release.copy())) == ["buyer-3"]
    assert accused(release.trace(new.drop_columns(["nested", "raw"]).to_pandas())) == ["buyer-3"]


def test_parquet_too_large_to_keep_is_rewritten_in_smaller_row_groups(tmp_path, monkeypatch):
    path = tmp_path / "a.parquet"
    pq.write_table(awkward_table(), path)
    marks = {"money": "1%", "kind": "category"}
    whole = pq.read_table(io.BytesIO(Released(path, marks).copy()))
    for name, size in {"_KEPT_BYTES": 1, "_GROUP_BYTES": 1, "_BATCH_CELLS": 16 * 400}.items():
        monkeypatch.setattr(columnar if name == "_BATCH_CELLS" else rewrite, name, size)
    copy = pq.ParquetFile(io.BytesIO(Released(path, marks).copy()))
    assert (copy.num_row_groups, copy.schema_arrow) == (4, whole.schema)
    assert copy.read().drop_columns("when").to_pylist() == whole.drop_columns("when").to_pylist()


def test_json_lines_change_only_their_marked_values(tmp_path):
    rows = json.loads(sales(1200).to_json(orient="records"))
    data = "".join(f'{{ "note" : {{"price": 1.50}}, {json.dumps(row)[1:]}\r\n' for row in rows).encode()
    (tmp_path / "a.jsonl").write_bytes(data)
    release = Released(tmp_path / "a.jsonl", {"price": "2%", "kind": "category"})
    assert release.unmarked() == data
    assert release.copy().count(b'{ "note" : {"price": 1.50}, ') == 1200
    copies = map(json.loads, release.copy().splitlines())
    changed = {
        (key, type(new[key])) for old, new in zip(rows, copies, strict=True) for key in old if old[key] != new[key]
    }
    assert changed == {("price", int), ("kind", str)}
    assert accused(release.trace(release.copy())) == ["buyer-3"]


def test_a_workbook_changes_only_marked_cells_of_one_sheet(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"About": ["Sales of homes"]}).to_excel(writer, sheet_name="Notes", index=False)
        sales(1200).to_excel(writer, sheet_name="Data", index=False, startrow=2, startcol=1)
    release = Released(path, {"price": "2%", "kind": "category"})
    source, copy = zipfile.ZipFile(path), zipfile.ZipFile(io.BytesIO(release.copy()))
    assert [name for name in source.namelist() if source.read(name) != copy.read(name)] == ["xl/worksheets/sheet2.xml"]
    old, new = (
        pd.read_excel(file, "Data", header=2, engine="openpyxl").iloc[:, 1:].fillna(0)
        for file in (path, io.BytesIO(release.copy()))
    )
    assert list(old.columns[(old != new).any()]) == ["kind", "price"]
    assert accused(release.trace(release.copy())) == ["buyer-3"]


def test_workbooks_that_cannot_be_marked_safely_are_refused(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as writer:
        for title in ("2023", "2024"):
            sales(600).to_excel(writer, sheet_name=title, index=False)
    with pytest.raises(UnreadableError, match=r"read\.sheet"):
        Released(path)
    book = openpyxl.load_workbook(path)
    del book["2023"]
    book["2024"]["K2"] = '=IF(E2>1900,SUM(E2:F9),"J2")'
    book.create_sheet("Summary")["A1"] = "=J2"
    book.save(path)
    assert Released(path).copy()
    for formula in ("='2024'!J2*2", "=SUM('2024'!F2:H9)", "=SUM('2024'!J:J)", "=SUM(Prices)"):
        book["Summary"]["A2"] = formula
        book.save(path)
        with pytest.raises(UnreadableError, match="formulas"):
            Released(path)

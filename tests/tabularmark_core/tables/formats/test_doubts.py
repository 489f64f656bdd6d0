"""Files that could be read in more than one way are read as they were written, or refused."""

import csv
import io
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.source import Source
from tests.support.tables import Released, accused, sales


def read(folder, text, **options):
    path = Path(folder, "t")
    path.write_text(text, newline="")
    table = pa.concat_tables(Source.open(path, Path(folder), ReadOptions(**options)).whole().batches())
    return [table.column_names, *map(list, zip(*table.to_pydict().values(), strict=True))]


@settings(max_examples=60)
@given(
    separator=st.sampled_from(",;|\t"),
    inside=st.lists(st.sampled_from([";", "|", "; ", " | ", ",", ", ", "\t", '"', "\n"]), min_size=1, max_size=4),
    place=st.integers(0, 2),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    rows=st.sampled_from([2, 30, 300]),
)
def test_other_separators_in_every_row_are_read_as_duckdb_and_pyarrow_read_them(
    separator, inside, place, quoting, rows
):
    table = [["id", "price"], *([str(n), f"{n * 7 % 100}.5"] for n in range(rows))]
    for number, row in enumerate(table):
        row.insert(place, "".join(f"w{number}{sign}" for sign in inside) + "end" if number else "place")
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(table)
    with tempfile.TemporaryDirectory() as folder:
        by_tabularmark, path = read(folder, text.getvalue()), f"{folder}/t"
        by_duckdb = duckdb.read_csv(path, sep=separator, header=True, all_varchar=True, quotechar='"', escapechar='"')
        by_pyarrow = pyarrow.csv.read_csv(
            path, parse_options=pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True)
        )
        assert by_tabularmark == [by_duckdb.columns, *map(list, by_duckdb.fetchall())] == table
        assert [row[place] for row in by_tabularmark[1:]] == by_pyarrow["place"].to_pylist()


@pytest.mark.parametrize(
    ("line", "cells"),
    [
        ("{0},Tools|Saws,{0}.5", ["7", "Tools|Saws", "7.5"]),
        ("{0},5;{0},25", ["7,5", "7,25"]),
        ("Smith, J{0}\tx", ["Smith, J7", "x"]),
        ("n{0};Paris, France", ["n7", "Paris, France"]),
    ],
)
def test_without_a_header_the_cells_say_which_separator_it_is(tmp_path, line, cells):
    assert read(tmp_path, "".join(line.format(n) + "\n" for n in range(300)), header=False)[8] == cells


def test_a_tie_between_separators_is_a_question(tmp_path):
    text = "a|b,c\n" + "".join(f"x{n}|y,z{n}\n" for n in range(300))
    with pytest.raises(UnreadableError, match=r"both with '\|' and with ','.*`read.separator`"):
        read(tmp_path, text)
    assert read(tmp_path, text, separator=",")[:2] == [["a|b", "c"], ["x0|y", "z0"]]


ROWS = "".join(f"S{n % 7},2025-01-{n % 28 + 1:02},{n}.5,{n * 3}\n" for n in range(100))


@pytest.mark.parametrize(
    ("lines", "are_rows"),
    [
        (",UTC,degC,m\n", False),
        ("Site name,Day of reading,Temperature,Depth\n,,Avg,Smp\n", False),
        (",,degC,\n", False),
        ("S1,2025-01-01,broken,broken\n", True),
        ("S1,,broken,\n", True),
        ("S9,,NA,\n", True),
    ],
)
def test_further_lines_of_a_header_are_no_rows(tmp_path, lines, are_rows):
    text = f"site,day,heat,depth\n{lines}{ROWS}"
    assert len(read(tmp_path, text)) == (102 if are_rows else 101)
    assert len(read(tmp_path, text, header_lines=1)) == 101 + lines.count("\n")
    assert len(read(tmp_path, text, header_lines=4)) == 98 + lines.count("\n")


def test_ids_that_would_all_be_zero_are_text_and_true_zeros_stay():
    cells = ["0e12345678", "0e87654321", "00e5", "0", "0.0", "0E-10", "0.000000e+00"]
    for column in (cells, [*cells, "a word"]):
        values = encode_column(pa.chunked_array([column]), Reading())
        assert len(set(values[:4])) == 4
        assert not values[3:7].any()


@pytest.mark.parametrize(
    "line",
    [
        "{0:5} {1:5.1f} {2:<8} {3:6.1f}",
        "{1:<5.1f} {3:<6.1f} {2:>8} {0}",
        "{0:5}|{1:5.1f}|{2:<8}|{3:<6.1f}",
        "{0:5},{1:4.1f},{2:>8},{3:6.1f}",
    ],
)
def test_marks_and_decoys_keep_the_widths_of_lined_up_columns(tmp_path, line):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"ID": range(2100), "SPD": random.uniform(9, 11, 2100).round(1)})
    table = table.assign(
        SKY=random.choice(["sun", "overcast", "rain"], 2100), PRES=random.normal(1000, 1, 2100).round(1)
    )
    lines = [
        line.replace(".1f", "").format(*table),
        *(line.format(*row) for row in table[:2000].itertuples(index=False)),
    ]
    (tmp_path / "t").write_text("\n".join(lines) + "\n")
    release = Released(tmp_path / "t", {"SPD": "0.5", "PRES": "0.5", "SKY": "category"}, decoys=table[2000:])
    copy = release.copy().decode().splitlines()
    assert len(set(copy) - set(lines)) > 100
    assert accused(release.trace(release.copy())) == ["buyer-3"]
    for row in copy[1:]:
        cells = dict(zip(release.source.names, row.replace("|", " ").replace(",", " ").split(), strict=True))
        assert row == line.format(int(cells["ID"]), float(cells["SPD"]), cells["SKY"], float(cells["PRES"]))


def with_formulas(path, writer, result=0):
    table = sales(300)[["sale_id", "price", "area_m2"]]
    rows = [[*table, "twice"], *([*row, f"=C{number}*2"] for number, row in enumerate(table.to_numpy().tolist(), 2))]
    if writer is openpyxl:
        book = openpyxl.Workbook()
        list(map(book.active.append, rows))
        book.save(path)
    else:
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
                if number:
                    sheet.write_formula(number, 3, row[3], None, result * row[2])
    return Released(path, {"price": "2%"})


@pytest.mark.parametrize("writer", [openpyxl, xlsxwriter])
def test_formulas_that_were_never_worked_out_are_not_converted(tmp_path, writer):
    release = with_formulas(tmp_path / "t.xlsx", writer)
    with pytest.raises(UnreadableError, match='formulas in "twice" have no stored results'):
        Conversion.of(release.source, release.profile.types)
    assert openpyxl.load_workbook(io.BytesIO(release.copy())).active["D2"].value == "=C2*2"


def test_formulas_with_results_are_converted(tmp_path):
    copy = pd.read_csv(io.BytesIO(with_formulas(tmp_path / "t.xlsx", xlsxwriter, result=2).converted("csv")))
    assert np.allclose(copy["twice"], 2 * copy["area_m2"])


def test_amounts_in_several_currencies_stay_text_when_converted(tmp_path):
    sales(300).assign(fee=["$500", "€500", "$20"] * 100).to_csv(tmp_path / "t.csv", index=False)
    copy = pd.read_parquet(io.BytesIO(Released(tmp_path / "t.csv").converted("parquet")))
    assert list(copy["fee"][:3]) == ["$500", "€500", "$20"]


def test_years_in_any_steps_are_a_header_unless_the_rows_are_years_too(tmp_path):
    assert len(read(tmp_path, "1850,1860,1880\n" + "0.5,12,7\n" * 9)) == 10
    assert len(read(tmp_path, "1850,1860,1880\n" + "1851,1870,1902\n" * 9)) == 11

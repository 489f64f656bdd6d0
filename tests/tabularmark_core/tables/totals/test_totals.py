"""A count or a sum that is true in the source is true in each copy, and takes no marks."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.source import Source
from tests.support.tables import Released, accused

ROWS = 900
MARKS = {"price": "2%", "stock": "2"}


def rows_of(signed=False):
    random = np.random.default_rng(0)
    cents = random.integers(1000, 900_000, ROWS) * (random.choice([-1, 1], ROWS) if signed else 1)
    if signed:
        cents[-1] -= cents.sum()
    stock = random.integers(10, 5000, ROWS)
    return [[str(n), f"item {n % 9}", f"{Decimal(int(cents[n])) / 100:.2f}", str(stock[n])] for n in range(ROWS)]


def column(rows, index=2):
    return [Decimal(row[index]) for row in rows]


def european(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


# Each gives the lines above the header, before the rows and after them.
FORMS = {
    "a total": lambda r: ([], [], [f"Total||{sum(column(r)):.2f}|{sum(column(r, 3))}"]),
    "no label": lambda r: ([], [], [f"||{sum(column(r)):.2f}|"]),
    "on top": lambda r: ([], [f"|All items|{sum(column(r)):.2f}|{sum(column(r, 3))}"], []),
    "dressed": lambda r: ([], [], [f'|TOTAL|"${sum(column(r)):,.2f}"|']),
    "rounded": lambda r: ([], [], [f"Sum||{sum(column(r)):.0f}|", f"Average||{sum(column(r)) / len(r):.3f}|"]),
    "a trailer": lambda r: (["HDR|20240131|prices"], [], [f"TRL|{len(r)}|{sum(column(r)):.2f}"]),
    "no decimal mark": lambda r: ([], [], [f"T|{len(r):09}|{int(sum(column(r)) * 100):015}"]),
    "a wide trailer": lambda r: ([], [], [f"TRL|{sum(column(r, 3))}|{len(r)}|{sum(column(r)):.2f}"]),
    "a wider trailer": lambda r: ([], [], [f"9|x|{len(r) + 2}|{sum(column(r)):.2f}|{sum(column(r, 3))}|end"]),
    "in words": lambda r: (
        [f"Stock of 2024, worth {european(sum(column(r)))} EUR"],
        [],
        ["", f"# rows={len(r)} price={sum(column(r)):.2f} stock={sum(column(r, 3))}"],
    ),
    "debits and credits": lambda r: (
        [],
        [],
        [
            f"TRL|{sum(v for v in column(r) if v > 0):.2f}|{-sum(v for v in column(r) if v < 0):.2f}",
            f"CONTROL|{sum(column(r)):.2f}|{sum(map(abs, column(r))):.2f}",
        ],
    ),
}


def file_of(form, rows):
    above, before, after = FORMS[form](rows)
    return "\n".join([*above, "id|item|price|stock", *before, *map("|".join, rows), *after]) + "\n"


@pytest.mark.parametrize("form", FORMS)
def test_a_copy_is_what_the_same_program_would_write_for_its_rows(tmp_path, form):
    rows, encoding = rows_of(signed=form == "debits and credits"), "utf-16" if form == "dressed" else "utf-8"
    (tmp_path / "a").write_text(file_of(form, rows), encoding)
    release = Released(tmp_path / "a", MARKS)
    assert (release.profile.rows, release.unmarked()) == (ROWS, (tmp_path / "a").read_bytes())
    for buyer in ("buyer-1", "buyer-2", "buyer-3"):
        copy = release.copy(buyer).decode(encoding)
        marked = [line.split("|") for line in copy.splitlines() if "|item " in line]
        assert sum(column(marked)) != sum(column(rows))
        assert copy == file_of(form, marked)
    assert pq.read_table(io.BytesIO(release.converted("parquet")))["id"].to_pylist() == list(range(ROWS))


def with_totals(frame):
    parts = []
    for item, group in frame.groupby("item"):
        parts += [group, pd.DataFrame({"item": [f"{item} Total"], "price": [group["price"].sum()]})]
    return pd.concat([*parts, pd.DataFrame({"item": ["Grand Total"], "price": [frame["price"].sum()]})])


FORMATS = {
    "csv": (lambda frame, path: frame.to_csv(path, index=False), pd.read_csv),
    "parquet": (lambda frame, path: frame.to_parquet(path, index=False), pd.read_parquet),
    "xlsx": (
        lambda frame, path: frame.to_excel(path, index=False),
        lambda file: pd.read_excel(file, engine="openpyxl"),
    ),
    "jsonl": (
        lambda frame, path: frame.to_json(path, orient="records", lines=True),
        lambda file: pd.read_json(file, lines=True),
    ),
}


@pytest.mark.parametrize("format", FORMATS)
def test_subtotals_and_their_grand_total_stay_true_in_every_format(tmp_path, format):
    frame = pd.DataFrame(rows_of(), columns=["id", "item", "price", "stock"]).astype({"price": float})
    save, load = FORMATS[format]
    path = tmp_path / f"a.{format}"
    save(with_totals(frame), path)
    release = Released(path, {"price": "2%"})
    release.check()
    copy = load(io.BytesIO(release.copy()))
    data = copy[~copy["item"].str.endswith("Total")]
    assert (release.profile.rows, len(copy)) == (ROWS, ROWS + 10)
    assert abs(data["price"].sum() - frame["price"].sum()) > 1
    np.testing.assert_allclose(copy["price"], with_totals(data)["price"], rtol=0, atol=1e-6)
    assert accused(release.trace(release.copy())) == ["buyer-3"]


def count(tmp_path, rows, *last, **options):
    (tmp_path / "a").write_text("\n".join(["id|item|price|stock", *map("|".join, rows), *last]) + "\n")
    return sum(map(len, Source.open(tmp_path / "a", tmp_path, ReadOptions(**options)).whole().batches()))


@pytest.mark.parametrize("last", ["900|Total|12.50|7", "900|Total Energies||", "900|item 1|9999999.00|7", "900|||"])
def test_a_row_that_only_looks_like_totals_is_data(tmp_path, last):
    assert count(tmp_path, rows_of(), last) == ROWS + 1


def test_a_category_called_total_is_data(tmp_path):
    groups = [[("men", n), ("women", 2 * n), ("Total", 3 * n)] for n in range(1, 301)]
    rows = [[str(n), sex, str(people), "1"] for n, group in enumerate(groups) for sex, people in group]
    assert count(tmp_path, rows) == ROWS


def test_the_setting_makes_every_row_data(tmp_path):
    assert count(tmp_path, rows_of(), *FORMS["a total"](rows_of())[2], totals=False) == ROWS + 1


def test_a_last_row_that_was_cut_off_is_no_trailer(tmp_path):
    with pytest.raises(UnreadableError, match="line 902 has 3 field"):
        count(tmp_path, rows_of(), "900|item 0|12")

"""In every format, a copy with rows withheld and planted is otherwise its source."""

import gzip
import io
import re
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.worksheet.table import Table

from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import PLANTED, WITHHELD, Edits, ReadOptions
from tabularmark_core.tables.source import Source
from tests.support.tables import CODEWORDS, Released, accused, as_text, contacts


def dressed(rows, seed):
    random = np.random.default_rng(seed)
    since = pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(10**8, size=len(rows)), "s")
    return rows.assign(
        fee=random.integers(1000, 90_000, len(rows)) / 100, since=since, active=random.random(len(rows)) < 0.5
    )


PEOPLE, DECOYS = dressed(contacts(2000), 0), dressed(contacts(150, seed=1), 1)


def released(path, marks=None, **options):
    return Released(path, marks or {}, withhold=0.05, decoys=DECOYS, **options)


def assert_is_a_copy(copy):
    """Of PEOPLE, with its types."""
    is_decoy = copy["email"].isin(DECOYS["email"])
    assert is_decoy.sum() > 30
    assert 1900 <= (~is_decoy).sum() < 1990
    for rows, known in (copy[~is_decoy], PEOPLE), (copy[is_decoy].sort_values("email"), DECOYS.sort_values("email")):
        wanted = known[known["email"].isin(rows["email"])]
        pd.testing.assert_frame_equal(rows.reset_index(drop=True), wanted.astype(rows.dtypes).reset_index(drop=True))


@given(
    rows=st.lists(st.tuples(st.booleans(), st.booleans(), st.booleans(), st.booleans()), min_size=3, max_size=7),
    line_break=st.sampled_from(["\n", "\r\n"]),
    ends_in_one=st.booleans(),
    is_json=st.booleans(),
)
def test_any_rows_of_a_text_file_can_go_and_come(tmp_path_factory, rows, line_break, ends_in_one, is_json):
    """Each row: whether it can be withheld, is, can have a decoy below it, and has."""
    form, header = ('{{"k": "{}", "v": 1}}', []) if is_json else ("{},1", ["k,v"])

    def text(keys):
        return (line_break.join([*header, *map(form.format, keys)]) + (line_break if ends_in_one else "")).encode()

    path = tmp_path_factory.mktemp("lines") / "file"
    path.write_bytes(text(f"r{row}" for row in range(len(rows))))
    edits, wanted = [(0, PLANTED, -1, '["top", "1"]', rows[0][3])], ["top"] if rows[0][3] else []
    for row, (can_go, goes, can_come, comes) in enumerate(rows):
        can_go = can_go and row != 1
        edits += [(row, WITHHELD, 1, None, goes)] if can_go else []
        edits += [(row, PLANTED, 1, f'["d{row}", "1"]', comes)] if can_come else []
        wanted += [key for key, is_in in ((f"r{row}", not (can_go and goes)), (f"d{row}", can_come and comes)) if is_in]
    places, kinds, sides, texts, chosen = zip(*edits, strict=True)
    part = Source.open(path, path.parent, ReadOptions(header=True, separator=",")).parts[0]
    template = part.template(Edits(*map(np.array, (places, kinds, sides)), np.array(texts, object)))
    assert b"".join(template.render(np.array(chosen))) == text(wanted)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "gzip"])
def test_delimited_text_keeps_its_bytes_and_its_quotes(tmp_path, encoding):
    def lines(rows):
        return rows.assign(role=rows["role"] + ' "Zoë"; x').to_csv(index=False, sep=";", quoting=2).splitlines(True)

    text, decoys = "".join(lines(PEOPLE)), DECOYS.assign(role=DECOYS["role"] + ' "Zoë"; x')
    (tmp_path / "a").write_bytes(gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding))
    made = Released(tmp_path / "a", {}, withhold=0.05, decoys=decoys).copy()
    copy = (gzip.decompress(made).decode() if encoding == "gzip" else made.decode(encoding)).splitlines(True)
    planted = set(lines(DECOYS)[1:])
    assert len(planted.intersection(copy)) > 30
    assert [line for line in copy if line not in planted] == [line for line in lines(PEOPLE) if line in set(copy)]


def test_json_lines_get_decoys_as_their_writer_would_write_them(tmp_path):
    def lines(rows):
        return rows.assign(site="a/b").to_json(orient="records", lines=True, date_format="iso").splitlines()

    (tmp_path / "a").write_text("\n".join(lines(PEOPLE)))
    copy = Released(tmp_path / "a", {}, withhold=0.05, decoys=DECOYS.assign(site="a/b")).copy().decode().split("\n")
    assert set(copy) <= {*lines(PEOPLE), *lines(DECOYS)}
    assert len(set(copy) - set(lines(PEOPLE))) > 30


@pytest.mark.parametrize("int96", [False, True])
def test_parquet_keeps_its_schema_and_shows_nothing_in_its_groups_or_notes(tmp_path, int96):
    source = PEOPLE.astype({"role": "category", "since": "datetime64[ns]"})
    source.to_parquet(tmp_path / "a", row_group_size=300, use_deprecated_int96_timestamps=int96)
    release = released(tmp_path / "a")
    release.check()
    made = io.BytesIO(release.copy())
    file = pq.ParquetFile(made)
    copy = pd.read_parquet(made)
    assert_is_a_copy(copy)
    assert file.schema.equals(pq.ParquetFile(tmp_path / "a").schema)
    assert copy.dtypes.equals(source.dtypes)
    assert {file.metadata.row_group(group).num_rows for group in range(file.num_row_groups - 1)} == {300}
    assert file.schema_arrow.pandas_metadata["index_columns"][0]["stop"] == len(copy)


def test_parquet_takes_decoys_with_decimals_and_without_nested_values(tmp_path):
    fees = pa.array([Decimal(f"{fee:.2f}") for fee in PEOPLE["fee"]], pa.decimal128(9, 2))
    pq.write_table(pa.table({"email": PEOPLE["email"], "fee": fees, "tags": [["a"]] * 2000}), tmp_path / "a")
    release = Released(tmp_path / "a", {}, decoys=DECOYS.assign(tags=None))
    release.check()
    copy = pd.read_parquet(io.BytesIO(release.copy())).merge(DECOYS, on="email")
    assert len(copy) > 30
    assert (copy["fee_x"].astype(float) == copy["fee_y"]).all()
    with pytest.raises(TabularMarkError, match='value of "tags" that cannot be stored'):
        Released(tmp_path / "a", {}, decoys=DECOYS.assign(tags="x"))


def workbook(path, change=lambda sheet: None):
    PEOPLE.to_excel(path, index=False, sheet_name="Our people", engine="openpyxl")
    book = openpyxl.load_workbook(path)
    book.active.add_table(Table(displayName="People", ref="A1:F2001"))
    book.active.print_area = "A1:F2001"
    book.create_sheet("Notes")["A1"] = "Owner"
    change(book.active)
    book.save(path)
    return path


def with_shared_texts(path):
    """As spreadsheets save them."""
    PEOPLE.to_excel(path, index=False, sheet_name="Our people", engine="xlsxwriter")
    return path


def test_a_workbook_has_no_gap_in_its_rows_or_ranges(tmp_path):
    release = released(workbook(tmp_path / "a.xlsx"))
    release.check()
    made = io.BytesIO(release.copy())
    copy = pd.read_excel(made, engine="openpyxl")
    assert_is_a_copy(copy)
    book, whole = openpyxl.load_workbook(made), f"A1:F{len(copy) + 1}"
    assert book.active.tables["People"].ref == book.active.dimensions == whole
    assert book.active.print_area.replace("$", "").endswith(whole)
    assert book["Notes"]["A1"].value == "Owner"


def test_a_workbook_s_shared_texts_do_not_show_what_was_withheld_or_planted(tmp_path):
    release = released(with_shared_texts(tmp_path / "a.xlsx"))
    release.check()
    made = io.BytesIO(release.copy())
    copy = pd.read_excel(made, engine="openpyxl")
    assert_is_a_copy(copy)
    texts = zipfile.ZipFile(made).read("xl/sharedStrings.xml").decode()
    assert re.findall(r">([^<>]+@[^<>]+)<", texts) == list(copy["email"])


def test_a_workbook_whose_links_would_show_the_rows_is_refused(tmp_path):
    with pytest.raises(TabularMarkError, match=r"links.*format: csv"):
        released(workbook(tmp_path / "a.xlsx", lambda sheet: setattr(sheet["B2"], "hyperlink", "mailto:a@b.example")))


@pytest.mark.parametrize("target", ["csv", "parquet"])
def test_converted_copies_have_the_same_rows(tmp_path, target):
    PEOPLE.to_parquet(tmp_path / "a") if target == "csv" else PEOPLE.to_csv(
        tmp_path / "a", index=False, sep=";", decimal=","
    )
    made = io.BytesIO(released(tmp_path / "a").converted(target))
    copy = pd.read_csv(made) if target == "csv" else pd.read_parquet(made)
    assert_is_a_copy(copy.assign(since=pd.to_datetime(copy["since"]), active=copy["active"].astype(str) == "True"))


def test_totals_counts_and_trailers_are_true_in_each_copy(tmp_path):
    rows, total = PEOPLE[["name", "email", "fee"]], PEOPLE["fee"].sum()
    ending = f"Total,2000,{total:.2f}\nAverage,,{total / 2000:.3f}\nTRL,00002004\n"
    (tmp_path / "a").write_text("Our 2000 members\n\n" + rows.to_csv(index=False, float_format="%.2f") + ending)
    release = released(tmp_path / "a", {"fee": "2%"})
    for buyer in list(CODEWORDS)[:4]:
        title, _, *lines, summed, mean, trailer = release.copy(buyer).decode().splitlines()
        fees = as_text(io.StringIO("\n".join(lines)))["fee"].map(Decimal)
        assert (title, trailer) == (f"Our {len(fees)} members", f"TRL,{len(fees) + 4:08}")
        assert (summed, mean) == (f"Total,{len(fees)},{fees.sum()}", f"Average,,{fees.sum() / len(fees):.3f}")
    assert accused(release.trace(release.copy())) == ["buyer-3"]

"""Delimited text as warehouses unload it: each cell is read as its writer meant it, or the file is refused."""

import csv
import io
import re
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Edits, ReadOptions
from tabularmark_core.tables.checking.witnesses import delimited_rows
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.text import TextFile
from tests.support.tables import Released, accused

AWKWARD = [
    "bolt",
    'pipe 12"',
    "C:\\temp",
    "C:\\dir\\",
    "\\\\host\\x",
    "a,b|c",
    "two\nlines",
    '"q"',
    "a\tb",
    "it's",
    "\\N",
]


def backslashed(special):
    return lambda text: re.sub(f"[{re.escape(special)}]", r"\\\g<0>", text)


def spark(text):
    return '"' + backslashed('\\"')(text) + '"' if re.search('[",\r\n]', text) or text == "\\N" else text


def clickhouse(text):
    return backslashed("\\'")(text).replace("\t", "\\t").replace("\n", "\\n").replace("\r", "\\r")


# The separator, how a text is written, the null, and the quoting
WRITERS = {
    "spark": (",", spark, "", "backslash"),
    "redshift": ("|", backslashed("\\|\n\r"), "", "escaped"),
    "redshift with quotes": ("|", lambda text: '"' + backslashed("\\|\n\r\"'")(text) + '"', "", "both"),
    "mysql": ("\t", backslashed("\\\t\n"), "\\N", "escaped"),
    "mysql enclosed": (",", lambda text: '"' + backslashed('\\"\n')(text) + '"', "\\N", "both"),
    "clickhouse": ("\t", clickhouse, "\\N", "escaped"),
    "clickhouse csv": (",", lambda text: '"' + text.replace('"', '""') + '"', "\\N", "double"),
    "hive escaped": ("\x01", backslashed("\\\x01\n"), "\\N", "escaped"),
}


def unload(path, writer, items, header=True):
    separator, write, null, _ = WRITERS[writer] if isinstance(writer, str) else writer
    prices = np.random.default_rng(0).uniform(10, 9000, len(items))
    lines = [["id", "item", "price", "stock"]] if header else []
    for row, (item, price) in enumerate(zip(items, prices, strict=True)):
        lines.append([str(row), null if item is None else write(item), f"{price:.2f}", str(row) if row % 7 else null])
    path.write_bytes("".join(separator.join(line) + "\n" for line in lines).encode())
    return path


def items_of(path, **options):
    source = Source.open(path, path.parent, ReadOptions(**options))
    return pa.concat_tables(source.whole().batches()).column(1).to_pylist()


@pytest.mark.parametrize("writer", WRITERS)
def test_an_unload_is_copied_and_converted_as_its_writer_meant_it(tmp_path, writer):
    items = [*AWKWARD, None] * 100
    path = unload(tmp_path / "a", writer, items, header=False)
    release = Released(path, {"column_3": "2%"})
    assert release.unmarked() == path.read_bytes()
    copy = pq.read_table(io.BytesIO(release.converted("parquet")))
    assert copy.column(1).to_pylist() == items
    assert copy.column(3).to_pylist() == [row if row % 7 else None for row in range(len(items))]
    assert accused(release.trace(release.copy())) == ["buyer-3"]


@settings(max_examples=150)
@given(
    items=st.lists(st.text(st.sampled_from("aN0té,|\t\x01\"'\\\n\r"), max_size=5), min_size=1, max_size=8),
    writer=st.sampled_from(list(WRITERS)),
    block=st.integers(1, 60),
)
def test_any_text_is_read_back_and_a_mark_lands_in_its_own_field(items, writer, block):
    separator, _, _, quoting = WRITERS[writer]
    with tempfile.TemporaryDirectory() as scratch:
        path = unload(Path(scratch, "a"), writer, items)
        options = ReadOptions(separator=separator, header=True, skip_lines=0, quoting=quoting)

        def read(path):
            file = Delimited(TextFile.open(path, Path(scratch), "utf-8", True), options, Path(scratch), True, block)
            return file, pa.concat_tables(file.batches())

        file, table = read(path)
        witness = pa.concat_tables(delimited_rows(path, file.layout.start, file.layout.dialect, file.names))
        assert table["item"].to_pylist() == witness["item"].to_pylist() == items
        edits = Edits(np.arange(len(items)), np.full(len(items), 2), np.full(len(items), 5.25), [None] * len(items))
        copy = Path(scratch, "b")
        copy.write_bytes(b"".join(file.template(edits).render(np.ones(len(items), bool))))
        assert read(copy)[1].equals(table.set_column(2, "price", pa.array(["5.25"] * len(items))))


@pytest.mark.parametrize(("writer", "item"), [("spark", 'pipe 12"'), ("redshift", "a|b"), ("mysql", "two\nlines")])
def test_one_escape_far_into_a_file_is_enough(tmp_path, writer, item):
    items = ["bolt"] * 60_000 + [item] + ["bolt"] * 10
    assert items_of(unload(tmp_path / "a", writer, items)) == items


@pytest.mark.parametrize("items", [AWKWARD, ["C:\\new\\table", "a\\\\b"], ['{"a": "x\\"y"}', "x"], ['12" pipe', "a"]])
def test_backslashes_in_ordinary_csv_are_text(tmp_path, items):
    items = [item for item in items if item != "\\N"] * 50
    with (tmp_path / "a").open("w", newline="") as file:
        csv.writer(file).writerows([("id", "item"), *enumerate(items)])
    assert items_of(tmp_path / "a") == items
    assert Source.open(tmp_path / "a", tmp_path).parts[0].doubt is None


def test_hive_s_quotes_and_backslashes_are_text(tmp_path):
    items = ['"Weird" Al', '"open', 'pipe 12"', "C:\\temp", "", None, "a,b;c"] * 200
    release = Released(unload(tmp_path / "a", ("\x01", str, "\\N", "none"), items), {"price": "2%"})
    assert pq.read_table(io.BytesIO(release.converted("parquet")))["item"].to_pylist() == items


def test_the_word_null_among_numbers_is_null_in_text_too(tmp_path):
    items = ["bolt", None, "", "NA"] * 300
    release = Released(unload(tmp_path / "a", ("|", str, "NULL", "none"), items), {"price": "2%"})
    assert pq.read_table(io.BytesIO(release.converted("parquet")))["item"].to_pylist() == items


def test_a_marked_category_is_escaped_as_its_neighbours_are(tmp_path):
    items = np.random.default_rng(0).choice(["it's", "a\tb", "bolt"], 1200).tolist()
    path = unload(tmp_path / "a", "clickhouse", items)
    copy = Released(path, {"item": "category"}).copy()
    assert copy != path.read_bytes()
    assert {line.split(b"\t")[1] for line in copy.splitlines()[1:]} == {b"it\\'s", b"a\\tb", b"bolt"}


@pytest.mark.parametrize(
    ("items", "quoting"), [(['"big', '12"'] * 20, "none"), (["a\\|b"] * 40, "escaped")], ids=["quotes", "escapes"]
)
def test_rows_that_could_be_read_in_two_ways_are_refused_until_the_setting_settles_them(tmp_path, items, quoting):
    path = unload(tmp_path / "a", ("|", str, "", None), items, header=False)
    with pytest.raises(UnreadableError, match=r"rows differ.*read\.quoting"):
        items_of(path)
    assert items_of(path, quoting=quoting) == [item.replace("\\", "") for item in items]


def test_cells_that_could_be_read_in_two_ways_are_copied_but_not_converted(tmp_path):
    path = unload(tmp_path / "a", ("\t", str, "", None), ["C:\\new\\table", "bolt"] * 600)
    release = Released(path, {"price": "2%"})
    assert release.copy().count(b"C:\\new\\table") == 600
    with pytest.raises(UnreadableError, match=r"Cannot convert.*read\.quoting"):
        release.converted("parquet")
    settled = Released(path, {"price": "2%"}, ReadOptions(quoting="none"))
    assert pq.read_table(io.BytesIO(settled.converted("parquet")))["item"][0].as_py() == "C:\\new\\table"


def test_a_stray_quote_that_would_join_rows_is_refused_with_its_line(tmp_path):
    items = ['"a, b"'] * 50 + ['"open'] + ['"a, b"'] * 50
    with pytest.raises(UnreadableError, match="quote on line 52"):
        items_of(unload(tmp_path / "a", (",", str, "", None), items))

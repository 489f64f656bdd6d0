"""A copy of delimited text is the source, byte for byte, outside its marked fields."""

import csv
import gzip
import io
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Edits, ReadOptions
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.text import TextFile
from tests.support.tables import Released, accused, sales

TEXT = st.text(st.sampled_from('ab é,;|\t"\n\r#0'), max_size=6)


@settings(max_examples=200)
@given(
    rows=st.lists(st.tuples(TEXT, st.integers(0, 9999), TEXT, st.booleans()), min_size=1, max_size=12),
    separator=st.sampled_from(",;\t|"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quote_all=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    last_line_end=st.booleans(),
    block=st.integers(1, 80),
)
def test_marks_change_only_their_own_fields(rows, separator, line_end, quote_all, encoding, last_line_end, block):
    def written(table):
        def field(text):
            plain = not quote_all and not re.search(f'["\r\n{re.escape(separator)}]', text)
            return text if plain else '"' + text.replace('"', '""') + '"'

        lines = [separator.join(map(field, row)) for row in [["left", "value", "right"], *table]]
        return (line_end.join(lines) + line_end * last_line_end).encode(encoding)

    table = [[left, str(value), right] for left, value, right, _ in rows]
    marked = [[left, str(value + 7 * chosen), right] for left, value, right, chosen in rows]
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "source")
        path.write_bytes(written(table))
        text = TextFile.open(path, Path(scratch), encoding, strict=True)
        file = Delimited(text, ReadOptions(separator=separator, header=True, skip_lines=0), Path(scratch), True, block)
        assert [list(row.values()) for batch in file.batches() for row in batch.to_pylist()] == table
        new = np.array([row[1] + 7.0 for row in rows])
        template = file.template(Edits(np.arange(len(rows)), np.ones(len(rows), int), new, [None] * len(rows)))
        template = replace(template, block_size=block)
        assert b"".join(template.render(np.zeros(len(rows), bool))) == written(table)
        assert b"".join(template.render(np.array([row[3] for row in rows]))) == written(marked)


@pytest.mark.parametrize(
    ("spell", "pattern"),
    [
        (lambda v: f"{v:.2f}".replace(".", ","), r"\d+,\d\d"),
        (lambda v: f"{v * 100:,.0f}", r"\d{1,3}(,\d{3})*"),
        (lambda v: f"{v * 100:,.2f} €".translate(str.maketrans(",.", ".,")), r"\d{1,3}(\.\d{3})*,\d\d €"),
        (lambda v: f"${v:,.2f}", r"\$\d+\.\d\d"),
        (lambda v: f"({v:.1f})", r"\(\d+\.\d\)"),
        (lambda v: f"{v / 10:.1f}%", r"\d+\.\d%"),
        (lambda v: f"{v:.3f}00", r"\d+\.\d{3}00"),
        (lambda v: f"{v * 10:07.0f}", r"\d{7}"),
        (lambda v: f"{v:.4E}", r"\d\.\d{4}E\+\d\d"),
        (lambda v: f"{v:9.1f}", r"(?=.{9}$) +\d+\.\d"),
        (lambda v: f"{round(v, 1):g}", r"\d+(\.[1-9])?"),
    ],
)
def test_a_mark_is_spelled_like_its_neighbours(tmp_path, spell, pattern):
    frame = sales(1200)[["sale_id", "district", "station_km"]]
    frame["value"] = [spell(value) for value in np.random.default_rng(0).uniform(60, 140, len(frame))]
    frame.to_csv(tmp_path / "a.csv", index=False, sep=";")
    release = Released(tmp_path / "a.csv", {"value": "5%"})
    new = [row["value"] for row in csv.DictReader(io.StringIO(release.copy().decode()), delimiter=";")]
    changed = [after for before, after in zip(frame["value"], new, strict=True) if before != after]
    assert len(changed) > 100
    assert [text for text in changed if not re.fullmatch(pattern, text)] == []
    assert accused(release.trace(release.copy())) == ["buyer-3"]


def test_titles_comments_footers_and_odd_cells_stay(tmp_path):
    frame = sales(1200).assign(code="000388907", rate="1.05170", country="NA", gap="-999")
    top, bottom = "# exported\r\nSales of homes\r\n\r\n", "\r\nSource: the registry\r\n"
    data = (top + frame.to_csv(index=False, lineterminator="\r\n") + bottom).encode("utf-8-sig")
    (tmp_path / "a.csv").write_bytes(data)
    release = Released(tmp_path / "a.csv")
    copy = release.copy()
    assert release.unmarked() == data != copy
    assert copy.startswith(top.encode("utf-8-sig"))
    assert copy.endswith(bottom.encode())
    assert copy.count(b",000388907,1.05170,NA,-999\r\n") == 1200


def test_a_gzipped_source_gives_gzipped_copies_with_stable_bytes(tmp_path):
    data = sales(1200).to_csv(index=False).encode()
    (tmp_path / "a").write_bytes(gzip.compress(data))
    release = Released(tmp_path / "a")
    assert gzip.decompress(release.unmarked()) == data
    assert release.copy() == Released(tmp_path / "a").copy()


def test_a_ragged_source_is_refused_with_its_line_and_the_setting(tmp_path):
    lines = sales(1200).to_csv(index=False).splitlines()
    lines[500] += ",stray"
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(UnreadableError, match=r"line 501 has 11 field.*read\.ragged"):
        list(Source.open(tmp_path / "a.csv", tmp_path).whole().batches())
    assert lines[500].encode() in Released(tmp_path / "a.csv", options=ReadOptions(ragged="keep")).copy()


def test_a_comma_that_could_be_either_is_refused_until_a_setting_settles_it(tmp_path):
    values = np.random.default_rng(0).integers(1000, 99_999, 1200)
    (tmp_path / "a.csv").write_text("name;value\n" + "".join(f"n{row};{value:,}\n" for row, value in enumerate(values)))
    with pytest.raises(Exception, match=r"read\.decimal"):
        Released(tmp_path / "a.csv", {"value": "0.5"})
    assert Released(tmp_path / "a.csv", {"value": "0.5"}, ReadOptions(decimal=",")).stored.kept.originals.max() < 100


def test_a_last_quote_that_never_closes_is_text_and_so_never_marked(tmp_path):
    (tmp_path / "a").write_bytes(b',1,"a\xff\xff\xff\xff\xff\n# f"0\r\n\xca,g\x81,"7\r\n')
    assert list(Source.open(tmp_path / "a", tmp_path).whole().batches())[-1].column(2)[-1].as_py() == '"7'

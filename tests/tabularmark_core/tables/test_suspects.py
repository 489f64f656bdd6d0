"""Suspects come in any form, and cannot be trusted."""

import gzip
import io
import os
import pickle
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.tables import limits
from tabularmark_core.tables.suspect import read_suspect
from tests.support.tables import Released, accused, sales

pytestmark = pytest.mark.usefixtures("confined_decoding")


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    frame = sales(2500).assign(
        account=lambda rows: 9_912_140_000_000_000 + rows.index * 7919,
        postcode=lambda rows: (rows.index % 900).map("{:05}".format),
        street=lambda rows: "Grünerløkka " + (rows.index % 50).astype(str),
    )
    path = tmp_path_factory.mktemp("source") / "a.csv"
    frame.to_csv(path, index=False)
    return Released(path)


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def csv(frame, encoding="utf-8", **options):
    return frame.to_csv(**{"index": False, **options}).encode(encoding)


def second_sheet(frame, file):
    with pd.ExcelWriter(file) as writer:
        pd.DataFrame({"a": [1, 2], "b": [3, 4]}).to_excel(writer, sheet_name="Summary")
        frame.to_excel(writer, sheet_name="Data", startrow=3, index=False)


def through_a_spreadsheet(frame):
    areas = frame["area_m2"].astype(str).mask(frame.index % 40 == 0, "05-Mar")
    dates = pd.to_datetime(frame["sold_on"]).dt.strftime("%m/%d/%Y")
    return csv(frame.assign(account=frame["account"].map("{:.5E}".format), area_m2=areas, sold_on=dates))


FORMS = {
    "utf-16 with tabs": lambda f: csv(f, "utf-16", sep="\t"),
    "cp1252 with decimal commas": lambda f: csv(f, "cp1252", sep=";", decimal=","),
    "no header": lambda f: csv(f, header=False),
    "an index column": lambda f: csv(f, index=True),
    "a title and a footer": lambda f: b"Leaked, at last\n\n" + csv(f) + b"\n,,,\nTotal: 2500\n",
    "repeated and empty names": lambda f: csv(f.set_axis(["x", ""] * 6 + ["x"], axis=1)),
    "spelled-out dates": lambda f: csv(f.assign(sold_on=pd.to_datetime(f["sold_on"]).dt.strftime("%d %B %Y"))),
    "spreadsheet damage": through_a_spreadsheet,
    "parquet": lambda f: f.to_parquet(),
    "arrow": lambda f: saved(lambda file: pyarrow.feather.write_feather(f, file)),
    "json lines": lambda f: f.to_json(orient="records", lines=True).encode(),
    "json array": lambda f: f.to_json(orient="records", indent=1).encode(),
    "json columns": lambda f: f.to_json().encode(),
    "a later sheet": lambda f: saved(lambda file: second_sheet(f, file)),
    "nested archives": lambda f: zipped(**{"read me.txt": b"hello", "in.zip": zipped(a=gzip.compress(csv(f)))}),
    "parts in an archive": lambda f: zipped(a=csv(f[:1200]), b=csv(f[1200:])),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_copy_is_traced_in_full(release, form):
    finding = release.trace(FORMS[form](pd.read_csv(io.BytesIO(release.copy()))))
    assert accused(finding) == ["buyer-3"]
    assert finding.key_rows_matched > 0.97 * finding.key_rows


@pytest.mark.parametrize("form", ["no header", "json lines", "json array", "gzip"])
def test_a_cut_off_file_is_read_as_far_as_it_goes_and_says_so(release, form):
    data = FORMS.get(form, lambda f: gzip.compress(csv(f)))(pd.read_csv(io.BytesIO(release.copy())))
    middle = len(data) * 2 // 3
    finding = release.trace(data[: middle if form == "gzip" else data.index(b"\n", middle) + 12])
    assert accused(finding) == ["buyer-3"]
    assert finding.skipped


def read(tmp_path, data):
    (tmp_path / "suspect").write_bytes(data)
    return read_suspect([tmp_path / "suspect"], "suspect", tmp_path)


def nested(depth):
    return zipped(a=nested(depth - 1)) if depth else b"a,b\n1,2\n"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gzip.compress(bytes(1 << 20)) * 300, "unpacks to over"),
        (lambda: nested(limits.NESTING + 1), "nests archives"),
        (lambda: zipped(**dict.fromkeys(map(str, range(limits.MEMBERS + 1)), b"")), "files"),
        (lambda: (b"a," * limits.COLUMNS + b"a\n") * 3, "columns"),
        (lambda: b"a,b\n1,2\n3," + b"x" * (limits.RECORD_BYTES + 1) + b"\n", "MiB long"),
        (lambda: b"[" * 200_000, "nested too deeply"),
    ],
)
def test_a_file_past_a_limit_is_refused(tmp_path, make, words):
    with pytest.raises(LimitError, match=words):
        read(tmp_path, make())


def test_a_small_parquet_file_cannot_expand_without_end(tmp_path):
    block = pa.table({name: pa.repeat(1, 1_000_000) for name in "abcdefgh"})
    buffer = io.BytesIO()
    with pq.ParquetWriter(buffer, block.schema, compression="zstd") as writer:
        for _ in range(7):
            writer.write_table(block)
    with pytest.raises(LimitError, match="far more cells"):
        read(tmp_path, buffer.getvalue())


@pytest.mark.parametrize("data", [b"", b"a,b\n", bytes(range(256)) * 9, b"PAR1\0broken", b"PK\x03\x04broken"])
def test_what_is_no_table_is_named_as_such(tmp_path, data):
    with pytest.raises(UnreadableError, match="Cannot read suspect"):
        read(tmp_path, data)


def test_a_pickle_is_never_opened(tmp_path):
    with pytest.raises(UnreadableError, match="pickle"):
        read(tmp_path, pickle.dumps(sales(10)))


def test_nothing_is_extracted_to_a_path_that_an_archive_names(tmp_path):
    scratch = tmp_path / "inner"
    scratch.mkdir()
    names = {"../../escaped.csv": b"a,b\n1,2\n", str(tmp_path / "escaped.csv"): b"a,b\n3,4\n"}
    assert read(scratch, zipped(**names)).tables[0].rows == 2
    assert not list(tmp_path.parent.rglob("escaped.csv"))


@pytest.mark.parametrize("format", ["parquet", "feather"])
def test_a_file_s_name_need_not_be_text(tmp_path, format):
    getattr(sales(50), f"to_{format}")(tmp_path / "file")
    path = (tmp_path / "file").rename(tmp_path / os.fsdecode(b"\xe9 %41#?.gz"))
    assert read_suspect([path], "suspect", tmp_path).tables[0].rows == 50

"""DataFrames and Arrow tables, as sources and as suspects."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tabularmark import TabularMarkError
from tabularmark.workspace import Workspace
from tests.support.tables import accused, sales

ROWS = 1200


@pytest.fixture
def workspace(folder):
    workspace = Workspace.create(folder)
    workspace.add_buyers("acme", "globex")
    return workspace


def copy_of(workspace, frame, marks, **options):
    workspace.add_dataset("table", frame, marks, **options)
    return pd.read_parquet(workspace.publish("table", frame).copies["acme"].uri)


def many_types():
    random = np.random.default_rng(0)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 10**7, ROWS), "s")
    columns = {
        "price": random.lognormal(7, 1, ROWS).round(2),
        "narrow": random.normal(50, 9, ROWS).round(1).astype("float32"),
        "nullable": pd.array(np.where(random.random(ROWS) < 0.1, None, random.integers(0, 999, ROWS)), "Int16"),
        "grade": pd.Categorical(random.choice(list("cab"), ROWS), categories=list("zcbay"), ordered=True),
        "text": random.choice(["x", "y", "z"], ROWS),
        "exact": [Decimal(int(cents)).scaleb(-2) for cents in random.integers(100, 99_999, ROWS)],
        "in arrow": pd.array(random.integers(0, 999, ROWS), "int16[pyarrow]"),
        "flag": pd.array(random.random(ROWS) < 0.5, "boolean"),
        "oslo": times.tz_localize("UTC").tz_convert("Europe/Oslo"),
        "offset": times.tz_localize(pa.lib.string_to_tzinfo("+05:30")),
        "nanoseconds": times.as_unit("ns") + pd.Timedelta(1, "ns"),
        "lasted": times - times[0],
        "month": times.to_period("M"),
        "span": pd.arrays.IntervalArray.from_breaks(np.arange(ROWS + 1)),
        "day": times.date,
        "clock": times.time,
        "bytes": [b"\xff%d" % number for number in range(ROWS)],
        "record": [{"number": number} for number in range(ROWS)],
        "nothing": [None] * ROWS,
        "huge": np.arange(ROWS, dtype="uint64") + 2**63,
    }
    return pd.DataFrame(columns)


def test_a_copy_has_the_frames_types_and_differs_only_in_marked_columns(workspace):
    frame = many_types()
    marks = {
        "price": "2%",
        "narrow": 0.5,
        "nullable": 3,
        "grade": "category",
        "text": "category",
        "exact": 1,
        "in arrow": 2,
    }
    copy = copy_of(workspace, frame, marks)
    pd.testing.assert_frame_equal(frame, many_types())
    pd.testing.assert_frame_equal(copy.drop(columns=list(marks)), frame.drop(columns=list(marks)), check_exact=True)
    assert copy.dtypes.equals(frame.dtypes)
    assert list(copy["grade"].cat.categories) == list("zcbay")
    assert [name for name in marks if copy[name].equals(frame[name])] == []
    finding = workspace.trace(copy)
    assert (accused(finding), finding.changes) == (["acme"], ())


def test_what_parquet_cannot_hold_comes_back_as_the_manual_says(workspace):
    frame = sales(ROWS)[["price", "area_m2"]]
    frame = frame.assign(band=pd.cut(frame["area_m2"], 4), rooms=pd.Categorical(frame.index % 3))
    frame = frame.assign(rare=pd.arrays.SparseArray(frame.index % 2), at=frame.index.astype("datetime64[s]"))
    copy = copy_of(workspace, frame, {"price": "2%"})
    assert list(copy["band"].cat.categories) == list(map(str, frame["band"].cat.categories))
    assert copy["band"].cat.ordered
    assert copy["band"].cat.codes.equals(frame["band"].cat.codes)
    assert [copy[name].tolist() == frame[name].tolist() for name in ("rooms", "rare", "at")] == [True] * 3


INDEXES = {
    "named": lambda frame: frame.set_index("sale_id"),
    "a named range": lambda frame: frame.rename_axis("row"),
    "times without a name": lambda frame: frame.set_axis(
        pd.date_range("2026", periods=ROWS, freq="h", tz="Asia/Tokyo")
    ),
    "several levels": lambda frame: frame.set_index(["district", "area_m2"]),
    "columns that are numbered": lambda frame: frame.set_axis(range(frame.shape[1]), axis="columns"),
}


@pytest.mark.parametrize("index", INDEXES)
def test_a_meaningful_index_comes_back_unmarked(workspace, index):
    frame = INDEXES[index](sales(ROWS))
    copy = copy_of(workspace, frame, None)
    assert copy.index.equals(frame.index)
    assert copy.index.names == frame.index.names
    assert copy.dtypes.equals(frame.dtypes)
    assert not copy.equals(frame)
    assert accused(workspace.trace(copy.sample(frac=0.8, random_state=0))) == ["acme"]


def test_equal_frames_are_one_release_however_they_lie_in_memory(workspace):
    frame = sales(2 * ROWS).astype({"district": "category"}).query("index % 2 == 1")
    workspace.add_dataset("table", frame, {"price": "2%"})
    first = workspace.publish("table", frame)
    assert pq.read_schema(first.copies["acme"].uri).names == list(frame.columns)
    pieces = pd.concat([frame[:700], frame[700:].copy()], ignore_index=True)
    arrow = pa.Table.from_pandas(pieces)
    for same in (pieces, frame.copy(), arrow, pa.Table.from_batches(arrow.to_batches(100))):
        again = workspace.publish("table", same)
        assert (again.id, again.made, again.copies) == (first.id, 0, first.copies)
    assert workspace.publish("table", frame[:-1]).id != first.id


def test_an_arrow_table_keeps_its_schema_and_a_buyer_may_want_csv(workspace):
    table = pa.table(sales(ROWS).to_dict("list")).replace_schema_metadata({"licence": "ours"})
    workspace.add_buyers("plain", format="csv")
    workspace.add_dataset("table", table, {"price": "2%"})
    copies = workspace.publish("table", table).copies
    copy = pq.read_table(copies["acme"].uri)
    assert copy.schema.equals(table.schema, check_metadata=True)
    assert [accused(workspace.trace(each)) for each in (copy, pd.read_csv(copies["plain"].uri))] == [
        ["acme"],
        ["plain"],
    ]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda frame: frame.assign(note=["Planted-Cell", 1] * (ROWS // 2), wave=1j), 'values of "note", "wave"'),
        (lambda frame: frame.set_axis(["Planted-Cell", 1] * (ROWS // 2)), "values of the index"),
        (lambda frame: pd.concat([frame, frame["kind"]], axis="columns"), 'two columns called "kind"'),
    ],
)
def test_an_untidy_frame_is_refused_as_a_source_and_read_as_a_suspect(workspace, spoil, words):
    copy = copy_of(workspace, sales(ROWS), {"price": "2%"})
    with pytest.raises(TabularMarkError, match=words) as raised:
        workspace.publish("table", spoil(sales(ROWS)))
    assert "Planted" not in str(raised.value)
    assert accused(workspace.trace(spoil(copy))) == ["acme"]

"""Parquet that pyarrow would not write itself keeps its physical types and every unmarked value."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tabularmark_core.tables.formats.parquet.footer import Footer
from tests.support.tables import Released, accused

ROWS = 1200
NO_END = datetime.datetime(9999, 12, 31, 23, 59, 59, 999_999)
PRICES = np.random.default_rng(0).uniform(10, 9000, ROWS).round(2)


def write(path, table, **options):
    pq.write_table(table, path, store_schema=False, **options)
    return path


def relabel(path, change):
    """Edits the schema's elements, by name, to those that another writer would give the same bytes."""
    with path.open("rb") as file:
        start, footer = Footer.split_off(file)
    change({element[4][1].decode(): element for element in footer._fields[2][1][1]}, footer)
    path.write_bytes(path.read_bytes()[:start] + footer.to_bytes())


def assert_same_but(path, copy, marked):
    assert pq.ParquetFile(io.BytesIO(copy)).schema.equals(pq.ParquetFile(path).schema)
    for unit in ("us", "ns"):
        old, new = (pq.read_table(file, coerce_int96_timestamp_unit=unit) for file in (path, io.BytesIO(copy)))
        assert {name for name in old.column_names if not old[name].equals(new[name])} == marked


@pytest.mark.parametrize("dictionary", [True, False])
def test_int96_times_stay_as_they_were_at_any_depth(tmp_path, dictionary):
    until = [NO_END, datetime.datetime(1, 1, 1), None] * (ROWS // 3)
    columns = {
        "price": PRICES,
        "until": until,
        "exact": pa.array(1_700_000_000_000_000_001 + np.arange(ROWS) * 10**12, pa.timestamp("ns")),
        "nested": [{"history": [time, None], "n": row} for row, time in enumerate(until)],
    }
    path = write(tmp_path / "a", pa.table(columns), use_deprecated_int96_timestamps=True, use_dictionary=dictionary)
    release = Released(path, {"price": "2%"})
    release.check()
    assert_same_but(path, release.copy(), {"price"})
    assert accused(release.trace(release.copy())) == ["buyer-3"]
    converted = pd.read_csv(io.BytesIO(release.converted("csv")))
    assert converted.loc[0, ["until", "exact"]].tolist() == [f"{NO_END}000", "2023-11-14 22:13:20.000000001"]


def test_an_int96_time_may_be_both_far_and_exact_and_stand_beside_other_times(tmp_path):
    last_nanosecond = (86_400 * 10**9 - 1).to_bytes(8, "little") + (5_373_484).to_bytes(4, "little")
    columns = {"price": PRICES, "until": pa.array([last_nanosecond] * ROWS, pa.binary(12)), "made": [NO_END] * ROWS}
    path = write(tmp_path / "a", pa.table(columns), write_statistics=False)

    def as_int96(elements, footer):
        elements["until"][1] = footer._chunks(1)[0][1] = (elements["until"][1][0], 3)
        del elements["until"][2]

    relabel(path, as_int96)
    release = Released(path, {"price": "2%"})
    assert [leaf.physical_type for leaf in pq.ParquetFile(path).schema] == ["DOUBLE", "INT96", "INT64"]
    assert_same_but(path, release.copy(), {"price"})
    assert b'"9999-12-31 23:59:59.999999999"' in release.converted("csv")


@pytest.mark.parametrize("as_integer", [True, False])
def test_decimals_keep_another_writer_s_width_and_can_be_marked_in_it(tmp_path, as_integer):
    money = [Decimal(f"{price:.2f}") * (-1) ** row for row, price in enumerate(PRICES)]
    columns = {"money": pa.array(money, pa.decimal128(18, 2)), "wide": pa.array(money, pa.decimal128(38, 30))}
    path = write(tmp_path / "a", pa.table({**columns, "id": range(ROWS)}), store_decimal_as_integer=as_integer)

    def narrower(elements, _):
        elements["money"][8] = elements["money"][10][1][5][1][2] = (elements["money"][8][0], 6)

    relabel(path, narrower)
    release = Released(path, {"money": "2%", "wide": "1%"})
    release.check()
    assert_same_but(path, release.copy(), {"money", "wide"})
    marked = pq.read_table(io.BytesIO(release.copy()), filters=[("money", "<", Decimal(0))])["money"].to_pylist()
    assert max(abs(new / old - 1) for new, old in zip(marked, money[1::2], strict=True)) <= Decimal("0.02")


def test_a_cell_that_python_cannot_hold_is_copied_but_not_converted(tmp_path):
    odd = pa.StructArray.from_arrays([pa.array([1_608_800_000 * 10**9] * ROWS, pa.timestamp("us"))], ["at"])
    path = write(tmp_path / "a", pa.table({"price": PRICES, "odd": odd}))
    release = Released(path, {"price": "2%"})
    assert_same_but(path, release.copy(), {"price"})
    with pytest.raises(Exception, match='"odd" would differ'):
        release.converted("csv")

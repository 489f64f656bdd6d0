"""Times are marked in their own spelling and zone, and traced in any other."""

import io
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.errors import TabularMarkError
from tests.support.tables import Released, accused, as_text, codebook_of

ROWS = 4000
random = np.random.default_rng(0)
AT = pd.Series(pd.Timestamp("2025-02-20") + pd.to_timedelta(random.integers(60 * 86_400, size=ROWS), unit="s"))
VISITS = pd.DataFrame({"device": [f"d{number:x}" for number in random.integers(2**40, size=ROWS)], "at": AT})


def released(folder, times, limit="30s"):
    VISITS.assign(at=times).to_csv(folder / "visits.csv", index=False)
    return Released(folder / "visits.csv", {"at": limit})


@pytest.mark.parametrize(
    ("spelling", "limit", "seconds"),
    [
        ("%Y-%m-%dT%H:%M:%SZ", "30s", 30),
        ("%Y-%m-%d %H:%M:%S.250+05:30", "30s", 30),
        ("%d.%m.%Y %H:%M", "5min", 300),
        ("%m/%d/%Y %I:%M:%S %p", "2h", 7200),
        ("%a, %d %b %Y %H:%M:%S -0800", "1d", 86_400),
        ("%Y-%m-%d", "2d", 172_800),
        ("%B %d, %Y", "2d", 172_800),
    ],
)
def test_a_marked_time_keeps_its_spelling(tmp_path, spelling, limit, seconds):
    source = AT.dt.strftime(spelling)
    release = released(tmp_path, source, limit)
    release.check()
    copy = as_text(io.BytesIO(release.copy()))["at"]
    before, after = (pd.to_datetime(cells, format=spelling) for cells in (source, copy))
    assert after.dt.strftime(spelling).equals(copy)
    assert seconds / 2 <= (after - before).dt.total_seconds().abs().max() <= seconds
    assert accused(release.trace(release.copy())) == ["buyer-3"]


@pytest.mark.parametrize("unit", ["s", "ms"])
def test_epoch_numbers_are_marked_as_times(tmp_path, unit):
    ticks = pd.Timedelta(1, "s") // pd.Timedelta(1, unit)
    source = (AT - pd.Timestamp(0)) // pd.Timedelta(1, unit)
    release = released(tmp_path, source)
    assert 15 * ticks <= (pd.read_csv(io.BytesIO(release.copy()))["at"] - source).abs().max() <= 30 * ticks


@pytest.mark.parametrize(
    ("suffix", "times"),
    [
        ("parquet", AT.astype("datetime64[ms]")),
        ("parquet", AT.astype("datetime64[ns]").dt.tz_localize("Asia/Tokyo")),
        ("int96.parquet", AT.astype("datetime64[ns]")),
        ("xlsx", AT),
        ("jsonl", AT.dt.strftime("%Y-%m-%dT%H:%M:%SZ")),
    ],
    ids=["parquet", "parquet with a zone", "INT96", "xlsx", "jsonl"],
)
def test_typed_times_keep_their_type(tmp_path, suffix, times):
    frame, path = VISITS.assign(at=times), tmp_path / f"visits.{suffix}"
    if suffix == "xlsx":
        frame.to_excel(path, index=False)
    elif suffix == "jsonl":
        frame.to_json(path, orient="records", lines=True)
    else:
        frame.to_parquet(path, use_deprecated_int96_timestamps="int96" in suffix)
    readers = {"xlsx": partial(pd.read_excel, engine="openpyxl"), "jsonl": partial(pd.read_json, lines=True)}
    release = Released(path, {"at": "30s"})
    release.check()
    before, after = (
        pd.to_datetime(readers.get(suffix, pd.read_parquet)(file)["at"]) for file in (path, io.BytesIO(release.copy()))
    )
    assert after.dtype == before.dtype
    assert 15 <= (after - before).dt.total_seconds().abs().max() <= 30
    assert accused(release.trace(release.copy())) == ["buyer-3"]


def test_times_are_marked_in_converted_copies(tmp_path):
    VISITS.to_parquet(tmp_path / "visits.parquet")
    for release, target in (
        (released(tmp_path, AT), "parquet"),
        (Released(tmp_path / "visits.parquet", {"at": "30s"}), "csv"),
    ):
        assert accused(release.trace(release.converted(target))) == ["buyer-3"]


@pytest.mark.parametrize(
    "respell",
    [
        lambda times: times.dt.tz_localize("UTC").dt.tz_convert("America/New_York").dt.strftime("%m/%d/%Y %I:%M:%S %p"),
        lambda times: times.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"),
        lambda times: times + pd.Timedelta(hours=9),
        lambda times: (times - pd.Timestamp(0)) // pd.Timedelta(1, "s"),
        lambda times: (times - pd.Timestamp(0)) // pd.Timedelta(1, "ms"),
    ],
    ids=["local time across a change to summer time", "with an offset", "shifted", "epoch seconds", "milliseconds"],
)
def test_times_trace_in_another_zone_or_spelling(tmp_path, respell):
    release = released(tmp_path, AT)
    copy = pd.read_csv(io.BytesIO(release.copy()), parse_dates=["at"])
    assert accused(release.trace(copy.assign(at=respell(copy["at"])))) == ["buyer-3"]
    assert accused(release.trace(VISITS.assign(at=respell(AT)))) == []


@pytest.mark.parametrize(
    ("marks", "words"), [({"at": "5"}, "Give a time, such as 30s"), ({"device": "5s"}, "holds text, which cannot")]
)
def test_a_limit_of_the_wrong_kind_says_which_is_needed(marks, words):
    with pytest.raises(TabularMarkError, match=re.escape(words)):
        codebook_of(VISITS, marks)

"""Rows that repeat much of ours without being ours, as a timetable's trips do on another day."""

import io

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.codebook import stored
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.search import BeyondRows, TableSearch
from tests.support.tables import Released, accused, plan_of, profile_of, sales, trial_of

TRIPS = 1000
MARKS = {"late": "2", "minutes": "2"}


def trips(day, timetable=0):
    """One day of a timetable. The plan is the same each day, and what happened is not."""
    plan = np.random.default_rng([timetable, 1])
    trip = plan.permutation(9000)[:TRIPS]
    due = plan.integers(300, 1400, TRIPS)
    miles = plan.integers(20, 2000, TRIPS)
    stop = plan.integers(60, size=TRIPS)
    today = np.random.default_rng([day, 2])
    late = today.exponential(12, TRIPS).round() - 5
    return pd.DataFrame(
        {
            "date": pd.Timestamp("2026-01-01") + pd.Timedelta(days=day),
            "trip": trip,
            "stop": [f"stop {number}" for number in stop],
            "miles": miles,
            "due": due,
            "vehicle": [f"V{number}" for number in today.integers(3000, size=TRIPS)],
            "late": late,
            "minutes": (miles / 8 + 20 + today.normal(0, 8, TRIPS)).round(),
            "riders": today.poisson(miles / 10),
        }
    )


def feed_of(folder, frames, marks, **plan):
    days = []
    for number, frame in enumerate(frames):
        frame.to_csv(folder / f"{number}.csv", index=False)
        days.append(Released(folder / f"{number}.csv", marks, append=True, **plan))
    return days


def copy_of(*releases):
    return pd.concat(pd.read_csv(io.BytesIO(release.copy())) for release in releases)


@pytest.fixture(params=["in memory", "too large to hold"])
def codebook_size(request, monkeypatch):
    if request.param == "too large to hold":
        monkeypatch.setattr(stored, "HELD_CELLS", 0)
        monkeypatch.setattr(stored, "_FEWEST_HELD_ROWS", 8000)


@pytest.mark.usefixtures("codebook_size")
def test_a_day_that_a_feed_lacks_is_unrelated_and_its_own_days_are_traced(tmp_path):
    *earlier, last = feed_of(tmp_path, map(trips, range(12)), MARKS)
    assert last.trace(trips(40), earlier).verdict == "unrelated"
    finding = last.trace(copy_of(*earlier[3:6]).drop(columns="date"), earlier)
    assert (accused(finding), finding.rows_copied) == (["buyer-3"], pytest.approx(3 * TRIPS, rel=0.1))


@pytest.mark.usefixtures("codebook_size")
def test_rows_that_a_feed_repeats_under_each_date_do_not_hide_each_other(tmp_path):
    prices = sales(2000)
    frames = [prices.assign(as_of=f"2026-03-{day:02}") for day in range(1, 9)]
    *earlier, last = feed_of(tmp_path, frames, {"price": "2%"}, row_id=["sale_id", "as_of"])
    finding = last.trace(copy_of(earlier[2]).drop(columns="as_of"), earlier)
    assert (accused(finding), finding.rows_copied) == (["buyer-3"], pytest.approx(2000, rel=0.1))


@pytest.mark.usefixtures("codebook_size")
def test_a_feed_s_corrections_do_not_hide_the_rows_that_they_correct(tmp_path):
    prices = sales(2000)
    frames = [prices.assign(checked=np.random.default_rng(day).integers(10**6, size=2000)) for day in range(8)]
    *earlier, last = feed_of(tmp_path, frames, {"price": "2%"}, row_id="sale_id")
    finding = last.trace(copy_of(last).drop(columns="checked"), earlier)
    assert (accused(finding), finding.rows_copied) == (["buyer-3"], pytest.approx(2000, rel=0.1))


def test_look_alikes_that_a_join_picks_out_of_a_large_table_are_not_ours():
    """Next month's timetable is this month's again. Some of its trips are just as late as ours were."""
    trial = trial_of(pd.concat(trips(day, timetable=day) for day in range(30)), MARKS)
    next_month = profile_of(pd.concat(trips(30 + day, timetable=day) for day in range(30)), plan_of({}))
    suspect = Suspect([trial.grid(next_month.sample)])
    search = TableSearch(suspect, [trial.dataset], BeyondRows(), lambda _: None)
    (joined,) = search.matches_in_all_rows(dict.fromkeys(search.pairs))
    assert not joined.is_ours(searches=1)


def test_a_few_of_our_rows_that_a_join_finds_among_look_alikes_are_ours():
    trial = trial_of(pd.concat(map(trips, range(30))), MARKS)
    next_month = profile_of(pd.concat(map(trips, range(30, 60))), plan_of({}))
    suspect = Suspect([trial.grid(np.vstack([next_month.sample, trial.source[:300]]))])
    search = TableSearch(suspect, [trial.dataset], BeyondRows(), lambda _: None)
    (joined,) = search.matches_in_all_rows(dict.fromkeys(search.pairs))
    assert joined.is_ours(searches=1)

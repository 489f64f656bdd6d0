"""Whatever is accepted, Prefect schedules, and at the times that we expect."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from tabularmark.settings import Schedule


def field(low, high, *words):
    value = st.integers(low, high).map(str) | st.sampled_from(words or ["*"])
    item = st.one_of(st.just("*"), value, st.builds("{}-{}".format, value, value))
    item = item | st.builds("{}/{}".format, item, st.integers(1, 12))
    return st.one_of(st.just("*"), item, st.builds("{},{}".format, item, item))


LINES = st.builds(
    "{} {} {} {} {}".format,
    field(0, 59),
    field(0, 23),
    field(1, 31, "L", "LW", "15W", "31"),
    field(1, 12, "FEB", "dec"),
    field(0, 7, "MON", "sun", "5L", "L5", "5#5", "MON#2"),
)
AROUND_CLOCK_CHANGES = [datetime(2027, 3, 28, 0, 20, tzinfo=UTC), datetime(2027, 10, 31, 0, 20, tzinfo=UTC)]


@settings(max_examples=150)
@given(LINES, st.sampled_from(["UTC", "Europe/Oslo", "Australia/Lord_Howe"]), st.sampled_from(AROUND_CLOCK_CHANGES))
@example("30 2 * * *", "Europe/Oslo", AROUND_CLOCK_CHANGES[0])
@example("30 2 * * *", "Europe/Oslo", AROUND_CLOCK_CHANGES[1])
@example("0 6 LW * *", "UTC", AROUND_CLOCK_CHANGES[0])
@example("0 6 * * 5L", "UTC", AROUND_CLOCK_CHANGES[0])
def test_an_accepted_line_gives_prefects_times(line, zone, start):
    from prefect.server.schemas.schedules import CronSchedule

    try:
        schedule = Schedule(cron=line, timezone=zone)
    except ValidationError:
        assume(False)
    with ThreadPoolExecutor(1) as thread:  # Playwright may have a loop running in this one
        dates = CronSchedule(cron=line, timezone=zone).get_dates(4, start.replace(second=30))
        prefects_times = [date.timestamp() for date in thread.submit(asyncio.run, dates).result()]
    assert [schedule.next_after(time) for time in (start.timestamp() + 30, *prefects_times[:3])] == prefects_times


@pytest.mark.parametrize(
    "line", ["0 6 * * MON-FRI", "*/15 0,12 L jan-jun *", "0 6 * * MON#1", "0 6 29 2 *", "0 0 * * 7"]
)
def test_ordinary_lines_are_accepted(line):
    assert Schedule(cron=line).cron == line


@pytest.mark.parametrize(
    "values", [{"cron": "0 6 30 2 *"}, {"cron": "H 6 * * *"}, {"cron": "* * * * *", "timezone": "right/UTC"}], ids=str
)
def test_what_would_never_run_is_refused(values):
    with pytest.raises(ValidationError):
        Schedule(**values)

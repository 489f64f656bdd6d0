"""Days as people and spreadsheets write them. One that could be either of two days is refused."""

import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta

import pyarrow as pa

from tabularmark.settings.names import printable
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.cells.dates import orders_shown, parse_dates


def order_of_days(texts: Sequence[str]) -> bool | None:
    """Returns whether the day comes before the month, where some of these dates prove it and none disproves it."""
    proven = orders_shown(pa.array(texts, pa.string())) - {None}
    return proven.pop() if len(proven) == 1 else None


def _read(text: str, day_first: bool) -> date | None:
    (seconds,) = parse_dates(pa.array([text]), day_first, strictly=True).tolist()
    return None if math.isnan(seconds) else date(1970, 1, 1) + timedelta(seconds=seconds)


def day_of(given: date | str, day_first: bool | None = None) -> date:
    """Reads 2031-01-31, 31.01.2031, 1/31/2031 or 31 Jan 2031. `day_first` settles a date such as 01/04/2031."""
    text = str(given).strip()
    with suppress(ValueError):
        return date.fromisoformat(text)
    orders = (True, False) if day_first is None else (day_first,)
    days = sorted({day for order in orders if (day := _read(text, order))})
    if len(days) > 1:
        raise TabularMarkError(f'"{printable(text)}" could be {days[0]} or {days[1]}. Write it as one of those.')
    if not days:
        raise TabularMarkError(f'"{printable(text)}" is not a day. Write it as YYYY-MM-DD.')
    return days[0]

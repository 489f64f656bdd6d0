"""When a dataset is published."""

from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from croniter import croniter
from pydantic import BaseModel, ConfigDict, field_validator

_zones = cache(available_timezones)


def _next_wall_time(cron: str, after: datetime) -> datetime:
    found: datetime = croniter(cron, after.replace(tzinfo=None)).get_next(datetime)
    return found


class Schedule(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    cron: str
    timezone: str = "UTC"

    @field_validator("cron")
    @classmethod
    def _is_cron(cls, cron: str) -> str:
        fields = cron.lower().split()
        is_random = any(field.startswith(("h", "r")) for field in fields)  # Prefect refuses these
        if len(fields) != 5 or is_random or not croniter.is_valid(cron):
            raise ValueError('give five cron fields, as in "0 6 * * MON"')
        try:
            _next_wall_time(cron, datetime.now(UTC))
        except ValueError:
            raise ValueError("no date fits this cron line; check its day and its month") from None
        return cron

    @field_validator("timezone")
    @classmethod
    def _is_zone(cls, zone: str) -> str:
        if zone not in _zones():
            raise ValueError('give a time zone such as "Europe/Oslo"')
        return zone

    def next_after(self, seconds: float) -> float:
        """As in Prefect, an hour that the clocks repeat counts once."""
        zone = ZoneInfo(self.timezone)
        wall = datetime.fromtimestamp(seconds, zone)
        while True:
            wall = _next_wall_time(self.cron, wall)
            if (due := wall.replace(tzinfo=zone, fold=0).timestamp()) > seconds:
                return due

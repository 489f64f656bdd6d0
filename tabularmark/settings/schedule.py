"""When a dataset is published."""

from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from croniter import croniter
from pydantic import BaseModel, ConfigDict, Field, field_validator

_CRON_FIELDS = 5

_zones = cache(available_timezones)


def _next_wall_time(cron: str, after: datetime) -> datetime:
    """Returns the next time that fits the cron line, as a clock on the wall shows it: without a time zone."""
    found: datetime = croniter(cron, after.replace(tzinfo=None)).get_next(datetime)
    return found


class Schedule(BaseModel):
    """A cron line, and the time zone in which it is read."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    cron: str = Field(description="When to publish, as five cron fields.")
    timezone: str = Field("UTC", description="The time zone of the cron fields.")

    @field_validator("cron")
    @classmethod
    def _is_cron(cls, cron: str) -> str:
        fields = cron.lower().split()
        is_random = any(field.startswith(("h", "r")) for field in fields)  # Prefect refuses these
        if len(fields) != _CRON_FIELDS or is_random or not croniter.is_valid(cron):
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
        """Returns the first scheduled time after this one, both in seconds since 1970.

        As in Prefect, an hour that the clocks repeat counts once.
        """
        zone = ZoneInfo(self.timezone)
        wall = datetime.fromtimestamp(seconds, zone)
        while True:
            wall = _next_wall_time(self.cron, wall)
            due = wall.replace(tzinfo=zone, fold=0).timestamp()
            if due > seconds:
                return due

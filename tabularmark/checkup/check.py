"""One line of a checkup."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from tabularmark_core.errors import TabularMarkError, explain


class Caution(TabularMarkError):  # noqa: N818
    """A check raises this when nothing is broken, but something is at risk."""


@dataclass(frozen=True)
class Check:
    """The name and the outcome of one check."""

    check: str
    status: Literal["ok", "warning", "failed"]
    detail: str  # what was seen, or else the cause and the fix


def tried(name: str, attempt: Callable[[], str]) -> Check:
    """Returns the outcome of `attempt`, which returns what it saw, or raises. A `Caution` is only a warning."""
    try:
        return Check(name, "ok", attempt())
    except Exception as error:
        on_one_line = " ".join(str(explain(error)).split())
        return Check(name, "warning" if isinstance(error, Caution) else "failed", on_one_line)


def age(seconds: float) -> str:
    """Returns a span of time in the largest unit of which it has at least two, such as "90 minutes" or "3 days"."""
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} seconds"

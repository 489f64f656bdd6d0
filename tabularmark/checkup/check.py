"""One line of a checkup."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from tabularmark_core.errors import TabularMarkError, explain


class Caution(TabularMarkError):  # noqa: N818
    """Nothing is broken, but something is at risk."""


@dataclass(frozen=True)
class Check:
    check: str
    status: Literal["ok", "warning", "failed"]
    detail: str  # what was seen, or else the cause and the fix


def tried(name: str, attempt: Callable[[], str]) -> Check:
    """`attempt` returns what it saw, or raises."""
    try:
        return Check(name, "ok", attempt())
    except Exception as error:
        return Check(name, "warning" if isinstance(error, Caution) else "failed", " ".join(str(explain(error)).split()))


def age(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} seconds"

"""Errors meant for people. A message names the cause and the fix, and never holds a cell or a secret."""

from collections.abc import Iterable
from difflib import get_close_matches


class TabularMarkError(Exception):
    """A failure that the user has to mend; running again unchanged fails again."""


class RetryableError(TabularMarkError):
    """A failure of an outside service, which may pass by itself."""


class UnreadableError(TabularMarkError):
    """A file that cannot be read as a table."""


class LimitError(UnreadableError):
    """A file past one of the limits on untrusted input."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a sentence that says `name` does not exist."""
    by_folded = {option.casefold(): option for option in known}
    if close := get_close_matches(name.casefold(), by_folded, n=1):
        return f'; did you mean "{by_folded[close[0]]}"?'
    return "."

"""Errors meant for people. A message names the cause and the fix, and never holds a cell or a secret."""

import traceback
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path


class TabularMarkError(Exception):
    """A failure that the user has to mend; running again unchanged fails again."""


class RetryableError(TabularMarkError):
    """A failure of an outside service, which may pass by itself."""


class UnreadableError(TabularMarkError):
    """A file that cannot be read as a table."""


class LimitError(UnreadableError):
    """A file past one of the limits on untrusted input."""


def explain(error: Exception) -> TabularMarkError:
    """Returns any error as one of ours. Others' messages may quote cells, so only their kind and place are kept."""
    if isinstance(error, TabularMarkError):
        return error
    if isinstance(error, OSError) and error.strerror:
        where = f" at {error.filename}" if error.filename else ""
        return RetryableError(f"The system refused{where}: {error.strerror}. Check free space and permissions.")
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    places = ", ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return TabularMarkError(f"Unexpected {type(error).__name__} ({places}). Please report it as a bug.")


def suggestion(name: str, known: Iterable[str]) -> str:
    """Returns the end of a sentence that says `name` does not exist, with the closest known name if any is close."""
    by_folded = {option.casefold(): option for option in known}
    if close := get_close_matches(name.casefold(), by_folded, n=1):
        return f'; did you mean "{by_folded[close[0]]}"?'
    return "."

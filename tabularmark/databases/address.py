"""What the readers of all databases share: the address that they are given, and the catalog that they return."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

import pyarrow as pa
import sqlalchemy as sa

from tabularmark.storage import absolute
from tabularmark_core.constraints.relations import ForeignKey
from tabularmark_core.errors import TabularMarkError

SaveTable = Callable[[str, Iterable[pa.Table]], None]  # given a table's name and its rows, which it need not read
IsWanted = Callable[[str], bool]  # given a table's name

_LONGEST_MESSAGE = 300  # characters of a driver's error that are shown


def _value_of_variable(match: re.Match[str]) -> str:
    """Returns the value for a ${NAME} in a URL, percent-encoded."""
    name = match[1]
    if name not in os.environ:
        raise TabularMarkError(f"The variable {name}, which the database's URL names, is not set.")
    return quote(os.environ[name], safe="")


@dataclass(frozen=True, repr=False)
class Address:
    """A database's URL. It may hold a password, which its text leaves out."""

    url: sa.URL

    @classmethod
    def parse(cls, text: str, base: Path) -> "Address":
        """Reads a URL, and takes each ${NAME} in it, such as its password, from the environment."""
        try:
            return cls(sa.make_url(re.sub(r"\$\{(\w+)\}", _value_of_variable, absolute(text, base))))
        except (sa.exc.ArgumentError, ValueError):
            raise TabularMarkError(
                "With a `query`, the source is a URL such as postgresql://user@host/database or sqlite:///sales.db."
            ) from None

    @property
    def is_postgresql(self) -> bool:
        return self.url.get_backend_name() in ("postgres", "postgresql")

    def __str__(self) -> str:
        return f"{self.url.get_backend_name()}://{self.url.host or ''}/{self.url.database or ''}"

    def censored(self, message: object) -> str:
        """Returns the first line of a driver's message, without the password."""
        line = str(message).strip().partition("\n")[0].rstrip(".")[:_LONGEST_MESSAGE]
        return line.replace(self.url.password, "***") if self.url.password else line


@dataclass(frozen=True)
class Catalog:
    """What a database declares of its tables."""

    primary_keys: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    foreign_keys: Sequence[ForeignKey] = ()
    unreadable: Sequence[str] = ()  # tables on which the login has no right, and which were not offered for saving


def require_distinct(names: Sequence[str]) -> None:
    """Checks that no two of a query's columns have the same name."""
    if repeated := [name for name in names if names.count(name) > 1]:
        raise TabularMarkError(f'The query gives two columns called "{repeated[0]}". Rename one with AS.')

"""A database's URL, with its password taken from the environment.

What a database declares of its tables.
"""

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


def _variable(found: re.Match[str]) -> str:
    if found[1] not in os.environ:
        raise TabularMarkError(f"The variable {found[1]}, which the database's URL names, is not set.")
    return quote(os.environ[found[1]], safe="")


@dataclass(frozen=True, repr=False)
class Address:
    url: sa.URL

    @classmethod
    def parse(cls, text: str, base: Path) -> "Address":
        try:
            return cls(sa.make_url(re.sub(r"\$\{(\w+)\}", _variable, absolute(text, base))))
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
        """A driver's first line, without the password."""
        line = str(message).strip().partition("\n")[0].rstrip(".")[:300]
        return line.replace(self.url.password, "***") if self.url.password else line


def require_distinct(names: Sequence[str]) -> None:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise TabularMarkError(f'The query gives two columns called "{repeated[0]}". Rename one with AS.')


SaveTable = Callable[[str, Iterable[pa.Table]], None]  # given a table's name and its rows, which it need not read
IsWanted = Callable[[str], bool]  # of a table, by its name


@dataclass(frozen=True)
class Catalog:
    primary_keys: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    foreign_keys: Sequence[ForeignKey] = ()
    unreadable: Sequence[str] = ()  # tables on which the login has no right, and which were not offered for saving

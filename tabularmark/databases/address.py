"""A database's URL, with its password taken from the environment."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import sqlalchemy as sa

from tabularmark.storage import absolute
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

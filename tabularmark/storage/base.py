"""What every kind of storage provides."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from tabularmark_core.errors import TabularMarkError


class DeniedError(TabularMarkError):
    """The store answers, and withholds the right."""


@dataclass(frozen=True)
class Entry:
    location: "Location"
    name: str  # relative to the folder that was listed
    size: int
    modified: float
    version: str  # changes whenever the content may have


class Location(Protocol):
    """A file or a folder, which need not exist."""

    @property
    def uri(self) -> str: ...

    @property
    def name(self) -> str: ...

    def __truediv__(self, name: str) -> "Location": ...

    def beside(self, name: str) -> "Location":
        """Returns the file of that name in the same folder."""

    def entry(self) -> Entry | None:
        """None unless this is a file."""

    def entries(self) -> list[Entry]:
        """The files under this folder, at any depth, by name."""

    def read(self) -> Iterator[bytes]: ...

    def write(self, chunks: Iterable[bytes], about_bytes: int = 0) -> None:
        """The file appears whole or not at all. Some stores need to know its rough size, if that is vast."""

    def remove(self) -> None:
        """Of a file. One that is not there is no fault."""

    def try_writing(self) -> None:
        """Fails as a write under this folder would, and leaves nothing there."""

    def link(self, seconds: int) -> str:
        """An address from which anyone can download this file until it expires."""

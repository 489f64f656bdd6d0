"""What every kind of storage provides."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from tabularmark_core.errors import TabularMarkError


class DeniedError(TabularMarkError):
    """The store answers, and withholds the right."""


@dataclass(frozen=True)
class Entry:
    """A file as it was when it was listed."""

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
        """Returns the file as it is now, or None if this is not a file."""

    def entries(self) -> list[Entry]:
        """Returns the files under this folder, at any depth, in the order of their names."""

    def read(self) -> Iterator[bytes]: ...

    def write(self, chunks: Iterable[bytes], about_bytes: int = 0) -> None:
        """Writes a file that appears whole or not at all. Some stores need its rough size, if that is vast."""

    def remove(self) -> None:
        """Removes this file. One that is not there is no fault."""

    def try_writing(self) -> None:
        """Fails as a write under this folder would, and leaves nothing there."""

    def link(self, seconds: int) -> str:
        """Returns an address from which anyone can download this file until it expires."""

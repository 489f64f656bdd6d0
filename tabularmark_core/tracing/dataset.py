"""A dataset as tracing sees it. Secrets are fetched only when they are needed."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.marks import KeptRows
from tabularmark_core.granting.grant import Grant


class TraceableDataset(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def releases(self) -> Sequence[str]:
        """Oldest first."""

    @property
    def buyer_count(self) -> int: ...

    def some_rows(self) -> KeptRows:
        """Of the last release. They are far cheaper to fetch than the history."""

    def history(self) -> History: ...

    def seeds(self) -> Mapping[str, bytes]:
        """Of every buyer who was given any release."""

    def grants(self) -> Mapping[str, frozenset[Grant]]:
        """Of buyers who ever had only a part: all that their copies were made under."""

    def void_marks(self) -> Hashes:
        """Those that have reached a source, and so accuse nobody; by the first words of their ids."""

    def releases_of(self, buyer: str) -> set[str]: ...

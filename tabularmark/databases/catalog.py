"""What a database declares of its tables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from tabularmark_core.constraints.relations import ForeignKey

SaveTable = Callable[[str, Iterable[pa.Table]], None]  # given a table's name and its rows, which it need not read
IsWanted = Callable[[str], bool]  # of a table, by its name


@dataclass(frozen=True)
class Catalog:
    primary_keys: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    foreign_keys: Sequence[ForeignKey] = ()
    unreadable: Sequence[str] = ()  # tables on which the login has no right, and which were not offered for saving

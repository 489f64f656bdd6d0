"""Which suspect column holds which source column, how to read it back, and how it was disturbed."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Floats, lookup
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import numbers_only

PROBE_ROWS = 6000  # few enough to look up again and again, and with a tenth of them kept, enough to learn noise from
_MOST_COLUMNS = 24  # more add time, and nothing to tell rows apart
_VERBATIM = 0.03  # the share of a column's cells that may differ, since a few matches are always wrong
_LINE_NATS = 12.0  # a scale and a shift, each to about one part in 400


@dataclass(frozen=True, repr=False)
class MappedColumn:
    source: int
    suspect: int
    scale: float = 1.0  # source = suspect * scale + shift
    shift: float = 0.0
    recoding: tuple[Floats, Floats] | None = None  # suspect values, and the source values they stand for

    @property
    def converted(self) -> bool:
        return (self.scale, self.shift) != (1.0, 0.0)

    @property
    def freedom(self) -> float:
        """The nats that it takes to state the conversion, and so the most that fitting it can gain by chance."""
        if self.recoding is not None:
            return len(self.recoding[0]) * math.log(len(np.unique(self.recoding[1])) + 1)
        return _LINE_NATS * self.converted

    def read(self, rows: Floats) -> Floats:
        """This column of some suspect rows, in the source's terms."""
        return self.convert(rows[:, self.suspect])

    def convert(self, cells: Floats) -> Floats:
        if self.recoding is not None:
            return np.append(self.recoding[1], np.nan)[lookup(self.recoding[0], cells)]
        return numbers_only(cells) * self.scale + self.shift if self.converted else cells


@dataclass(frozen=True, repr=False)
class ColumnMapping:
    columns: Sequence[MappedColumn]
    used: Sequence[MappedColumn]  # those that rows are looked up on
    noises: Sequence[Noise]  # one for each of `used`

    def read(self, rows: Floats) -> list[Floats]:
        return [column.read(rows) for column in self.used]

    @property
    def is_verbatim(self) -> bool:
        return all(max(noise.changed, noise.blank) < _VERBATIM for noise in self.noises)

    def shows_marks(self, reference: Reference, times: float) -> bool:
        """Whether any marked column is there, with most of its errors under so many `times` its marks."""
        marked = (
            (c.source, noise) for c, noise in zip(self.used, self.noises, strict=True) if reference.has_keys[c.source]
        )
        return any(noise.changed < 0.5 or _in_marks(reference, source, noise) < times for source, noise in marked)


def _in_marks(reference: Reference, source: int, noise: Noise) -> float:
    """The median error over the median mark."""
    kept, own = reference.kept, reference.kept.cells.columns == source
    if noise.column.nominal:
        return math.inf
    original = kept.rows[kept.cells.rows[own], source]
    return noise.size(0.5) / float(np.median(np.abs(kept.cells.values[own] - original) / noise.scale(original)))


def layout(columns: Sequence[MappedColumn]) -> set[tuple[int, int, bool, bool]]:
    """Equal for columns that are mapped in the same way, give or take the details of a conversion."""
    return {(column.source, column.suspect, column.converted, column.recoding is None) for column in columns}


def most_telling(reference: Reference, columns: Sequence[MappedColumn]) -> list[MappedColumn]:
    """Those worth looking rows up on: all marked columns, and the others that tell most rows apart. Rarest first."""

    def collision(column: MappedColumn) -> float:
        return reference.columns[column.source].collision

    varied = sorted((column for column in columns if collision(column) < 1), key=collision)
    return [c for place, c in enumerate(varied) if place < _MOST_COLUMNS or reference.has_keys[c.source]]


def share_emptied(reference: Reference, suspect: Grid, column: MappedColumn) -> float:
    """How much more often its cells are empty in the suspect than in the source."""
    return float(np.isnan(suspect.pick(PROBE_ROWS)[:, column.suspect]).mean() - reference.empty_shares[column.source])


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def same_names(ours: Sequence[str], theirs: Sequence[str]) -> list[MappedColumn]:
    loose = {_plain(name): index for index, name in enumerate(theirs)}
    exact = {name: index for index, name in enumerate(theirs)}
    found = {exact.get(name, loose.get(_plain(name))): index for index, name in enumerate(ours)}
    return [MappedColumn(source, suspect) for suspect, source in found.items() if suspect is not None]

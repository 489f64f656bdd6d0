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
    """A source column and the suspect column that holds it, by their numbers, with the conversion between them."""

    source: int
    suspect: int
    scale: float = 1.0  # source = suspect * scale + shift
    shift: float = 0.0
    recoding: tuple[Floats, Floats] | None = None  # suspect values, and the source values they stand for

    @property
    def converted(self) -> bool:
        """Whether the suspect has the column in another unit."""
        return (self.scale, self.shift) != (1.0, 0.0)

    @property
    def freedom(self) -> float:
        """The nats that it takes to state the conversion, and so the most that fitting it can gain by chance."""
        if self.recoding is not None:
            codes, values = self.recoding
            return len(codes) * math.log(len(np.unique(values)) + 1)
        return _LINE_NATS if self.converted else 0.0

    def read(self, rows: Floats) -> Floats:
        """Returns this column in the source's terms, from suspect rows of shape (rows, suspect columns)."""
        return self.convert(rows[:, self.suspect])

    def convert(self, cells: Floats) -> Floats:
        """Returns cells of the suspect's column in the source's terms. A code that is not known reads as empty."""
        if self.recoding is not None:
            codes, values = self.recoding
            return np.append(values, np.nan)[lookup(codes, cells)]
        if self.converted:
            return numbers_only(cells) * self.scale + self.shift
        return cells


@dataclass(frozen=True, repr=False)
class ColumnMapping:
    """The result of schema matching: the columns that both sides have, and the noise in those that link rows."""

    columns: Sequence[MappedColumn]
    used: Sequence[MappedColumn]  # those that rows are looked up on
    noises: Sequence[Noise]  # one for each of `used`

    def read(self, rows: Floats) -> list[Floats]:
        """Returns each used column in the source's terms, from suspect rows of shape (rows, suspect columns)."""
        return [column.read(rows) for column in self.used]

    @property
    def is_verbatim(self) -> bool:
        """Whether hardly any cell of a used column was changed or emptied."""
        return all(max(noise.changed, noise.blank) < _VERBATIM for noise in self.noises)

    def shows_marks(self, reference: Reference, times: float) -> bool:
        """Says whether any marked column is there, with most of its errors under so many `times` its marks."""
        for column, noise in zip(self.used, self.noises, strict=True):
            if not reference.has_keys[column.source]:
                continue
            if noise.changed < 0.5 or _error_in_marks(reference, column.source, noise) < times:
                return True
        return False


def _error_in_marks(reference: Reference, source: int, noise: Noise) -> float:
    """Returns a marked column's median error, divided by the median size of its marks."""
    if noise.column.nominal:
        return math.inf
    cells = reference.kept.cells
    in_column = cells.columns == source
    original = reference.kept.rows[cells.rows[in_column], source]
    mark_sizes = np.abs(cells.values[in_column] - original) / noise.scale(original)
    return noise.size(0.5) / float(np.median(mark_sizes))


def layout(columns: Sequence[MappedColumn]) -> set[tuple[int, int, bool, bool]]:
    """Returns a value that is equal for columns that are mapped in the same way, whatever a conversion's details."""
    return {(column.source, column.suspect, column.converted, column.recoding is None) for column in columns}


def most_telling(reference: Reference, columns: Sequence[MappedColumn]) -> list[MappedColumn]:
    """Returns the columns worth looking rows up on, rarest first: all marked ones, and those that tell rows apart."""

    def collision(column: MappedColumn) -> float:
        return reference.columns[column.source].collision

    varied = sorted((column for column in columns if collision(column) < 1), key=collision)
    return [column for rank, column in enumerate(varied) if rank < _MOST_COLUMNS or reference.has_keys[column.source]]


def share_emptied(reference: Reference, suspect: Grid, column: MappedColumn) -> float:
    """Returns the share of a column's cells that are empty in the suspect, less that share in the source."""
    in_suspect = np.isnan(suspect.pick(PROBE_ROWS)[:, column.suspect]).mean()
    return float(in_suspect - reference.empty_shares[column.source])


def _normalised(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def same_names(source_names: Sequence[str], suspect_names: Sequence[str]) -> list[MappedColumn]:
    """Pairs the columns that have the same name, or failing that, the same letters and digits in any case."""
    loose = {_normalised(name): index for index, name in enumerate(suspect_names)}
    exact = {name: index for index, name in enumerate(suspect_names)}
    sources_by_suspect = {}
    for source, name in enumerate(source_names):
        suspect = exact.get(name, loose.get(_normalised(name)))
        if suspect is not None:
            sources_by_suspect[suspect] = source
    return [MappedColumn(source, suspect) for suspect, source in sources_by_suspect.items()]

"""A grant: conditions on rows, and a choice of columns. Conditions are parsed, and never run as code or SQL."""

import csv
import hashlib
import json
import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import find_column, tidy_name
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.numbers import is_number
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.cells.values import Reading, as_text, numbers_only

_CONDITION = re.compile(
    r'\s*(?:"(?P<quoted>(?:[^"]|"")+)"|(?P<plain>[^"<>=!]+))\s*(?P<sign>[<>]=?|=)(?P<values>[^<>=].*)', re.DOTALL
)
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")


@dataclass(frozen=True)
class Condition:
    column: str
    sign: str
    values: tuple[str, ...]  # with "=", any of these

    @classmethod
    def parse(cls, text: str) -> "Condition":
        found = _CONDITION.fullmatch(text)
        try:
            cells = next(csv.reader([found["values"] if found else ""], skipinitialspace=True, strict=True))
        except csv.Error:
            cells = []
        values = tuple(sorted({cell.strip() for cell in cells}))
        if not found or not values or "" in values or (found["sign"] != "=" and len(cells) > 1):
            raise TabularMarkError(
                f"`{text[:200]}` is not a condition. Write COLUMN=A,B or COLUMN>=X, with <, <=, > or >=. A name or a "
                "value that has such a sign or a comma goes in double quotes."
            )
        return cls(tidy_name(found["plain"] or found["quoted"].replace('""', '"')), found["sign"], values)

    def __str__(self) -> str:
        def quoted(text: str) -> str:
            return '"' + text.replace('"', '""') + '"' if re.search('["<>=!,]', text) else text

        return quoted(self.column) + self.sign + ",".join(map(quoted, self.values))

    @cached_property
    def _encoded(self) -> Floats:
        return encode_column(pa.chunked_array([self.values]), Reading())

    def holds(self, cells: Floats) -> Bools:
        """Of encoded cells, in which 007 is 7 and NA is empty. `admits` tells those apart."""
        if self.sign == "=":
            return np.asarray(np.isin(cells, self._encoded) | (np.isnan(cells) & np.isnan(self._encoded).any()))
        return np.asarray(_COMPARE[self.sign](numbers_only(cells), self._encoded[0]))

    def _goes_by_text(self, kind: ColumnType) -> bool:
        is_code = kind.reading.kind == "number" and kind.reading.padded
        return self.sign == "=" and (kind.reading.kind == "text" or is_code)

    def admits(self, cells: pa.ChunkedArray, kind: ColumnType) -> Bools:
        if self._goes_by_text(kind):
            return np.asarray(pc.is_in(pc.utf8_trim_whitespace(as_text(cells)), pa.array(self.values)))
        return self.holds(encode_column(cells, kind.reading))

    def fault(self, kind: ColumnType) -> str | None:
        """Why it cannot be evaluated on such a column."""
        if self._goes_by_text(kind):
            return None
        if kind.reading.kind == "text":
            return "holds text, which has no order. List the values with ="
        if kind.reading.ambiguous:
            return "has a comma that may or may not be a decimal mark. Set `read.decimal`"
        if kind.reading.kind == "date":
            is_date = all(map(_ISO_DATE.fullmatch, self.values)) and np.isfinite(numbers_only(self._encoded)).all()
            return None if is_date else "holds times. Write them as 2025-01-31 or 2025-01-31T12:00:00Z"
        if all(is_number(value, ".") for value in self.values) and (self.sign == "=" or self._encoded[0] < 1e15):
            return None
        return "holds numbers. Write them as 1234.5, and a bound with up to 15 digits"


@dataclass(frozen=True)
class Grant:
    """A row must meet every condition. Without any, and without `columns`, it is the whole table."""

    conditions: tuple[Condition, ...] = ()
    columns: tuple[str, ...] = ()

    @classmethod
    def parse(cls, where: Sequence[str], columns: Sequence[str]) -> "Grant":
        """Grants that say the same are equal."""
        conditions = sorted(set(map(Condition.parse, where)), key=str)
        return cls(tuple(conditions), tuple(sorted(set(map(tidy_name, columns)))))

    def to_dict(self) -> dict[str, list[str]]:
        return {"where": list(map(str, self.conditions)), "columns": list(self.columns)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Grant":
        return cls.parse(data["where"], data["columns"])

    @property
    def is_whole(self) -> bool:
        return not self.conditions and not self.columns

    @property
    def label(self) -> str:
        """It tells one grant's copies from another's."""
        return hashlib.sha256(json.dumps(self.to_dict()).encode()).hexdigest()[:8]

    def __str__(self) -> str:
        rows = f"the rows with {' and '.join(map(str, self.conditions))}" if self.conditions else "all rows"
        return f"{rows}, {'the columns ' + ', '.join(self.columns) if self.columns else 'all columns'}"

    def require_evaluable(self, names: Sequence[str], types: Sequence[ColumnType], file: str) -> None:
        for name in self.columns:
            find_column(name, names, file)
        for condition in self.conditions:
            if fault := condition.fault(types[find_column(condition.column, names, file)]):
                raise TabularMarkError(f'`{condition}` cannot be evaluated: in {file}, "{condition.column}" {fault}.')

    def column_numbers(self, names: Sequence[str]) -> list[int]:
        return [at for at, name in enumerate(names) if name in self.columns or not self.columns]

    def admits(self, rows: pa.Table, types: Sequence[ColumnType]) -> Bools:
        admitted = np.ones(rows.num_rows, bool)
        for condition in self.conditions:
            admitted &= condition.admits(rows[condition.column], types[rows.column_names.index(condition.column)])
        return admitted

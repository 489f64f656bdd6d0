"""A grant: conditions on rows, and a choice of columns. Conditions are parsed, and never run as code or SQL."""

import csv
import hashlib
import json
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import tidy_name
from tabularmark_core.tables.cells.encoder import encode_column, folded
from tabularmark_core.tables.cells.values import Reading, numbers_only

_CONDITION = re.compile(
    r'\s*(?:"(?P<quoted>(?:[^"]|"")+)"|(?P<plain>[^"<>=!]+))\s*(?P<sign>[<>]=?|=)(?P<values>[^<>=].*)', re.DOTALL
)
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Condition:
    """A test of one column, such as `region=N,S` or `price>=100`."""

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
    def encoded(self) -> Floats:
        """The values as encoded cells."""
        return encode_column(pa.chunked_array([self.values]), Reading())

    @cached_property
    def _in_any_reading(self) -> Floats:
        """The values as encoded cells, under each decimal mark and each order of day and month.

        A value that is compared as text, such as 1,5 or 01/04/2025, is encoded in whichever way its column is.
        """
        readings = (Reading(decimal=mark, day_first=order) for mark in ".," for order in (True, False))
        return np.concatenate([encode_column(pa.chunked_array([self.values]), reading) for reading in readings])

    def in_any_case(self) -> "Condition":
        """Returns a condition that also holds of the same cells once their letter case is gone."""
        return replace(self, values=(*self.values, *folded(pa.chunked_array([self.values])).to_pylist()))

    def holds(self, cells: Floats, any_reading: bool = False) -> Bools:
        """Returns whether each encoded cell meets the condition.

        Once encoded, 007 is 7 and NA is empty. A `RowFilter` tells those apart.
        """
        if self.sign == "=":
            values = self._in_any_reading if any_reading else self.encoded
            return np.asarray(np.isin(cells, values) | (np.isnan(cells) & np.isnan(values).any()))
        return np.asarray(_COMPARE[self.sign](numbers_only(cells), self.encoded[0]))


def may_meet(conditions: Iterable[Condition], names: Sequence[str], rows: Floats) -> Bools:
    """Says which encoded rows may meet the conditions. It errs towards yes, as it cannot see how a cell is written."""
    meets = np.ones(len(rows), bool)
    for condition in conditions:
        if condition.column in names:
            meets &= condition.holds(rows[:, names.index(condition.column)], any_reading=True)
    return meets


@dataclass(frozen=True)
class Sample:
    """What limits a grant to about so many rows, which the prospect's seed chooses and in which no value changes."""

    rows: int
    prospect: str
    pool: str  # the name of the pool that it is drawn from. Samples on the same terms share one
    table: str = ""  # the product's table that is sampled. A grant on that table itself has none

    @classmethod
    def of(cls, rows: int, table: str, prospect: str, conditions: Sequence[Condition]) -> "Sample":
        terms = json.dumps([rows, table, list(map(str, conditions))])
        return cls(rows, prospect, hashlib.sha256(terms.encode()).hexdigest()[:16], table)


@dataclass(frozen=True)
class Grant:
    """The rows and columns of a dataset that one buyer gets.

    A row must meet every condition. Without any, and without `columns` or a `sample`, the grant is the whole table.
    """

    conditions: tuple[Condition, ...] = ()
    columns: tuple[str, ...] = ()
    through: tuple[str, ...] = ()  # of a product's table: the conditions on the tables that its rows refer to
    first_label: str = field(default="", compare=False)  # from before any of its columns was renamed
    sample: Sample | None = None

    @classmethod
    def parse(cls, where: Sequence[str], columns: Sequence[str]) -> "Grant":
        """Parses a grant into a normal form, so that grants that say the same are equal."""
        conditions = sorted(set(map(Condition.parse, where)), key=str)
        return cls(tuple(conditions), tuple(sorted(set(map(tidy_name, columns)))))

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = {"where": list(map(str, self.conditions)), "columns": list(self.columns)}
        if self.through:
            data["through"] = list(self.through)
        if self.sample:
            data["sample"] = asdict(self.sample)
        return data

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Grant":
        sample = Sample(**data["sample"]) if "sample" in data else None
        return replace(cls.parse(data["where"], data["columns"]), through=tuple(data.get("through", ())), sample=sample)

    @property
    def is_whole(self) -> bool:
        return not (self.conditions or self.columns or self.through or self.sample)

    @property
    def is_drawn(self) -> bool:
        """Says whether this is a sample of the table itself, and not of another with which its rows come along."""
        return self.sample is not None and not self.sample.table

    @property
    def label(self) -> str:
        """A short digest that tells one grant's copies from another's."""
        return self.first_label or hashlib.sha256(json.dumps(self.to_dict()).encode()).hexdigest()[:8]

    def renamed(self, name_of: Callable[[str], str], name_in_product: Callable[[str], str]) -> "Grant":
        """Returns the same grant under other column names. It keeps its label, and so its folders."""
        conditions = [replace(condition, column=name_of(condition.column)) for condition in self.conditions]
        through = [replace(other, column=name_in_product(other.column)) for other in map(Condition.parse, self.through)]
        columns = tuple(sorted(map(name_of, self.columns)))
        return Grant(
            tuple(sorted(conditions, key=str)), columns, tuple(sorted(map(str, through))), self.label, self.sample
        )

    def __str__(self) -> str:
        rows = f"the rows with {' and '.join(map(str, self.conditions))}" if self.conditions else "all rows"
        if self.sample:
            of_table = f" of {self.sample.table}" if self.sample.table else ""
            among = f" among {rows}" if self.conditions else ""
            rows = f"a sample of about {self.sample.rows:,} rows{of_table}{among}"
        columns = f"the columns {', '.join(self.columns)}" if self.columns else "all columns"
        return f"{rows}, {columns}"

    def column_numbers(self, names: Sequence[str]) -> list[int]:
        """Returns the indexes of the granted columns among `names`."""
        return [index for index, name in enumerate(names) if name in self.columns or not self.columns]

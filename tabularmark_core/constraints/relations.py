"""What holds between tables: foreign keys, values that stand in both, and totals of the rows that refer to a row."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import tidy_name

STATISTICS = ("sum", "count", "mean", "min", "max")
_TABLE = r"\w(?:[\w -]*\w)?"
_PLAIN = r'[^\s"=,()*+-](?:[^"=,()*+-]*[^\s"=,()*+-])?'
_COLUMN = rf'{_TABLE}\.(?:"(?:[^"]|"")+"|{_PLAIN})'
_COLUMNS = rf"{_COLUMN}(?:\s*,\s*{_COLUMN})*"
_TOTAL = re.compile(
    rf"(?P<total>{_COLUMN})\s*=\s*(?P<statistic>{'|'.join(STATISTICS)})\((?P<of>{_TABLE}|{_COLUMN}(?:\s*\*\s*{_COLUMN})?)\)"
    rf"(?:\s*(?P<sign>[+-])\s*(?P<term>{_COLUMN}))?"
)


class TableColumn(NamedTuple):
    table: str
    name: str

    @classmethod
    def parse(cls, text: str) -> "TableColumn":
        """A table's name has no dot."""
        table, _, name = text.strip().partition(".")
        if not table or not name:
            raise TabularMarkError(f'"{text[:200]}" does not say which table. Write TABLE.COLUMN.')
        is_quoted = len(name) > 2 and name[0] == name[-1] == '"'
        return cls(tidy_name(table), tidy_name(name[1:-1].replace('""', '"') if is_quoted else name))

    def __str__(self) -> str:
        name = self.name if re.fullmatch(_PLAIN, self.name) else '"' + self.name.replace('"', '""') + '"'
        return f"{self.table}.{name}"


def _columns_in(text: str) -> list[TableColumn]:
    return list(map(TableColumn.parse, re.findall(_COLUMN, text)))


def renamed_columns_in(text: str, renames: Mapping[TableColumn, TableColumn]) -> str:
    """Returns a key or a rule across tables, with these columns under their new names."""
    return re.sub(_COLUMN, lambda found: str(renames.get(TableColumn.parse(found[0]), found[0])), text)


@dataclass(frozen=True)
class ForeignKey:
    """Each row of the child refers to the one row of the parent that has the same values in these columns."""

    child: str
    columns: tuple[str, ...]
    parent: str
    parent_columns: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "ForeignKey":
        found = re.fullmatch(rf"({_COLUMNS})\s*=\s*({_COLUMNS})", text.strip())
        sides = [_columns_in(side) for side in found.groups()] if found else []
        if not sides or len(sides[0]) != len(sides[1]) or any(len({own.table for own in side}) > 1 for side in sides):
            raise TabularMarkError(
                f"`{text[:200]}` is not a key. Write it as lines.order=orders.id, or with several columns as "
                "a.x,a.y=b.x,b.y. A column's name that has a sign goes in double quotes."
            )
        child, parent = ((side[0].table, tuple(own.name for own in side)) for side in sides)
        return cls(*child, *parent)

    @property
    def ends(self) -> tuple[list[TableColumn], list[TableColumn]]:
        own = [TableColumn(self.child, name) for name in self.columns]
        return own, [TableColumn(self.parent, name) for name in self.parent_columns]

    def __str__(self) -> str:
        return " = ".join(", ".join(map(str, end)) for end in self.ends)


@dataclass(frozen=True)
class SharedValue:
    """A child's column repeats its parent's. It need not do so in every row."""

    key: ForeignKey
    target: TableColumn
    origin: TableColumn

    @property
    def inputs(self) -> list[TableColumn]:
        return [self.origin]

    def __str__(self) -> str:
        return f"{self.target} = {self.origin}"


@dataclass(frozen=True)
class GroupTotal:
    """A parent's column is a statistic of its children, perhaps with another of its own columns added."""

    key: ForeignKey
    target: TableColumn
    statistic: str
    factors: tuple[TableColumn, ...]  # of the child, to be multiplied. A count has none
    term: TableColumn | None = None
    sign: int = 1

    @property
    def inputs(self) -> list[TableColumn]:
        return [*self.factors, *filter(None, [self.term])]

    def __str__(self) -> str:
        term = f" {'+' if self.sign > 0 else '-'} {self.term}" if self.term else ""
        return f"{self.target} = {self.statistic}({' * '.join(map(str, self.factors)) or self.key.child}){term}"


Relation = SharedValue | GroupTotal


def parse_relation(key: ForeignKey, text: str) -> Relation:
    if found := _TOTAL.fullmatch(text.strip()):
        factors, term = tuple(_columns_in(found["of"])), found["term"] and TableColumn.parse(found["term"])
        total = GroupTotal(key, TableColumn.parse(found["total"]), found["statistic"], factors, term or None)
        tables = {own.table for own in factors} or {found["of"]}, {own.table for own in (total.target, term) if own}
        if tables == ({key.child}, {key.parent}) and bool(factors) != (total.statistic == "count"):
            return GroupTotal(**{**vars(total), "sign": -1 if found["sign"] == "-" else 1})
    elif re.fullmatch(rf"{_COLUMN}\s*=\s*{_COLUMN}", text.strip()):
        target, origin = _columns_in(text)
        if (target.table, origin.table) == (key.child, key.parent):
            return SharedValue(key, target, origin)
    raise TabularMarkError(
        f"`{text[:200]}` is not a rule of the key `{key}`. Write `{key.child}.COLUMN = {key.parent}.COLUMN`, "
        f"`{key.parent}.COLUMN = count({key.child})`, or `{key.parent}.COLUMN = sum({key.child}.COLUMN)`; "
        "mean, min and max go as sum does."
    )


@dataclass(frozen=True)
class Relations:
    """All that ties a product's tables together."""

    keys: Sequence[ForeignKey] = ()
    rules: Sequence[Relation] = ()
    follow: frozenset[TableColumn] = frozenset()  # that may change with a mark in another table
    # Keys that only the values suggest. They cut no rows and stop no release, until the seller confirms them.
    guessed_keys: Sequence[ForeignKey] = ()

    @property
    def key_columns(self) -> set[TableColumn]:
        return {column for key in self.keys for end in key.ends for column in end}

    def above(self, table: str) -> set[str]:
        """The other tables that it refers to, at any remove."""
        found = {table}
        while more := {key.parent for key in self.keys if key.child in found} - found:
            found |= more
        return found - {table}

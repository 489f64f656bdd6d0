"""What holds between tables: foreign keys, values that stand in both, and totals of the rows that refer to a row."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import tidy_name

STATISTICS = ("sum", "count", "mean", "min", "max")

# Patterns for TABLE.COLUMN. A column's name goes in double quotes unless it is plain, which is to say free of signs.
_TABLE = r"\w(?:[\w -]*\w)?"
_PLAIN = r'[^\s"=,()*+-](?:[^"=,()*+-]*[^\s"=,()*+-])?'
_COLUMN = rf'{_TABLE}\.(?:"(?:[^"]|"")+"|{_PLAIN})'
_COLUMNS = rf"{_COLUMN}(?:\s*,\s*{_COLUMN})*"
# For example: orders.total = sum(lines.quantity * lines.price) + orders.freight
_TOTAL = re.compile(
    rf"(?P<total>{_COLUMN})\s*=\s*(?P<statistic>{'|'.join(STATISTICS)})"
    rf"\((?P<of>{_TABLE}|{_COLUMN}(?:\s*\*\s*{_COLUMN})?)\)"
    rf"(?:\s*(?P<sign>[+-])\s*(?P<term>{_COLUMN}))?"
)


class TableColumn(NamedTuple):
    """A column of one of a product's tables."""

    table: str
    name: str

    @classmethod
    def parse(cls, text: str) -> "TableColumn":
        """Reads TABLE.COLUMN. A table's name has no dot, so the first one divides the two."""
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


def _tables_of(columns: Sequence[TableColumn]) -> set[str]:
    return {column.table for column in columns}


def renamed_columns_in(text: str, renames: Mapping[TableColumn, TableColumn]) -> str:
    """Returns a key or a rule across tables, with these columns under their new names."""
    return re.sub(_COLUMN, lambda match: str(renames.get(TableColumn.parse(match[0]), match[0])), text)


@dataclass(frozen=True)
class ForeignKey:
    """Each row of the child refers to the one row of the parent that has the same values in these columns."""

    child: str
    columns: tuple[str, ...]
    parent: str
    parent_columns: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "ForeignKey":
        """Reads a key such as `lines.order = orders.id`, with the child on the left."""
        if match := re.fullmatch(rf"({_COLUMNS})\s*=\s*({_COLUMNS})", text.strip()):
            child, parent = _columns_in(match[1]), _columns_in(match[2])
            if len(child) == len(parent) and len(_tables_of(child)) == len(_tables_of(parent)) == 1:
                child_names = tuple(column.name for column in child)
                parent_names = tuple(column.name for column in parent)
                return cls(child[0].table, child_names, parent[0].table, parent_names)
        raise TabularMarkError(
            f"`{text[:200]}` is not a key. Write it as lines.order=orders.id, or with several columns as "
            "a.x,a.y=b.x,b.y. A column's name that has a sign goes in double quotes."
        )

    @property
    def ends(self) -> tuple[list[TableColumn], list[TableColumn]]:
        """Returns the key's columns in the child, and those in the parent."""
        child_end = [TableColumn(self.child, name) for name in self.columns]
        return child_end, [TableColumn(self.parent, name) for name in self.parent_columns]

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
    term: TableColumn | None = None  # of the parent
    sign: int = 1  # -1 if the term is subtracted

    @property
    def inputs(self) -> list[TableColumn]:
        return [*self.factors, self.term] if self.term else list(self.factors)

    def __str__(self) -> str:
        argument = " * ".join(map(str, self.factors)) or self.key.child
        text = f"{self.target} = {self.statistic}({argument})"
        if self.term:
            text += f" {'+' if self.sign > 0 else '-'} {self.term}"
        return text


Relation = SharedValue | GroupTotal


def _parse_total(key: ForeignKey, match: re.Match[str]) -> GroupTotal | None:
    """Returns the total that `_TOTAL` matched, or None if it is not one of this key's children in their parent."""
    factors = tuple(_columns_in(match["of"]))
    term = TableColumn.parse(match["term"]) if match["term"] else None
    target = TableColumn.parse(match["total"])
    if match["statistic"] == "count":
        is_of_child = not factors and match["of"] == key.child
    else:
        is_of_child = _tables_of(factors) == {key.child}
    is_in_parent = target.table == key.parent and (term is None or term.table == key.parent)
    if not (is_of_child and is_in_parent):
        return None
    return GroupTotal(key, target, match["statistic"], factors, term, -1 if match["sign"] == "-" else 1)


def parse_relation(key: ForeignKey, text: str) -> Relation:
    """Reads a rule across a key: a total or a shared value."""
    if match := _TOTAL.fullmatch(text.strip()):
        if total := _parse_total(key, match):
            return total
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
        """Returns the other tables that a table refers to, directly or through others."""
        reached = {table}
        while parents := {key.parent for key in self.keys if key.child in reached} - reached:
            reached |= parents
        return reached - {table}

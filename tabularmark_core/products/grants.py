"""A grant on a product, as a grant on each of its tables. Its columns are written TABLE.COLUMN, or TABLE for all."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from tabularmark_core.arrays import Bits, Bools, Ints
from tabularmark_core.constraints.relations import Relations, TableColumn
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.filters import RowFilter, RowFilters
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.products.joins import granted_through
from tabularmark_core.products.selection import Product


def _table_of(name: str) -> str:
    return name.partition(".")[0]


def _limited_tables(grant: Grant) -> set[str]:
    """Returns the tables on which a grant has conditions, and the one that it samples."""
    tables = {_table_of(condition.column) for condition in grant.conditions}
    return tables | {grant.sample.table} if grant.sample else tables


def require_known_tables(grant: Grant, tables: Collection[str]) -> None:
    """Refuses a grant that names a table which the product lacks."""
    named = [TableColumn.parse(condition.column).table for condition in grant.conditions]
    if grant.sample:
        named.append(grant.sample.table)
    if unknown := {*named, *map(_table_of, grant.columns)}.difference(tables):
        table = unknown.pop()
        raise TabularMarkError(f'The product has no table "{table}"{suggestion(table, tables)} Write TABLE.COLUMN.')


def gives(grant: Grant, table: str) -> bool:
    """Says whether a grant gives any column of a table."""
    return not grant.columns or table in map(_table_of, grant.columns)


def require_settled_keys(grant: Grant, tables: Collection[str], relations: Relations) -> None:
    """Refuses a grant whose conditions would reach a granted table only through a key that is guessed.

    To follow a wrong key would keep rows from the buyer, and to ignore a right one would give them too many.
    """
    limited = _limited_tables(grant)
    if_all_hold = replace(relations, keys=[*relations.keys, *relations.guessed_keys])
    for table in tables:
        in_doubt = limited & (if_all_hold.above(table) - relations.above(table))
        if in_doubt and gives(grant, table):
            on_the_way = {table, *if_all_hold.above(table)}
            keys = ", ".join(f"`{key}`" for key in relations.guessed_keys if key.child in on_the_way)
            raise TabularMarkError(
                f"Which rows of {table} this grant gives hangs on a key that is only guessed: {keys}. Under `keys` in "
                "the product's settings, take out its line `guessed` if it is right, and the whole key if it is not."
            )


def of_table(grant: Grant, table: str, relations: Relations) -> Grant:
    """Returns a product's grant as one on a single table, whose name is taken off its columns.

    Conditions on the tables that it refers to go into `through`. They hold even if those tables are not granted.
    """
    prefix_length = len(table) + 1
    above = relations.above(table)
    conditions = [
        replace(condition, column=condition.column[prefix_length:])
        for condition in grant.conditions
        if _table_of(condition.column) == table
    ]
    columns = [name[prefix_length:] for name in grant.columns if _table_of(name) == table]
    has_all_columns = "" in columns  # the table was named by itself
    through = [str(condition) for condition in grant.conditions if _table_of(condition.column) in above]
    sample = replace(grant.sample, table="") if grant.sample and grant.sample.table == table else grant.sample
    return Grant(tuple(conditions), () if has_all_columns else tuple(columns), tuple(through), sample=sample)


class ProductGrants:
    """The rows that some grants give of each table.

    A grant that cannot be evaluated is in `refused`, with the reason. `drawn` has each sample's rows, by their places
    in the table that it samples.
    """

    def __init__(self, product: Product, grants: Collection[Grant], drawn: Mapping[Grant, Ints] | None = None) -> None:
        self._product = product
        self._drawn = drawn or {}
        self.refused: dict[Grant, str] = {}
        self._filters: dict[str, dict[Grant, RowFilter]] = {name: {} for name in product.tables}
        for name, table in product.tables.items():
            table_grants = {grant: of_table(grant, name, product.relations) for grant in grants}
            filters = RowFilters(table.source, table.profile.types, table_grants.values())
            for grant, table_grant in table_grants.items():
                try:
                    require_known_tables(grant, product.tables)
                    require_settled_keys(grant, product.tables, product.relations)
                    self._filters[name][grant] = filters.of(table_grant)
                except TabularMarkError as error:
                    self.refused[grant] = str(error)
        self._grants = set(grants) - self.refused.keys()
        self._meeting = cache(self._meeting_its_conditions)
        self._sampled = cache(self._rows_of_sample)

    def rows(self, name: str, categorical: list[bool]) -> GrantedRows:
        """Returns the rows of a table that each grant gives, by its conditions on that table and on those above."""
        table = self._product.tables[name]
        limits = dict(self._limits_from_above(name))
        filters = {of_table(grant, name, self._product.relations): self._filters[name][grant] for grant in self._grants}
        by_piece = (
            {grant: Bits.of(rows[span.start : span.stop]) for grant, rows in limits.items()}
            for span in table.source.spans(table.profile.part_rows)
        )
        return GrantedRows.of(filters, table.source, table.profile.types, categorical, by_piece)

    def meeting(self, name: str, grant: Grant) -> Bools:
        """Says for each row of a table whether it meets a grant's conditions, and the rows that it refers to do."""
        from_above = self._through_keys(name, grant)
        return self._meeting(name, grant) if from_above is None else self._meeting(name, grant) & from_above

    def orphan_warnings(self, grant: Grant) -> Iterator[str]:
        """Says how many rows the grant leaves out because their keys do not lead to a table that it limits."""
        relations = self._product.relations
        limited = _limited_tables(grant)
        needed: set[str] = set()  # the granted tables, and those that they refer to
        for name in self._product.tables:
            if gives(grant, name):
                needed |= {name, *relations.above(name)}
        for join in self._product.joins:
            child, parent = join.key.child, join.key.parent
            is_on_the_way = child != parent and limited & {parent, *relations.above(parent)}
            if not is_on_the_way or child not in needed:
                continue
            if rows := int((join.parents < 0).sum()):
                yield (
                    f"The grant of {grant} leaves out {rows:,} row(s) of {child} that refer to no row of {parent}, "
                    f"as `{join.key}` is empty or an orphan in them."
                )

    def _meeting_its_conditions(self, name: str, grant: Grant) -> Bools:
        """Says for each row of a table whether it meets the grant's conditions on that table itself."""
        table = self._product.tables[name]
        table_grant = of_table(grant, name, self._product.relations)
        if table_grant.is_whole:
            return np.ones(table.profile.rows, bool)
        granted = GrantedRows.of({table_grant: self._filters[name][grant]}, table.source, table.profile.types, [])
        rows = granted.whole(table_grant)
        if table_grant.is_drawn and grant in self._drawn:
            rows &= np.bincount(self._drawn[grant], minlength=len(rows)) > 0
        return rows

    def _through_keys(self, name: str, grant: Grant) -> Bools | None:
        tables = _limited_tables(grant) & self._product.relations.above(name)
        return granted_through(name, self._product.joins, {table: self._meeting(table, grant) for table in tables})

    def _rows_of_sample(self, grant: Grant) -> dict[str, Bools]:
        """Returns a sample's rows in each table: those that were drawn, and those that refer to them.

        Of any other table it has only the rows that these refer to, since no mark protects them.
        """
        assert grant.sample is not None
        tables = self._product.tables
        below = [name for name in tables if grant.sample.table in {name, *self._product.relations.above(name)}]
        rows = {name: np.zeros(table.profile.rows, bool) for name, table in tables.items()}
        rows |= {name: self.meeting(name, grant) for name in below}
        upwards = [join for join in self._product.joins if join.key.parent not in {*below, join.key.child}]
        for _ in tables:  # no chain of keys is longer
            for join in upwards:
                rows[join.key.parent] |= join.has_children(rows[join.key.child])
        return rows

    def _limits_from_above(self, name: str) -> Iterator[tuple[Grant, Bools]]:
        """Yields each grant that limits a table by keys or a sample, as one on that table, with the rows left."""
        for grant in self._grants:
            rows = self._sampled(grant)[name] if grant.sample else self._through_keys(name, grant)
            if rows is not None:
                yield of_table(grant, name, self._product.relations), rows

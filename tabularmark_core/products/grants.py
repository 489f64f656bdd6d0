"""A grant on a product, as a grant on each of its tables. Its columns are written TABLE.COLUMN, or TABLE for all."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cache

from tabularmark_core.arrays import Bits, Bools
from tabularmark_core.constraints.relations import Relations, TableColumn
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.filters import RowFilter, RowFilters
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.products.joins import granted_through
from tabularmark_core.products.selection import Product


def _table_of(name: str) -> str:
    return name.partition(".")[0]


def require_known_tables(grant: Grant, tables: Collection[str]) -> None:
    named = [TableColumn.parse(own.column).table for own in grant.conditions]
    for table in {*named, *map(_table_of, grant.columns)}.difference(tables):
        raise TabularMarkError(f'The product has no table "{table}"{suggestion(table, tables)} Write TABLE.COLUMN.')


def gives(grant: Grant, table: str) -> bool:
    return not grant.columns or table in map(_table_of, grant.columns)


def require_settled_keys(grant: Grant, tables: Collection[str], relations: Relations) -> None:
    """Refuses a grant whose conditions would reach a granted table only through a key that is guessed.

    To follow a wrong key would keep rows from the buyer, and to ignore a right one would give them too many.
    """
    limited = {_table_of(condition.column) for condition in grant.conditions}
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
    """Conditions hold in a table that is left out too, for the rows that refer to it."""
    start, above = len(table) + 1, relations.above(table)
    own = [replace(own, column=own.column[start:]) for own in grant.conditions if _table_of(own.column) == table]
    columns = [name[start:] for name in grant.columns if _table_of(name) == table]
    through = [str(own) for own in grant.conditions if _table_of(own.column) in above]
    return Grant(tuple(own), () if "" in columns else tuple(columns), tuple(through))


class ProductGrants:
    """The rows that some grants give of each table."""

    def __init__(self, product: Product, grants: Collection[Grant]) -> None:
        self._product, self.refused = product, dict[Grant, str]()
        self._filters: dict[str, dict[Grant, RowFilter]] = {name: {} for name in product.tables}
        for name, table in product.tables.items():
            own = {grant: of_table(grant, name, product.relations) for grant in grants}
            known = RowFilters(table.source, table.profile.types, own.values())
            for grant in own:
                try:
                    require_known_tables(grant, product.tables)
                    require_settled_keys(grant, product.tables, product.relations)
                    self._filters[name][grant] = known.of(own[grant])
                except TabularMarkError as error:
                    self.refused[grant] = str(error)
        self._grants, self._meeting = set(grants) - self.refused.keys(), cache(self._meeting_its_conditions)

    def _meeting_its_conditions(self, name: str, grant: Grant) -> Bools:
        table, own = self._product.tables[name], of_table(grant, name, self._product.relations)
        return GrantedRows.of({own: self._filters[name][grant]}, table.source, table.profile.types, []).whole(own)

    def _limits(self, name: str) -> Iterator[tuple[Grant, Bools]]:
        for grant in self._grants:
            tables = {_table_of(own.column) for own in grant.conditions} & self._product.relations.above(name)
            rows = granted_through(name, self._product.joins, {own: self._meeting(own, grant) for own in tables})
            if rows is not None:
                yield of_table(grant, name, self._product.relations), rows

    def orphan_warnings(self, grant: Grant) -> Iterator[str]:
        """Says how many rows the grant leaves out because their keys do not lead to a table that it limits."""
        relations = self._product.relations
        limited = {_table_of(condition.column) for condition in grant.conditions}
        for join in self._product.joins:
            child, parent = join.key.child, join.key.parent
            is_on_the_way = child != parent and limited & {parent, *relations.above(parent)}
            is_needed = any(
                gives(grant, name) for name in self._product.tables if child in {name, *relations.above(name)}
            )
            if is_on_the_way and is_needed and (rows := int((join.parents < 0).sum())):
                yield (
                    f"The grant of {grant} leaves out {rows:,} row(s) of {child} that refer to no row of {parent}, "
                    f"as `{join.key}` is empty or an orphan in them."
                )

    def rows(self, name: str, categorical: list[bool]) -> GrantedRows:
        table, limits = self._product.tables[name], dict(self._limits(name))
        filters = {of_table(grant, name, self._product.relations): self._filters[name][grant] for grant in self._grants}
        by_piece = (
            {grant: Bits.of(rows[span.start : span.stop]) for grant, rows in limits.items()}
            for span in table.source.spans(table.profile.part_rows)
        )
        return GrantedRows.of(filters, table.source, table.profile.types, categorical, by_piece)

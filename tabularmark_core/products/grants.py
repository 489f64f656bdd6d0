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

    def rows(self, name: str, categorical: list[bool]) -> GrantedRows:
        table, limits = self._product.tables[name], dict(self._limits(name))
        filters = {of_table(grant, name, self._product.relations): self._filters[name][grant] for grant in self._grants}
        by_piece = (
            {grant: Bits.of(rows[span.start : span.stop]) for grant, rows in limits.items()}
            for span in table.source.spans(table.profile.part_rows)
        )
        return GrantedRows.of(filters, table.source, table.profile.types, categorical, by_piece)

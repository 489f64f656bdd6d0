"""A query's rows as a source. They are read in one read-only transaction, and kept as a Parquet file."""

from collections.abc import Generator
from contextlib import closing
from pathlib import Path

import pyarrow as pa

from tabularmark.databases import others, postgresql
from tabularmark.databases.address import Address, Catalog, IsWanted, SaveTable
from tabularmark.databases.spool import save_rows

__all__ = ["read_tables", "save_query", "try_query"]


def _batches(address: Address, query: str, columns_only: bool) -> Generator[pa.Table, None, None]:
    """Returns a query's rows in batches, of which there is always one. With `columns_only`, that may be all."""
    query = query.strip().rstrip(";")
    if address.is_postgresql:
        return postgresql.batches(address, query, columns_only)
    return others.batches(address, query)


def save_query(url: str, query: str, base: Path, path: Path) -> str:
    """Writes a query's rows to `path` as Parquet, and returns a digest of them that does not go by their order.

    A relative path to a SQLite file starts from `base`.
    """
    return save_rows(_batches(Address.parse(url, base), query, columns_only=False), path)


def try_query(url: str, query: str, base: Path) -> tuple[str, list[str]]:
    """Returns the database's address without its password, and the columns that the query gives."""
    address = Address.parse(url, base)
    with closing(_batches(address, query, columns_only=True)) as batches:
        return str(address), next(batches).column_names


def read_tables(url: str, base: Path, save: SaveTable, is_wanted: IsWanted) -> Catalog:
    """Offers each table to `save`, as all stand at one moment, and returns their keys.

    Views are not among them. `save` may read only the wanted ones.
    """
    address = Address.parse(url, base)
    if address.is_postgresql:
        return postgresql.read_tables(address, save, is_wanted)
    return others.read_tables(address, save)

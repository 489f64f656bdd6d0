"""A query's rows as a source. They are read in one read-only transaction, and kept as a Parquet file."""

from collections.abc import Generator
from contextlib import closing
from pathlib import Path

import pyarrow as pa

from tabularmark.databases import others, postgresql
from tabularmark.databases.address import Address, Catalog, IsWanted, SaveTable
from tabularmark.databases.spool import save_rows

__all__ = ["read_tables", "save_query", "try_query"]


def _batches(address: Address, query: str, only_some: bool) -> Generator[pa.Table, None, None]:
    """At least one, even if it has no rows."""
    query = query.strip().rstrip(";")
    return postgresql.batches(address, query, only_some) if address.is_postgresql else others.batches(address, query)


def save_query(url: str, query: str, base: Path, path: Path) -> str:
    """Returns a digest of the rows, whatever their order. A relative path to a SQLite file starts from `base`."""
    return save_rows(_batches(Address.parse(url, base), query, only_some=False), path)


def try_query(url: str, query: str, base: Path) -> tuple[str, list[str]]:
    """Returns the database's address without its password, and the columns that the query gives."""
    address = Address.parse(url, base)
    with closing(_batches(address, query, only_some=True)) as batches:
        return str(address), next(batches).column_names


def read_tables(url: str, base: Path, save: SaveTable, is_wanted: IsWanted) -> Catalog:
    """All the tables, as they stand at one moment. Views are not among them. Only wanted ones may be read."""
    address = Address.parse(url, base)
    if address.is_postgresql:
        return postgresql.read_tables(address, save, is_wanted)
    return others.read_tables(address, save)

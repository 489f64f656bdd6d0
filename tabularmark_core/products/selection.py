"""Selects the marks of all a product's tables: each table's own, and then what they do to one another."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from tabularmark_core.arrays import Hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.constraints.relations import Relations, TableColumn
from tabularmark_core.embedding.protection import first_biases, too_few_marks, untraceable
from tabularmark_core.embedding.selection import NO_ECHOES, Echoes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.products.cascade import Cascade
from tabularmark_core.products.joins import Join
from tabularmark_core.products.table import RelatedTable
from tabularmark_core.running.threads import each_table
from tabularmark_core.tables.base import WITHHELD

_MANY_REFUSED = 0.25  # of a table's marks. The default density has about as many to spare

Select = Callable[[Echoes], Codebook]  # selects one table's marks, given its echoes and the marks to refuse


@dataclass(frozen=True, repr=False)
class Product:
    """Related tables, with their keys joined."""

    tables: Mapping[str, RelatedTable]
    joins: Sequence[Join]
    relations: Relations

    def cascade(self, codebooks: Mapping[str, Codebook]) -> Cascade:
        """Returns the cascade of these codebooks' marks. Tables that no key touches have no part in it."""
        related = {table for join in self.joins for table in (join.key.child, join.key.parent)}
        tables = {name: table for name, table in self.tables.items() if name in related}
        return Cascade(tables, self.joins, self.relations, {name: _own_marks(codebooks[name]) for name in tables})


def _own_marks(codebook: Codebook) -> MarkTable:
    """Returns a codebook's marks without its echoes, with their rows numbered through the whole table."""
    starts = accumulate(codebook.metadata.part_rows[:-1], initial=0)
    marks = MarkTable.joined([part.moved(start) for part, start in zip(codebook.by_part(), starts, strict=True)])
    return marks[marks.kinds != MarkKind.ECHO]


def _left_out(table: str, marks: MarkTable, refused: Hashes, kept: Sequence[TableColumn]) -> Iterator[str]:
    """Yields a warning if many of a table's marks are refused. `kept` are the columns that were not to follow."""
    fix = f" To let them be made, add {', '.join(map(str, kept))} to `follow` (--follow)." if kept else ""
    marks_by_kind = {"marked cells": marks.cells, "withheld rows": marks[marks.columns == WITHHELD]}
    for kind, marks_of_kind in marks_by_kind.items():
        ids = np.unique(marks_of_kind.ids[:, 0])
        lost = np.isin(ids, refused).sum()
        if lost > _MANY_REFUSED * len(ids):
            yield f"{lost:,} of the {len(ids):,} {kind} of {table} are left out, as a join would show them.{fix}"


def _too_few(
    product: Product, codebooks: Mapping[str, Codebook], buyers: int, reasons: Sequence[str], must_trace: bool
) -> list[str]:
    """Returns a warning if the marks of all tables together would name nobody; with `must_trace`, refuses that."""
    biases = first_biases(codebooks.values())
    if not len(biases):
        fix = "Mark more columns, raise a limit, or withhold rows."
        raise TabularMarkError(" ".join(["No table can take a mark, so all copies would be alike.", *reasons, fix]))
    why = too_few_marks(biases, buyers)
    if why is None:
        return []
    if must_trace:
        largest = max(product.tables.values(), key=lambda table: table.profile.distinct_rows)
        raise untraceable(why, largest.profile.distinct_rows, largest.name)
    return [f"Even a whole copy may not name its buyer: {why}."]


def select_product(
    product: Product, selectors: Mapping[str, Select], marked: Sequence[str], buyers: int, must_trace: bool
) -> tuple[dict[str, Codebook], list[str]]:
    """Returns each table's codebook, and any warnings. `marked` are the tables with marks of their own, or a pool.

    Each table is first selected by itself. One that then has echoes or refused marks is selected again with those.
    """

    def by_itself(name: str) -> Codebook:
        profile = product.tables[name].profile
        if name in marked and profile.rows:
            return selectors[name](NO_ECHOES)
        return Codebook.empty(profile.names, profile.part_rows, naming=profile.plan.naming)

    codebooks = dict(zip(product.tables, each_table(by_itself, product.tables), strict=True))
    cascade = product.cascade(codebooks)
    echoes, refused = cascade.echoes()
    warnings: list[str] = []
    for name, marks in cascade.marks.items():
        has_refused = np.isin(marks.ids[:, 0], refused).any()
        warnings += _left_out(name, marks, refused, cascade.kept)
        if has_refused or len(echoes.get(name, ())):
            codebooks[name] = selectors[name](Echoes(echoes.get(name, MarkTable.empty()), refused))
    for name, count in cascade.unfit_decoys().items():
        if count:
            warnings.append(
                f"No copy gets {count:,} decoy(s) of {name}: they refer to no row, or break a rule of its keys."
            )
    return codebooks, [*warnings, *_too_few(product, codebooks, buyers, warnings, must_trace)]

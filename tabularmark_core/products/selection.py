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

Select = Callable[[Echoes], Codebook]


@dataclass(frozen=True, repr=False)
class Product:
    tables: Mapping[str, RelatedTable]
    joins: Sequence[Join]
    relations: Relations

    def cascade(self, codebooks: Mapping[str, Codebook]) -> Cascade:
        """Tables that no key touches have no part in it."""
        related = {table for join in self.joins for table in (join.key.child, join.key.parent)}
        tables = {name: table for name, table in self.tables.items() if name in related}
        return Cascade(tables, self.joins, self.relations, {name: own_marks(codebooks[name]) for name in tables})


def own_marks(codebook: Codebook) -> MarkTable:
    starts = accumulate(codebook.metadata.part_rows[:-1], initial=0)
    marks = MarkTable.joined([own.moved(start) for own, start in zip(codebook.by_part(), starts, strict=True)])
    return marks[marks.kinds != MarkKind.ECHO]


def _left_out(table: str, marks: MarkTable, refused: Hashes, kept: Sequence[TableColumn]) -> Iterator[str]:
    fix = f" To let them be made, add {', '.join(map(str, kept))} to `follow` (--follow)." if kept else ""
    for what, own in (("marked cells", marks.cells), ("withheld rows", marks[marks.columns == WITHHELD])):
        words = np.unique(own.ids[:, 0])
        if (lost := np.isin(words, refused).sum()) > _MANY_REFUSED * len(words):
            yield f"{lost:,} of the {len(words):,} {what} of {table} are left out, as a join would show them.{fix}"


def _too_few(
    product: Product, codebooks: Mapping[str, Codebook], buyers: int, reasons: Sequence[str], must_trace: bool
) -> list[str]:
    """Returns a warning if the marks of all tables together would name nobody; with `must_trace`, refuses that."""
    if not len(biases := first_biases(codebooks.values())):
        fix = "Mark more columns, raise a limit, or withhold rows."
        raise TabularMarkError(" ".join(["No table can take a mark, so all copies would be alike.", *reasons, fix]))
    if (why := too_few_marks(biases, buyers)) is None:
        return []
    if must_trace:
        largest = max(product.tables.values(), key=lambda table: table.profile.distinct_rows)
        raise untraceable(why, largest.profile.distinct_rows, largest.name)
    return [f"Even a whole copy may not name its buyer: {why}."]


def select_product(
    product: Product, selectors: Mapping[str, Select], marked: Sequence[str], buyers: int, must_trace: bool
) -> tuple[dict[str, Codebook], list[str]]:
    """By table, with any warnings. `marked` are the tables that have marks of their own."""

    def by_itself(name: str) -> Codebook:
        profile = product.tables[name].profile
        if name in marked and profile.rows:
            return selectors[name](NO_ECHOES)
        return Codebook.empty(profile.names, profile.part_rows, naming=profile.plan.naming)

    codebooks = dict(zip(product.tables, each_table(by_itself, product.tables), strict=True))
    warnings = list[str]()
    echoes, refused = (cascade := product.cascade(codebooks)).echoes()
    for name, marks in cascade.marks.items():
        lost = np.isin(marks.ids[:, 0], refused).any()
        warnings += _left_out(name, marks, refused, cascade.kept)
        if lost or len(echoes.get(name, ())):
            codebooks[name] = selectors[name](Echoes(echoes.get(name, MarkTable.empty()), refused))
    for name, count in cascade.unfit_decoys().items():
        warnings += [
            f"No copy gets {count:,} decoy(s) of {name}: they refer to no row, or break a rule of its keys."
        ] * bool(count)
    return codebooks, [*warnings, *_too_few(product, codebooks, buyers, warnings, must_trace)]

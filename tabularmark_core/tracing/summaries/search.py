"""Searches one dataset for the summaries among a suspect's tables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import tee

from tabularmark_core.granting.grant import Condition
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tracing.derived import Derived
from tabularmark_core.tracing.summaries.grouped import Reproduced, measures
from tabularmark_core.tracing.summaries.groupings import Hints, groupings, may_be_a_summary
from tabularmark_core.tracing.summaries.labels import Labels
from tabularmark_core.tracing.summaries.queries import reproduce
from tabularmark_core.tracing.summaries.spellings import respelled
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable
from tabularmark_core.tracing.summaries.weighing import weigh_summaries


@dataclass(frozen=True, repr=False)
class Unmarked:
    """What it takes to trace summaries of a dataset. None of it is in the vault."""

    tables: Iterable[UnmarkedTable] = ()  # of the releases that are worth a try, read only when they are asked for
    if_none: Callable[[], str] | None = None  # what the publisher can do then
    granted: Callable[[], Sequence[Sequence[Condition]]] = list  # the rows that some buyers had
    hints: Hints = field(default_factory=Hints)


@dataclass(frozen=True)
class Question:
    """To the publisher, about a table that may be a summary and could not be tried."""

    text: str
    is_likely: bool  # by the kept rows


class SummarySearch:
    def __init__(self, reference: Reference, unmarked: Unmarked, texts: Callable[[], Mapping[float, str]]) -> None:
        """`texts` gives the suspect's texts, by their codes."""
        self._texts = texts
        self._kept, self._labels = reference.kept, Labels(reference, unmarked.hints.by)
        self._unmarked, self._tables = unmarked, iter(unmarked.tables)
        self._found, self._sources, self._rows = list[Reproduced](), list[UnmarkedTable](), 0
        self.questions = list[Question]()

    def is_summary(self, table: Grid) -> bool:
        """Tries the table's labels as they are written, and then as we would spell them."""
        if not measures(self._kept) or not may_be_a_summary(self._labels, table):
            return False
        if not table.pieces:  # it is not held here, and a sample of its groups tells as much
            table = Grid.of(table.names, table.pick(table.sample_rows))
        if self._is_reproduced(table):
            return True
        as_ours = respelled(self._labels, table, self._texts())
        return as_ours is not None and self._is_reproduced(as_ours)

    def _is_reproduced(self, table: Grid) -> bool:
        hints, labels, summed = self._unmarked.hints, self._labels, measures(self._kept)
        if not (tried := groupings(labels, table)):
            return False
        (tables, self._tables), best = tee(self._tables), list[tuple[list[Reproduced], UnmarkedTable]]()
        filters = [hints.where] if hints.where else [(), *self._unmarked.granted()]
        for own in tables:
            best.append((found := reproduce(own, tried, filters), own))
            if any(column.fit.is_exact for column in found):
                break
        if not best:
            if self._unmarked.if_none:
                by, is_likely = (
                    ", ".join(map(str, tried[0].dimensions)),
                    any(labels.bear_out(one, summed) for one in tried),
                )
                self.questions.append(Question(f"This may be a summary by {by}. {self._unmarked.if_none()}", is_likely))
            return False
        found, source = max(best, key=lambda own: sum(column.fit.nats for column in own[0]))
        if found:
            self._found, self._rows = self._found + found, self._rows + table.rows
            self._sources += [source] * (source not in self._sources)
        return bool(found)

    def weighed(self) -> Derived | None:
        """All that were found, together."""
        return weigh_summaries(self._found, self._sources, self._rows) if self._found else None

"""Searches one dataset for the summaries among a suspect's tables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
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

_ALIKE_NATS = 3.0
_MOST_STACKED = 24  # tables with one header that are tried apart, such as two years of monthly reports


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
        self._alike = list[set[str]]()  # for each summary, the releases that give it about as well as the best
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

    def has_summaries(self, table: Grid) -> bool:
        """Tries each of the tables that were joined into this one. A sum and a mean may well have the same header."""
        if not 1 < len(table.stacked) <= _MOST_STACKED or table.rows > table.sample_rows:
            return False
        are_summaries = [self.is_summary(part) for part in table.unstacked()]
        return any(are_summaries)

    def _is_reproduced(self, table: Grid) -> bool:
        hints, labels, summed = self._unmarked.hints, self._labels, measures(self._kept)
        if not (tried := groupings(labels, table)):
            return False
        tables, self._tables = tee(self._tables)
        filters = [hints.where] if hints.where else [(), *self._unmarked.granted()]
        tries = [(reproduce(source, tried, filters), source) for source in tables]
        if not tries:
            if self._unmarked.if_none:
                by, is_likely = (
                    ", ".join(map(str, tried[0].dimensions)),
                    any(labels.bear_out(one, summed) for one in tried),
                )
                self.questions.append(Question(f"This may be a summary by {by}. {self._unmarked.if_none()}", is_likely))
            return False
        nats = [sum(column.fit.nats for column in found) for found, _ in tries]
        found, source = tries[nats.index(max(nats))]
        if found:
            close = [tries[at][1] for at in range(len(tries)) if nats[at] > max(nats) - _ALIKE_NATS]
            self._alike.append({other.releases[-1] for other in close})
            self._found, self._rows = self._found + found, self._rows + table.rows
            self._sources += [source] * (source not in self._sources)
        return bool(found)

    def weighed(self) -> Derived | None:
        """All that were found, together."""
        if not self._found:
            return None
        derived = weigh_summaries(self._found, self._sources, self._rows)
        return replace(derived, releases_alike=set.intersection(*self._alike))

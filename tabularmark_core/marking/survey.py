"""One pass over a source, which learns its columns and keeps a sample of its rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tabularmark_core.arrays import Blocks, Floats, Ints, lookup
from tabularmark_core.marking.identity import Batch, Identifier
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.profile import Profile
from tabularmark_core.marking.rules.base import by_name
from tabularmark_core.marking.rules.learning import Specimen
from tabularmark_core.marking.rules.tally import Tally
from tabularmark_core.marking.rules.wording import Rule
from tabularmark_core.marking.summary import Summary, summarise
from tabularmark_core.running.spool import Shelf
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source

SURVEYING = "Surveying"
_SAMPLE_CELLS, _SAMPLE_ROWS = 4_000_000, (20_000, 100_000)


@dataclass(frozen=True, repr=False)
class Survey:
    file: str
    names: list[str]
    types: list[ColumnType]
    rows: int
    part_rows: list[int]
    row_id: str | None
    head: Floats  # the first rows, in order
    ranges: Floats  # two rows: each column's least and greatest value
    sample: Floats  # distinct rows in random order: all of them, or a keyed sample that favours no key row
    identities: Blocks
    positions: Ints  # the row numbers of all rows that equal a sample row ...
    position_rows: Ints  # ... and which one each equals
    labels: dict[int, dict[float, str]]  # the text of each category, by marked column
    clash: bool  # different rows share a row id
    index_names: list[str]  # columns that the file itself says label its rows
    tallies: dict[Rule, Tally]  # of the plan's rules, as far as the table has their columns
    notes: list[str]  # what reading passed over
    totals: int  # rows that are totals, and not among `rows`
    unexplained: set[str]  # columns with a total that does not follow from the rows

    @property
    def distinct_rows(self) -> int:
        """Exact when the sample is the whole table, else an estimate."""
        return self.rows * len(self.sample) // max(len(self.positions), 1)

    @cached_property
    def profiles(self) -> list[Profile]:
        return [Profile.of(column) for column in self.sample.T]

    @cached_property
    def repeats(self) -> Ints:
        """How often each sample row stands in the source."""
        return np.bincount(self.position_rows, minlength=len(self.sample))

    @cached_property
    def profile_of(self) -> dict[str, Profile]:
        return dict(zip(self.names, self.profiles, strict=True))

    def specimen(self) -> Specimen:
        times = [name for name, kind in zip(self.names, self.types, strict=True) if kind.reading.kind == "date"]
        sample = np.asfortranarray(self.sample)
        return Specimen(self.names, sample, self.profiles, times, self.head, len(self.sample) / self.distinct_rows)

    def sampled(self) -> Iterator[Batch]:
        """The sample's rows as they stand in the source."""
        yield Batch(self.sample[self.position_rows], self.identities[self.position_rows], self.positions)

    def identifier(self, key: bytes) -> Identifier:
        return Identifier(key, self.names, [kind.reading for kind in self.types], self.row_id)


def survey(source: Source, key: bytes, plan: Plan, keep: Shelf | None = None) -> Survey:
    """Each piece is summarised apart, or its summary taken from `keep`. The outcome is that of one pass over all."""
    names, file = source.names, source.name
    marked = {find_column(name, names, file): limit for name, limit in plan.limits.items()}
    row_id = None if plan.row_id is None else names[find_column(plan.row_id, names, file)]
    readings = source.readings
    whole = Summary(
        names,
        [column for column, limit in marked.items() if limit.categorical],
        [rule for rule in plan.rules or () if set(rule.columns) <= set(names)],
        int(np.clip(_SAMPLE_CELLS // len(names), *_SAMPLE_ROWS)),
    )
    work = partial(summarise, Identifier(key, names, readings, row_id))
    for summary in source.pieces.each(SURVEYING, work, ((whole.for_next_piece(),) for _ in source.pieces.items), keep):
        whole.merge(summary)
    (sampler := whole.sampler).settle()
    return Survey(
        file=file,
        names=names,
        types=whole.types(readings),
        rows=sum(whole.part_rows),
        part_rows=whole.part_rows,
        row_id=row_id,
        head=whole.head,
        ranges=whole.ranges,
        sample=sampler.rows,
        identities=sampler.identities,
        positions=sampler.positions,
        position_rows=lookup(sampler.identities[:, 0], sampler.seen),
        labels=whole.labels,
        clash=sampler.clash,
        index_names=source.header.index_names,
        tallies=whole.tallies.result(by_name(names, sampler.rows)) if len(sampler.rows) else {},
        notes=list(whole.notes),
        totals=whole.totals,
        unexplained=whole.unexplained,
    )

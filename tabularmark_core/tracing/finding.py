"""What tracing concludes. A finding holds counts, shares and column names, and never a cell or a secret."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from tabularmark_core.readable import Part, Points, Readable

Verdict = Literal["traced", "unmarked", "inconclusive", "unrelated"]

Span = tuple[int, int]

LOG10_THRESHOLD = -6.0  # a buyer is accused under this. It bounds the chance that one trace names any innocent buyer
UNMARKED_NATS = 8.0  # against any marks being there; a copy gives this many less than once in 3,000 times
MOST_ORDERS = 30  # that people are shown. A bound is only as good as its premises, and the keys have 256 bits
NOTICEABLE = 0.02  # the share of a column's cells that must be changed or emptied for a finding to say so
# Longer lists than these are counted, and not spelled out.
_RELEASES_SHOWN = 3
_RENAMES_SHOWN = 4
_MISSING_COLUMNS_SHOWN = 6
_CHANGES_SHOWN = 12


@dataclass(frozen=True)
class Score:
    """How well one buyer's marks fit a suspect."""

    buyer: str
    log10_p: float  # after correction for all the tests that the vault allows
    dataset: str | None = None  # of an accused buyer: the one whose marks name them ...
    rows: int | None = None  # ... and about how many of the suspect's rows bear those, where cells tell
    rows_range: Span | None = None  # it holds the true number 19 times in 20
    from_sample: bool = False  # the rows are those of their sample, and not of a marked copy

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Score":
        """Reads a stored score. A count of rows without a range is from a method that overstated it, and is dropped."""
        if span := data.get("rows_range"):
            return replace(cls(**data), rows_range=tuple(span))
        return replace(cls(**data), rows=None)

    @property
    def orders(self) -> int:
        """The power of ten that people are shown. It is rounded down, so that the bound still holds."""
        return min(int(-self.log10_p), MOST_ORDERS)

    @property
    def chance(self) -> str:
        return f"1 in 10^{self.orders}"

    @property
    def rarity(self) -> str:
        """The p-value in words. It is not the chance that the accusation is wrong, so it must not read as that."""
        return f"an uninvolved buyer would match this well in under {self.chance} files"


@dataclass(frozen=True)
class ColumnReport:
    """What became of one of our columns in a suspect."""

    source: str
    suspect: str | None  # None: not found
    marked: bool = False
    reading: str = "as it is"
    changed: float | None = None  # the share of control cells that differ from the source
    noise: str | None = None  # the size that nine in ten errors stay under
    blank: float | None = None


@dataclass(frozen=True)
class RowMarkReport:
    """How many of the rows of one kind of row mark a suspect has."""

    kind: Literal["withheld", "planted"]
    marks: int
    found: int  # of their rows, in the suspect

    def __str__(self) -> str:
        what = "decoys" if self.kind == "planted" else "rows that some copies lack"
        return f"it has {self.found:,} of the {self.marks:,} {what}"


@dataclass(frozen=True)
class DerivedReport:
    """How a suspect without any of our rows follows from them."""

    kind: Literal["summary", "look-ups"]
    query: str  # it may quote the value that a filter goes by
    figures: int  # that the suspect has
    fitting: int
    within: str | None  # the most that nine in ten of those differ from the source's

    def __str__(self) -> str:
        within = f", nine in ten of them to within {self.within}" if self.within else ""
        what = "It is a summary" if self.kind == "summary" else "It answers a sheet of look-ups"
        return f"{what}: {self.query}. That gives {self.fitting:,} of its {self.figures:,} figures{within}."


def _between(span: Span | None) -> str:
    return f" (between {span[0]:,} and {span[1]:,})" if span and span[0] < span[1] else ""


def _share_sentence(entry: Score) -> str:
    if entry.rows is None:
        return f" How many of those bear the marks of {entry.buyer} could not be told."
    how = "come from the sample" if entry.from_sample else "bear the marks"
    return f" About {entry.rows:,} of those {how} of {entry.buyer}{_between(entry.rows_range)}."


def _what_was_done(column: ColumnReport) -> list[str]:
    """Returns a phrase for each thing that was done to a column's cells, to follow "it was"."""
    phrases = []
    if column.reading != "as it is":
        phrases.append(column.reading)
    if column.changed and column.changed > NOTICEABLE:
        size = f" (nine in ten by under {column.noise})" if column.noise else ""
        phrases.append(f"changed in {column.changed:.0%} of its cells{size}")
    if column.blank and column.blank > NOTICEABLE:
        phrases.append(f"emptied in {column.blank:.0%} of its cells")
    return phrases


@dataclass(frozen=True, repr=False)
class Finding(Readable):
    """Whose copy a suspect was: a verdict, with what it rests on.

    `Score("acme", -41.2)` among the accused means: had acme no part in this file, evidence this strong against
    them or any other such buyer would come up with a chance of at most 10^-41.2.
    """

    verdict: Verdict
    explanation: str
    dataset: str | None = None
    release: str | None = None
    accused: tuple[Score, ...] = ()  # strongest first; empty unless the verdict is "traced"
    rows: int = 0  # in the suspect
    rows_copied: int | None = None  # about how many of them came from the dataset; None in findings that predate it
    rows_copied_range: Span | None = None  # it holds the true number 19 times in 20
    key_rows: int = 0
    key_rows_matched: int = 0
    columns: tuple[ColumnReport, ...] = ()
    row_marks: tuple[RowMarkReport, ...] = ()
    z: float | None = None  # the paper's z on the key cells that deviate; None if there are none
    tests: int = 0
    scores: tuple[Score, ...] = ()  # of every buyer of the dataset, strongest first
    skipped: tuple[str, ...] = ()  # what could not be read
    table: str | None = None  # of a product: the one that the counts and columns are of
    added_up: tuple[str, ...] = ()  # the datasets, where several tables' evidence was added
    derived: tuple[DerivedReport, ...] = ()  # then it has no rows of ours to count
    releases_alike: tuple[str, ...] = ()  # later ones, which it may be from just as well
    other_files: int | None = None  # that had been investigated. Each was a further chance of a false match

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Finding":
        """Reads a stored finding. Fields that it lacks get their defaults."""
        span = data.get("rows_copied_range")
        parsed: dict[str, Any] = {
            "accused": tuple(Score.from_dict(entry) for entry in data["accused"]),
            "scores": tuple(Score.from_dict(entry) for entry in data["scores"]),
            "row_marks": tuple(RowMarkReport(**entry) for entry in data.get("row_marks", ())),
            "columns": tuple(ColumnReport(**entry) for entry in data["columns"]),
            "derived": tuple(DerivedReport(**entry) for entry in data.get("derived", ())),
            "skipped": tuple(data.get("skipped", ())),
            "added_up": tuple(data.get("added_up", ())),
            "releases_alike": tuple(data.get("releases_alike", ())),
            "rows_copied_range": tuple(span) if span else None,
        }
        return cls(**(data | parsed))

    def copied(self) -> str | None:
        """Says how many rows came from the dataset, and each accused buyer's share. None if there are none to count."""
        if not self.dataset or self.rows_copied is None or self.derived:
            return None
        shares = "".join(_share_sentence(entry) for entry in self.accused if entry.dataset == self.dataset)
        span = _between(self.rows_copied_range)
        return f"About {self.rows_copied:,} of its {self.rows:,} rows came from {self.dataset}{span}.{shares}"

    @property
    def basis(self) -> tuple[str, ...]:
        """Sentences on what the figures are of, where that is not the rows of one table."""
        sentences = list(map(str, self.derived))
        if self.added_up:
            sentences.append(f"The evidence is added up over several tables, of {', '.join(self.added_up)}.")
        if self.table:
            sentences.append(f"The counts and columns are of the table {self.table}.")
        if alike := self.releases_alike:
            later = ", ".join(alike) if len(alike) <= _RELEASES_SHOWN else f"{len(alike):,} up to {alike[-1]}"
            sentences.append(f"That is the first of several releases that fit alike. The others are {later}.")
        return tuple(sentences)

    @property
    def premises(self) -> str:
        """What an accusation's figure rests on."""
        premises = "That holds if their seed stayed secret, and nothing that went into the file came from their copy."
        if self.other_files is None:
            return premises
        return f"{premises} Before it, {self.other_files:,} other file(s) had been investigated."

    @property
    def changes(self) -> tuple[str, ...]:
        """Which row marks the file has, and what was done to its columns, a phrase each."""
        return (*map(str, self.row_marks), *self.column_changes())

    def column_changes(self) -> list[str]:
        """Returns what was done to the columns, a phrase each."""
        found = [column for column in self.columns if column.suspect is not None]
        renamed = [column for column in found if column.source != column.suspect]
        if len(renamed) > _RENAMES_SHOWN:
            phrases = [f"{len(renamed)} columns were renamed"]
        else:
            phrases = [f'"{column.source}" is called "{column.suspect}"' for column in renamed]
        missing = [f'"{column.source}"' for column in self.columns if column.suspect is None]
        if len(missing) > _MISSING_COLUMNS_SHOWN:
            phrases.append(f"not found: {len(missing)} columns")
        elif missing:
            phrases.append(f"not found: {', '.join(missing)}")
        for column in found:
            if done := _what_was_done(column):
                phrases.append(f'"{column.source}" was {" and ".join(done)}')
        return phrases

    def _parts(self) -> Iterator[Part]:
        lines = [f"{score.buyer}: {score.rarity}" for score in self.accused]
        if self.accused:
            lines.append(self.premises)
        if self.dataset and not self.key_rows:
            lines.append(f"{self.dataset}, release {self.release}")
        elif self.dataset:
            matched = f"{self.key_rows_matched:,} of {self.key_rows:,} key rows matched"
            if self.z is not None:
                matched += f"; z = {self.z}"
            lines.append(f"{self.dataset}, release {self.release}; {matched}")
            if copied := self.copied():
                lines.append(copied)
        lines += [*self.basis, *self.changes[:_CHANGES_SHOWN], *self.skipped]
        yield Points(f"{self.verdict}. {self.explanation}", lines)

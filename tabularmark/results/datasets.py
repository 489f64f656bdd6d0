"""The results of adding, updating, granting and assessing a dataset or a product."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from tabularmark_core.assessment import assess
from tabularmark_core.assessment.protection import Step
from tabularmark_core.embedding.proposing import by_reason
from tabularmark_core.readable import Part, Points, PrintedTable, Readable, as_warnings
from tabularmark_core.tables.naming import quoted_names

_RULES_SHOWN = 12


@dataclass(frozen=True)
class MarkedColumn:
    """A column that takes marks, and how much of it they change."""

    name: str
    limit: str
    key_cells: int
    changed_cells: int  # in a typical copy
    entity: tuple[str, ...]  # if any, a mark changes all the rows that agree in these columns
    why: str  # if it was proposed


@dataclass(frozen=True, repr=False)
class AddedDataset(Readable):
    """What a dataset's marks should cost and withstand, by rules of thumb. An assessment measures it."""

    name: str
    rows: int
    cells: int
    proposed: bool  # the columns were not named by the publisher
    columns: tuple[MarkedColumn, ...]
    withheld_rows: int  # that a typical copy lacks
    most_withheld: int
    planted_rows: int  # in a typical copy
    passed_over: Mapping[str, str] = field(hash=False)  # if marks were proposed: why each other column was not
    rules: tuple[str, ...]
    smallest_leak: int | None  # in verbatim rows; None if even a whole copy is too little
    colluders: int  # how many buyers' merged copies should still be traced
    saving: str  # how to have fewer cells changed
    warnings: tuple[str, ...]
    known_by: tuple[str, ...] = ()  # without a `row_id`, the columns that were taken to identify a row
    may_change: tuple[str, ...] = ()  # and the others

    def _how_rows_are_known(self) -> str:
        if not self.known_by:
            return ""
        columns = quoted_names(self.known_by)
        if len(self.may_change) < len(self.known_by):
            columns = f"all columns but {quoted_names(self.may_change)}"
        return f"Rows are known by {columns}, so their marks stay when other columns change. --row-id names a key."

    def _reasons(self) -> Iterator[Part]:
        if self.proposed:
            yield Points("Why these:", [f"{column.name}: {column.why}" for column in self.columns])
        if self.passed_over:
            yield Points("Passed over:", by_reason(self.passed_over))
        yield "\n".join(
            f"A mark in {column.name} changes all the rows of one {' and '.join(column.entity)}."
            for column in self.columns
            if column.entity
        )
        if self.rules:
            rules = list(self.rules[:_RULES_SHOWN])
            if len(self.rules) > _RULES_SHOWN:
                rules.append(f"and {len(self.rules) - _RULES_SHOWN} more, in the settings")
            yield Points("Rules of this table:", rules)

    def _costs(self) -> Iterator[str]:
        if changed := sum(column.changed_cells for column in self.columns):
            share = changed / self.cells
            yield f"A copy differs from the source in about {changed:,} of {self.cells:,} cells ({share:.2%})."
        if self.most_withheld:
            yield (
                f"Each buyer goes without about {self.withheld_rows:,} real rows, and never over "
                f"{self.most_withheld:,}. Later releases withhold the same ones, so say in the contract that a copy is "
                "not complete."
            )
        if self.planted_rows:
            yield f"Each copy has about {self.planted_rows:,} decoys. The vault has them all, so their file can go."
        if self.smallest_leak:
            merged = f", and a merge of {self.colluders} buyers' copies" if self.colluders > 1 else ""
            yield f"That should trace a leak of {self.smallest_leak:,} rows{merged}."

    def _parts(self) -> Iterator[Part]:
        if self.columns:
            yield f"{self.name} has {self.rows:,} rows. {'Proposed marks' if self.proposed else 'Marks'}:"
            rows = [(column.name, column.limit, column.key_cells, column.changed_cells) for column in self.columns]
            yield PrintedTable(["Column", "Changes at most", "Key cells", "Changed in a copy"], rows)
            yield from self._reasons()
        else:
            yield f"{self.name} has {self.rows:,} rows. No cell changes."
        yield "\n".join([*self._costs(), self.saving]).rstrip()
        yield self._how_rows_are_known()
        yield as_warnings(self.warnings)


@dataclass(frozen=True, repr=False)
class UpdatedDataset(Readable):
    """What `dataset update` changed, and how the source still differs from the settings.

    A product's columns are written TABLE.COLUMN.
    """

    name: str
    changes: tuple[str, ...]  # a sentence for each
    compared: bool  # there was a source to compare the settings with
    new: tuple[str, ...]  # the source's columns that the settings do not know
    missing: tuple[str, ...]  # columns that are on sale, and that it lacks
    warnings: tuple[str, ...]

    def _parts(self) -> Iterator[Part]:
        if self.changes:
            yield Points(f"{self.name} is updated. Its next release has these changes:", self.changes)
        if self.compared and not self.new and not self.missing:
            yield "The source has the columns that the settings expect."
        yield as_warnings(self.warnings)


@dataclass(frozen=True, repr=False)
class Granted(Readable):
    """What a buyer got of a dataset before a grant, and what they get from its next release on."""

    buyer: str
    dataset: str
    before: str
    after: str
    rows: int | None = None  # in the dataset's source as it is now; None where the grant was not tried on that
    smallest_leak: int | None = None  # the verbatim rows of their copy that should name them
    warnings: tuple[str, ...] = ()

    def _parts(self) -> Iterator[Part]:
        if self.before == self.after:
            yield (
                f"As before, {self.buyer} gets {self.after} of {self.dataset}. "
                "--all-rows, --all-columns and --no-end lift a grant's limits."
            )
        else:
            lead = f"From the next `tabularmark publish {self.dataset}`, {self.buyer} gets this:"
            yield Points(lead, [f"before: {self.before}", f"after:  {self.after}"])
        if self.rows is not None and self.smallest_leak:
            yield f"That is {self.rows:,} rows today, and a leak of {self.smallest_leak:,} rows should be traced."
        elif self.rows is not None:
            yield f"That is {self.rows:,} rows today."
        yield as_warnings(self.warnings)


def _format_drift(value: float | None) -> str:
    return "-" if value is None else f"{value:.5f}"


@dataclass(frozen=True, repr=False)
class Assessment(Readable, assess.Measurements):
    """What the marks cost buyers, and how far a leak can go before tracing fails."""

    dataset: str
    report: str  # where its page was written
    others: tuple["Assessment", ...] = ()  # of a product's further tables

    def _describe_level(self, step: Step | None, score: float | None) -> str:
        """Describes how harsh a leak is, with the `score` of a model that was trained on it, if there is one."""
        if step is None:
            return "nothing that was tried"
        if self.model and score is not None:
            return f"{step.description} ({self.model.metric} {score:.3f})"
        return step.description

    def _costs(self) -> Iterator[Part]:
        if self.withheld_rows or self.planted_rows:
            lacks = f"{self.withheld_rows:,} of {self.rows:,} rows"
            yield f"A copy lacks up to {lacks}, and has up to {self.planted_rows:,} decoys."
        share = self.changed_cells / self.cells
        rows = []
        for cost in self.cost:
            drifts = map(_format_drift, (cost.mean_drift, cost.spread_drift, cost.correlation_drift, cost.share_drift))
            rows.append([cost.column, cost.limit, cost.changed_cells, cost.largest_change or "-", *drifts])
        if rows:
            cells = f"{self.changed_cells:,} of {self.cells:,} cells"
            yield f"A copy differs in up to {cells} ({share:.2%}).\n{self.saving}"
            yield PrintedTable(
                ["Column", "Limit", "Changed", "Largest", "Drift: mean", "spread", "correlations", "shares"], rows
            )
        if self.rows_tried < self.rows:
            yield f"Measured on {self.rows_tried:,} of its rows; the whole table drifts less, and withstands more."
        if model := self.model:
            scores = f"{model.copy:.4f} from a copy, {model.source:.4f} from the source"
            yield f'A model of "{model.target}": {model.metric} {scores}; seeds vary by {model.seed_spread:.4f}.'

    def _parts(self) -> Iterator[Part]:
        if "/" in self.dataset:  # it is one of a product's tables
            yield f"{self.dataset}, by itself:"
        yield f"Will buyers notice? {self.will_buyers_notice}"
        yield f"What will be traced? {self.what_will_be_traced}"
        yield from self._costs()
        levels = []
        for resistance in self.protection:
            traced = self._describe_level(resistance.traced_up_to, resistance.score_when_traced)
            failing = self._describe_level(resistance.fails_at, resistance.score_when_failing)
            levels.append((resistance.leak, traced, failing))
        yield PrintedTable(["Leak", "Still traced with", "Fails with"], levels)
        yield "\n".join(self.advice) or "No weakness was found."
        yield f"Report: {self.report}"
        for other in self.others:
            yield from other._parts()


@dataclass(frozen=True)
class FoundKey:
    """A foreign key between two of a product's tables, and the rules that hold across it."""

    key: str
    orphans: int  # rows that refer to no row
    rules: tuple[str, ...]
    guessed: bool = False  # only the values suggest it


@dataclass(frozen=True, repr=False)
class AddedProduct(Readable):
    """A product's tables, what ties them together, and what its marks should cost and withstand."""

    name: str
    rows: Mapping[str, int] = field(hash=False)  # by table
    keys: tuple[FoundKey, ...]
    marked: tuple[AddedDataset, ...]  # the tables that have marks of their own
    following: tuple[str, ...]  # columns that change with the marks in another table
    losing_rows: tuple[str, ...]  # tables whose rows go with the withheld rows that they refer to
    changed_cells: int  # these two are of a trial copy of all the tables
    withheld_rows: int
    as_they_are: Mapping[str, str] = field(hash=False)  # the other tables, each with why it has no marks
    passed_over: tuple[str, ...]  # files that are no tables, and tables that were not named
    warnings: tuple[str, ...]

    def _about_keys(self) -> Iterator[Part]:
        if sure := [(found.key, found.orphans) for found in self.keys if not found.guessed]:
            yield PrintedTable(["Key", "Orphans"], sure)
        if guessed := [found.key for found in self.keys if found.guessed]:
            yield Points("Only their values suggest these keys, so they count once you confirm them:", guessed)
        if self.keys:
            yield "Take a wrong key out of the settings, or add one there."
        else:
            yield "No key was found. --key adds one."
        if rules := [rule for found in self.keys for rule in found.rules]:
            yield Points("Rules across the keys:", rules)

    def _parts(self) -> Iterator[Part]:
        yield f"{self.name} has {len(self.rows):,} table(s)."
        yield PrintedTable(["Table", "Rows"], list(self.rows.items()))
        if self.passed_over:
            yield f"These are not among its tables, so no copy has them: {', '.join(self.passed_over)}."
        yield from self._about_keys()
        for table in self.marked:
            yield from replace(table, warnings=())._parts()
        if self.following:
            yield f"These change with the marks in other tables: {', '.join(self.following)}."
        if self.losing_rows:
            yield f"A withheld row takes the rows that refer to it along, in {', '.join(self.losing_rows)}."
        if self.following or self.losing_rows:
            lacked = f", and lacked {self.withheld_rows:,} rows" if self.withheld_rows else ""
            yield f"In all, a trial copy differed in {self.changed_cells:,} cells{lacked}."
        if self.as_they_are:
            reasons = [f"{table}: {why}" for table, why in self.as_they_are.items()]
            yield Points("Delivered as they are, and not traceable alone:", reasons)
        yield as_warnings(self.warnings)

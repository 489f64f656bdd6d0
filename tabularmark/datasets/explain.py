"""Answers a buyer who says that a value is wrong: what they were given in a few rows, and what the source had.

The vault has no text, so the rows are read again: from the buyer's own copy, or failing that from the source. Only
marks that this buyer carries in those rows are shown.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from tabularmark.datasets.correct import correct_rows
from tabularmark.folder import WorkspaceFolder
from tabularmark.results.answers import ExplainedCell, ExplainedRow, Explanation, RowState
from tabularmark.results.releases import Copy
from tabularmark.searching.originals import Original, Originals
from tabularmark.settings import of_product, printable, table_of
from tabularmark.sources import Given
from tabularmark.vault import Vault
from tabularmark.vault.buyers import Buyer
from tabularmark_core.arrays import Blocks, Floats, Hashes, lookup, row_hashes
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.codebook.restoring import rows_behind, with_marks
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.constraints.relations import TableColumn
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.grant import Condition, Grant
from tabularmark_core.granting.marks import marks_within
from tabularmark_core.profiling.sample import Identifier
from tabularmark_core.tables.base import WITHHELD
from tabularmark_core.tables.cells.values import TEXT
from tabularmark_core.tables.naming import quoted_names, renamed
from tabularmark_core.tracing.summaries.dimensions import spelled_time

MOST_ROWS = 20  # a complaint is about a few. More would be a way to list a buyer's marks
_TEXT_NOT_KEPT = "(a text that only the source has)"


@dataclass(frozen=True, repr=False)
class _Found:
    """A row as it is explained, with what it takes to correct it."""

    row: ExplainedRow
    identity: Blocks  # shape (1, 2)
    can_be_corrected: bool  # the codebook has every mark that shows in it


def explain(
    workspace: WorkspaceFolder,
    name: str,
    buyer_name: str,
    where: Sequence[str],
    release: str | None = None,
    source: Given | None = None,
    correct: bool = False,
) -> Explanation:
    """Explains the rows that meet the conditions, in a buyer's last release or a feed's days. It can correct them."""
    vault = workspace.vault
    (buyer,) = vault.buyers.named([buyer_name])
    dataset, conditions = _table_and_conditions(vault, name, where)
    copies = _copies_to_read(vault, name, buyer, release)
    found: list[_Found] = []
    warnings: list[str] = []
    with workspace.scratch() as scratch:
        originals = Originals(workspace, dataset, source, scratch)
        for copy in copies:
            reader = _CopyReader(vault, originals, dataset, copy)
            if not reader.has_columns(conditions) and copy is not copies[0]:
                continue  # an earlier day of a feed
            found += islice(reader.rows(conditions), MOST_ROWS + 1)
            warnings += reader.warnings
            if len(found) > MOST_ROWS:
                raise TabularMarkError(f"Over {MOST_ROWS} rows meet that. Narrow --where, best to a row's id.")

    if correct and any(not entry.can_be_corrected for entry in found):
        raise TabularMarkError(
            "That value follows several marks in another table. Correct the rows that it is worked out from."
        )
    is_corrected = correct and bool(found)
    with vault.database.turn(name), vault.database.write():
        if is_corrected:
            identities = np.concatenate([entry.identity for entry in found])
            releases = {entry.row.release for entry in found if entry.row.state != "as it is"}
            warnings += correct_rows(workspace, dataset, identities, buyer, releases)
        # The conditions quote cells, and which rows have marks is a secret, so the trail has neither.
        columns = [condition.column for condition in conditions]
        event = "rows corrected" if is_corrected else "rows explained"
        vault.audit.note(event, dataset=dataset, buyer=buyer.name, columns=columns, rows=len(found))
    rows = tuple(entry.row for entry in found)
    return Explanation(name, buyer.name, rows, is_corrected, tuple(dict.fromkeys(warnings)))


def _table_and_conditions(vault: Vault, name: str, where: Sequence[str]) -> tuple[str, tuple[Condition, ...]]:
    """Returns the dataset, or the one table of a product that the conditions are on, and the conditions."""
    published = [dataset for dataset in vault.releases.dataset_names() if not table_of(dataset)]
    if name not in published:
        raise TabularMarkError(f'"{printable(name)}" has no release{suggestion(name, published)}')
    conditions = Grant.parse(where, ()).conditions
    if not conditions:
        raise TabularMarkError("Say which rows, as in --where id=5874.")
    tables = vault.releases.table_names(name)
    if not tables:
        return name, conditions
    columns = [TableColumn.parse(condition.column) for condition in conditions]
    table, *others = {of_product(name, column.table) for column in columns}
    if others or table not in tables:
        raise TabularMarkError(f"Give conditions on one of the tables {', '.join(map(table_of, tables))}.")
    return table, tuple(replace(old, column=new.name) for old, new in zip(conditions, columns, strict=True))


def _copies_to_read(vault: Vault, name: str, buyer: Buyer, release: str | None) -> list[Copy]:
    """Returns a buyer's copy of the release that is named, or else their last one, or a feed's days, newest first."""
    if release:
        vault.releases.named(release)  # raises if it is unknown or forgotten
    records = {record.name: record for record in vault.releases.all(name)}
    promised = vault.copies.all(release, buyer.name, name)
    copies = [copy for copy in promised if copy.delivered and copy.release in records]
    if not copies:
        what = f"release {release}" if release else f'any release of "{name}"'
        raise TabularMarkError(f"{buyer.name} was not given {what}. See `tabularmark deliveries`.")
    standing = [copy for copy in copies if not records[copy.release].recalled] or copies
    last = max(standing, key=lambda copy: copy.delivered or 0)
    if records[last.release].details.append:
        return [copy for copy in standing[::-1] if records[copy.release].details.rows]
    return [last]


class _CopyReader:
    """Reads some rows of one table of one release, as one buyer was given them."""

    def __init__(self, vault: Vault, originals: Originals, dataset: str, copy: Copy) -> None:
        self._vault = vault
        self._originals = originals
        self._copy = copy
        table = table_of(dataset)
        self._release = vault.releases.named(of_product(copy.release, table) if table else copy.release)
        if not vault.copies.all(self._release.name, copy.buyer):
            raise TabularMarkError(f"{copy.buyer} was not given the table {table}.")
        self._grant = vault.copies.grants_of(replace(copy, release=self._release.name))[-1]
        self._codebook = vault.codebooks.read(self._release.name)
        self._names = self._codebook.metadata.names
        self._columns = self._grant.column_numbers(self._names)
        # A product's columns that follow the marks of other tables. The codebook has what single marks do to them.
        product = vault.releases.named(copy.release).details.product or {"follow": []}
        followers = [column.name for column in map(TableColumn.parse, product["follow"]) if column.table == table]
        self._totals = renamed(followers, self._codebook.renames)
        self.warnings: list[str] = []

    def has_columns(self, conditions: Sequence[Condition]) -> bool:
        return {condition.column for condition in conditions} <= {*self._names, *self._release.details.partitions}

    def rows(self, conditions: Sequence[Condition]) -> Iterator[_Found]:
        """Yields the rows that meet the conditions. Their own copy is read if it has the columns that those go by."""
        granted = [self._names[column] for column in self._columns]
        carried = self._carried_marks()
        own_copy = None
        if {condition.column for condition in conditions} <= {*granted, *self._release.details.partitions}:
            own_copy = self._originals.as_delivered(self._release, self._copy, self._names, granted)
        if own_copy:
            yield from self._from_copy(own_copy, conditions, carried)
            yield from self._without_text(conditions, carried, of_decoys=False)
            return
        source = self._originals.as_committed(self._release, self._names)
        if source is None:
            raise TabularMarkError(
                f"Neither the source of release {self._copy.release} nor a whole copy of {self._copy.buyer} with these "
                "columns could be read as it was. Give the file that was published with --source."
            )
        self.warnings.append("What they were given is worked out from the source, and was not read from a copy.")
        self._warn_of_totals()
        if self._grant.through:
            self.warnings.append("Their grant has conditions on other tables, so they may not have these rows at all.")
        if any(grant.sample for grant in self._vault.grants.used(self._release.dataset).get(self._copy.buyer, ())):
            self.warnings.append(
                "They had a sample. It has only some rows, and those have no mark in any of their copies."
            )
        yield from self._from_source(source, conditions, carried)
        yield from self._without_text(conditions, carried, of_decoys=True)

    def _carried_marks(self) -> Hashes:
        """Returns the marks that the buyer's seed and grant gave them, less those that had been taken back."""
        codeword = self._vault.buyers.codewords()[self._copy.buyer]
        found = [np.empty(0, np.uint64)]
        for kept in self._codebook.segments():
            marks = kept.marks.ids[codeword.carries(kept.marks.ids, kept.marks.biases), 0]
            found.append(marks if self._grant.is_whole else np.intersect1d(marks, marks_within(self._grant, kept)))
        taken_back = self._vault.corrections.marks(self._release.dataset, until=self._copy.delivered or 0)
        return np.setdiff1d(np.concatenate(found), taken_back)

    def _from_copy(self, copy: Original, conditions: Sequence[Condition], carried: Hashes) -> Iterator[_Found]:
        """Yields rows of the buyer's copy, each with the source's cells as the codebook has them."""
        texts, rows = copy.rows_meeting(conditions, MOST_ROWS + 1)
        told_by = [column for column in self._columns if self._names[column] not in self._totals]
        behind = rows_behind(self._codebook, rows, told_by, carried)
        for row_texts, given, kept, original in zip(texts, rows, behind, self._with_true_totals(rows), strict=True):
            if len(np.unique(np.nan_to_num(kept.rows[:, self._columns]), axis=0)) > 1:
                raise TabularMarkError(
                    "Their copy has too few columns to tell that row from another. Give a condition on a column "
                    "that they lack, such as its id, so that the source is read."
                )
            if len(kept.rows):
                original = kept.rows[0]
            source_texts = self._respelled(row_texts, given, original, copy)
            if kept.is_decoy.any():
                yield self._found("decoy", row_texts, None, kept, original)
            else:
                yield self._found("as it is", row_texts, source_texts, kept, original)

    def _with_true_totals(self, rows: Floats) -> Floats:
        """Returns rows of the copy with the totals that the source has, which several marks may have changed."""
        totals = [column for column in self._columns if self._names[column] in self._totals]
        if not totals or not len(rows):
            return rows
        may_differ = {*totals, *(column for kept in self._codebook.segments() for column in kept.cells.columns)}
        unchanged = [column for column in self._columns if column not in may_differ]
        source = self._originals.as_committed(self._release, self._names)
        if source is None or not unchanged:
            self._warn_of_totals()
            return rows
        true_rows = rows.copy()
        for _, cells in source.batches(self._names):
            in_source = lookup(row_hashes(cells[:, unchanged]), row_hashes(rows[:, unchanged]))
            true_rows[in_source >= 0] = cells[in_source[in_source >= 0]]
        return true_rows

    def _warn_of_totals(self) -> None:
        if self._totals:
            self.warnings.append(
                f"{quoted_names(self._totals)} may also differ by several marks in other tables together, which cannot "
                "be shown here. Explain the rows that it is worked out from."
            )

    def _from_source(self, source: Original, conditions: Sequence[Condition], carried: Hashes) -> Iterator[_Found]:
        """Yields granted rows of the source, each with the marks that the buyer carries in it."""
        texts, rows = source.rows_meeting([*conditions, *self._grant.conditions], MOST_ROWS + 1)
        all_columns = list(range(len(self._names)))
        behind = rows_behind(self._codebook, rows, all_columns, carried=np.empty(0, np.uint64))
        for row_texts, original, kept in zip(texts, rows, behind, strict=True):
            marks = kept.marks[np.isin(kept.marks.ids[:, 0], carried)]
            if (marks.columns == WITHHELD).any():
                yield self._found("withheld", None, row_texts, kept, original)
            else:
                given_texts = self._respelled(row_texts, original, with_marks(original, marks), source)
                yield self._found("as it is", given_texts, row_texts, kept, original)

    def _without_text(self, conditions: Sequence[Condition], carried: Hashes, of_decoys: bool) -> Iterator[_Found]:
        """Yields the rows that the table which was read lacks: a copy its withheld rows, and the source the decoys."""
        if not all(condition.column in self._names for condition in conditions):
            return
        known_texts = {}  # by column and encoded value
        for condition in conditions:
            for value, text in zip(condition.encoded.tolist(), condition.values, strict=True):
                known_texts[condition.column, value] = text
        for kept in self._codebook.segments():
            marks: MarkTable = kept.row_marks
            is_wanted = np.isin(marks.ids[:, 0], carried) & (marks.is_planted == of_decoys)
            for condition in conditions:
                is_wanted &= condition.holds(kept.rows[marks.rows, self._names.index(condition.column)], True)
            for number in marks.rows[is_wanted]:
                row = kept.rows[number]
                texts = [
                    known_texts.get((name, value)) or self._spelled(column, value)
                    for column, (name, value) in enumerate(zip(self._names, row.tolist(), strict=True))
                ]
                one_row = kept.take(np.array([number]))
                if of_decoys:
                    yield self._found("decoy", texts, None, one_row, row)
                else:
                    yield self._found("withheld", None, texts, one_row, row)

    def _spelled(self, column: int, value: float) -> str:
        if np.isnan(value):
            return ""
        if value >= TEXT:
            return _TEXT_NOT_KEPT
        is_time = self._release.details.types[column].reading.kind == "date"
        return spelled_time(value) if is_time else f"{value:.15g}"

    def _respelled(self, texts: Sequence[str], before: Floats, after: Floats, table: Original) -> list[str]:
        """Returns a row's texts, with others in the granted cells in which `after` differs from `before`."""
        respelled = list(texts)
        for column in self._columns:
            value = float(after[column])
            if value != before[column] and not np.isnan(value):
                category = table.spelling(self._names[column], value) if value >= TEXT else None
                respelled[column] = category or self._spelled(column, value)
        return respelled

    def _found(
        self, state: RowState, given: Sequence[str] | None, source: Sequence[str] | None, kept: KeptRows, row: Floats
    ) -> _Found:
        """Puts a row's explanation together. It counts as marked if its `given` and its `source` texts differ."""
        cells = []
        for column in self._columns:
            in_copy = given[column] if given else None
            in_source = source[column] if source else None
            is_mark = None not in (in_copy, in_source) and in_copy != in_source
            cells.append(ExplainedCell(self._names[column], in_copy, in_source, is_mark))
        if any(cell.is_mark for cell in cells):
            state = "marked"
        identity = kept.identities if len(kept.rows) else self._identity_of(row)
        with_effects = {self._names[column] for column in kept.cells.columns}
        can_be_corrected = all(cell.column in with_effects for cell in cells if cell.is_mark)
        return _Found(ExplainedRow(self._copy.release, state, tuple(cells)), identity, can_be_corrected)

    def _identity_of(self, row: Floats) -> Blocks:
        """Returns the identity of a row that the codebook does not keep, so that no later release marks it either."""
        metadata = self._codebook.metadata
        plan = Plan({}, metadata.id_columns, known_by=tuple(metadata.known_by), naming=metadata.naming)
        key = self._vault.releases.dataset_key(self._release.dataset)
        return Identifier(key, self._names, [], plan).identities(row[None])

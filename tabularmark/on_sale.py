"""Which of a table's columns are on sale, and how a source differs from that."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.settings import product_of, table_of
from tabularmark.vault import Vault
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.cells.typed import ColumnType, Kind
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.naming import Naming, quoted_names
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.view import ColumnView

Columns = dict[str, Kind]  # the kind of each, by its name

_NAMES_SHOWN = 10  # in a command that a message suggests


def _kinds(names: Sequence[str], types: Sequence[ColumnType], partitions: Sequence[str]) -> Columns:
    kinds: Columns = {name: column_type.kind for name, column_type in zip(names, types, strict=True)}
    return kinds | dict.fromkeys(partitions, "text")


def kinds_of(source: Source, types: Sequence[ColumnType]) -> Columns:
    """Returns the kind of each of a source's columns and partitions.

    Cells that only look like numbers, such as 1.2.3 or an id of 20 digits, make a column of text.
    """
    kinds = _kinds(source.names, types, source.partitions)
    if source.header.format != "parquet":
        with suppress(UnreadableError):  # whoever wants it converted is told why
            numbers = Conversion.of(source, types).numbers
            return {name: kind if name in numbers else "text" for name, kind in kinds.items()}
    return kinds


def columns_as_released(vault: Vault, release: ReleaseRecord) -> Columns | None:
    """Returns the columns that were on sale in a release, under the names of that time, unless they are forgotten."""
    details = release.details
    if details.columns is not None or release.forgotten:
        return details.columns
    return _kinds(vault.codebooks.read(release.name).index.metadata.names, details.types, details.partitions)


def renames_since(vault: Vault, release: ReleaseRecord) -> dict[str, str]:
    """Returns today's name of each column that was renamed after a release, by its name in that release."""
    return vault.namings.of(release.dataset).since(Naming(release.details.renamed))


def _last_released(vault: Vault, dataset: str) -> Columns | None:
    """Returns the columns of the current release under today's names, or those of the last if none stands."""
    release = vault.releases.current(dataset) or next(reversed(vault.releases.ever(dataset)), None)
    if release is None:
        return None
    columns = columns_as_released(vault, release)
    if columns is None:
        return None
    if release.details.append and release.details.columns is None:  # a small day shows the kinds badly
        largest = max(vault.releases.all(dataset), key=lambda day: day.details.rows)
        kinds = columns_as_released(vault, largest) or {}
        columns = {name: kinds.get(name, kind) for name, kind in columns.items()}
    renames = renames_since(vault, release)
    return {renames.get(name, name): kind for name, kind in columns.items()}


def _update_command(table: Dataset, option: str, columns: Sequence[str]) -> str:
    """Returns the `dataset update` command that gives an option for each column. A column may be OLD=NEW too."""
    prefix = f"{table_of(table.name)}." if table_of(table.name) else ""
    options = (f"{option} {shlex.quote(prefix + column)}" for column in columns[:_NAMES_SHOWN])
    return f"`tabularmark dataset update {shlex.quote(product_of(table.name))} {' '.join(options)}`"


def _rename_or_drop(table: Dataset, gone: Sequence[str], added: Sequence[str]) -> str:
    """Returns the fix for columns that went as others came."""
    pairs = [f"{old}={new}" for old, new in zip(gone, added, strict=False)]
    return (
        f"If that is a rename, run {_update_command(table, '--rename', pairs)}, so that no mark moves. "
        f"If they are different columns, run {_update_command(table, '--drop', gone)}."
    )


@dataclass(frozen=True)
class OnSale:
    """The columns that buyers may get of one table."""

    table: Dataset
    columns: Columns | None  # None: settings from before they were listed, and no release yet
    released: Columns | None  # those of its last release

    @classmethod
    def of(cls, workspace: WorkspaceFolder, table: Dataset) -> "OnSale":
        """Takes the columns from the table's settings, or from its last release if those list none."""
        released = _last_released(workspace.vault, table.name)
        return cls(table, released if table.settings.columns is None else table.settings.columns, released)

    @property
    def _optional(self) -> list[str]:
        """The columns that a source may have or lack. Any day of a feed may have the one by which it deletes rows."""
        return [CHANGE_TYPE] if self.table.settings.append else []

    @property
    def view(self) -> ColumnView:
        """The view that cuts out of a source what is not on sale."""
        settings = self.table.settings
        if self.columns is None or settings.new_columns == "deliver":
            return ColumnView(never=settings.not_for_sale)
        return ColumnView({*self.columns, *self._optional}, settings.not_for_sale)

    def new_among(self, names: Sequence[str]) -> list[str]:
        """Returns the source's columns of which the seller has said nothing yet."""
        known = {
            *(self.columns or names),
            *self.table.settings.not_for_sale,
            *self._optional,
        }
        if self.table.settings.new_columns == "deliver":
            known.update(self.released or ())
        return [name for name in names if name not in known]

    def missing_from(self, names: Sequence[str]) -> list[str]:
        """Returns the columns that are on sale, and that a source with these columns lacks."""
        accounted_for = {*names, *self._optional, *self.table.settings.not_for_sale}
        return [name for name in self.columns or () if name not in accounted_for]

    def faults(self, source: str, names: Sequence[str]) -> Iterator[str]:
        """Yields each reason not to publish a source with these columns. An undeclared rename would move marks."""
        table = self.table
        new = self.new_among(names)
        missing = self.missing_from(names)
        if missing and new:
            fix = _rename_or_drop(table, missing, new)
            yield f"{source} lacks {quoted_names(missing)}, and has {quoted_names(new)} besides. {fix}"
        elif new and table.settings.new_columns == "refuse":
            yield f"{source} has the new column(s) {quoted_names(new)}. {self._how_to_settle(new)}"
        if self.columns is not None and self.released is not None:
            accounted_for = {*self.columns, *table.settings.not_for_sale, *names, *self._optional}
            gone = [name for name in self.released if name not in accounted_for]
            added = [name for name in self.columns if name not in (*self.released, *self._optional)]
            if gone and added:
                fix = _rename_or_drop(table, gone, added)
                yield f"The settings have {quoted_names(added)}, where the last release had {quoted_names(gone)}. {fix}"

    def _how_to_settle(self, new: Sequence[str]) -> str:
        sell = _update_command(self.table, "--add", new)
        keep = _update_command(self.table, "--drop", new)
        return f"To sell, run {sell}; to keep back for good, {keep}."

    def held_back_warning(self, source: str, names: Sequence[str]) -> str | None:
        """Returns a warning if the source has new columns that no buyer gets until the seller decides."""
        new = self.new_among(names)
        if not new or self.table.settings.new_columns != "hold":
            return None
        return f"{source} has the new column(s) {quoted_names(new)}, which no buyer gets. {self._how_to_settle(new)}"

    def missing_warning(self, source: str, names: Sequence[str]) -> str | None:
        """Returns a warning if the source lacks columns that are on sale."""
        missing = self.missing_from(names)
        if not missing:
            return None
        command = _update_command(self.table, "--drop", missing)
        return f"{source} lacks {quoted_names(missing)}. If that is for good, run {command}."

"""The state that the steps of a release hand to one another, and the checkpoint that keeps their finished jobs.

The steps treat a dataset as a product of one table, whose name is empty. The checkpoint lies in the workspace, so
that a release that was interrupted goes on from the jobs that it had finished.
"""

import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from tabularmark.errors import ValidationError
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.retries import with_retries
from tabularmark.settings import of_product, table_of
from tabularmark.storage.snapshot import Snapshot
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import Rule
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core import keyed
from tabularmark_core.arrays import Bools
from tabularmark_core.changes.files import CHANGE_TYPE, find_deletes
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.constraints.relations import Relations
from tabularmark_core.granting.grant import Grant
from tabularmark_core.products.grants import gives, of_table
from tabularmark_core.products.joins import Join
from tabularmark_core.products.selection import Product
from tabularmark_core.products.table import RelatedTable
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.spill import Checkpoint, EncryptedStore
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source

ONLY_TABLE = ""  # the name of the table in a dataset that is not a product


@dataclass(frozen=True, repr=False)
class SourceTable:
    """One table of a release, as it was taken in."""

    workspace: WorkspaceFolder
    dataset: Dataset  # for a product's table, NAME/TABLE
    key: bytes
    rules: Sequence[Rule]  # its suite
    snapshot: Snapshot
    source: Source
    checkpoint: Checkpoint
    on_sale: OnSale
    plan: Plan  # with what the vault knows of its columns and its rows' key

    @property
    def all_names(self) -> list[str]:
        """Returns every column that the table's files have, on sale or not."""
        return [*self.source.names, *self.source.partitions, *self.source.held_back]

    def sold(self, names: Sequence[str]) -> list[str]:
        """Returns the columns that are on sale today. An earlier day, or the name of a folder, may have others."""
        return [name for name in names if self.on_sale.view.sells(name)]

    @property
    def order(self) -> str | None:
        """Returns a keyed digest of the order of a query's rows, or None if the source is not a query."""
        if not self.snapshot.of_rows:
            return None
        return keyed.derive(self.key, "order", self.snapshot.files[0].sha256).hex()

    @property
    def suite_digest(self) -> str:
        """Returns a keyed digest of the suite, which tells whether it has changed since a release."""
        return keyed.derive(self.key, "suite", repr(list(map(vars, self.rules)))).hex()

    @property
    def has_change_types(self) -> bool:
        """Says whether the table is a feed's day with the column by which a day deletes earlier rows."""
        settings = self.dataset.settings
        return bool(settings.append and settings.row_id) and CHANGE_TYPE in self.source.names

    @cached_property
    def deletes(self) -> Bools:
        """Says of each row whether it deletes an earlier day's. The shape is (rows,), or (0,) if none can."""
        return find_deletes(self.source) if self.has_change_types else np.zeros(0, bool)

    def may_lack_marks(self, rows: int) -> bool:
        """Says whether a copy with this many rows may leave without a mark.

        A small day of a feed may have none by chance, and so may a product's table. Days add up, and so do tables.
        A dataset without marks gives only samples.
        """
        if table_of(self.dataset.name) or not self.dataset.settings.is_marked:
            return True
        return self.dataset.settings.append and rows - int(self.deletes.sum()) < self.dataset.settings.trace_from

    def guard(self, types: Sequence[ColumnType], rows: int, marked: Collection[str], moves_rows: bool) -> Guard:
        """Returns the guard that holds marks in the `marked` columns to the table's suite."""
        return Guard.of(self.source, types, rows, self.rules, marked, moves_rows, int(self.deletes.sum()))


def related(name: str, source: Source, profile: Profile, suite: Sequence[Rule], relations: Relations) -> RelatedTable:
    """Returns a table as its product sees it, with a guard for the columns that follow another table's marks."""
    followers = [column for table, column in relations.follow if table == name]
    guard = Guard.of(source, profile.types, profile.rows, suite, followers)
    return RelatedTable(name, source, profile, guard.suite if followers and profile.rows else None)


@dataclass(frozen=True, repr=False)
class ReleaseContext:
    """All that a release depends on, as it stood when its source was taken in."""

    workspace: WorkspaceFolder
    dataset: Dataset
    source_name: str
    tables: Mapping[str, SourceTable]
    grants: Mapping[str, Grant]  # of the buyers who are to get it
    codewords: Mapping[str, Codeword]  # of every buyer in the vault
    digest: str  # the same digest is the same release
    existing: ReleaseRecord | None  # that release, if it is in the vault already
    checkpoint: Checkpoint
    passed_over: Sequence[str] = ()  # what the source has besides the tables

    @property
    def is_product(self) -> bool:
        return ONLY_TABLE not in self.tables

    @cached_property
    def checkpoint_inputs(self) -> str:
        """Returns, as text, all that profiles and codebooks depend on, except for the last release."""
        tables = [
            (table.suite_digest, table.source.names, table.plan.known_by, table.plan.naming)
            for table in self.tables.values()
        ]
        pools = sorted({grant.sample.pool for grant in self.grants.values() if grant.sample})
        return repr((self.digest, self.dataset.settings.model_dump_json(), tables, pools))

    @cached_property
    def relations(self) -> Relations:
        return self.dataset.settings.relations()

    @cached_property
    def joins(self) -> list[Join]:
        """Returns a join of the two tables for each foreign key."""
        sources = {name: table.source for name, table in self.tables.items()}
        return [Join.of(key, sources) for key in self.relations.keys]

    def grant_on(self, table: str, buyer: str) -> Grant | None:
        """Returns what a buyer gets of one table, if anything."""
        grant = self.grants[buyer]
        if table == ONLY_TABLE:
            return grant
        return of_table(grant, table, self.relations) if gives(grant, table) else None

    def product(self, profiles: Mapping[str, Profile]) -> Product:
        """Returns the tables, with their profiles and joins, as one product."""
        tables = {
            name: related(name, table.source, profiles[name], table.rules, self.relations)
            for name, table in self.tables.items()
        }
        return Product(tables, self.joins, self.relations)


@dataclass(frozen=True, repr=False)
class Committed:
    """A release whose secrets are in the vault. Only the run that committed it has its guards and profiles at hand."""

    context: ReleaseContext
    release: ReleaseRecord
    warnings: Sequence[str] = ()
    guards: Mapping[str, Guard] = field(default_factory=dict)
    profiles: Mapping[str, Profile] = field(default_factory=dict)

    @cached_property
    def tables(self) -> dict[str, ReleaseRecord]:
        """Returns each table's own release, by the table's name.

        The release of a product as a whole keeps no rows. It is what buyers get, and what is recalled.
        """
        if not self.context.is_product:
            return {ONLY_TABLE: self.release}
        releases = self.context.workspace.vault.releases
        return {name: releases.named(of_product(self.release.name, name)) for name in self.context.tables}


def _checkpoint_key_and_folder(workspace: WorkspaceFolder, dataset: str) -> tuple[bytes, Path]:
    dataset_key = with_retries(lambda _: workspace.vault.releases.dataset_key(dataset))
    key = keyed.derive(dataset_key, "journal")
    return key, workspace.scratch_folder / f"journal-{keyed.derive(key, 'folder').hex()[:16]}"


def remove_checkpoint(workspace: WorkspaceFolder, dataset: str) -> None:
    """Removes what an interrupted release has left, unless a publisher is at work on it."""
    _, folder = _checkpoint_key_and_folder(workspace, dataset)
    if folder.exists():
        with suppress(Timeout), FileLock(folder / "lock", timeout=0):
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def checkpoint_of(workspace: WorkspaceFolder, dataset: str) -> Iterator[Checkpoint]:
    """Yields the dataset's one checkpoint, and removes it once a release has succeeded or failed validation.

    While another publisher holds it, a checkpoint that keeps nothing is yielded instead. Jobs that another version
    has left are removed unread.
    """
    key, folder = _checkpoint_key_and_folder(workspace, dataset)
    folder.mkdir(mode=0o700, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / "lock", timeout=0))
        except Timeout:
            store = None
        else:
            store = EncryptedStore(folder / "jobs", key).only(version("tabularmark"))
        has_ended = False
        try:
            yield Checkpoint(store)
            has_ended = True
        except ValidationError:
            has_ended = True
            raise
        finally:
            if store and (has_ended or not (folder / "jobs").exists()):
                shutil.rmtree(folder, ignore_errors=True)

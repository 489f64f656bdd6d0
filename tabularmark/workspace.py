"""The Python interface."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Protocol, Unpack, runtime_checkable

import pandas as pd
import pyarrow as pa

from tabularmark.buyers import editing, importing
from tabularmark.buyers.options import BuyerOptions
from tabularmark.cases import verifying
from tabularmark.cases.building import CaseOptions, make_case
from tabularmark.cluster import runner_at
from tabularmark.datasets import add, assess, explain, grant, remove, statement
from tabularmark.datasets.add_product import ProductOptions, add_product
from tabularmark.datasets.grant import GrantChange
from tabularmark.datasets.update import UpdateOptions, update_dataset
from tabularmark.errors import without_cells
from tabularmark.folder import WorkspaceFolder
from tabularmark.in_memory import save_suspect, source_table, suspect_table
from tabularmark.investigating import probing, suspects
from tabularmark.publishing import links, pipeline
from tabularmark.publishing import recall as recalling
from tabularmark.reports.deliveries import deliveries
from tabularmark.results.answers import Delivery, Explanation
from tabularmark.results.datasets import AddedDataset, AddedProduct, Assessment, Granted, UpdatedDataset
from tabularmark.results.findings import Case, LookUpSheet, Verification
from tabularmark.results.releases import Forgetting, Recall, Release
from tabularmark.searching.datasets import SummaryOptions
from tabularmark.settings import day_of
from tabularmark.settings.keywords import DatasetOptions, TermsOfSale
from tabularmark.storage import LocalLocation, Location, absolute
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.tables.text import scratch_file
from tabularmark_core.tracing.finding import Finding


@runtime_checkable
class ArrowTable(Protocol):
    """Any table that can stream itself to Arrow, such as one of pyarrow or polars."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Place = str | os.PathLike[str]  # a path, which may start from the current folder, or an address
Table = Place | pd.DataFrame | ArrowTable


def _address(place: Place) -> str:
    return absolute(os.fsdecode(place), Path.cwd())


def _given(table: Table, convert: Callable[[object], pa.Table]) -> str | pa.Table:
    """Returns a table's absolute address, or for one in memory, what `convert` makes of it."""
    if isinstance(table, str | os.PathLike) and table:
        return _address(table)
    if isinstance(table, pd.DataFrame | ArrowTable) and not isinstance(table, pd.Series | pa.ChunkedArray):
        return convert(table)
    what = "an empty text" if isinstance(table, str) else f"a {type(table).__name__}"
    raise TabularMarkError(f"A table is a path, an address, a DataFrame or an Arrow table, and not {what}.")


def _path(place: Place) -> Path:
    return Path(place).expanduser().absolute()


def _source(table: Table | None) -> str | pa.Table | None:
    return None if table is None else _given(table, source_table)


def _listed(texts: Sequence[str]) -> Sequence[str]:
    """Takes a lone text for a list of one, and not for a sequence of characters."""
    return [texts] if isinstance(texts, str) else texts


def _suspect_locations(workspace: WorkspaceFolder, tables: Sequence[Table], scratch: Path) -> list[Location]:
    """Returns where each suspect is. One that is in memory is written to a file under `scratch`."""
    locations: list[Location] = []
    for table in tables:
        suspect = _given(table, suspect_table)
        if isinstance(suspect, str):
            locations.append(workspace.locate(suspect))
        else:
            locations.append(LocalLocation(save_suspect(suspect, scratch_file(scratch).with_name("the table"))))
    return locations


@dataclass(frozen=True)
class Workspace:
    """A folder with the settings of a publisher's datasets, and the vault that holds their secrets.

    It is the same folder that the `tabularmark` command works on. This object holds only its path, and each call reads
    the settings anew. A table is a path, an address, a DataFrame or an Arrow table. Whatever goes wrong is
    raised as a `TabularMarkError`, which quotes no cell.
    """

    folder: Path

    @classmethod
    @without_cells
    def create(cls, folder: Place) -> "Workspace":
        """Makes the settings, the vault and the master key, as far as they are missing. It replaces nothing."""
        return cls(WorkspaceFolder.create(_path(folder)).root)

    @classmethod
    @without_cells
    def open(cls, folder: Place | None = None) -> "Workspace":
        """Opens the workspace in `folder`, or else the nearest one from the current folder upwards.

        Without the master key it can only list `buyers`, `datasets` and `deliveries`, and give a `statement`.
        """
        workspace = WorkspaceFolder.for_listing(Path(folder).expanduser() if folder else None)
        database = workspace.vault.database
        if workspace.keys.exists():
            _ = database.audit_key  # raises if the key is a wrong one
        return cls(workspace.root)

    def _unlock(self) -> WorkspaceFolder:
        return WorkspaceFolder.unlock(self.folder)

    @property
    @without_cells
    def buyers(self) -> tuple[str, ...]:
        """Returns the names of all buyers, retired ones too."""
        return tuple(buyer.name for buyer in WorkspaceFolder.for_listing(self.folder).vault.buyers.all())

    @property
    @without_cells
    def datasets(self) -> tuple[str, ...]:
        """Returns the names of the datasets and products that are on sale."""
        return tuple(WorkspaceFolder.open(self.folder).dataset_names())

    @without_cells
    def add_buyers(self, *names: str, **options: Unpack[BuyerOptions]) -> None:
        """Adds all of them or none. The options are those of `buyer add`, such as `to`, `format` and `display_name`."""
        editing.add_buyers(self._unlock(), names, options)

    @without_cells
    def change_buyer(self, name: str, *, reset: bool = False, **options: Unpack[BuyerOptions]) -> None:
        """Sets some of a buyer's options. The others stay as they are, unless `reset` gives them their defaults.

        A `to` in another store drops the login to the last one.
        """
        editing.change_buyer(self._unlock(), name, options, reset)

    @without_cells
    def import_buyers(self, table: Table) -> tuple[str, ...]:
        """Adds or changes the buyers and grants in a table, all of them or none. Returns any warnings."""
        return tuple(importing.import_buyers(self._unlock(), _given(table, source_table)).warnings)

    @without_cells
    def retire_buyers(self, *names: str) -> None:
        """Stops delivering to these buyers. The copies that they have stay traceable."""
        self._unlock().vault.buyers.retire(names)

    @without_cells
    def restore_buyers(self, *names: str) -> None:
        """Brings retired buyers back, with the marks and the grants that they had."""
        self._unlock().vault.buyers.restore(names)

    @without_cells
    def add_dataset(
        self,
        name: str,
        table: Table,
        marks: Mapping[str, str | float] | None = None,
        *,
        rules: Sequence[str] = (),
        plant: Table | None = None,
        read: Mapping[str, object] | None = None,
        **settings: Unpack[DatasetOptions],
    ) -> AddedDataset:
        """Profiles a table, and writes the dataset's settings and a starter suite.

        `marks` gives the most that a column's cells may change: 0.5, "2%", "30s" or "category". `rules` are added to
        those that are found in the table, `plant` is a table of decoys, and `read` says how a file is read. `settings`
        are the dataset's others, such as `withhold`, `row_id`, `trace_from`, `buyers` and `schedule`; docs/settings.md
        explains them. Without marks of any kind, columns are proposed. A path or an address becomes the dataset's
        source, and so does a database's URL with a `query`; a table in memory is not kept.
        """
        known = DatasetOptions.__annotations__
        for option in settings:
            if option not in known:
                raise TabularMarkError(f'`add_dataset` has no option "{option}"{suggestion(option, known)}')
        values = {**settings, "marks": marks, "rules": rules, "plant": _source(plant), "read": read or {}}
        return add.add_dataset(self._unlock(), name, _given(table, source_table), values)

    @without_cells
    def add_product(
        self,
        name: str,
        source: Place,
        marks: Mapping[str, str | float] | None = None,
        *,
        tables: Sequence[str] = (),
        follow: Sequence[str] = (),
        keys: Sequence[str] = (),
        row_ids: Sequence[str] = (),
        withhold: Mapping[str, str] | None = None,
        plant: Mapping[str, Table] | None = None,
        read: Mapping[str, Mapping[str, object]] | None = None,
        **settings: Unpack[TermsOfSale],
    ) -> AddedProduct:
        """Adds the tables of a folder, a zip, a workbook or a database, to be sold and traced as one.

        `tables` are those to sell; without any, all are. Columns are written "TABLE.COLUMN", and keys
        "lines.order=orders.id". `withhold`, `plant` and `read` are by table. `settings` hold for all tables:
        `trace_from`, `buyers`, `format`, `schedule` and so on. From then on its name goes wherever a dataset's does.
        """
        options = ProductOptions(
            tables=_listed(tables),
            marks=marks or {},
            follow=follow,
            keys=keys,
            row_ids=row_ids,
            withhold=withhold or {},
            plant={table: _given(decoys, source_table) for table, decoys in (plant or {}).items()},
            read=read or {},
        )
        return add_product(self._unlock(), name, _address(source), options, settings)

    @without_cells
    def update_dataset(
        self,
        name: str,
        table: Table | None = None,
        *,
        rename: Mapping[str, str] | None = None,
        add: Sequence[str] = (),
        drop: Sequence[str] = (),
        relearn: bool = False,
        new_marks: bool = False,
    ) -> UpdatedDataset:
        """Renames, adds and drops columns in a dataset's settings, rules, suite and grants together. No mark moves.

        It says how `table`, or else the dataset's own source, then differs from the settings. `relearn` learns the
        rules again. `new_marks` guesses anew what identifies a row, which may move every mark once. A product's columns
        are written "TABLE.COLUMN".
        """
        options = UpdateOptions(dict(rename or {}), _listed(add), _listed(drop), relearn, new_marks)
        return update_dataset(self._unlock(), name, _source(table), options)

    @without_cells
    def remove_dataset(self, name: str) -> None:
        """Stops its deliveries, and moves its settings under `datasets/removed`. Its copies stay traceable."""
        remove.remove_dataset(self._unlock(), name)

    @without_cells
    def grant(
        self,
        buyer: str,
        dataset: str,
        *,
        where: Sequence[str] = (),
        columns: Sequence[str] = (),
        until: date | str | None = None,
        all_rows: bool = False,
        all_columns: bool = False,
        no_end: bool = False,
        sample: int | str | None = None,
    ) -> Granted:
        """Gives the buyer, from the next `publish` on, only these columns of the rows that meet every condition.

        A condition is written as "region=north,west" or "year>=2024". `until` is the grant's last day, in UTC. Limits
        of their present grant that are not given anew stay, unless `all_rows`, `all_columns` or `no_end` lifts them.

        With `sample` they get about that many of those rows, unchanged. For a product it may be "customers=1000".
        """
        last_day = None if until is None else day_of(until)
        change = GrantChange(_listed(where), _listed(columns), last_day, all_rows, all_columns, no_end, sample)
        return grant.give(self._unlock(), buyer, dataset, change)

    @without_cells
    def revoke(self, buyer: str, dataset: str) -> None:
        """Gives the buyer no more of the dataset, until they have a new grant."""
        grant.revoke(self._unlock(), buyer, dataset)

    @without_cells
    def resend(self, buyer: str, dataset: str) -> None:
        """Has the next `publish` deliver the buyer a whole copy again; of a feed, every day so far."""
        grant.resend(self._unlock(), buyer, dataset)

    @without_cells
    def assess(self, dataset: str, table: Table | None = None, *, target: str | None = None) -> Assessment:
        """Measures what the marks cost and what they withstand, on `table` or the dataset's source.

        With `target`, also how well a model learns that column from a copy. Nothing is delivered.
        """
        return assess.assess_dataset(self._unlock(), dataset, _source(table), target)

    @without_cells
    def publish(self, dataset: str, table: Table | None = None) -> Release:
        """Validates `table`, or the dataset's source, commits its secrets, and gives every buyer their copy.

        The same table again is the same release, and only missing copies are made.
        """
        workspace = self._unlock()
        given = _source(table)
        return pipeline.publish(workspace, dataset, given, workspace.settings.scheduler, pipeline.Host())

    @without_cells
    def recall(self, dataset: str, release: str) -> Recall:
        """Takes a wrong release back: the one before is current again, and its copies are removed where they may be."""
        return recalling.recall(self._unlock(), dataset, release)

    @without_cells
    def undo_recall(self, dataset: str, release: str) -> None:
        """Lets the source of a recalled release be published again."""
        recalling.undo_recall(self._unlock(), dataset, release)

    @without_cells
    def forget(self, dataset: str, before: date | str, *, confirm: bool = False) -> Forgetting:
        """Says what could no longer be traced without the releases before that day. With `confirm`, erases them."""
        return remove.forget(self._unlock(), dataset, day_of(before), confirm)

    @without_cells
    def link(self, dataset: str, buyer: str, *, release: str | None = None, hours: float = 24) -> tuple[str, ...]:
        """Returns an expiring link to each file of the buyer's newest copy on S3. The audit trail records it."""
        return tuple(links.download_links(self._unlock(), dataset, buyer, release, hours))

    @without_cells
    def deliveries(
        self,
        dataset: str | None = None,
        *,
        buyer: str | None = None,
        since: date | str | None = None,
        until: date | str | None = None,
    ) -> tuple[Delivery, ...]:
        """Returns each delivery from the day `since` through the day `until`, in UTC, oldest first."""
        first_day = day_of(since) if since else None
        last_day = day_of(until) if until else None
        return tuple(deliveries(WorkspaceFolder.for_listing(self.folder), dataset, buyer, first_day, last_day))

    @without_cells
    def statement(self, dataset: str) -> str:
        """Returns a paragraph for a contract: which columns may differ and by how much, and which rows may lack."""
        return statement.statement(WorkspaceFolder.open(self.folder).dataset(dataset))

    @without_cells
    def explain(
        self,
        dataset: str,
        buyer: str,
        where: Sequence[str] = (),
        *,
        correct: bool = False,
        release: str | None = None,
        source: Table | None = None,
    ) -> Explanation:
        """Says what a buyer was given in the few rows that meet the conditions, and which of that is our marks.

        With `correct`, no later delivery has a mark in those rows. Unlike other results, this one holds cells.
        """
        return explain.explain(self._unlock(), dataset, buyer, _listed(where), release, _source(source), correct)

    @without_cells
    def trace(
        self, table: Table, *more: Table, source: Table | None = None, where: Sequence[str] = (), by: Sequence[str] = ()
    ) -> Finding:
        """Says whose copy a suspect was. Like `tabularmark trace`, it records nothing and sends no alert.

        Several tables are one suspect, and their evidence adds up. The options help with a summary: the `source` that
        was published, the conditions that its rows met, and the columns that they were grouped by.
        """
        workspace = self._unlock()
        options = SummaryOptions(_source(source), _listed(where), _listed(by))
        with workspace.scratch() as scratch, runner_at(workspace.settings.scheduler, scratch) as runner:
            places = _suspect_locations(workspace, (table, *more), scratch)
            return suspects.trace_together(workspace, places, runner, options)[0]

    @without_cells
    def probe(
        self,
        dataset: str,
        out: Place,
        *,
        where: Sequence[str] = (),
        by: Sequence[str] = (),
        colluders: int = 1,
        source: Table | None = None,
    ) -> LookUpSheet:
        """Writes the rows that are most worth looking up in someone's product to a new CSV file or workbook.

        `where` keeps to the rows that the product covers, and `by` to the columns that it can be searched by.
        """
        return probing.probe(
            self._unlock(), dataset, _path(out), _listed(where), _listed(by), colluders, _source(source)
        )

    @without_cells
    def evidence(
        self,
        table: Table,
        *more: Table,
        buyer: str,
        out: Place,
        found: date | str | None = None,
        open_all: bool = False,
        source: Table | None = None,
        where: Sequence[str] = (),
        by: Sequence[str] = (),
    ) -> Case:
        """Writes the case against a buyer whom the suspect names, as a new zip file.

        It uses no release from after the day on which the suspect was `found`. With `open_all` it may show rows and
        columns beyond the buyer's grant. The other options are as in `trace`.
        """
        summary = SummaryOptions(_source(source), _listed(where), _listed(by))
        workspace = self._unlock()
        options = CaseOptions(day_of(found) if found else None, open_all, summary)
        with workspace.scratch() as scratch:
            places = _suspect_locations(workspace, (table, *more), scratch)
            return make_case(workspace, places, buyer, _path(out), options, scratch)

    @property
    @without_cells
    def public_key(self) -> str:
        """Returns the key with which buyers verify their downloads, in PEM."""
        return self._unlock().vault.commitments.signer.public_key

    @staticmethod
    @without_cells
    def verify(
        path: Place,
        key: Place,
        *,
        manifests: Sequence[Place] = (),
        authority: Place | None = None,
        found: date | str | None = None,
    ) -> Verification:
        """Checks a download's folder or a case under the seller's public key, and raises unless it holds."""
        return verifying.verify(
            _path(path),
            _path(key),
            list(map(_path, manifests)),
            _path(authority) if authority else None,
            day_of(found) if found else None,
        )

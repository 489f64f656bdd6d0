"""Delivers to the buyers who get files of changes or a Delta table.

A buyer applies a delivery only once it has a manifest, or is a commit. The vault has its sequence and what it leaves
them with before that, so a publisher that is killed leaves neither a gap nor a change that comes twice.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from tabularmark.progress import report_progress
from tabularmark.publishing import manifest
from tabularmark.publishing.changes.comparing import Compared, Comparer
from tabularmark.publishing.changes.planning import (
    DELTA_FOLDER,
    TablePlan,
    copy_record,
    folder_of,
    last_file_of_changes,
    plan_table,
)
from tabularmark.publishing.delivering import Arrival, DeliveryRun
from tabularmark.publishing.write import Written
from tabularmark.retries import with_retries
from tabularmark.settings import table_of
from tabularmark.storage.delta import BuyersTable, history_warning
from tabularmark.storage.snapshot import Hashed
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark_core.changes.difference import BuyersChanges
from tabularmark_core.changes.files import csv_chunks, parquet_chunks
from tabularmark_core.errors import TabularMarkError, explain
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.threads import release_memory
from tabularmark_core.tables.naming import stored_key

WRITING_CHANGES = "Writing changes"

ChangesPlan = tuple[Buyer, Mapping[str, TablePlan]]  # by table, of those that have anything to deliver

_GENEROUS_CELL_BYTES = 64


class ChangesWriter:
    """Each table has its own changes. A product's manifest then says how far to apply each."""

    def __init__(self, run: DeliveryRun) -> None:
        self._run, self._vault, self._context = run, run.vault, run.today.context
        self._last_of_tables = self._read_ledger()
        self._last_of_product = run.vault.ledger.last(run.dataset) if self._context.is_product else {}

    def _read_ledger(self) -> dict[str, dict[str, LedgerEntry]]:
        return {name: self._vault.ledger.last(release.dataset) for name, release in self._run.today.tables.items()}

    def plan(self, buyer: Buyer) -> ChangesPlan | None:
        tables = {}
        for name, last in self._last_of_tables.items():
            grant = self._context.grant_on(name, buyer.name)
            if grant and (plan := plan_table(self._run, name, buyer, grant, last.get(buyer.name))):
                tables[name] = plan
        if tables or (self._context.is_product and self._product_entry(buyer)):
            return buyer, tables
        return None

    def write(self, plans: Mapping[str, ChangesPlan]) -> Iterator[Arrival]:
        run = self._run
        for copies in run.encode(run.today, plans):
            name, scratch = table_of(copies.release.dataset), copies.table.source.runner.scratch
            if due := [plans[buyer][1][name] for buyer in run.waiting(copies.encodings) if name in plans[buyer][1]]:
                release_memory()
                yield from self._send_all(Comparer(run, copies, due).compare(), scratch)
                self._vault.holdings.drop_unused_rosters(copies.release.dataset)
        if self._context.is_product:
            self._last_of_tables = self._read_ledger()
            for buyer in run.waiting(plans):
                try:
                    if entry := self._product_entry(plans[buyer][0]):
                        yield Arrival(entry, [copy_record(entry, entry.release)])
                except TabularMarkError as error:
                    run.fail([buyer], str(error))

    def _product_entry(self, buyer: Buyer) -> LedgerEntry | None:
        """Returns the delivery that names where each table stands, unless their last one does."""
        release, last = self._run.today.release, self._last_of_product.get(buyer.name)
        home = self._run.workspace.home(buyer, release.dataset)
        granted = [name for name in self._last_of_tables if self._context.grant_on(name, buyer.name)]
        entries = {name: self._last_of_tables[name][buyer.name] for name in granted}
        tables = {name: {"sequence": at.sequence, "folder": f"{name}/{at.folder}"} for name, at in entries.items()}
        if last and (last.release, last.home, (last.manifest or {}).get("tables")) == (release.name, home.uri, tables):
            return None
        sequence = last_file_of_changes(home, last, release.details.manifest) + 1
        rows = sum((entry.manifest or {})["rows"] for entry in entries.values())
        more: dict[str, object] = {"sequence": sequence, "tables": tables}
        if buyer.delivery.kind == "delta":
            breaking = {name: (entry.manifest or {}).get("breaks_change_feed", []) for name, entry in entries.items()}
            more["breaks_change_feed"] = [f"{name}.{column}" for name in breaking for column in breaking[name]]
        facts = manifest.facts_of(self._vault, release, buyer, self._context.grants[buyer.name], rows, [], **more)
        where = home.uri, folder_of(sequence), self._context.grants[buyer.name].label
        changed_cells = sum(entry.changed_cells for entry in entries.values())
        return LedgerEntry(release.dataset, buyer.name, sequence, release.name, "changes", *where, changed_cells, facts)

    def _send_all(self, jobs: Sequence[Compared], scratch: Path) -> Iterator[Arrival]:
        """They are sent from this machine, as each takes the vault."""
        report_progress(WRITING_CHANGES, 0, len(jobs))
        ended = Runner(scratch).as_they_end(WRITING_CHANGES, self._send, jobs, self._run.workspace.settings.uploads)
        for done, arrival in enumerate(ended, 1):
            if arrival:
                yield arrival
            report_progress(WRITING_CHANGES, done, len(jobs))

    def _send(self, compared: Compared, scratch: Path) -> Arrival | None:
        plan, buyer = compared.plan, compared.plan.buyer.name
        try:
            changes = BuyersChanges(compared.shares, compared.deleted, plan.columns, plan.row_id, compared.is_whole)
            holding = compared.holding().packed(), compared.roster
            if plan.terms.format == "delta":
                entry = self._commit(plan, changes, holding, scratch)
            else:
                entry = self._write_file(plan, changes)
        except Exception as error:
            self._run.fail([buyer], str(explain(error)))
            return None
        for day in compared.forgone:
            self._run.forgo(day, buyer)
            self._vault.copies.record_state(day.name, buyer, "forgone")
        brought = [day.name for day in plan.new_days if day not in compared.forgone]
        return Arrival(entry, [copy_record(entry, day) for day in dict.fromkeys([*brought, entry.release])], holding)

    def _entry(
        self, plan: TablePlan, changes: BuyersChanges, folder: str, files: list[Written], **more: object
    ) -> LedgerEntry:
        release, buyer, before = plan.due[-1], plan.buyer, plan.columns_before
        facts = manifest.facts_of(
            self._vault,
            release,
            buyer,
            self._context.grants[buyer.name],
            changes.rows,
            files,
            sequence=plan.sequence,
            whole=changes.is_whole,
            applies_to=plan.last.release if plan.last and not changes.is_whole else None,
            row_id=stored_key(plan.row_id),
            columns_added=[name for name in plan.columns if name not in before],
            columns_removed=[name for name in before if name not in plan.columns],
            columns_renamed={name: plan.renames[name] for name in before if plan.renames.get(name) in plan.columns},
            **more,
        )
        where = buyer.delivery.kind, plan.home.uri, folder, plan.grant.label
        return LedgerEntry(
            release.dataset, buyer.name, plan.sequence, release.name, *where, changes.changed_cells, facts
        )

    def _write_file(self, plan: TablePlan, changes: BuyersChanges) -> LedgerEntry:
        folder, name = folder_of(plan.sequence), f"{plan.due[-1].dataset}.{plan.terms.format}"
        encode = csv_chunks if plan.terms.format == "csv" else parquet_chunks
        about_bytes = sum(day.details.rows for day in plan.due) * len(changes.schema) * _GENEROUS_CELL_BYTES

        def write(_: bool) -> Written:
            (plan.home / folder / name).write(chunks := Hashed(encode(changes.schema, changes.tables())), about_bytes)
            return Written(plan.buyer.name, name, chunks.sha256, chunks.size)

        return self._entry(plan, changes, folder, [with_retries(write)])

    def _commit(
        self, plan: TablePlan, changes: BuyersChanges, holding: tuple[bytes, str | None], scratch: Path
    ) -> LedgerEntry:
        deque(changes.tables(), maxlen=0)  # which counts them
        table = BuyersTable(plan.home / DELTA_FOLDER)
        change = with_retries(
            lambda _: table.change_of_schema(changes.tables, changes.schema, plan.renames, plan.terms.append)
        )
        entry = self._entry(plan, changes, DELTA_FOLDER, [], breaks_change_feed=change.breaking)
        with self._vault.database.write():
            self._vault.ledger.put(replace(entry, state="pending"))
            self._vault.holdings.put(entry, *holding)
        with_retries(lambda _: table.commit(changes.tables, change, plan.row_id, entry.manifest or {}, scratch))
        if plan.last and plan.last.kind == "delta" and plan.last.grant != entry.grant and not plan.grant.is_whole:
            self._run.warnings.append(history_warning(plan.buyer.name))
        return entry

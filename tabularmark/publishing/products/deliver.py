"""Delivers a product: all its tables in one folder, or the changes of each under one manifest."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from tabularmark.publishing import manifest
from tabularmark.publishing.announce import announce
from tabularmark.publishing.changes.deliver import ChangeDeliverer
from tabularmark.publishing.changes.standing import copy_record, folder_of
from tabularmark.publishing.commit import Committed
from tabularmark.publishing.copies import Copies, Encode, Encoded
from tabularmark.publishing.deliver import Deliverer
from tabularmark.publishing.delivery import Delivery
from tabularmark.publishing.products.intake import ProductIntake
from tabularmark.publishing.products.package import Resource, dialect_of, package_of
from tabularmark.publishing.serving import Arrived
from tabularmark.publishing.write import Written
from tabularmark.results.published import Published
from tabularmark.retries import with_retries
from tabularmark.settings import table_of
from tabularmark.settings.models import PACKAGE
from tabularmark.storage.snapshot import Hashed
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry, next_sequence
from tabularmark_core.products.fields import fields_of
from tabularmark_core.tables.base import Format

Description = tuple[dict[str, str], list[str], dict[str, Any]]  # a table's types, its gaps and its dialect


class ProductDeliverer(Deliverer):
    def __init__(
        self, sale: ProductIntake, committed: Committed, buyers: Sequence[Buyer], encode: Encode, arrived: Arrived
    ) -> None:
        super().__init__(sale, committed, buyers, encode, arrived)
        self._product, self._descriptions = sale, dict[tuple[str, Format | None], Description]()

    def _resource(self, delivery: Delivery, copies: Copies, files: Sequence[Written]) -> Resource:
        source, wanted = copies.intake.source, delivery.tables[name := copies.release.dataset]
        if (name, wanted.format) not in self._descriptions:
            fields = fields_of(source, wanted.format, self._conversion(copies) if wanted.format else None)
            dialect = {} if wanted.format else source.runner.run("Describing the files", dialect_of, source.parts[0])
            self._descriptions[name, wanted.format] = *fields, dialect
        types, gaps, dialect = self._descriptions[name, wanted.format]
        types = {
            own: types[own] for own in types if own in (copies.intake.grants[delivery.buyer.name].columns or types)
        }
        own = sorted((file for file in files if file.name in set(wanted.names)), key=lambda file: file.name)
        return Resource(
            own, wanted.format or source.header.format, types, gaps, dialect, copies.intake.dataset.settings.row_id
        )

    def _describe(self, delivery: Delivery, tables: Sequence[Copies], files: Sequence[Written]) -> list[Written]:
        resources = {table_of(own.release.dataset): self._resource(delivery, own, files) for own in tables}
        text = manifest.contents(
            package_of(self._release, resources, self._product.joins, not delivery.grant.conditions)
        )

        def write(_: bool) -> Written:
            (delivery.folder.files / PACKAGE).write(chunks := Hashed([text]))
            return Written(delivery.buyer.name, PACKAGE, chunks.sha256, chunks.size)

        return [with_retries(write)]


class ProductChanges:
    """Each table has its own changes, as a dataset does. The product's manifest says how far to apply each."""

    def __init__(
        self, sale: ProductIntake, committed: Committed, buyers: Sequence[Buyer], encode: Encode, arrived: Arrived
    ) -> None:
        self._sale, self._release, self._vault = sale, committed.release, sale.workspace.vault
        self._buyers, self._arrived, self._warnings = buyers, arrived, list(committed.warnings)
        self._everyone = cache(partial(self._encoded, encode))

    def _encoded(self, encode: Encode) -> Encoded:
        encoded = encode([buyer.name for buyer in self._buyers])
        grants = {own.name: self._sale.grants[own.name] for own in self._buyers if own.name not in encoded.refused}
        self._vault.copies.promise(self._release.name, grants)
        return encoded

    def _of_table(self, dataset: str, buyers: Collection[str]) -> Encoded:
        return replace(all_ := self._everyone(), copies=[own for own in all_.copies if own.release.dataset == dataset])

    def _enter(self, buyer: Buyer, tables: dict[str, LedgerEntry], last: LedgerEntry | None) -> bool:
        """Whether it is a new delivery."""
        release, home = self._release, self._sale.workspace.home(buyer, self._release.dataset)
        standing = {name: {"sequence": own.sequence, "folder": f"{name}/{own.folder}"} for name, own in tables.items()}
        if last and (last.release, last.home, (last.manifest or {}).get("tables")) == (
            release.name,
            home.uri,
            standing,
        ):
            return False
        sequence, rows = next_sequence(last), sum((own.manifest or {})["rows"] for own in tables.values())
        facts = manifest.facts_of(self._vault, release, buyer.name, rows, [], sequence=sequence, tables=standing)
        where = home.uri, folder_of(sequence), self._sale.grants[buyer.name].label
        changed_cells = sum(own.changed_cells for own in tables.values())
        entry = LedgerEntry(
            release.dataset, buyer.name, sequence, release.name, "changes", *where, changed_cells, facts
        )
        with self._vault.database.write():
            self._vault.copies.promise(release.name, {buyer.name: self._sale.grants[buyer.name]})
            self._vault.ledger.add(entry)
            self._vault.copies.record_delivery(copy_record(entry))
        self._arrived(copy_record(entry))
        return True

    def run(self, before_any_copy: Callable[[], object]) -> Published:
        sale, release, failures, warnings = self._sale, self._release, dict[str, str](), self._warnings
        for intake, own in sale.with_releases(release):
            buyers = [buyer for buyer in self._buyers if buyer.name in intake.grants and buyer.name not in failures]
            encode = partial(self._of_table, own.dataset)
            served = ChangeDeliverer(intake, Committed(own), buyers, encode, lambda _: None).run(before_any_copy)
            failures, warnings = failures | served.failures, warnings + served.warnings
        served_buyers, made = [buyer for buyer in self._buyers if buyer.name not in failures], 0
        last = self._vault.ledger.last(release.dataset)
        entries = {name: self._vault.ledger.last(own.dataset.name) for name, own in sale.tables.items()}
        for buyer in served_buyers:
            tables = {name: entries[name][buyer.name] for name, own in sale.tables.items() if buyer.name in own.grants}
            made += self._enter(buyer, tables, last.get(buyer.name))
        unannounced, more = announce(sale.workspace, release.dataset, served_buyers)
        names = {buyer.name for buyer in served_buyers} - unannounced.keys()
        copies = [copy for copy in self._vault.copies.all(release.name) if copy.buyer in names]
        return Published(release.dataset, release.name, copies, made, failures | unannounced, warnings + more)

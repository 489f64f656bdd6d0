"""Works out each buyer's copy of every table. One that must not leave keeps the others back too."""

from collections import defaultdict
from collections.abc import Collection

from tabularmark.publishing.commit import Committed
from tabularmark.publishing.copies import Copies, Encoded, flaw_in_copy, guard_for, read_back
from tabularmark.publishing.products.intake import ProductIntake
from tabularmark.validation.guard import Guard
from tabularmark_core.embedding.encoder import Encoder, Encoding
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.products.encoder import ProductEncoder, TableCopy
from tabularmark_core.profiling.profile import profile_source


class _ProductCopies:
    def __init__(self, sale: ProductIntake, committed: Committed, grants: Collection[Grant]) -> None:
        self._sale, self.traceable = sale, set[Grant]()
        self.tables = dict(zip(sale.tables, sale.with_releases(committed.release), strict=True))
        profiles = committed.profiles or [
            profile_source(own.source, own.key, own.dataset.settings.plan()) for own in sale.intakes
        ]
        codebooks = {name: read_back(*own) for name, own in self.tables.items()}
        self.encoder = ProductEncoder(sale.product(profiles), codebooks, grants)
        self._earlier = {name: sale.workspace.vault.grants.used(own.dataset.name) for name, own in sale.tables.items()}
        self._guards = {name: self._guard(name) for name in self.tables}

    def _guard(self, name: str) -> Guard:
        own, cascade = self.encoder.encoders[name], self.encoder.cascade
        marked = {*own.marked, *(column for table, column in cascade.followers if table == name)}
        return guard_for(*self.tables[name], marked, own.moves_rows or cascade.takes_rows_of(name))

    def of(self, buyer: str) -> dict[str, TableCopy]:
        """Raises if they are to get none."""
        grant, codeword = self._sale.grants[buyer], self._sale.codewords[buyer]
        if grant in self.encoder.refused:
            raise TabularMarkError(self.encoder.refused[grant])
        if not grant.is_whole and grant not in self.traceable:
            if self._sale.dataset.settings.must_trace:
                self.encoder.require_traceable(codeword, grant, len(self._sale.codewords))
            self.traceable.add(grant)
        copies = self.encoder.encode(codeword, grant, {name: own.get(buyer, ()) for name, own in self._earlier.items()})
        if not any(encoding.edits for _, encoding in copies.values()):
            raise TabularMarkError(
                "It would carry no marks, as the release has too few. Mark more columns, or more rows."
            )
        for name, copy in copies.items():
            if flaw := flaw_in_copy(self._sale.tables[name], self._guards[name], *copy):
                raise TabularMarkError(f"In {name}: {flaw}")
        return copies


def encode_product(sale: ProductIntake, committed: Committed, buyers: Collection[str]) -> Encoded:
    product, refused = _ProductCopies(sale, committed, {sale.grants[buyer] for buyer in buyers}), {}
    by_table = {name: defaultdict[Encoder, dict[str, Encoding]](dict) for name in sale.tables}
    for buyer in buyers:
        try:
            for name, (encoder, encoding) in product.of(buyer).items():
                by_table[name][encoder][buyer] = encoding
        except TabularMarkError as error:
            refused[buyer] = str(error)
    copies = [Copies(*product.tables[name], *own) for name, groups in by_table.items() for own in groups.items()]
    warnings = [text for grant in product.traceable for text in product.encoder.warnings(grant, len(sale.codewords))]
    return Encoded(copies, refused, warnings)

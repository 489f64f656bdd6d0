"""Works out one buyer's copy of every table, from their one codeword."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import accumulate

import numpy as np

from tabularmark_core.arrays import Bools
from tabularmark_core.assessment.protection import require_traceable
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.codebook.tardos import marks_to_name_a_buyer
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.encoder import Encoder, Encoding, Recipient
from tabularmark_core.embedding.protection import Protection
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.products.grants import ProductGrants, gives, of_table
from tabularmark_core.products.selection import Product
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.tables.base import WITHHELD

TableCopy = tuple[Encoder, Encoding]


class SettledEncoder(Encoder):
    """Of one copy, which has just these `edits`. It also lists the decoys that the copy lacks, with a bias of 0."""

    def __init__(self, shared: Encoder, edits: MarkTable, spill_store: SpillStore) -> None:
        every = shared.marks_of()
        lacking = every[every.is_planted].without(edits.ids[:, 0])
        lacking = lacking[np.sort(np.unique(lacking.ids[:, 0], return_index=True)[1])]
        edits = replace(edits, biases=np.ones(len(edits)), values=np.where(edits.columns == WITHHELD, 1, edits.values))
        marks = MarkTable.joined([edits, replace(lacking, biases=np.zeros(len(lacking)))]).in_order()
        starts = np.cumsum([0, *shared.metadata.part_rows])
        parts = np.searchsorted(starts, marks.rows, "right") - 1
        by_part = (marks[parts == part].moved(-start) for part, start in enumerate(starts[:-1]))
        self._hold(shared.metadata, by_part, spill_store, shared.granted.rows)

    def _chosen(self, recipient: Recipient, cutoff: np.uint64 | None, part: int) -> Bools:
        marks, grant = self.marks[part], recipient.grant
        return marks.edits.feasible((marks.biases > 0) & (grant.is_whole or self.granted.inside(grant, part)))

    def _cutoff(self, encoding: Encoding) -> None:
        """Its own withheld rows have had theirs."""


def _carried(encoder: Encoder, encoding: Encoding) -> MarkTable:
    """A table's own marks in a copy. Those in rows that are not granted count too, as a total may show them."""
    recipient, found = encoding.recipient, []
    for part, start in enumerate(accumulate(encoder.metadata.part_rows[:-1], initial=0)):
        marks, chosen = encoder.marks[part], encoder.chosen(encoding, part)
        if not recipient.grant.is_whole:
            is_outside = ~encoder.granted.inside(recipient.grant, part) & ~marks.is_planted
            chosen = chosen | (is_outside & recipient.codeword.carries(marks.ids, marks.biases))
        found.append(marks[chosen & (marks.kinds != MarkKind.ECHO)].moved(start))
    return MarkTable.joined(found)


class ProductEncoder:
    """For buyers with any of these `grants`. Those that cannot be evaluated are `refused`, each with the reason."""

    def __init__(self, product: Product, codebooks: Mapping[str, Codebook], grants: Collection[Grant]) -> None:
        self._product, self._codebooks, granted = product, codebooks, ProductGrants(product, grants)
        self._granted, self.refused, self.cascade = granted, granted.refused, product.cascade(codebooks)
        self.encoders = {
            name: Encoder(own, self._spill_store(name), granted.rows(name, own.metadata.categorical))
            for name, own in codebooks.items()
        }

    def _spill_store(self, table: str) -> SpillStore:
        return self._product.tables[table].source.runner.spill_store()

    def _by_themselves(
        self, codeword: Codeword, grant: Grant, earlier: Mapping[str, Collection[Grant]]
    ) -> Iterator[tuple[str, Encoding]]:
        for name, encoder in self.encoders.items():
            recipient = Recipient(codeword, of_table(grant, name, self._product.relations), earlier.get(name, ()))
            yield name, encoder.encode({name: recipient})[name]

    def encode(
        self, codeword: Codeword, grant: Grant, earlier: Mapping[str, Collection[Grant]]
    ) -> dict[str, TableCopy]:
        """Of the tables that the grant gives. `earlier` has, by table, the grants of the buyer's other copies."""
        own, settled = dict(self._by_themselves(codeword, grant, earlier)), {}
        if not self.cascade.is_idle:
            grants = {name: own[name].recipient.grant for name in self.cascade.marks}
            granted = {
                n: (g, self.encoders[n].granted.rows.whole(g)) for n, g in grants.items() if g.conditions or g.through
            }
            settled = self.cascade.copy({name: _carried(self.encoders[name], own[name]) for name in grants}, granted)
        copies = {name: (self.encoders[name], encoding) for name, encoding in own.items() if gives(grant, name)}
        for name in settled.keys() & copies.keys():
            encoder = SettledEncoder(self.encoders[name], settled[name], self._spill_store(name))
            copies[name] = encoder, encoder.encode({name: own[name].recipient})[name]
        return copies

    def warnings(self, grant: Grant, buyers: int) -> Iterator[str]:
        for name, encoder in self.encoders.items():
            table_grant = of_table(grant, name, self._product.relations)
            if gives(grant, name) and not table_grant.is_whole:
                yield from encoder.granted.warnings(table_grant, buyers)
            elif table_grant.conditions:
                yield from filter(None, [encoder.granted.rows.warning(table_grant)])
        yield from self._granted.orphan_warnings(grant)

    def smallest_leak(self, grant: Grant, buyers: int) -> int | None:
        """Returns the verbatim rows that name a buyer, of the granted table that takes fewest."""
        leaks = []
        for name, codebook in self._codebooks.items():
            if not gives(grant, name) or not codebook.rows:
                continue
            if (table_grant := of_table(grant, name, self._product.relations)).is_whole:
                leaks.append(Protection.of(codebook, codebook.metadata.source_rows, buyers).smallest_leak)
            elif rows := self.encoders[name].granted.smallest_leak(table_grant, buyers):
                leaks.append(rows)
        return min(leaks, default=None)

    def require_traceable(self, codeword: Codeword, grant: Grant, buyers: int) -> None:
        """One of the granted tables must be, by itself."""
        own = {name: found for name, found in self._by_themselves(codeword, grant, {}) if gives(grant, name)}
        reasons = []
        for name in sorted((name for name in own if self._codebooks[name].rows), key=lambda name: -own[name].edits):
            encoder, source = self.encoders[name], self._product.tables[name].source
            try:
                if not own[name].recipient.grant.is_whole:
                    history = StoredHistory.of([self._codebooks[name]]).history
                    return require_traceable(source, Plan({}), history, encoder, own[name], buyers)
                biases = (marks := encoder.marks_of()).biases[np.unique(marks.ids[:, 0], return_index=True)[1]]
                if len(biases) and len(biases) >= marks_to_name_a_buyer(biases, buyers):
                    return None
            except TabularMarkError as error:
                reasons.append(f"In {name}: {error}")
        marked = ", ".join(name for name, codebook in self._codebooks.items() if codebook.rows)
        raise TabularMarkError(
            reasons[0] if reasons else f"This grant has too few marks to trace. The marks are in {marked}."
        )

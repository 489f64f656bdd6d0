"""Works out one buyer's copy of every table, from their one codeword."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import accumulate

import numpy as np

from tabularmark_core.arrays import Bools, Ints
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


def _one_line_each(marks: MarkTable) -> MarkTable:
    """Returns the first line of each mark, in their order."""
    _, first = np.unique(marks.ids[:, 0], return_index=True)
    return marks[np.sort(first)]


class _SettledEncoder(Encoder):
    """Encodes one copy of a table, which has just the `edits` that the cascade has settled on.

    Those get a bias of 1. The decoys that the copy lacks are listed too, with a bias of 0.
    """

    def __init__(self, shared: Encoder, edits: MarkTable, spill_store: SpillStore) -> None:
        all_marks = shared.marks_of()
        lacking = _one_line_each(all_marks[all_marks.is_planted].without(edits.ids[:, 0]))
        lacking = replace(lacking, biases=np.zeros(len(lacking)))
        edits = replace(edits, biases=np.ones(len(edits)), values=np.where(edits.columns == WITHHELD, 1, edits.values))
        marks = MarkTable.joined([edits, lacking]).in_order()
        starts = np.cumsum([0, *shared.metadata.part_rows])
        parts = np.searchsorted(starts, marks.rows, "right") - 1
        by_part = (marks[parts == part].moved(-start) for part, start in enumerate(starts[:-1]))
        self._hold(shared.metadata, by_part, spill_store, shared.granted.rows)

    def _chosen(self, recipient: Recipient, cutoff: np.uint64 | None, part: int) -> Bools:
        marks = self.marks[part]
        chosen = marks.biases > 0
        if not recipient.grant.is_whole:
            chosen &= self.granted.inside(recipient.grant, part)
        return marks.edits.feasible(chosen)

    def _cutoff(self, encoding: Encoding) -> None:
        """Sets no cutoff on withheld rows. The table's own were cut off before the cascade."""


def _carried(encoder: Encoder, encoding: Encoding) -> MarkTable:
    """Returns a table's own marks in a copy. Those in rows that are not granted count too, as a total may show them."""
    recipient = encoding.recipient
    carried = []
    for part, start in enumerate(accumulate(encoder.metadata.part_rows[:-1], initial=0)):
        marks = encoder.marks[part]
        chosen = encoder.chosen(encoding, part)
        if not recipient.grant.is_whole:
            is_outside = ~encoder.granted.inside(recipient.grant, part) & ~marks.is_planted
            chosen = chosen | (is_outside & recipient.codeword.carries(marks.ids, marks.biases))
        carried.append(marks[chosen & (marks.kinds != MarkKind.ECHO)].moved(start))
    return MarkTable.joined(carried)


class ProductEncoder:
    """Encodes a product for buyers with any of these `grants`.

    A grant that cannot be evaluated is in `refused`, with the reason. `drawn` has the rows of each that is a sample.
    """

    def __init__(
        self,
        product: Product,
        codebooks: Mapping[str, Codebook],
        grants: Collection[Grant],
        drawn: Mapping[Grant, Ints] | None = None,
    ) -> None:
        self._product = product
        self._codebooks = codebooks
        self._granted = ProductGrants(product, grants, drawn)
        self.refused = self._granted.refused
        self.cascade = product.cascade(codebooks)
        self.encoders = {
            name: Encoder(codebook, self._spill_store(name), self._granted.rows(name, codebook.metadata.categorical))
            for name, codebook in codebooks.items()
        }

    def _spill_store(self, table: str) -> SpillStore:
        return self._product.tables[table].source.runner.spill_store()

    def _encode_separately(
        self, codeword: Codeword, grant: Grant, earlier: Mapping[str, Collection[Grant]]
    ) -> dict[str, Encoding]:
        """Encodes each table as if there were no other."""
        encodings = {}
        for name, encoder in self.encoders.items():
            recipient = Recipient(codeword, of_table(grant, name, self._product.relations), earlier.get(name, ()))
            encodings[name] = encoder.encode({name: recipient})[name]
        return encodings

    def _cascaded_edits(self, encodings: Mapping[str, Encoding]) -> dict[str, MarkTable]:
        """Returns all the edits of each table in which the cascade adds to the table's own marks, or leaves any out."""
        if self.cascade.is_idle:
            return {}
        granted = {}
        carried = {}
        for name in self.cascade.marks:
            encoder = self.encoders[name]
            grant = encodings[name].recipient.grant
            if grant.conditions or grant.through:
                granted[name] = grant, encoder.granted.rows.whole(grant)
            carried[name] = _carried(encoder, encodings[name])
        return self.cascade.copy(carried, granted)

    def encode(
        self, codeword: Codeword, grant: Grant, earlier: Mapping[str, Collection[Grant]]
    ) -> dict[str, TableCopy]:
        """Returns a buyer's copy of each table that their grant gives.

        `earlier` has, by table, the grants of the buyer's other copies.
        """
        encodings = self._encode_separately(codeword, grant, earlier)
        edits = {} if grant.sample else self._cascaded_edits(encodings)
        copies = {name: (self.encoders[name], encoding) for name, encoding in encodings.items() if gives(grant, name)}
        for name in edits.keys() & copies.keys():
            encoder = _SettledEncoder(self.encoders[name], edits[name], self._spill_store(name))
            copies[name] = encoder, encoder.encode({name: encodings[name].recipient})[name]
        return copies

    def warnings(self, grant: Grant, buyers: int) -> Iterator[str]:
        """Yields the warnings about what a grant gives of each table, and about the orphans that it leaves out."""
        for name, encoder in self.encoders.items():
            table_grant = of_table(grant, name, self._product.relations)
            if gives(grant, name) and not table_grant.is_whole:
                yield from encoder.granted.warnings(table_grant, buyers)
            elif table_grant.conditions:
                warning = encoder.granted.rows.warning(table_grant)
                if warning:
                    yield warning
        yield from self._granted.orphan_warnings(grant)

    def smallest_leak(self, grant: Grant, buyers: int) -> int | None:
        """Returns the verbatim rows that name a buyer, of the granted table that takes fewest."""
        leaks = []
        for name, codebook in self._codebooks.items():
            if not gives(grant, name) or not codebook.index.place_segments:
                continue
            table_grant = of_table(grant, name, self._product.relations)
            if table_grant.is_whole:
                leaks.append(Protection.of(codebook, codebook.metadata.source_rows, buyers).smallest_leak)
            elif rows := self.encoders[name].granted.smallest_leak(table_grant, buyers):
                leaks.append(rows)
        return min(leaks, default=None)

    def require_traceable(self, codeword: Codeword, grant: Grant, buyers: int) -> None:
        """Refuses a grant unless one of its tables can be traced by itself. Those with most edits are tried first."""
        encodings = self._encode_separately(codeword, grant, {})
        marked = [name for name, codebook in self._codebooks.items() if codebook.index.place_segments]
        granted = [name for name in marked if gives(grant, name)]
        reasons = []
        for name in sorted(granted, key=lambda name: -encodings[name].edits):
            try:
                if self._is_traceable(name, encodings[name], buyers):
                    return
            except TabularMarkError as error:
                reasons.append(f"In {name}: {error}")
        if reasons:
            raise TabularMarkError(reasons[0])
        raise TabularMarkError(f"This grant has too few marks to trace. The marks are in {', '.join(marked)}.")

    def _is_traceable(self, table: str, encoding: Encoding, buyers: int) -> bool:
        """Counts the marks of a whole table. Of a part of one it traces a copy, and raises the reason if that fails."""
        encoder = self.encoders[table]
        if not encoding.recipient.grant.is_whole:
            history = StoredHistory.of([self._codebooks[table]]).history
            require_traceable(self._product.tables[table].source, Plan({}), history, encoder, encoding, buyers)
            return True
        marks = encoder.marks_of()
        _, first = np.unique(marks.ids[:, 0], return_index=True)
        biases = marks.biases[first]
        return len(biases) > 0 and len(biases) >= marks_to_name_a_buyer(biases, buyers)

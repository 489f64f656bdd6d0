"""From the rows that a publisher supplies to the decoys of one release. None may clash with a row or break a rule.

A decoy clashes with a real row or another decoy that has its identity, or its value in a column that names rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, is_among, lookup, mix
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.constraints.derived import Stepped
from tabularmark_core.constraints.rules import AtMost, Band, Columns, Dependency, by_name
from tabularmark_core.constraints.wording import Rule
from tabularmark_core.embedding.decoys.placing import PLACING, lots_of, place
from tabularmark_core.embedding.decoys.spelling import conspicuous, like_the_source, listed, spellings_of
from tabularmark_core.embedding.feasibility import Rulebook
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.profiling.sample import Identifier
from tabularmark_core.tables.cells.encoder import encode_column, folded
from tabularmark_core.tables.cells.values import Reading, as_text, examples
from tabularmark_core.tables.copies.spelling import Spelling
from tabularmark_core.tables.naming import quoted_names
from tabularmark_core.tables.source import Piece, Source

_EXAMPLE_ROWS = 20_000  # real rows that show how the source is spelled
_FEWEST_TO_BE_UNIQUE = 100  # in fewer cells, values may differ by chance
_MAIL_ADDRESS = r"^\S+@\S+$"


@dataclass(frozen=True, repr=False)
class Decoys:
    """The decoys of a release, in the order in which they stand in a copy."""

    texts: pa.Table  # spelled as the source would
    rows: Floats  # shape (decoys, columns)
    identities: Blocks
    places: Ints  # of the row above each; -1 at the top
    lots: Floats  # by which each finds that row again in a later release
    spellings: Mapping[int, Spelling]  # by column, for the marks that they take

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, kept: Bools) -> "Decoys":
        return Decoys(
            texts=self.texts.filter(kept),
            rows=self.rows[kept],
            identities=self.identities[kept],
            places=self.places[kept],
            lots=self.lots[kept],
            spellings=self.spellings,
        )

    def within(self, rows: range) -> "Decoys":
        """Returns those that stand below these rows, or at the top if the source's first is among them."""
        places = self.places.clip(0)
        return self.where((places >= rows.start) & (places < rows.stop))

    def thinned(self, share: float) -> "Decoys":
        """Returns about this share of them, to go with a sample of the source."""
        return self.where(keyed.fraction(self.identities) < share)


class ScreenedDecoys:
    """Supplied rows, spelled like the source's and compared with them."""

    def __init__(self, supplied: pa.Table, source: Source, profile: Profile, key: bytes) -> None:
        self._source = source
        self._profile = profile
        self._identifier = profile.identifier(key)
        stride = len(profile.positions) // _EXAMPLE_ROWS + 1
        self._real_rows = source.take(profile.positions[::stride], profile.part_rows)
        self._spellings = spellings_of(profile, self._real_rows, source.decimal)
        self.texts = like_the_source(supplied, profile, self._real_rows, self._spellings)
        columns = zip(self.texts.columns, profile.types, strict=True)
        self._rows = np.column_stack([encode_column(column, kind.reading) for column, kind in columns])
        self._identities = self._identifier.identities(self._rows)

        self._faults: dict[str, Bools] = {}  # each message, and the decoys that it is about
        for what, clash in self._clashes():
            if clash.any():
                message = f"A real row or another decoy has the same {what} as {listed(np.flatnonzero(clash))}."
                self._faults[message] = clash
        for rule, broken in _checked_rules(source, profile, self._rows):
            if broken.any() and profile.tallies[rule].is_kept:
                self._faults[f"The rule `{rule}` does not hold in {listed(np.flatnonzero(broken))}."] = broken

    def faults(self) -> list[str]:
        """Returns a message for each clash, and for each rule that the source keeps and a decoy breaks."""
        return list(self._faults)

    def warnings(self) -> Iterator[str]:
        """Yields warnings of decoys that a buyer could pick out."""
        return conspicuous(self.texts, self._real_rows)

    def placed(self, previous: Codebook | None) -> Decoys:
        """Returns the decoys without a fault, each in its place. One of the `previous` release keeps its lot."""
        has_fault = np.zeros(len(self._rows), bool)
        for faulty in self._faults.values():
            has_fault |= faulty
        fit = np.flatnonzero(~has_fault)
        texts = self.texts.take(fit)
        rows = self._rows[fit]
        identities = self._identities[fit]
        lots = lots_of(identities)
        if previous:
            kept = previous.rows_with(identities)[0]
            planted = kept.marks[kept.marks.is_planted]
            earlier_mark = lookup(kept.identities[planted.rows, 0], identities[:, 0])
            was_planted = earlier_mark >= 0
            lots[was_planted] = planted.values[earlier_mark[was_planted]]
        places, lots, order = place(self._source, self._profile, self._identifier, texts, rows, lots)
        return Decoys(texts.take(order), rows[order], identities[order], places[order], lots[order], self._spellings)

    def _clashes(self) -> Iterator[tuple[str, Bools]]:
        """Yields each thing that a decoy must not share, in a message's words, with the decoys that do share it."""
        profile = self._profile
        words = self._identities[:, 0]
        names = {
            column: as_text(folded(self.texts.column(column))).fill_null("")
            for column in _naming_columns(profile, self._real_rows)
        }
        by_piece = self._source.pieces.each(PLACING, partial(_clashes_in_piece, self._identifier, words, names))
        in_source = reduce(np.logical_or, by_piece)
        same_identity = in_source[0] | _repeats(words)
        yield quoted_names(profile.plan.row_id or profile.plan.known_by) or "cells", same_identity
        for is_real, (column, decoy_names) in zip(in_source[1:], names.items(), strict=True):
            same_name = is_real | _repeats(np.asarray(decoy_names.dictionary_encode().indices))
            yield f'"{profile.names[column]}"', same_name & ~same_identity & ~np.isnan(self._rows[:, column])


def _naming_columns(profile: Profile, real_rows: pa.Table) -> Iterator[int]:
    """Yields the columns in which a value stands for one row: addresses, and texts or whole numbers that are unique."""
    for column, kind in enumerate(profile.types):
        cells = profile.sample[:, column]
        filled = cells[~np.isnan(cells)]
        is_unique = len(filled) >= _FEWEST_TO_BE_UNIQUE and len(np.unique(filled)) == len(filled)
        texts = examples(real_rows.column(column))
        is_address = np.asarray(pc.match_substring_regex(texts, _MAIL_ADDRESS)).sum() > len(texts) / 2
        if is_address or (is_unique and kind.whole and kind.reading.kind != "date"):
            yield column


def _repeats(values: np.typing.NDArray[np.generic]) -> Bools:
    """Says for each value whether an equal one stands before it."""
    return np.asarray(lookup(values, values) != np.arange(len(values)))


def _clashes_in_piece(identifier: Identifier, words: Hashes, names: Mapping[int, pa.Array], piece: Piece) -> Bools:
    """Says what a piece has of each decoy, in the shape (1 + naming columns, decoys).

    The first line is for the identities, given by their first `words`. The others are for the decoys' `names`.
    """
    found = np.zeros((1 + len(names), len(words)), bool)
    for texts, batch in identifier.with_texts(piece):
        found[0] |= is_among(words, batch.identities[:, 0])
        for line, (column, decoy_names) in enumerate(names.items(), start=1):
            real_names = folded(pc.utf8_trim_whitespace(as_text(texts.column(column))))
            found[line] |= np.asarray(pc.is_in(decoy_names, real_names))
    return found


def _checked_rules(source: Source, profile: Profile, rows: Floats) -> Iterator[tuple[Rule, Bools]]:
    """Yields each rule that a decoy could break, with the decoys that do. Placing them keeps an order."""
    decoys = by_name(profile.names, rows)
    sample = by_name(profile.names, profile.sample)
    yield from _checked_dependencies(source, profile, decoys)
    for formula in Rulebook(profile).formulas:
        yield formula.rule, formula.applies(decoys) & ~formula.holds(decoys)
    # A loop for each kind, so that the messages come by kind.
    for rule in profile.tallies:
        if isinstance(rule, AtMost):
            yield rule, rule.gaps(decoys) < 0
    for rule in profile.tallies:
        if isinstance(rule, Band):
            yield rule, rule.fit(sample).is_broken(decoys)
    for rule in profile.tallies:
        if isinstance(rule, Stepped):
            steps = rule.fit(sample, profile.domain_of[rule.column])
            yield rule, steps.applies(decoys) & ~steps.holds(decoys)


def _checked_dependencies(source: Source, profile: Profile, decoys: Columns) -> Iterator[tuple[Rule, Bools]]:
    """Yields each rule such as `limit follows from customer`, with the decoys that break it.

    A real entity must have its real value, and a made-up one that of its first decoy.
    """
    rules = [rule for rule in profile.tallies if isinstance(rule, Dependency)]
    if not rules:
        return
    readings = {name: profile.types[profile.names.index(name)].reading for rule in rules for name in rule.columns}
    work = partial(_entities_in_piece, rules, readings, decoys)
    in_source: Bools = reduce(np.logical_or, source.pieces.each("Comparing decoys with real rows", work))
    for rule, (is_real, has_real_value) in zip(rules, in_source, strict=True):
        rows, entities = rule.entities(decoys)
        values = decoys[rule.column][rows]
        differs_from_first = np.zeros(len(is_real), bool)
        differs_from_first[rows] = values != values[lookup(entities, entities)]
        yield rule, np.where(is_real, ~has_real_value, differs_from_first)


def _entities_in_piece(
    rules: Sequence[Dependency], readings: Mapping[str, Reading], decoys: Columns, piece: Piece
) -> Bools:
    """Returns `_entities_among` a piece's rows for each rule, in the shape (rules, 2, decoys)."""
    found = np.zeros((len(rules), 2, len(decoys[rules[0].column])), bool)
    for batch in piece.batches():
        real = {name: encode_column(batch[name], reading) for name, reading in readings.items()}
        found |= [_entities_among(rule, decoys, real) for rule in rules]
    return found


def _entities_among(rule: Dependency, decoys: Columns, real: Columns) -> Bools:
    """Says which decoys name an entity of the real rows, and which also give it a real value. Shape (2, decoys)."""
    decoy_rows, decoy_entities = rule.entities(decoys)
    real_rows, real_entities = rule.entities(real)
    decoy_pairs = mix(decoy_entities, decoys[rule.column][decoy_rows])
    real_pairs = mix(real_entities, real[rule.column][real_rows])
    found = np.zeros((2, len(decoys[rule.column])), bool)
    found[0, decoy_rows] = np.isin(decoy_entities, real_entities)
    found[1, decoy_rows] = np.isin(decoy_pairs, real_pairs)
    return found

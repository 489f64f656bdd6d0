"""From the rows that a publisher supplies to the decoys of one release. None may clash with a row or break a rule."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, lookup, mix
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

_NEIGHBOURS = 20_000
_FEWEST_TO_BE_UNIQUE = 100


def _met(rule: Dependency, decoys: Columns, others: Columns) -> Bools:
    """Two rows: which decoys name an entity that the others have, and which also give it a value that they do."""
    (own, entities), (rows, known) = rule.entities(decoys), rule.entities(others)
    met = np.zeros((2, len(decoys[rule.column])), bool)
    met[0, own] = np.isin(entities, known)
    met[1, own] = np.isin(mix(entities, decoys[rule.column][own]), mix(known, others[rule.column][rows]))
    return met


def _entities_met_in(
    rules: Sequence[Dependency], readings: Mapping[str, Reading], decoys: Columns, piece: Piece
) -> Bools:
    met = np.zeros((len(rules), 2, len(decoys[rules[0].column])), bool)
    for batch in piece.batches():
        real = {name: encode_column(batch[name], reading) for name, reading in readings.items()}
        met |= [_met(rule, decoys, real) for rule in rules]
    return met


def _against_dependencies(source: Source, profile: Profile, decoys: Columns) -> Iterator[tuple[Rule, Bools]]:
    """A real entity has its real value, and a made-up one has that of its first decoy."""
    if not (rules := [rule for rule in profile.tallies if isinstance(rule, Dependency)]):
        return
    readings = {name: profile.types[profile.names.index(name)].reading for rule in rules for name in rule.columns}
    by_piece = source.pieces.each("Comparing decoys with real rows", partial(_entities_met_in, rules, readings, decoys))
    met: Bools = reduce(np.logical_or, by_piece)
    for rule, (is_real, agrees) in zip(rules, met, strict=True):
        (own, entities), values = rule.entities(decoys), decoys[rule.column]
        differs = np.zeros(len(values), bool)
        differs[own] = values[own] != values[own][lookup(entities, entities)]
        yield rule, np.where(is_real, ~agrees, differs)


def rules_broken(source: Source, profile: Profile, rows: Floats) -> Iterator[tuple[Rule, Bools]]:
    """Each rule that the source keeps, with the decoys that break it. Placing them keeps an order."""
    decoys, sample = by_name(profile.names, rows), by_name(profile.names, profile.sample)
    broken: list[tuple[Rule, Bools]] = list(_against_dependencies(source, profile, decoys))
    broken += [
        (formula.rule, formula.applies(decoys) & ~formula.holds(decoys)) for formula in Rulebook(profile).formulas
    ]
    broken += [(rule, rule.gaps(decoys) < 0) for rule in profile.tallies if isinstance(rule, AtMost)]
    broken += [(rule, rule.fit(sample).is_broken(decoys)) for rule in profile.tallies if isinstance(rule, Band)]
    for rule in (rule for rule in profile.tallies if isinstance(rule, Stepped)):
        steps = rule.fit(sample, profile.domain_of[rule.column])
        broken.append((rule, steps.applies(decoys) & ~steps.holds(decoys)))
    return ((rule, own) for rule, own in broken if own.any() and profile.tallies[rule].is_kept)


@dataclass(frozen=True, repr=False)
class Decoys:
    """In the order in which they stand in a copy."""

    texts: pa.Table  # spelled as the source would
    rows: Floats
    identities: Blocks
    places: Ints  # of the row above each; -1 at the top
    lots: Floats
    spellings: Mapping[int, Spelling]  # for the marks that they take

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, kept: Bools) -> "Decoys":
        rows, identities = self.rows[kept], self.identities[kept]
        return Decoys(self.texts.filter(kept), rows, identities, self.places[kept], self.lots[kept], self.spellings)

    def within(self, rows: range) -> "Decoys":
        """Those that stand below these rows, or at the top if the source's first is among them."""
        return self.where((self.places.clip(0) >= rows.start) & (self.places.clip(0) < rows.stop))

    def thinned(self, share: float) -> "Decoys":
        """To go with a sample of the source."""
        return self.where(keyed.fraction(self.identities) < share)


def _naming_columns(profile: Profile, rows: pa.Table) -> Iterator[int]:
    """Those in which a value stands for one row: addresses, and texts or whole numbers that never come twice."""
    for at, kind in enumerate(profile.types):
        filled, known = profile.sample[~np.isnan(profile.sample[:, at]), at], examples(rows.column(at))
        is_unique = len(np.unique(filled)) == len(filled) >= _FEWEST_TO_BE_UNIQUE and kind.whole
        is_address = np.asarray(pc.match_substring_regex(known, r"^\S+@\S+$")).sum() > len(known) / 2
        if is_address or (is_unique and kind.reading.kind != "date"):
            yield at


def _repeats(values: np.typing.NDArray[np.generic]) -> Bools:
    return np.asarray(lookup(values, values) != np.arange(len(values)))


def _met_in(identifier: Identifier, ids: Hashes, names: Mapping[int, pa.Array], piece: Piece) -> Bools:
    """A row that says which decoys' identities the piece has, and one for their `names` in each of those columns."""
    met = np.zeros((1 + len(names), len(ids)), bool)
    for texts, batch in identifier.with_texts(piece):
        met[0] |= np.isin(ids, batch.identities[:, 0])
        for row, (at, theirs) in zip(met[1:], names.items(), strict=True):
            row |= np.asarray(pc.is_in(theirs, folded(pc.utf8_trim_whitespace(as_text(texts.column(at))))))
    return met


class ScreenedDecoys:
    """Supplied rows, spelled like the source's and compared with them."""

    def __init__(self, supplied: pa.Table, source: Source, profile: Profile, key: bytes) -> None:
        self._source, self._profile, self._identifier = source, profile, profile.identifier(key)
        self._neighbours = source.take(
            profile.positions[:: len(profile.positions) // _NEIGHBOURS + 1], profile.part_rows
        )
        self._spellings = spellings_of(profile, self._neighbours, source.decimal)
        self.texts = like_the_source(supplied, profile, self._neighbours, self._spellings)
        cells = zip(self.texts.columns, profile.types, strict=True)
        self._rows = np.column_stack([encode_column(column, kind.reading) for column, kind in cells])
        self._identities = self._identifier.identities(self._rows)
        self._faults = {
            f"A real row or another decoy has the same {what} as {listed(np.flatnonzero(clash))}.": clash
            for what, clash in self._clashes()
            if clash.any()
        }
        for rule, broken in rules_broken(source, profile, self._rows):
            self._faults[f"The rule `{rule}` does not hold in {listed(np.flatnonzero(broken))}."] = broken

    def _clashes(self) -> Iterator[tuple[str, Bools]]:
        ids, profile = self._identities[:, 0], self._profile
        naming = _naming_columns(profile, self._neighbours)
        names = {at: as_text(folded(self.texts.column(at))).fill_null("") for at in naming}
        met = reduce(np.logical_or, self._source.pieces.each(PLACING, partial(_met_in, self._identifier, ids, names)))
        yield quoted_names(profile.plan.row_id or profile.plan.known_by) or "cells", (clash := met[0] | _repeats(ids))
        for is_real, (at, theirs) in zip(met[1:], names.items(), strict=True):
            shared = is_real | _repeats(np.asarray(theirs.dictionary_encode().indices))
            yield f'"{profile.names[at]}"', shared & ~clash & ~np.isnan(self._rows[:, at])

    def faults(self) -> list[str]:
        return list(self._faults)

    def warnings(self) -> Iterator[str]:
        return conspicuous(self.texts, self._neighbours)

    def placed(self, previous: Codebook | None) -> Decoys:
        """Without those that clash or break a rule."""
        fit = np.flatnonzero(~np.any([np.zeros(len(self._rows), bool), *self._faults.values()], axis=0))
        texts, rows, identities = self.texts.take(fit), self._rows[fit], self._identities[fit]
        lots = lots_of(identities)
        if previous:
            kept = previous.rows_with(identities)[0]
            planted = kept.marks[kept.marks.is_planted]
            at = lookup(kept.identities[planted.rows, 0], identities[:, 0])
            lots[at >= 0] = planted.values[at[at >= 0]]
        places, lots, order = place(self._source, self._profile, self._identifier, (texts, rows), lots)
        return Decoys(texts.take(order), rows[order], identities[order], places[order], lots[order], self._spellings)

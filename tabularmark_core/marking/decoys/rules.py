"""Which decoys break a rule of the table. A buyer could pick those out."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce

import numpy as np

from tabularmark_core.arrays import Bools, Floats, lookup, mix
from tabularmark_core.marking.rules.base import Columns, by_name
from tabularmark_core.marking.rules.dependency import Dependency
from tabularmark_core.marking.rules.orders import AtMost, Band
from tabularmark_core.marking.rules.wording import Rule
from tabularmark_core.marking.survey import Survey
from tabularmark_core.marking.ties import Rulebook
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece, Source


def _met(rule: Dependency, decoys: Columns, others: Columns) -> Bools:
    """Two rows: which decoys name an entity that the others have, and which also give it a value that they do."""
    (own, entities), (rows, known) = rule.entities(decoys), rule.entities(others)
    met = np.zeros((2, len(decoys[rule.column])), bool)
    met[0, own] = np.isin(entities, known)
    met[1, own] = np.isin(mix(entities, decoys[rule.column][own]), mix(known, others[rule.column][rows]))
    return met


def _met_in(rules: Sequence[Dependency], readings: Mapping[str, Reading], decoys: Columns, piece: Piece) -> Bools:
    met = np.zeros((len(rules), 2, len(decoys[rules[0].column])), bool)
    for batch in piece.batches():
        real = {name: encode_column(batch[name], reading) for name, reading in readings.items()}
        met |= [_met(rule, decoys, real) for rule in rules]
    return met


def _against_dependencies(source: Source, survey: Survey, decoys: Columns) -> Iterator[tuple[Rule, Bools]]:
    """A real entity has its real value, and a made-up one has that of its first decoy."""
    if not (rules := [rule for rule in survey.tallies if isinstance(rule, Dependency)]):
        return
    readings = {name: survey.types[survey.names.index(name)].reading for rule in rules for name in rule.columns}
    by_piece = source.pieces.each("Comparing decoys with real rows", partial(_met_in, rules, readings, decoys))
    met: Bools = reduce(np.logical_or, by_piece)
    for rule, (is_real, agrees) in zip(rules, met, strict=True):
        (own, entities), values = rule.entities(decoys), decoys[rule.column]
        differs = np.zeros(len(values), bool)
        differs[own] = values[own] != values[own][lookup(entities, entities)]
        yield rule, np.where(is_real, ~agrees, differs)


def rules_broken(source: Source, survey: Survey, rows: Floats) -> Iterator[tuple[Rule, Bools]]:
    """Each rule that the source keeps, with the decoys that break it. Placing them keeps an order."""
    decoys, sample = by_name(survey.names, rows), by_name(survey.names, survey.sample)
    broken: list[tuple[Rule, Bools]] = list(_against_dependencies(source, survey, decoys))
    broken += [
        (formula.rule, formula.applies(decoys) & ~formula.holds(decoys)) for formula in Rulebook(survey).formulas
    ]
    broken += [(rule, rule.gaps(decoys) < 0) for rule in survey.tallies if isinstance(rule, AtMost)]
    broken += [(rule, rule.fit(sample).is_broken(decoys)) for rule in survey.tallies if isinstance(rule, Band)]
    return ((rule, own) for rule, own in broken if own.any() and survey.tallies[rule].is_kept)

"""From chosen offers to all that their marks change. A mark is made whole, or not at all."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core.marking.gather import Gathered
from tabularmark_core.marking.marker import Marker
from tabularmark_core.marking.offers import Offers, Veto
from tabularmark_core.marking.rules.base import by_name
from tabularmark_core.marking.rules.orders import Sorted


def _followers(marker: Marker, own: Offers, found: Gathered) -> Iterator[Offers]:
    names = marker.survey.names
    old = by_name(names, found.rows[own.rows])
    new = marker.ties.applied(old, own.marked)
    for name in marker.ties.changed[1:]:
        changed = own[np.abs(new[name] - old[name]) > 0]
        columns = np.full(len(changed.rows), names.index(name))
        yield replace(changed, columns=columns, marked=new[name][np.abs(new[name] - old[name]) > 0])


def _without(effects: Offers, faulty: Offers) -> Offers:
    return effects.without(faulty.ids[:, 0])


def sorted_columns(markers: Sequence[Marker]) -> dict[Sorted, int]:
    """Those whose order the marks must keep, each with its number."""
    rules = (check for marker in markers for check in marker.ties.kept if isinstance(check, Sorted))
    return {rule: markers[0].survey.names.index(rule.column) for rule in rules}


def _crossing(effects: Offers, rule: Sorted, column: int, found: Gathered) -> Offers:
    """Marks in neighbouring rows may each keep the order, and still pass one another."""
    own, new = effects[effects.columns == column], np.full(len(found.rows), np.nan)
    new[own.rows] = own.marked
    passes = (np.diff(found.places) == 1) & (rule.gaps({rule.column: new[found.place_rows]}) <= 0)
    return own[np.isin(own.rows, found.place_rows[1:][passes])]


def all_effects(markers: Sequence[Marker], offers: Offers, found: Gathered, veto: Veto | None) -> Offers:
    """In the order of their rows, with each marked cell ahead of the cells that follow from it.

    Any buyer may have any of the marks, so a row has only one among cells that a rule ties together.
    """
    parts: list[tuple[Marker, Offers]] = []
    for marker in sorted(markers, key=lambda marker: marker.ties.entity is None):
        own = offers[offers.columns == marker.column]
        for other, earlier in parts:
            if marker.ties.reach.intersection(other.ties.changed):
                own = _without(own, own[np.isin(own.rows, earlier.rows)])
        if marker.ties.entity:
            own = _without(own, own[own.vetoed_by(veto)])
        if marker.ties.follows:
            followers = Offers.joined(list(_followers(marker, own, found)))
            own = _without(Offers.joined([own, followers]), followers[followers.vetoed_by(veto)])
        parts.append((marker, own))

    effects = Offers.joined([own for _, own in parts])
    for rule, column in sorted_columns(markers).items():
        effects = _without(effects, _crossing(effects, rule, column, found))
    return effects[np.lexsort((effects.ids[:, 0], effects.rows))]

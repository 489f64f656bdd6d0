"""Finds the alignment: guess, match rows, learn from the sure matches how the file was changed, and match again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core.tables.grid import Grid
from tabularmark_core.tracing.align import most_telling, realign
from tabularmark_core.tracing.guess import guesses, same_names
from tabularmark_core.tracing.links import Link, read_through
from tabularmark_core.tracing.match import FEWEST_PAIRS, FOOTHOLD, Matching, learn_noise, match
from tabularmark_core.tracing.noise import Noise
from tabularmark_core.tracing.reference import Reference

_ROUNDS = 5
_GLANCE_ROWS = 30_000
_ENOUGH_PAIRS = 100
# Shares of a table's rows. The vault holds some thousands, so a sample of this size has about ...
_SHARE_TO_LEARN = 1 / 40  # 150 of them, enough to measure noise
_SHARE_TO_FIND = 1 / 200  # 30, enough to show that they are there


def _layout(links: Sequence[Link]) -> set[tuple[int, int, bool, bool]]:
    return {(link.source, link.suspect, link.converted, link.recoding is None) for link in links}


def _are_plain(links: Sequence[Link]) -> bool:
    return all(not link.converted and link.recoding is None for link in links)


def _is_complete(matching: Matching, suspect: Grid) -> bool:
    """Whether every column that could be aligned is."""
    return len(matching.links) >= min(len(matching.reference.names), len(suspect.names))


def _first_match(reference: Reference, suspect: Grid, links: Sequence[Link]) -> Matching | None:
    if not (used := most_telling(reference, links)):
        return None
    emptied = np.isnan(suspect.pick(5000)[:, [link.suspect for link in used]]).mean(axis=0)
    emptied -= np.isnan(reference.original[:, [link.source for link in used]]).mean(axis=0)
    noises = [
        Noise.unknown(reference.columns[link.source], max(blank, 0.02))
        for link, blank in zip(used, emptied, strict=True)
    ]
    return match(reference, suspect, links, used, noises)


def _refine(matching: Matching, suspect: Grid) -> Matching:
    """Realign and relearn until the columns stay as they are and matching stops improving."""
    reference = matching.reference
    for attempt in range(_ROUNDS):
        pairs, trust = matching.sure_pairs
        if len(trust) < FEWEST_PAIRS or (attempt > 1 and matching.strength <= FOOTHOLD / 2):
            break
        rows = suspect.take(pairs.numbers)
        links = realign(reference, pairs.wanted, rows, matching.links)
        if not (used := most_telling(reference, links)):
            break
        noises = learn_noise(reference, used, pairs.wanted, read_through(used, rows), trust)
        learnt = replace(matching, links=links, used=used, noises=noises)
        same = _are_plain(used) and _layout(used) == _layout(matching.used)
        if same and learnt.exact and matching.strength > FOOTHOLD:
            return learnt  # nothing is left to learn
        before, matching = matching, match(reference, suspect, links, used, noises)
        settled = _layout(before.links) == _layout(links) and 0 < matching.strength < 1.05 * before.strength
        if settled or (matching.exact and _is_complete(matching, suspect)):
            break
    return matching


def _matchings(reference: Reference, suspect: Grid) -> Iterator[Matching]:
    """One for each guess; those that found no foothold come last, refined all the same."""
    tried, weak = [], []
    for links in guesses(reference, suspect):
        if _layout(links) in tried or (matching := _first_match(reference, suspect, links)) is None:
            continue
        tried.append(_layout(links))
        if matching.strength > FOOTHOLD / 2:
            yield _refine(matching, suspect)
        else:
            weak.append(matching)
    for matching in sorted(weak, key=lambda matching: matching.information, reverse=True):
        yield _refine(matching, suspect) if matching.information > np.log(suspect.rows) else matching


def _merit(matching: Matching) -> float:
    return (matching.strength > FOOTHOLD) * matching.information + min(matching.strength, FOOTHOLD) / 100


def _is_convincing(matching: Matching, suspect: Grid) -> bool:
    margin = 1 if _is_complete(matching, suspect) else 5
    return bool(matching.strength > FOOTHOLD and matching.information > np.log(matching.reference.source_rows) + margin)


def _best_matching(reference: Reference, suspect: Grid) -> Matching | None:
    best = None
    for matching in _matchings(reference, suspect):
        best = max(best or matching, matching, key=_merit)
        if _is_convincing(best, suspect):
            break
    return best


def _is_undisturbed(matching: Matching | None, suspect: Grid) -> bool:
    """More rows would then teach nothing more."""
    if matching is None or not matching.exact or not _are_plain(matching.links):
        return False
    return len(matching.sure_pairs[1]) >= _ENOUGH_PAIRS and _is_convincing(matching, suspect)


def _glance(reference: Reference, suspect: Grid) -> Matching | None:
    """Goes by the names alone, in a few rows."""
    few = Grid.of(suspect.names, suspect.pick(_GLANCE_ROWS))
    matching = _first_match(reference, few, same_names(reference.names, suspect.names))
    return _refine(matching, few) if matching and matching.strength > FOOTHOLD else None


def find_alignment(reference: Reference, suspect: Grid) -> Matching | None:
    """Matches in as few of the suspect's rows as will do. None when no columns line up at all."""
    if suspect.rows > 3 * _GLANCE_ROWS and _is_undisturbed(found := _glance(reference, suspect), suspect):
        return found
    found = _best_matching(reference, suspect.sample)
    if suspect.sample.rows == suspect.rows or _is_undisturbed(found, suspect):
        return found
    needed = _SHARE_TO_LEARN if found and found.strength > FOOTHOLD else _SHARE_TO_FIND
    enough = suspect.sample.rows >= needed * max(suspect.rows, reference.source_rows)
    return found if enough else _best_matching(reference, suspect)

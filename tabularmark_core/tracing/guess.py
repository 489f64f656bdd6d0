"""First guesses at how columns line up, from their names and distributions alone.

A guess need only be good enough to match some rows. Those rows then settle the rest.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from tabularmark_core.arrays import Floats
from tabularmark_core.tables.cells import is_text
from tabularmark_core.tables.grid import Grid
from tabularmark_core.tracing.lattice import Lattice
from tabularmark_core.tracing.links import Link
from tabularmark_core.tracing.reference import Reference

_LEVELS = np.linspace(0.02, 0.98, 49)
_SPECTRUM = 24
_HOPELESS = 0.8


@dataclass(frozen=True, repr=False)
class _Shape:
    text: bool
    distinct: Floats  # commonest first
    spectrum: Floats  # the shares of the commonest values
    quantiles: Floats
    lattice: Lattice | None

    @classmethod
    def of(cls, column: Floats) -> "_Shape":
        values = column[~np.isnan(column)]
        text = not len(values) or bool(is_text(values).mean() > 0.5)
        distinct, counts = np.unique(values, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        spectrum = np.append(counts[order] / max(len(values), 1), np.zeros(_SPECTRUM))[:_SPECTRUM]
        quantiles = np.full(len(_LEVELS), np.nan) if text else np.quantile(values[~is_text(values)], _LEVELS)
        return cls(text, distinct[order], spectrum, quantiles, None if text else Lattice.of(values[~is_text(values)]))

    @property
    def middle(self) -> float:
        return float(self.quantiles[5:-5].mean())

    @property
    def width(self) -> float:
        return float(self.quantiles[5:-5].std())


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def same_names(ours: Sequence[str], theirs: Sequence[str]) -> list[Link]:
    loose = {_plain(name): index for index, name in enumerate(theirs)}
    exact = {name: index for index, name in enumerate(theirs)}
    found = {exact.get(name, loose.get(_plain(name))): index for index, name in enumerate(ours)}
    return [Link(source, suspect) for suspect, source in found.items() if suspect is not None]


def _value_distances(ours: list[_Shape], theirs: list[_Shape], columns: Floats) -> Floats:
    """From 0, where a suspect column has a source column's values as they are, to 1."""
    distances = np.ones((len(ours), len(theirs)))
    quantiles = np.array([shape.quantiles for shape in theirs])
    texts = [index for index, shape in enumerate(theirs) if shape.text and len(shape.distinct)]
    for index, shape in enumerate(ours):
        if shape.text:
            for other in texts:
                common = np.isin(columns[:, other], shape.distinct).mean()
                unlike = np.abs(shape.spectrum - theirs[other].spectrum).sum() / 2
                # Identifiers overlap only as far as two samples of them do.
                distances[index, other] = 0.4 * (1 - common) + 0.2 * unlike if common else 1
        else:
            width = np.maximum(np.abs(shape.quantiles - np.median(shape.quantiles)).mean(), 1e-9)
            low, high = shape.quantiles[[0, -1]]
            outside = ((quantiles < low - width / 4) | (quantiles > high + width / 4)).mean(axis=1)
            gap = np.abs(quantiles - shape.quantiles).mean(axis=1) / width
            # A filter moves the quantiles, but keeps them inside the source's range.
            distances[index] = np.nan_to_num(0.6 * gap / (1 + gap) + 0.6 * outside, nan=1)
            if shape.lattice:  # ... and on the source's grid
                gaps = np.array([other.lattice.gap if other.lattice else np.inf for other in theirs])
                distances[index] *= np.where(np.abs(gaps / shape.lattice.gap - 1) < 0.02, 0.6, 1.3)
            if low == high:  # nearly constant columns, such as flags, differ only in their rare values
                distances[index] += [np.abs(shape.spectrum - other.spectrum).sum() for other in theirs]
    return distances.clip(0, 1)


def _reshape(source: int, suspect: int, ours: _Shape, theirs: _Shape) -> tuple[float, Link]:
    """The best link between two columns whose values differ, and how unlike their shapes are."""
    options = [(1.0, Link(source, suspect))]
    if not ours.text and not theirs.text and ours.width > 0 and theirs.width > 0:
        scale = ours.width / theirs.width
        shift = ours.middle - scale * theirs.middle
        if abs(shift) < 0.05 * abs(ours.middle) and theirs.middle:
            scale, shift = ours.middle / theirs.middle, 0.0
        misfit = np.abs(theirs.quantiles * scale + shift - ours.quantiles).mean() / ours.width
        options.append((0.03 + 2 * float(misfit), Link(source, suspect, scale, shift)))
        if ours.lattice and theirs.lattice and 1 / 3 < ours.lattice.gap / theirs.lattice.gap / scale < 3:
            unlike, *line = theirs.lattice.onto(ours.lattice)
            # It is exact where the quantiles are rough, so it stands in for them when the two agree.
            if abs(line[0] / scale - 1) < 0.15:
                options[-1] = min(options[-1][0], unlike) / 2, Link(source, suspect, line[0], line[1])
            else:
                options.append((0.03 + unlike, Link(source, suspect, line[0], line[1])))
    count = min(len(ours.distinct), len(theirs.distinct), _SPECTRUM)
    if count > 1 and ours.spectrum.sum() > 0.8:
        misfit = np.abs(ours.spectrum - theirs.spectrum).sum()
        recoding = theirs.distinct[:count], ours.distinct[:count]
        options.append((0.05 + 2 * float(misfit), Link(source, suspect, recoding=recoding)))
    return min(options, key=lambda option: option[0])


def _assign(costs: Floats) -> list[tuple[int, int]]:
    pairs = zip(*linear_sum_assignment(np.minimum(costs, _HOPELESS)), strict=True)
    return [(int(source), int(suspect)) for source, suspect in pairs if costs[source, suspect] < _HOPELESS]


def guesses(reference: Reference, table: Grid) -> Iterator[list[Link]]:
    """From the cheapest guess to the boldest."""
    named = same_names(reference.names, table.names)
    yield named
    rows = table.pick(20_000)
    ours, theirs = [_Shape.of(column) for column in reference.original.T], [_Shape.of(column) for column in rows.T]
    distances = _value_distances(ours, theirs, rows)
    yield [Link(*pair) for pair in _assign(distances)]

    def best_link(source: int, suspect: int) -> tuple[float, Link]:
        if distances[source, suspect] < 0.06:
            return distances[source, suspect] / 3, Link(source, suspect)
        cost, link = _reshape(source, suspect, ours[source], theirs[suspect])
        plain = distances[source, suspect]
        return (cost, link) if cost < plain else (plain, replace(link, scale=1.0, shift=0.0, recoding=None))

    yield [best_link(link.source, link.suspect)[1] for link in named]
    if distances.size <= 50_000:
        options = [[best_link(source, suspect) for suspect in range(len(theirs))] for source in range(len(ours))]
        costs = np.array([[cost for cost, _ in row] for row in options])
        yield [options[source][suspect][1] for source, suspect in _assign(costs)]

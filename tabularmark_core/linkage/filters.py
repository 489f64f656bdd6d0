"""Guesses at the filter that a suspect's rows went through, where its numbers were rescaled afterwards.

A filter changes every column's outline, so the units that the outlines suggest are wrong. Kept rows that go through the
same filter have the suspect's outlines again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.linkage.mapping import MappedColumn
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.values import numbers_only

_ROWS, _FEWEST_ROWS, _MOST_COLUMNS, _MOST_CATEGORIES = 2500, 40, 16, 8
_CUTS, _FINE_CUTS = np.linspace(0.1, 0.9, 9), np.linspace(-0.08, 0.08, 9)
_LEVELS = np.linspace(0.02, 0.98, 33)


def _outlines(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column's middle and width, and its quantiles in those terms."""
    places = (_LEVELS[:, None] * (np.isfinite(rows).sum(axis=0) - 1).clip(0)).round().astype(int)
    quantiles = np.nan_to_num(np.take_along_axis(np.sort(rows, axis=0), places, axis=0))
    middles, widths = quantiles.mean(axis=0), quantiles.std(axis=0)
    return middles, widths, (quantiles - middles) / np.maximum(widths, 1e-300)


def _cut(cells: Floats, shares: Floats) -> Iterator[tuple[float, Bools]]:
    borders = np.sort(cells)[(shares.clip(0, 0.99) * np.isfinite(cells).sum()).astype(int)]
    for share, border in zip(shares.tolist(), borders, strict=True):
        yield from ((share, cells >= border), (share, cells <= border))


def under_best_filter(reference: Reference, theirs: Floats, columns: Sequence[MappedColumn]) -> list[MappedColumn]:
    """These columns, with the units that fit under the likeliest filter on one column. `theirs` are suspect rows."""
    numeric = [own for own in columns if not reference.columns[own.source].nominal][:_MOST_COLUMNS]
    kept = reference.original[reference.pick(_ROWS)]
    ours = numbers_only(kept[:, [own.source for own in numeric]])
    their_middles, their_widths, outlines = _outlines(numbers_only(theirs[:, [own.suspect for own in numeric]]))

    def misfit(rows: Bools) -> float:
        return float(np.abs(_outlines(ours[rows])[2] - outlines).sum()) if rows.sum() >= _FEWEST_ROWS else np.inf

    filters = [np.ones(len(kept), bool)]
    for cells, column in list(zip(kept.T, reference.columns, strict=True))[: 2 * _MOST_COLUMNS]:
        if not column.nominal:
            share, _ = min(_cut(cells, _CUTS), key=lambda cut: misfit(cut[1]))
            filters.append(min((rows for _, rows in _cut(cells, share + _FINE_CUTS)), key=misfit))
        values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
        filters += [cells == value for value in values[np.argsort(-counts)[:_MOST_CATEGORIES]]]
    middles, widths, _ = _outlines(ours[min(filters, key=misfit)])
    varies = widths * their_widths > 0
    scales = widths / np.where(varies, their_widths, 1)
    lines = zip(numeric, scales.tolist(), (middles - scales * their_middles).tolist(), varies, strict=True)
    fitted = {own.source: replace(own, scale=scale, shift=shift) for own, scale, shift, is_fit in lines if is_fit}
    return [
        fitted.get(own.source, own) for own in columns if own.source in fitted or reference.columns[own.source].nominal
    ]

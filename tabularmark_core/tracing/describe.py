"""Puts what matching saw into the terms of a finding."""

import math
from collections.abc import Sequence

import numpy as np

from tabularmark_core.marking.colours import green_side, is_green_category
from tabularmark_core.marking.pool import Pool
from tabularmark_core.tracing.finding import ColumnReport
from tabularmark_core.tracing.links import Link
from tabularmark_core.tracing.match import Matching
from tabularmark_core.tracing.noise import Noise
from tabularmark_core.tracing.observe import Observations


def _reading(link: Link, spread: float) -> str:
    if link.recoding is not None:
        return "recoded"
    if not link.converted:
        return "as it is"
    shifted = abs(link.shift) > spread / 20
    return f"converted (times {1 / link.scale:.4g}{', and shifted' * shifted})"


def _disturbance(noise: Noise) -> tuple[float, str | None, float]:
    changed = 1 - noise.exact
    size = noise.size(noise.exact + 0.9 * changed)
    spelled = f"{100 * size:.2g}%" if noise.relative else f"{size:.2g}"
    return round(changed, 3), None if noise.column.nominal or changed < 0.02 else spelled, round(noise.blank, 3)


def _safe_names(pool: Pool, matching: Matching, names: Sequence[str]) -> Sequence[str]:
    """A first row of text may have been taken for a header. Only words above numbers are surely names, not cells."""
    above_numbers = [names[k.suspect] for k in matching.links if not matching.reference.columns[k.source].nominal]
    if above_numbers and all(any(letter.isalpha() for letter in name) for name in above_numbers):
        return [name[:100] for name in names]
    return [name if name in pool.names else f"column_{position}" for position, name in enumerate(names, 1)]


def describe_columns(pool: Pool, matching: Matching, suspect_names: Sequence[str]) -> list[ColumnReport]:
    links = {link.source: link for link in matching.links}
    noises = {link.source: noise for link, noise in zip(matching.used, matching.noises, strict=True)}
    reports, suspect_names = [], _safe_names(pool, matching, suspect_names)
    for index, name in enumerate(pool.names):
        marked, column = bool((pool.cell_columns == index).any()), matching.reference.columns[index]
        if link := links.get(index):
            seen = _disturbance(noises[index]) if index in noises else (None, None, None)
            reports.append(
                ColumnReport(name, suspect_names[link.suspect], marked, _reading(link, column.spread), *seen)
            )
        elif column.collision < 1:
            reports.append(
                ColumnReport(name, name if name in suspect_names and column.collision > 0.98 else None, marked)
            )
    return reports


def paper_z(pool: Pool, observations: Observations) -> float:
    """Of the key cells that deviate, each is green with a chance of one half unless our marks are there."""
    cells = np.flatnonzero(observations.deviates)
    ids, seen = pool.cell_ids[cells], observations.seen[cells]
    numeric = np.sign(seen - pool.originals[cells]) == green_side(ids)
    green = np.where(pool.categorical[pool.cell_columns[cells]], is_green_category(ids, seen), numeric)
    return round(float(2 * green.sum() - len(cells)) / math.sqrt(max(len(cells), 1)), 2)

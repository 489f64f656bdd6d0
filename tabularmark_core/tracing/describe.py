"""Puts what matching saw into the terms of a finding."""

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


def describe_columns(pool: Pool, matching: Matching, suspect_names: Sequence[str]) -> list[ColumnReport]:
    links = {link.source: link for link in matching.links}
    noises = {link.source: noise for link, noise in zip(matching.used, matching.noises, strict=True)}
    reports = []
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
    return round(float(2 * green.sum() - len(cells)) / np.sqrt(max(len(cells), 1)).item(), 2)

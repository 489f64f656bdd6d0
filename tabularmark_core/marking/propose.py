"""Proposes columns to mark and their limits, for a publisher who names none."""

import math
import re
from collections.abc import Iterator

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking.capacity import CATEGORY_SHARE, wanted_cells
from tabularmark_core.marking.giveaways import ROW_ORDER, Giveaways
from tabularmark_core.marking.plan import Limit, Plan
from tabularmark_core.marking.profile import Profile, decimals_of
from tabularmark_core.marking.survey import Survey

_FEWEST_COLUMNS = 2  # so that dropping one column does not remove every mark
_USUAL_COLUMNS = 4
_NAMES_SOMETHING = re.compile(
    r"\b(id|ids|uuid|guid|key|code|no|nr|number|index|idx|serial|sku|isbn|ean|upc|zip|zipcode|postcode|postal|fips|"
    r"phone|tel|ssn|iban|account|ref|flight|year|yr|month|day|week|hour|minute|date|datetime|time|timestamp|ts|epoch|"
    r"dob|at|name|email|unnamed)\b|^id|id$"
)


def _is_identifier_or_date(survey: Survey, column: int) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", survey.names[column]).lower().strip()
    words = re.sub(r"\b(\w*(paid|acid|humid|liquid|solid|bid|grid)|idle|ideal)\b|\b(per|at) \w+", "", words).strip()
    kind, values = survey.types[column], survey.profiles[column].values
    if _NAMES_SOMETHING.search(words) or kind.reading.kind == "date" or kind.reading.padded:
        return True
    if not kind.numeric or not len(values):
        return False
    low, high, distinct = values[0], values[-1], len(np.unique(values))
    calendar = any(
        a <= low and high <= b for a, b in ((1800, 2100), (19000101, 21001231), (9e8, 2.5e9), (9e11, 2.5e12))
    )
    same_length = len(f"{low:.0f}") == len(f"{high:.0f}") >= 5
    unique = distinct > 0.99 * len(values) and (high - low < 3 * survey.rows or same_length)
    return bool(calendar and (kind.whole or low > 1900)) or (kind.whole and unique)


def _round_down(size: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size))
    return float(f"{max(m for m in (1, 2, 5) if m * power <= size * (1 + 1e-9)) * power:.1g}")


def _numeric_limit(profile: Profile) -> tuple[Limit, float] | None:
    """A limit of about a twentieth of the column's spread, and the share of the spread that it takes."""
    values = profile.values
    if len(np.unique(values)) < 12:
        return None
    low, high = np.quantile(values, [0.1, 0.9])
    spread = (high - low) / 2.56
    usual_step = max(profile.step, 10.0 ** -float(np.quantile(decimals_of(values), 0.9, method="higher")))
    if low > 0 and high > 3 * low and low * 0.02 >= usual_step:
        return Limit(2, percent=True), 0.02
    if spread < 2 * usual_step:
        return None
    size = max(_round_down(spread / 20), usual_step)
    return Limit(size), size / spread


def _is_category(values: Floats) -> bool:
    counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
    return 2 <= len(counts) <= min(100, len(values) / 10) and bool(counts.max() < 0.9 * counts.sum())


def _hidden_in_jitter(
    survey: Survey, giveaways: Giveaways, options: list[tuple[int, Limit]]
) -> Iterator[tuple[str, Limit]]:
    """A smooth series gives large marks away, but not ones as small as its own jitter from row to row."""
    for column, limit in options:
        profile = survey.profiles[column]
        if limit.size and giveaways.reason(column, limit) == ROW_ORDER:
            values = survey.head[profile.is_ordinary(survey.head[:, column]), column]
            if (jitter := float(np.median(np.abs(np.diff(values, 2)))) / 2) >= max(3 * profile.step, 1e-300):
                small = Limit(_round_down(jitter))
                yield from [(survey.names[column], small)] * (giveaways.reason(column, small) is None)


def propose(survey: Survey, plan: Plan, giveaways: Giveaways) -> dict[str, Limit]:
    """Numbers that take small steps come first; coarse numbers and then categories only where they are needed."""
    options: list[tuple[int, float, float, int, Limit]] = []
    for column, (name, profile) in enumerate(zip(survey.names, survey.profiles, strict=True)):
        values, reading = survey.sample[:, column], survey.types[column].reading
        if name in (plan.row_id, *survey.index_names) or reading.ambiguous or _is_identifier_or_date(survey, column):
            continue
        if reading.kind == "number" and (found := _numeric_limit(profile)):
            limit, cost = found
            options.append((cost > 0.15, -round(len(profile.values) / len(values), 1), cost, column, limit))
        elif _is_category(values):
            options.append((2, 0, -len(np.unique(values)), column, Limit()))
    chosen: dict[str, Limit] = {}
    cells = 0.0
    for tier, filled, _, column, limit in sorted(options, key=lambda option: option[:4]):
        enough = cells >= wanted_cells(plan.colluders) if tier == 0 else cells >= 400
        if (enough and len(chosen) >= (_FEWEST_COLUMNS if tier else _USUAL_COLUMNS)) or len(
            chosen
        ) >= 2 * _USUAL_COLUMNS:
            break
        if giveaways.reason(column, limit) is None:
            chosen[survey.names[column]] = limit
            share = CATEGORY_SHARE if limit.categorical else -filled * (0.1 if survey.rows > 4000 else 0.4)
            cells += survey.distinct_rows * share
    if not chosen:
        chosen = dict(_hidden_in_jitter(survey, giveaways, [option[3:] for option in options]))
    if not chosen:
        raise TabularMarkError(
            f"No column of {survey.file} is safe to propose: each is an identifier, a date, too coarse, or given away "
            "by row order or other columns. Name one yourself, as in --mark COLUMN=0.5, COLUMN=2% or COLUMN=category."
        )
    return chosen

"""Sets the threshold under which a row's rank makes it a key row, from a trial on some of the sample's rows.

A row of rank r gets its first key cell if r is under the threshold, its second if r + 1 is, and so on. So the threshold
is the number of key cells in an average row, as far as rows have cells for them.

A feed's day is marked as a part of all its days, so that its marked values blend in with all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, Ints, evenly, mix, row_hashes
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.earlier import EarlierRows
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.suite import SuiteCheck, breaks_suite
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.threads import in_order

_TRIAL_ROWS = 3000
# Where few rows can be marked, the density is kept by taking more of those. The vault holds every row under the
# threshold, marked or not, so past this factor the density falls instead, and the publisher is told.
_MOST_RAISE = 4.0
# Control rows, which show how a suspect's marked columns were disturbed: this many for each key row, so that every
# slice has some, and at least the fixed number.
_CONTROL_SHARE = 0.25
_CONTROL_ROWS = 2000
_FEWEST_TO_TRY = 1000  # rows. In a smaller day of a feed a trial would be mostly chance, so the last rate stands


@dataclass(frozen=True, repr=False)
class MarkingRate:
    threshold: float
    horizon: float
    shares: Floats  # for each marked column, the most of its markable cells that may be candidates
    most_repeats: float  # a row that is repeated more often takes no mark, which would change all its repeats


def markable(markers: Sequence[Marker], rows: Floats, repeats: Ints, most_repeats: float) -> Bools:
    """A column for each marker."""
    return np.column_stack([marker.can_mark(rows) for marker in markers]) & (repeats <= most_repeats)[:, None]


def _try_marks(profile: Profile, markers: Sequence[Marker], usable: Bools, check: SuiteCheck | None) -> Bools:
    """Which of the usable cells of the sample's first rows do get a mark."""

    def tried(at: int) -> MarkTable:
        marker, rows = markers[at], np.flatnonzero(usable[:, at])
        ids = marker.ids(profile.identities[rows])
        marked = marker.propose(profile.sample[rows], ids, intervals={})[0]
        # The sample does not show the rows above and below, which leave a sorted column only a share of its marks.
        marked[keyed.fraction(ids) >= marker.constraints.feasible_share] = np.nan
        return marker.candidates(ids, rows, marked)

    candidates = MarkTable.joined(list(in_order(tried, range(len(markers)))))
    candidates = candidates[~breaks_suite(candidates, check)]
    took = np.zeros((len(usable), len(profile.names)), bool)
    took[candidates.rows, candidates.columns] = True
    return took[:, [marker.column for marker in markers]]


def _distinct_share(profile: Profile, rows: int) -> float:
    """Of a run of this many rows. Repeats that stand together leave a slice fewer rows than it seems to have."""
    runs = np.arange(len(profile.head)) // rows
    return len(np.unique(mix(row_hashes(profile.head), runs.astype(np.float64)))) / len(runs)


def _cells_beyond_threshold(profile: Profile, previous: Codebook | None) -> float:
    """About how many key cells stay from releases with a higher threshold, or with none."""
    if previous is None:
        return 0
    sampled = 0
    for kept in previous.segments():
        own = kept.marks.rows[kept.marks.leads & (kept.marks.kinds == MarkKind.CELL)]
        beyond = own[kept.ranks[own] >= previous.metadata.threshold]
        sampled += np.isin(kept.identities[beyond, 0], profile.identities[:, 0]).sum()
    return float(sampled * profile.distinct_rows / len(profile.sample))


def marking_rate_for(
    profile: Profile, plan: Plan, markers: Sequence[Marker], earlier: EarlierRows, check: SuiteCheck | None
) -> MarkingRate:
    """`check` goes by the sample's rows."""
    previous = earlier.last
    most_repeats, rows = 2 * float(np.median(profile.repeats)) + 1, profile.distinct_rows
    all_rows = rows + (previous.metadata.source_rows if plan.append and previous else 0)
    last = previous.metadata.threshold if previous and previous.metadata.plan == str(plan) else None

    def with_controls(threshold: float, shares: Floats) -> MarkingRate:
        horizon = min(threshold + max(_CONTROL_SHARE * threshold, _CONTROL_ROWS / all_rows), 1.0)
        return MarkingRate(threshold, horizon, shares, most_repeats)

    if not markers:  # the marks are entities' or whole rows, so controls are all that go by rank
        controls = max(_CONTROL_SHARE * tardos.density(plan.trace_from, plan.colluders), _CONTROL_ROWS / all_rows)
        return MarkingRate(0.0, min(controls, 1.0), np.empty(0), most_repeats)
    most_shares = np.array([marker.most_share for marker in markers])
    if plan.append and rows < _FEWEST_TO_TRY:
        return with_controls(last or tardos.density(plan.trace_from, plan.colluders), most_shares)
    usable = markable(markers, profile.sample, profile.repeats, most_repeats)
    floor = 0 if plan.append else tardos.floor_cells(plan.colluders, int(usable.sum()) * rows // len(usable))
    floor_rate = (floor - _cells_beyond_threshold(profile, previous)) / rows
    dense_rate = tardos.density(plan.trace_from, plan.colluders) / _distinct_share(profile, plan.trace_from)

    # The trial is on rows that have anything to mark, however few they are.
    tried = usable[: np.searchsorted(usable.any(axis=1).cumsum(), _TRIAL_ROWS) + 1]
    took = _try_marks(profile, markers, tried, check)
    success = took.sum(axis=0) / np.maximum(tried.sum(axis=0), 1)
    shares = most_shares / np.maximum(success, 1e-9)
    shares = np.where(success > 0, np.minimum(shares, 1), 0)
    capacity, lucky = tried @ shares, (took @ shares) / np.maximum(tried @ shares, 1e-9)
    has_spare = tried[:, (shares > 0) & [not marker.limit.categorical for marker in markers]].sum(axis=1) > 1
    lucky = np.where(has_spare, 1 - (1 - lucky) ** 2, lucky)

    levels = np.linspace(0, 1, 400) ** 2 * capacity.max()
    rates = np.array([np.minimum(capacity, level) @ lucky for level in levels]) / len(tried)

    def level_for(rate: float) -> float:
        return float(np.interp(min(rate, 0.99 * rates[-1]), rates, levels))

    threshold = max(level_for(floor_rate), min(level_for(dense_rate), _MOST_RAISE * dense_rate))
    if last is not None:
        threshold = tardos.steadied(threshold, last)
    if earlier.holds_marks_in_place and earlier.horizon < 1:  # a denser rate is only for rows that are known to be new
        threshold = min(threshold, max(earlier.horizon, last or 0))
    return with_controls(threshold, shares)


_EXAMPLES = 3000  # rows. Fewer show a column's range and precision less well, and more only take longer


def _category_texts(kept: KeptRows, name: str) -> dict[float, str]:
    cells = kept.cells[kept.cells.columns == kept.names.index(name)]
    return {value: text for value, text in zip(cells.values.tolist(), cells.texts, strict=True) if text is not None}


def with_earlier_days(profile: Profile, earlier: Codebook) -> Profile:
    ranges, has_fraction, examples = profile.ranges, np.zeros(len(profile.names), bool), list[Floats]()
    labels = dict(profile.labels)
    for kept in earlier.segments():
        kept = kept.with_columns([*kept.names, *(name for name in profile.names if name not in kept.names)])
        rows = kept.rows[~kept.is_decoy][:, [kept.names.index(name) for name in profile.names]]
        ranges = np.array([extreme.reduce(np.vstack([ranges, rows])) for extreme in (np.fmin, np.fmax)])
        has_fraction |= (np.abs(rows - np.rint(rows)) > 0).any(axis=0)
        examples.append(rows[evenly(len(rows), _EXAMPLES * len(kept.rows) // earlier.rows + 1)])
        labels = {at: _category_texts(kept, profile.names[at]) | own for at, own in labels.items()}
    types = [replace(kind, whole=kind.whole and not own) for kind, own in zip(profile.types, has_fraction, strict=True)]
    return replace(profile, earlier=np.vstack(examples), ranges=ranges, types=types, labels=labels)

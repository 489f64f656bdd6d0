"""Sets the threshold under which a row's rank makes it a key row, from a trial on some of the sample's rows.

A row of rank r gets its first key cell if r is under the threshold, its second if r + 1 is, and so on. So the threshold
is the number of key cells in an average row, as far as rows have cells for them. It meets the larger of two demands:
`trace_from` asks for 80 to 100 key cells in every so many rows, and `colluders` for a number in the whole table.

The trial, like all marking, takes a feed's day as a part of all its days, so that marked values blend in with them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, Ints, evenly, is_among, mix, row_hashes
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.biases import BiasLaw
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.codebook.segments import Metadata
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.earlier import EarlierRows
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.suite import SuiteCheck, breaks_suite
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.threads import in_order

_TRIAL_ROWS = 3000
_FEWEST_TO_TRY = 1000  # rows. In a smaller day of a feed a trial would be mostly chance, so the last rate stands
_TRIED_THRESHOLDS = 400  # the points of the curve from a threshold to the key cells that it gives
_MOST_OF_CAPACITY = 0.99  # the curve is flat at its top, where it cannot be inverted
# Where few rows can be marked, the density is kept by taking more of those. The vault holds every row under the
# threshold, marked or not, so past this factor the density falls instead, and the publisher is told.
_MOST_RAISE = 4.0
# Control rows, which show how a suspect's marked columns were disturbed: this many for each key row, so that every
# slice has some, and at least the fixed number.
_CONTROL_SHARE = 0.25
_CONTROL_ROWS = 2000
# Rows of a feed's earlier days. Fewer show a column's range and precision less well, and more only take longer.
_EXAMPLE_ROWS = 3000


@dataclass(frozen=True, repr=False)
class MarkingRate:
    """How densely a release is marked."""

    threshold: float  # rows that rank under it are key rows
    horizon: float  # rows that rank under it are kept. Those over the threshold are control rows
    shares: Floats  # for each marked column, the most of its markable cells that may be candidates
    most_repeats: float  # a row that is repeated more often takes no mark, which would change all its repeats


def markable(markers: Sequence[Marker], rows: Floats, repeats: Ints, most_repeats: float) -> Bools:
    """Says which cells can take a mark, in the shape (rows, markers). `repeats` is how often each row stands."""
    return np.column_stack([marker.can_mark(rows) for marker in markers]) & (repeats <= most_repeats)[:, None]


def _most_repeats(profile: Profile) -> float:
    return 2 * float(np.median(profile.repeats)) + 1


def law_of_cells(profile: Profile, plan: Plan, markers: Sequence[Marker], last: Metadata | None) -> BiasLaw:
    """Returns the law of the key cells' biases. `last` is of the dataset's last release, whose law goes on."""
    if last and last.threshold and (last.plan == str(plan) or not markers):
        return BiasLaw(plan.colluders, last.rare_cells)
    if not markers:
        return tardos.tardos_law(plan.colluders)
    rows = tardos.rows_to_size_for(profile.distinct_rows, plan.append)
    usable = markable(markers, profile.sample, profile.repeats, _most_repeats(profile))
    rare = tardos.cheapest_rare_cells(plan.trace_from, plan.colluders, rows, int(usable.sum()) * rows // len(usable))
    if last and last.threshold:
        rare = tardos.kept_or_lowered(last.rare_cells, rare)
    return BiasLaw(plan.colluders, rare)


def marking_rate_for(
    profile: Profile,
    plan: Plan,
    law: BiasLaw,
    markers: Sequence[Marker],
    earlier: EarlierRows,
    check: SuiteCheck | None,
) -> MarkingRate:
    """Returns the rate that meets the plan. `markers` are those of single cells; `check` goes by the sample's rows."""
    previous = earlier.last
    most_repeats = _most_repeats(profile)
    rows = profile.distinct_rows
    all_rows = rows + (previous.metadata.source_rows if plan.append and previous else 0)
    last_threshold = previous.metadata.threshold if previous and previous.metadata.plan == str(plan) else None
    density = tardos.density(plan.trace_from, law)
    most_shares = np.array([marker.most_share(law) for marker in markers])

    def with_controls(threshold: float, shares: Floats) -> MarkingRate:
        horizon = min(threshold + max(_CONTROL_SHARE * threshold, _CONTROL_ROWS / all_rows), 1.0)
        return MarkingRate(threshold, horizon, shares, most_repeats)

    if not markers:  # the marks are entities' or whole rows, so controls are all that go by rank
        controls = max(_CONTROL_SHARE * density, _CONTROL_ROWS / all_rows)
        return MarkingRate(0.0, min(controls, 1.0), np.empty(0), most_repeats)
    if plan.append and rows < _FEWEST_TO_TRY:
        return with_controls(last_threshold or density, most_shares)

    # The two demands, each in key cells for a row.
    usable = markable(markers, profile.sample, profile.repeats, most_repeats)
    least_cells = 0 if plan.append else tardos.floor_cells(law, int(usable.sum()) * rows // len(usable))
    for_colluders = (least_cells - _cells_beyond_threshold(profile, previous)) / rows
    for_small_leaks = density / _distinct_share(profile, plan.trace_from)

    trial = _Trial.of(profile, markers, most_shares, usable, check)
    threshold = max(
        trial.threshold_for(for_colluders), min(trial.threshold_for(for_small_leaks), _MOST_RAISE * for_small_leaks)
    )
    if last_threshold is not None:
        threshold = tardos.steadied(threshold, last_threshold)
    if earlier.holds_marks_in_place and earlier.horizon < 1:  # a denser rate is only for rows that are known to be new
        threshold = min(threshold, max(earlier.horizon, last_threshold or 0))
    return with_controls(threshold, trial.shares)


@dataclass(frozen=True, repr=False)
class _Trial:
    """Estimates how many key cells a threshold gives, by trying to mark every usable cell of some rows.

    At the threshold t, a row gives min(t, its capacity) times the chance that its marks succeed. The mean of that over
    the rows is a rising curve, which is inverted by interpolation. If every row has one number, and half of all marks
    fail, 0.08 key cells for a row take a threshold of 0.16.
    """

    shares: Floats  # shape (markers,): as in `MarkingRate`
    thresholds: Floats  # ascending
    cells_per_row: Floats  # that each of those gives

    @classmethod
    def of(
        cls, profile: Profile, markers: Sequence[Marker], most_shares: Floats, usable: Bools, check: SuiteCheck | None
    ) -> "_Trial":
        """Runs the trial. `usable` has the shape (sample rows, markers)."""
        # The trial is on rows that have anything to mark, however few they are.
        tried = usable[: np.searchsorted(usable.any(axis=1).cumsum(), _TRIAL_ROWS) + 1]
        succeeded = _try_marks(profile, markers, tried, check)
        # A column whose marks often fail may put up more candidates, to reach its share all the same.
        column_success = succeeded.sum(axis=0) / np.maximum(tried.sum(axis=0), 1)
        shares = most_shares / np.maximum(column_success, 1e-9)
        shares = np.where(column_success > 0, np.minimum(shares, 1), 0)

        capacity = tried @ shares
        row_success = (succeeded @ shares) / np.maximum(capacity, 1e-9)
        # A row with several numbers puts up a spare candidate, and so has two tries.
        is_number = np.array([not marker.limit.categorical for marker in markers])
        has_spare = tried[:, (shares > 0) & is_number].sum(axis=1) > 1
        row_success = np.where(has_spare, 1 - (1 - row_success) ** 2, row_success)

        thresholds = np.linspace(0, 1, _TRIED_THRESHOLDS) ** 2 * capacity.max()  # closest together near 0
        cells = np.array([np.minimum(capacity, threshold) @ row_success for threshold in thresholds])
        return cls(shares, thresholds, cells / len(tried))

    def threshold_for(self, cells_per_row: float) -> float:
        reachable = min(cells_per_row, _MOST_OF_CAPACITY * self.cells_per_row[-1])
        return float(np.interp(reachable, self.cells_per_row, self.thresholds))


def _try_marks(profile: Profile, markers: Sequence[Marker], usable: Bools, check: SuiteCheck | None) -> Bools:
    """Says which of the usable cells of the sample's first rows do get a mark. Both are (rows, markers)."""

    def candidates_of(index: int) -> MarkTable:
        marker = markers[index]
        rows = np.flatnonzero(usable[:, index])
        ids = marker.ids(profile.identities[rows])
        marked, _ = marker.propose(profile.sample[rows], ids, intervals={})
        # The sample does not show the rows above and below, which leave a sorted column only a share of its marks.
        marked[keyed.fraction(ids) >= marker.constraints.feasible_share] = np.nan
        return marker.candidates(ids, rows, marked)

    candidates = MarkTable.joined(list(in_order(candidates_of, range(len(markers)))))
    candidates = candidates[~breaks_suite(candidates, check)]
    succeeded = np.zeros((len(usable), len(profile.names)), bool)
    succeeded[candidates.rows, candidates.columns] = True
    return succeeded[:, [marker.column for marker in markers]]


def _distinct_share(profile: Profile, rows: int) -> float:
    """Returns the share of distinct rows in a run of this many, as the source's first rows show it.

    Repeats that stand together leave a slice fewer rows than it seems to have.
    """
    runs = np.arange(len(profile.head)) // rows
    return len(np.unique(mix(row_hashes(profile.head), runs.astype(np.float64)))) / len(runs)


def _cells_beyond_threshold(profile: Profile, previous: Codebook | None) -> float:
    """Estimates from the sample how many key cells stay from releases with a higher threshold, or with none."""
    if previous is None:
        return 0
    in_sample = 0
    for kept in previous.segments():
        key_rows = kept.marks.rows[kept.marks.leads & (kept.marks.kinds == MarkKind.CELL)]
        beyond = key_rows[kept.ranks[key_rows] >= previous.metadata.threshold]
        in_sample += is_among(kept.identities[beyond, 0], profile.identities[:, 0]).sum()
    return float(in_sample * profile.distinct_rows / len(profile.sample))


def with_earlier_days(profile: Profile, earlier: Codebook) -> Profile:
    """Returns the profile of a feed's day, widened by the ranges, types, categories and some rows of earlier days."""
    ranges = profile.ranges
    has_fraction = np.zeros(len(profile.names), bool)
    examples = []
    labels = dict(profile.labels)
    for kept in earlier.segments():
        new_names = [name for name in profile.names if name not in kept.names]
        kept = kept.with_columns([*kept.names, *new_names])
        rows = kept.rows[~kept.is_decoy][:, [kept.names.index(name) for name in profile.names]]
        stacked = np.vstack([ranges, rows])
        ranges = np.array([np.fmin.reduce(stacked), np.fmax.reduce(stacked)])
        has_fraction |= (np.abs(rows - np.rint(rows)) > 0).any(axis=0)
        examples.append(rows[evenly(len(rows), _EXAMPLE_ROWS * len(kept.rows) // earlier.rows + 1)])
        labels = {column: _category_texts(kept, profile.names[column]) | known for column, known in labels.items()}
    types = [
        replace(kind, whole=kind.whole and not fractional)
        for kind, fractional in zip(profile.types, has_fraction, strict=True)
    ]
    return replace(profile, earlier=np.vstack(examples), ranges=ranges, types=types, labels=labels)


def _category_texts(kept: KeptRows, name: str) -> dict[float, str]:
    """Returns the text of each category that a mark in this column has, by its code."""
    cells = kept.cells[kept.cells.columns == kept.names.index(name)]
    return {value: text for value, text in zip(cells.values.tolist(), cells.texts, strict=True) if text is not None}

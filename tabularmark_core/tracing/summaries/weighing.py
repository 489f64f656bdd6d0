"""Gives each mark a weight by what is left in the groups that it moves: generalised least squares.

Let A be the `steps` by which each mark moves each group, and q the marks' biases. The residuals r then have the
covariance C = A diag(q(1 - q)) A' + noise, and the weights are A' C^-1 r. So a mark has one weight, in however many
groups and summaries it stands, and figures that repeat others add nothing.

Take one group with four marks of bias 1/2 that each add 1, and no noise. Then C = 1. If the suspect's figure is 1 over
that of the average copy, each of the four marks weighs 1.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.constraints.domain import plain_number
from tabularmark_core.tracing.decoders import DECODERS
from tabularmark_core.tracing.evidence import Derived, Evidence
from tabularmark_core.tracing.finding import DerivedReport
from tabularmark_core.tracing.summaries.grouped import Reproduced
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable

_DOUBT = 0.02  # a share of the marks' variance, added as noise. It keeps summaries that repeat each other solvable
_EQUAL = 1e-9  # a share of a figure. Sums in another order differ by less
_GROUPS_FOR_A_NAT = 3.0  # each gives half a nat against the leaker on average, and this allows for bad luck
_ODDS_TO_ACCUSE = 1e6  # against chance, for each test
_MOST_FURTHER_DIGITS = 9  # that the advice asks for


def weigh_summaries(columns: Sequence[Reproduced], tables: Sequence[UnmarkedTable], rows: int) -> Derived:
    """Returns the evidence of these columns of one dataset's summaries, from the groups that fit.

    `tables` are those that they were reproduced from, and `rows` is how many rows the summaries have.
    """
    ids = np.concatenate([column.ids for column in columns])
    biases = np.concatenate([column.biases for column in columns])
    _, first, numbers = np.unique(ids[:, 0], return_index=True, return_inverse=True)
    ids, biases = ids[first], biases[first]
    # Each column has marks of its own. This matrix takes them to the distinct ones, so `steps` is (groups, marks).
    merging = sparse.csr_array((np.ones(len(numbers)), (np.arange(len(numbers)), numbers)), (len(numbers), len(ids)))
    steps = sparse.block_diag([column.steps[np.flatnonzero(column.fit.fits)] for column in columns], "csr") @ merging
    residuals = np.concatenate([column.fit.residuals[column.fit.fits] for column in columns])
    noise = np.concatenate([column.fit.noise[column.fit.fits] for column in columns])
    seen = np.concatenate([column.seen[column.fit.fits] for column in columns])

    # Conjugate gradients give C^-1 r without forming C. Its diagonal is the preconditioner.
    mark_variances = biases * (1 - biases)
    group_variances = steps.power(2) @ mark_variances
    noise = noise + _DOUBT * group_variances
    diagonal = group_variances + noise
    covariance = LinearOperator(
        (len(noise), len(noise)), lambda x: steps @ (mark_variances * (steps.T @ x)) + noise * x, dtype=float
    )
    solved, _ = cg(covariance, residuals, rtol=1e-4, maxiter=60, M=sparse.diags_array(1 / diagonal))
    weights = steps.T @ solved

    standardised_steps = abs(sparse.diags_array(diagonal**-0.5) @ steps).tocsc()
    names = list(dict.fromkeys(name for table in tables for name in table.kept.names))
    return Derived(
        evidence=Evidence(ids, biases, np.tile(weights, (DECODERS, 1))),
        kept=KeptRows.joined([table.kept.with_columns(names) for table in tables]),
        releases=[release for table in tables for release in reversed(table.releases)],
        rows=rows,
        reports=[_report(column) for column in columns],
        lacks_marks=all(column.lacks_marks for column in columns),
        is_repairable=any(table.is_repairable for table in tables),
        what_would_do=lambda tests: _what_would_do(columns, tests),
        seen=seen[_most_moved_groups(standardised_steps)],
    )


def _most_moved_groups(steps: sparse.csc_array) -> Ints:
    """Returns, for each mark, the group that it moves most, or the first if it moves none."""
    entries = steps.tocoo()
    order = np.argsort(entries.data, kind="stable")
    groups = np.zeros(steps.shape[1], np.int64)
    groups[entries.col[order]] = entries.row[order]  # of several for one mark, the last and largest stays
    return groups


def _report(column: Reproduced) -> DerivedReport:
    """Describes a column for a finding: its query and unit, and how near the source's 9 in 10 fitting figures are."""
    fit = column.fit
    text = column.text
    if fit.scale != 1:
        text += f", times {fit.scale:.4g}"
    if fit.shift:
        text += f", plus {fit.shift:.4g}"
    gaps = np.abs(column.unmarked * fit.scale)
    gaps = np.where(gaps > _EQUAL * np.abs(column.seen), gaps, 0)[fit.fits]
    within = plain_number(float(np.quantile(gaps, 0.9)), 2) if len(gaps) else "0"
    return DerivedReport("summary", text, column.groups, int(fit.fits.sum()), within)


def _variances_from_marks(column: Reproduced) -> Floats:
    """Returns the variance that marks give each group, or 0 for a group that does not fit."""
    return np.asarray(column.steps.power(2) @ (column.biases * (1 - column.biases)) * column.fit.fits)


def _what_would_do(columns: Sequence[Reproduced], tests: int) -> str:
    """Says why the summaries name nobody after a correction for so many `tests`, and what would."""
    variances = [_variances_from_marks(column) for column in columns]
    needed = round(_GROUPS_FOR_A_NAT * math.log(tests * _ODDS_TO_ACCUSE))
    groups = sum(map(np.count_nonzero, variances))
    marks = sum(len(column.ids) for column in columns)

    def effective_groups(further_digits: int) -> float:
        """Counts each group by the share of its variance that is the marks', were the figures that much finer."""
        return sum(
            float((of_marks / (of_marks + column.fit.noise / 100**further_digits)).sum())
            for of_marks, column in zip(variances, columns, strict=True)
        )

    if groups < needed:
        return f"it has {groups:,} groups with marks, and about {needed:,} would do"
    if marks < needed:
        return f"its groups share {marks:,} marks, and about {needed:,} would do"
    if effective_groups(0) >= needed:
        return f"the marks in its {groups:,} groups fit no buyer well enough, as when buyers merge their copies"
    if any((column.fit.noise > 2 * column.fit.rounding).mean() > 0.5 for column in columns):
        return (
            "its figures are further from ours than marks explain, as when rows were left out; say which with --where"
        )
    enough = (digits for digits in range(1, _MOST_FURTHER_DIGITS) if effective_groups(digits) >= needed)
    digits = next(enough, _MOST_FURTHER_DIGITS)
    return f"its figures are rounded too coarsely to show marks, and {digits} more digit(s) would do"

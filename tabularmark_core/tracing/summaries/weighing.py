"""Gives each mark a weight by what is left in the groups that it moves: generalised least squares.

With `steps` A, the residuals r have the covariance C = A diag(q(1 - q)) A' + noise, and the weights are A' C^-1 r. So a
mark has one weight, in however many groups and summaries it stands, and figures that repeat others add nothing.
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

_DOUBT = 0.02  # of the marks' variance, as further noise. It keeps summaries that repeat each other solvable
_EQUAL = 1e-9  # of a figure. Sums in another order differ by less
_GROUPS_FOR_A_NAT = 3.0  # each gives half a nat on average, and this allows for bad luck


def _variances(own: Reproduced) -> Floats:
    return np.asarray(own.steps.power(2) @ (own.marks.biases * (1 - own.marks.biases)))


def _report(own: Reproduced) -> DerivedReport:
    fit, unit = (
        own.fit,
        f", times {own.fit.scale:.4g}" * (own.fit.scale != 1) + f", plus {own.fit.shift:.4g}" * bool(own.fit.shift),
    )
    gaps = np.abs(own.unmarked * fit.scale)
    gaps = np.where(gaps > _EQUAL * np.abs(own.seen), gaps, 0)[fit.fits]
    within = plain_number(float(np.quantile(gaps, 0.9)), 2) if len(gaps) else "0"
    return DerivedReport("summary", own.text + unit, own.groups, int(fit.fits.sum()), within)


def _what_would_do(found: Sequence[Reproduced], tests: int) -> str:
    """A group counts by the share of its variance that is the marks'."""
    variances = [_variances(own) * own.fit.fits for own in found]
    needed, groups = round(_GROUPS_FOR_A_NAT * math.log(tests * 1e6)), sum(map(np.count_nonzero, variances))

    def telling(noises: Sequence[Floats]) -> float:
        return sum(float((own / (own + noise)).sum()) for own, noise in zip(variances, noises, strict=True))

    if groups < needed:
        return f"it has {groups:,} groups with marks, and about {needed:,} would do"
    if (marks := sum(len(own.marks) for own in found)) < needed:
        return f"its groups share {marks:,} marks, and about {needed:,} would do"
    if telling([own.fit.noise for own in found]) >= needed:
        return f"the marks in its {groups:,} groups fit no buyer well enough, as when buyers merge their copies"
    if any((own.fit.noise > 2 * own.fit.rounding).mean() > 0.5 for own in found):
        return (
            "its figures are further from ours than marks explain, as when rows were left out; say which with --where"
        )
    places = next((n for n in range(1, 9) if telling([own.fit.noise / 100**n for own in found]) >= needed), 9)
    return f"its figures are rounded too coarsely to show marks, and {places} more digit(s) would do"


def _strongest(steps: sparse.csc_array) -> Ints:
    """For each mark, the group that it moves most; the first, if it moves none."""
    entries, groups = steps.tocoo(), np.zeros(steps.shape[1], np.int64)
    order = np.argsort(entries.data, kind="stable")
    groups[entries.col[order]] = entries.row[order]
    return groups


def weigh_summaries(found: Sequence[Reproduced], tables: Sequence[UnmarkedTable], rows: int) -> Derived:
    """Of one dataset. `tables` are those that they were reproduced from."""
    ids, biases = (np.concatenate([getattr(own.marks, name) for own in found]) for name in ("ids", "biases"))
    _, first, numbers = np.unique(ids[:, 0], return_index=True, return_inverse=True)
    ids, biases = ids[first], biases[first]
    merging = sparse.csr_array((np.ones(len(numbers)), (np.arange(len(numbers)), numbers)), (len(numbers), len(ids)))
    steps = sparse.block_diag([own.steps[np.flatnonzero(own.fit.fits)] for own in found], "csr") @ merging
    residuals, noise = (
        np.concatenate([getattr(own.fit, name)[own.fit.fits] for own in found]) for name in ("residuals", "noise")
    )

    spread = biases * (1 - biases)
    variances = steps.power(2) @ spread
    noise, shape = noise + _DOUBT * variances, (len(noise), len(noise))
    covariance = LinearOperator(shape, lambda x: steps @ (spread * (steps.T @ x)) + noise * x, dtype=float)
    solved = cg(covariance, residuals, rtol=1e-4, maxiter=60, M=sparse.diags_array(1 / (variances + noise)))[0]

    telling = abs(sparse.diags_array((variances + noise) ** -0.5) @ steps).tocsc()
    names = list(dict.fromkeys(name for table in tables for name in table.kept.names))
    return Derived(
        evidence=Evidence(ids, biases, np.tile(steps.T @ solved, (DECODERS, 1))),
        kept=KeptRows.joined([table.kept.with_columns(names) for table in tables]),
        releases=[release for table in tables for release in reversed(table.releases)],
        rows=rows,
        reports=list(map(_report, found)),
        lacks_marks=all(own.lacks_marks for own in found),
        is_repairable=any(table.is_repairable for table in tables),
        what_would_do=lambda tests: _what_would_do(found, tests),
        seen=np.concatenate([own.seen[own.fit.fits] for own in found])[_strongest(telling)],
    )

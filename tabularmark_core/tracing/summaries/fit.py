"""How closely a statistic of our groups reproduces a suspect's figures, and whether other data would do as well.

The yardstick is the sampling error: by so much the statistic would differ in another table of the same kind. A summary
of our rows differs from ours by marks and rounding, and by at most 0.15 sampling errors besides. A summary of other
data differs by 0.3 or more. `Expectation.fit` gives the log-likelihood ratio of the two, and `misfit` is a quick guide
to which statistics are worth that.
"""

from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats

# The sizes of further noise that are tried, in sampling errors. Leaving a share x of the rows out gives about the root
# of x.
_NOISE_IF_OURS = np.append(0, np.geomspace(1e-3, 0.15, 14))
_NOISE_IF_OTHER = np.geomspace(0.3, 100, 12)
_MISFITS = 0.2  # the share of groups that may have nothing to do with the others' fit
_WILD = 4.0  # the standard deviations by which such a group is typically off
NEARLY_ALL = 0.9  # the share of the groups that must fit, for a fit to be exact
_FOR_A_PARAMETER = 6.0  # the nats that a scale costs, or a shift. Any further noise costs half as much
_REFITS = 3

# Figures count as rounded to a step if over the first share of them are within the second share of a step from one.
_MOST_ON_GRID, _ON_GRID = 0.97, 1e-4
_MOST_DIGITS = 13


def misfit(statistics: Floats, figures: Floats, unfiltered: Floats, errors: Floats) -> Floats:
    """Returns, for each column of `statistics`, its median gap to the suspect's `figures` under the best of 3 units.

    `statistics` has the shape (groups, candidates), and the other arrays (groups,). The units are ours, ours times a
    factor, and a straight line. The gap is in the sampling `errors` of the `unfiltered` statistic, so that no filter
    gains by flattening the groups.
    """
    known = np.isfinite(statistics)
    figures = figures[:, None]
    with np.errstate(all="ignore"):
        # The suspect's unit is judged by size or by spread. By size alone, a column near zero would fit anything.
        errors = errors[:, None] * np.fmin.reduce(_size_and_spread(figures) / _size_and_spread(unfiltered))
        ratios = np.sort(figures / statistics, axis=0)
        median_places = known.sum(axis=0, keepdims=True) // 2 % len(statistics)
        scale = np.take_along_axis(ratios, median_places, axis=0)

        known &= np.isfinite(figures)
        x = _centred(statistics, known)
        y = _centred(figures, known)
        slope = (x * y).sum(axis=0) / (x * x).sum(axis=0)

        gaps = [figures - statistics, figures - statistics * scale, np.where(known, y - x * slope, np.nan)]
        return np.asarray(np.median(np.fmin(np.abs(gaps) / errors, np.inf), axis=1).min(axis=0))


def _size_and_spread(values: Floats) -> Floats:
    """Returns their mean distance from zero, and from their middle. Both are NaN if all the values are."""
    if np.isnan(values).all():
        return np.full(2, np.nan)
    return np.array([np.nanmean(np.abs(values - centre)) for centre in (0, np.nanmedian(values))])


def _centred(values: Floats, known: Bools) -> Floats:
    """Takes the mean of its known values off each column, and puts zeros in place of the others."""
    values = np.where(known, values, 0)
    return np.asarray((values - values.sum(axis=0) / known.sum(axis=0)) * known)


@dataclass(frozen=True, repr=False)
class Fit:
    """How a column of the suspect's figures fits a statistic. The arrays are in our unit, with the shape (groups,)."""

    scale: float  # figure = statistic * scale + shift
    shift: float
    residuals: Floats  # each figure, less what the average copy would give
    rounding: Floats  # the variance from rounding
    noise: Floats  # the variance from rounding and from any further noise
    fits: Bools  # whether each group fits. The others are dropped from the evidence
    nats: float  # the log-likelihood ratio for this table against another of its kind
    is_exact: bool  # marks and rounding explain the residuals


@dataclass(frozen=True, repr=False)
class Expectation:
    """The distribution of a statistic over all the copies that could be. The arrays have the shape (groups,)."""

    means: Floats
    variances: Floats  # from the marks
    errors: Floats  # the sampling error

    def fit(self, figures: Floats, may_shift: bool) -> Fit:
        """Fits the suspect's figures in the unit that suits them best, once it has paid for its parameters."""
        steps = _rounding_steps(figures)
        with np.errstate(all="ignore"):
            units = [(1.0, 0.0), self._fit_line(figures, steps, with_shift=False)]
            if may_shift:
                units.append(self._fit_line(figures, steps, with_shift=True))
            fits = [
                self._fit_in_unit(figures, steps, scale, shift, parameters)
                for parameters, (scale, shift) in enumerate(units)
                if scale
            ]
        return max(fits, key=lambda fit: np.nan_to_num(fit.nats, nan=-np.inf))

    def _fit_in_unit(self, figures: Floats, steps: Floats, scale: float, shift: float, parameters: int) -> Fit:
        """Sets the likeliest small further noise against the likeliest large one, in a likelihood-ratio test."""
        residuals = (figures - shift) / scale - self.means
        rounding = (steps / scale) ** 2 / 12 + (self.means * 1e-9) ** 2  # the suspect's, and that of doubles

        def likelihood(further: float) -> float:
            variances = self.variances + rounding + (further * self.errors) ** 2
            return float(np.logaddexp(*_log_densities(residuals, variances, self.errors)).sum())

        def penalised(further: float) -> float:
            return likelihood(further) - _FOR_A_PARAMETER / 2 if further else likelihood(further)

        further = max(_NOISE_IF_OURS, key=penalised)
        noise = rounding + (further * self.errors) ** 2
        if_fitting, if_wild = _log_densities(residuals, self.variances + noise, self.errors)
        fits = if_fitting > if_wild
        nats = likelihood(further) - max(map(likelihood, _NOISE_IF_OTHER)) - _FOR_A_PARAMETER * parameters
        is_exact = not further and fits.mean() > NEARLY_ALL
        return Fit(scale, shift, residuals, rounding, noise, fits, nats, is_exact)

    def _fit_line(self, figures: Floats, steps: Floats, with_shift: bool) -> tuple[float, float]:
        """Returns the scale and shift from our means to the figures. The scale is 0 if there is no such line.

        It starts from the median slope, and goes on by weighted least squares without the wild groups.
        """
        means = self.means
        if with_shift:
            order = np.argsort(means)
            half = len(order) // 2
            low, high = order[:half], order[-half:]
            slopes = (figures[high] - figures[low]) / (means[high] - means[low])
        else:
            slopes = figures / means
        scale = float(np.median(slopes[np.isfinite(slopes)])) if np.isfinite(slopes).any() else 0.0
        shift = float(np.median(figures - scale * means)) if with_shift else 0.0
        constant = np.full(len(means), 1.0 if with_shift else 0.0)
        for _ in range(_REFITS):
            if not scale:
                break
            spread = np.sqrt(self.variances + (steps / scale) ** 2 / 12 + (self.errors * 1e-3) ** 2)
            gaps = np.abs(figures - shift - scale * means) / spread
            is_tame = gaps <= _WILD * 1.5 * np.median(gaps)  # a deviation is about 1.5 median gaps
            weights = is_tame / spread
            inputs = np.column_stack([means, constant]) * weights[:, None]
            scale, shift = np.linalg.lstsq(inputs, figures * weights)[0].tolist()
        return scale, shift


def _log_densities(residuals: Floats, variances: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Returns the two terms of a mixture, as logarithms: normal for a group that fits, and Cauchy for a wild one."""
    width = np.sqrt(errors**2 + variances) * _WILD
    if_fitting = np.log1p(-_MISFITS) - (residuals**2 / variances + np.log(2 * np.pi * variances)) / 2
    if_wild = np.log(_MISFITS / np.pi / width) - np.log1p((residuals / width) ** 2)
    return if_fitting, if_wild


def _rounding_steps(values: Floats) -> Floats:
    """Returns the step that each value was rounded to, if all have so many decimal places, or so many digits.

    For (1.25, 30.75) that is (0.01, 0.01), and for (1.25, 30.7) it is (0.01, 0.1).
    """
    magnitudes = 10.0 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))

    def coarsest_under(largest: Floats) -> Floats:
        for digits in range(_MOST_DIGITS):
            steps = largest / 10.0**digits
            units = values / steps
            if np.mean(np.abs(units - np.rint(units)) < _ON_GRID) > _MOST_ON_GRID:
                return steps
        return largest * 1e-13

    by_places = coarsest_under(np.full(len(values), magnitudes.max()))
    by_digits = coarsest_under(magnitudes)
    return np.maximum(by_places, by_digits)

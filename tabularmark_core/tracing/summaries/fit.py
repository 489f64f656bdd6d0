"""How closely a statistic of our groups reproduces a suspect's column, and whether other data would do as well.

The yardstick is the sampling error: by so much the statistic would differ in another table of the same kind.
"""

from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats

# Further noise, in sampling errors. Leaving a share x of the rows out gives about the root of x.
_TIGHT, _LOOSE = np.append(0, np.geomspace(1e-3, 0.15, 14)), np.geomspace(0.3, 100, 12)
_MISFITS = 0.2  # the share of groups that may have nothing to do with the others' fit
NEARLY_ALL = 0.9  # of the groups
_FOR_A_PARAMETER = 6.0  # nats
_WILD = 4.0  # standard deviations


def rounding_steps(values: Floats) -> Floats:
    """Of each value, if all were rounded to so many places, or to so many digits."""
    sizes = 10.0 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))

    def coarsest(steps: Floats) -> Floats:
        for digits in range(13):
            units = values / (own := steps / 10.0**digits)
            if np.mean(np.abs(units - np.rint(units)) < 1e-4) > 0.97:
                return own
        return steps * 1e-13

    return np.maximum(coarsest(np.full(len(values), sizes.max())), coarsest(sizes))


def _extent(values: Floats) -> Floats:
    """Returns their mean distance from zero, and from their middle. Both are NaN if all the values are."""
    if np.isnan(values).all():
        return np.full(2, np.nan)
    return np.array([np.nanmean(np.abs(values - centre)) for centre in (0, np.nanmedian(values))])


def misfit(ours: Floats, theirs: Floats, unfiltered: Floats, errors: Floats) -> Floats:
    """For each column of `ours`, the median gap to `theirs`, under the best of three units.

    It is in the sampling `errors` of the `unfiltered` statistic, so that no filter gains by flattening the groups.
    """
    known, theirs = np.isfinite(ours), theirs[:, None]
    with np.errstate(all="ignore"):
        # Their unit, by size or by spread. By size alone, a column that is near zero would fit anything.
        errors = errors[:, None] * np.fmin.reduce(_extent(theirs) / _extent(unfiltered))
        ratios = np.sort(theirs / ours, axis=0)
        scale = np.take_along_axis(ratios, known.sum(axis=0, keepdims=True) // 2 % len(ours), axis=0)
        known &= np.isfinite(theirs)
        x, y = (np.where(known, own, 0) for own in (ours, theirs))
        x, y = ((own - own.sum(axis=0) / known.sum(axis=0)) * known for own in (x, y))
        slope = (x * y).sum(axis=0) / (x * x).sum(axis=0)
        gaps = [theirs - ours, theirs - ours * scale, np.where(known, y - x * slope, np.nan)]
        return np.asarray(np.median(np.fmin(np.abs(gaps) / errors, np.inf), axis=1).min(axis=0))


@dataclass(frozen=True, repr=False)
class Fit:
    """In our unit, with a figure for each group."""

    scale: float  # theirs = ours * scale + shift
    shift: float
    residuals: Floats
    rounding: Floats  # its variance
    noise: Floats  # that of rounding and of any further noise
    fits: Bools
    nats: float  # for this table against another of its kind
    is_exact: bool  # marks and rounding explain the residuals


def _log_densities(residuals: Floats, variances: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Of a group that fits, and of one that does not."""
    width = np.sqrt(errors**2 + variances) * _WILD
    return (
        np.log1p(-_MISFITS) - (residuals**2 / variances + np.log(2 * np.pi * variances)) / 2,
        np.log(_MISFITS / np.pi / width) - np.log1p((residuals / width) ** 2),
    )


@dataclass(frozen=True, repr=False)
class Expectation:
    """Of a statistic in some groups, over all the copies that could be."""

    means: Floats
    variances: Floats  # from the marks
    errors: Floats  # the sampling error

    def _under(self, theirs: Floats, steps: Floats, scale: float, shift: float, parameters: int) -> Fit:
        residuals, rounding = (
            (theirs - shift) / scale - self.means,
            (steps / scale) ** 2 / 12 + (self.means * 1e-9) ** 2,
        )

        def likelihood(further: float) -> float:
            variances = self.variances + rounding + (further * self.errors) ** 2
            return float(np.logaddexp(*_log_densities(residuals, variances, self.errors)).sum())

        further = max(_TIGHT, key=lambda own: likelihood(own) - _FOR_A_PARAMETER / 2 * bool(own))
        noise = rounding + (further * self.errors) ** 2
        fits = np.greater(*_log_densities(residuals, self.variances + noise, self.errors))
        nats = likelihood(further) - max(map(likelihood, _LOOSE)) - _FOR_A_PARAMETER * parameters
        return Fit(scale, shift, residuals, rounding, noise, fits, nats, not further and fits.mean() > NEARLY_ALL)

    def _line(self, theirs: Floats, steps: Floats, with_shift: bool) -> tuple[float, float]:
        """By least squares, from a start and on groups that wild ones have no say in."""
        ours, order = self.means, np.argsort(self.means)
        low, high = order[: len(order) // 2], order[-(len(order) // 2) :]
        ratios = (theirs[high] - theirs[low]) / (ours[high] - ours[low]) if with_shift else theirs / ours
        scale = float(np.median(ratios[np.isfinite(ratios)])) if np.isfinite(ratios).any() else 0.0
        shift = float(np.median(theirs - scale * ours)) * with_shift
        for _ in range(3 if scale else 0):
            spread = np.sqrt(self.variances + (steps / scale) ** 2 / 12 + (self.errors * 1e-3) ** 2)
            gaps = np.abs(theirs - shift - scale * ours) / spread
            weights = (gaps <= _WILD * 1.5 * np.median(gaps)) / spread
            inputs = np.column_stack([ours, np.full(len(ours), float(with_shift))]) * weights[:, None]
            scale, shift = np.linalg.lstsq(inputs, theirs * weights)[0].tolist()
            if not scale:
                break
        return scale, shift

    def fit(self, theirs: Floats, may_shift: bool) -> Fit:
        """Under the unit that fits best, once it has paid for its parameters."""
        steps = rounding_steps(theirs)
        with np.errstate(all="ignore"):
            lines = [(1.0, 0.0), *(self._line(theirs, steps, own) for own in (False, True)[: 1 + may_shift])]
            fits = [self._under(theirs, steps, *line, count) for count, line in enumerate(lines) if line[0]]
        return max(fits, key=lambda fit: np.nan_to_num(fit.nats, nan=-np.inf))

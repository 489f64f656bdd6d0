"""What `survive_noise` costs, and whether the marks do survive that noise."""

from collections.abc import Iterator

import numpy as np

from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.assessment.trial import Trial


def cost_of_noise(trial: Trial) -> Iterator[str]:
    if not trial.plan.survive_noise:
        return
    cells, domains = trial.kept.cells, trial.profile.domains
    moves = np.abs(cells.values - trial.kept.originals)
    spreads = [
        np.mean(moves[cells.columns == at]) / domains[at].values.std()
        for at in np.unique(cells.columns)
        if at not in trial.profile.labels
    ]
    if spreads:
        yield (
            f"To outlast noise of {100 * trial.plan.survive_noise:g}%, a changed cell moves by about "
            f"{np.mean(spreads):.0%} of its column's spread, which buyers may notice."
        )


def noise_warning(trial: Trial) -> str | None:
    """Tries it on a whole copy."""
    if not (share := trial.plan.survive_noise):
        return None
    leaker, copy = Leaker(trial, np.random.default_rng(0)), trial.copy("buyer-0")
    leaks = {"each column's spread": leaker.noise_by_spread, "each value": leaker.noise_by_value}
    if failed := [what for what, leak in leaks.items() if not trial.trace(leak(copy, share)).accused]:
        return (
            f"A copy with noise of {100 * share:g}% of {' or of '.join(failed)} was tried, and could not be traced. "
            "Allow larger changes or more marks (--trace-from), or keep a column of ids in the table."
        )
    return None

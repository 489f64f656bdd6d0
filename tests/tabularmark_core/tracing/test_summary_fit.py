"""How far a table's figures are from a statistic of ours."""

import numpy as np
import pytest

from tabularmark_core.tracing.summaries.fit import misfit

MEANS, ERRORS = np.linspace(10, 50, 40), np.ones(40)


def test_figures_in_another_unit_fit():
    assert misfit(MEANS[:, None], MEANS * 60, MEANS, ERRORS) == pytest.approx([0], abs=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_statistic_that_no_group_has_fits_nothing_and_gives_no_warning():
    empty = np.full(40, np.nan)
    assert misfit(empty[:, None], MEANS, empty, ERRORS).tolist() == [np.inf]

import numpy as np
import pytest

from tabularmark_core.tables.cells import TEXT
from tabularmark_core.tracing.align import realign
from tabularmark_core.tracing.reference import Reference


@pytest.mark.parametrize(("codes", "linked"), [(3, True), (90, False)])
def test_a_column_is_a_recoding_only_if_it_has_about_a_code_for_each_value(codes, linked):
    theirs = np.random.default_rng(0).integers(codes, size=(900, 1)).astype(float)
    ours = TEXT * (1 + theirs % 3 / 4)
    reference = Reference(["kind"], np.ones(1), np.zeros(1, bool), ours, ours, 900)
    assert bool(realign(reference, np.arange(900), theirs, [])) == linked

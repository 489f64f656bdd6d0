import numpy as np
import pandas as pd
import pytest

from tabularmark_core.assessment.trial import Trial
from tabularmark_core.linkage.conversions import fit_columns
from tabularmark_core.linkage.reference import Reference
from tests.support.tables import KEY, plan_of, profile_of


@pytest.mark.parametrize(("codes", "aligned"), [(3, True), (90, False)])
def test_a_column_is_a_recoding_only_if_it_has_about_a_code_for_each_value(codes, aligned):
    numbers, plan = np.random.default_rng(0).permutation(900), plan_of({"size": "1"})
    frame = pd.DataFrame({"kind": [f"kind {number % 3}" for number in numbers], "size": numbers})
    reference = Reference(Trial(profile_of(frame, plan), plan, KEY, 1).dataset.history())
    columns = fit_columns(reference, np.arange(900), reference.original[:, 1:] % codes, [])
    assert any(column.source == 0 for column in columns) == aligned

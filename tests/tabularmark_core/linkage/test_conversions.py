import numpy as np
import pandas as pd
import pytest

from tabularmark_core.linkage.conversions import fit_columns
from tabularmark_core.linkage.reference import Reference
from tests.support.tables import trial_of


@pytest.mark.parametrize(("codes", "aligned"), [(3, True), (90, False)])
def test_a_column_is_a_recoding_only_if_it_has_about_a_code_for_each_value(codes, aligned):
    numbers = np.random.default_rng(0).permutation(900)
    frame = pd.DataFrame({"kind": [f"kind {number % 3}" for number in numbers], "size": numbers})
    reference = Reference(trial_of(frame, {"size": "1"}).dataset.history())
    columns = fit_columns(reference, np.arange(900), reference.original[:, 1:] % codes, [])
    assert any(column.source == 0 for column in columns) == aligned

"""How Great Expectations is driven."""

import pandas as pd

from tabularmark.validation.engine import evaluate
from tabularmark.validation.suite import HAS_ROWS


def test_no_frame_is_hashed(monkeypatch):
    from great_expectations.execution_engine import pandas_execution_engine

    hashed = []
    monkeypatch.setattr(pandas_execution_engine, "hash_pandas_dataframe", hashed.append)
    assert evaluate(pd.DataFrame(index=pd.RangeIndex(5_000_000_000)), [HAS_ROWS])[0].success
    assert hashed == []

import numpy as np
import pytest

from tabularmark_core.linkage.noise import Bins, _edges
from tabularmark_core.linkage.reference import Column


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("step", [0, 1e-6, 0.01, 1, 3, 1e9])
def test_bins_are_those_of_a_binary_search(step, relative):
    random = np.random.default_rng(0)
    edges = _edges(Column.of(random.lognormal(3, 2, 500), step, categorical=False), relative)
    around = [np.nextafter(edges, 0), edges, np.nextafter(edges, np.inf)]
    sizes = np.concatenate([*around, 10 ** random.uniform(-12, 12, 20_000), [0, np.inf, np.nan, -np.nan]])
    assert (Bins(edges).of(sizes) == np.searchsorted(edges, sizes).clip(max=len(edges) - 1)).all()

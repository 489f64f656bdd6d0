from functools import partial

import numpy as np

from tabularmark_core.running.runner import Pieces, Runner
from tabularmark_core.tables.spread import SpreadGrid

CELLS = np.arange(60.0).reshape(30, 2)


class Rows:
    def __init__(self, cells):
        self.cells = cells

    def open(self, scratch):
        return self.cells


def multiples_of(step, cells):
    rows = np.flatnonzero(cells[:, 0] / 2 % step == 0)
    return rows, rows, np.zeros(len(rows))


def test_rows_are_taken_from_whichever_search_found_them(tmp_path):
    holders = Pieces(Runner(tmp_path), [Rows(CELLS[:10]), Rows(CELLS[10:])])
    grid = SpreadGrid(
        ["a", "b"],
        30,
        (),
        stage="",
        holders=holders,
        chunks_of=lambda cells: [(0, cells)],
        firsts=[0, 10],
        sample=CELLS,
    )
    for step in (3, 5):
        list(grid.search(partial(multiples_of, step)))
    for found in ([25, 5], [27, 5, 3, 15, 3]):
        assert np.array_equal(grid.take(np.array(found)), CELLS[found])
    assert np.array_equal(grid.take(np.array([7, 9]), [1]), [[np.nan], [19]], equal_nan=True)

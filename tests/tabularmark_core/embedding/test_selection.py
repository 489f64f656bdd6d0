import io

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.embedding.earlier import share_of_moved_marks
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import MARKS, Released, codebook_of, large_trial, marks_of, plan_of, profile_of, sales


def test_marks_keep_to_the_outer_half_of_the_limit_and_to_the_columns_range_and_grid():
    trial = large_trial()
    cells = trial.kept.cells
    for column, limit in trial.limits.items():
        in_column, values = cells.columns == column, trial.source[:, column]
        old, new = trial.kept.originals[in_column], cells.values[in_column]
        assert (old != new).all()
        if limit.categorical:
            assert np.isin(new, values).all()
            assert in_column.sum() <= len(values) / 20 + 3 * in_column.sum() ** 0.5
        else:
            share = np.abs(new - old) / limit.allowed(old)
            assert 0.5 - 1e-6 <= share.min() <= share.max() <= 1 + 1e-9
            assert np.nanmin(values) <= new.min() <= new.max() <= np.nanmax(values)
    assert (cells.values[cells.columns == trial.names.index("price")] % 100 == 0).all()


@pytest.mark.parametrize(("rows", "cells"), [(300, 120), (2000, 400), (8000, 800)])
def test_a_codebook_takes_a_tenth_or_what_it_needs_to_reach_400(rows, cells):
    assert len(codebook_of(sales(rows), {"price": "2%"}).cells) == pytest.approx(cells, abs=3 * cells**0.5)


def test_empty_cells_and_sentinels_are_never_marked():
    frame = sales(3000)
    frame.loc[::7, "area_m2"] = -999
    kept = codebook_of(frame).kept
    assert (kept.originals > 0).all()
    assert (kept.cells.values > 0).all()


def test_row_order_column_order_and_spelling_do_not_move_the_marks():
    frame = sales(3000)
    other = frame.sample(frac=1, random_state=0).assign(area_m2=lambda rows: rows["area_m2"].map("{:.3f}".format))
    marks = marks_of(codebook_of(frame).cells)
    assert marks == marks_of(codebook_of(other).cells)
    assert len(marks & marks_of(codebook_of(other.iloc[:, ::-1]).cells)) > 0.95 * len(marks)


def test_identical_rows_stay_identical(tmp_path):
    pd.concat([sales(1500)] * 2).to_csv(tmp_path / "a.csv", index=False)
    assert pd.read_csv(io.BytesIO(Released(tmp_path / "a.csv").copy())).duplicated().sum() == 1500


def test_marks_stay_put_as_a_table_grows_and_is_updated():
    frame = sales(6600)
    first = codebook_of(frame[:6000], row_id="sale_id")
    grown = codebook_of(frame, previous=first, row_id="sale_id")
    assert marks_of(first.cells) <= marks_of(grown.cells)
    updated = codebook_of(frame.assign(price=(frame["price"] * 1.05).round(-2)), previous=grown, row_id="sale_id")
    assert np.isin(grown.cells.ids[:, 0], updated.cells.ids[:, 0]).mean() > 0.85


def moved_after(first, second, **options):
    previous = codebook_of(first, **options)
    return share_of_moved_marks(
        previous.codebook,
        codebook_of(second, MARKS, previous, **options).codebook,
        profile_of(second, plan_of(**options)),
    )


def test_rows_whose_identity_has_moved_are_counted():
    frame = sales(4000)
    updated = frame.assign(price=frame["price"] + 100)
    assert moved_after(frame, updated) > 0.7
    assert moved_after(frame, pd.concat([frame, sales(900, seed=1)])) == 0
    assert moved_after(frame, sales(4000, seed=2)) == 0
    assert moved_after(frame, updated, row_id="sale_id") == 0


def test_rows_that_only_resemble_sampled_ones_are_not_counted(monkeypatch):
    monkeypatch.setattr("tabularmark_core.profiling.profile._SAMPLE_ROWS", (1000, 1000))
    frame = pd.concat([sales(4000), sales(4000).assign(rooms=99)])
    assert moved_after(frame, pd.concat([frame, sales(100, seed=1)])) == 0
    assert moved_after(frame, frame.assign(price=frame["price"] + 100)) > 0.7


@pytest.mark.parametrize(
    ("marks", "options", "words"),
    [
        ({"Price": "1"}, {}, 'did you mean "price"'),
        ({"district": "1"}, {}, "holds text"),
        ({"rooms": "0.2"}, {}, "below its column's precision"),
        (MARKS, {"row_id": "kind"}, "cannot be the row id"),
    ],
)
def test_a_plan_that_cannot_work_says_why(marks, options, words):
    with pytest.raises(TabularMarkError, match=words):
        codebook_of(sales(500), marks, **options)

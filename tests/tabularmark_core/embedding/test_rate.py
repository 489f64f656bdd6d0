"""The codebook is a density: every slice has its share of key cells, and growth moves none."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.embedding.earlier import density_warning
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import codebook_of, marks_of, sales

FEW = {"colluders": 1}  # so that the density, and not the floor, sets the codebook's size


@cache
def table():
    frame = sales(30_000)
    frame["area_m2"] = frame["area_m2"].clip(upper=200).mask(frame["district"] == "Harbour")
    return frame


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """As for a table of millions, the profile holds only some of the rows."""
    monkeypatch.setattr("tabularmark_core.profiling.profile._SAMPLE_ROWS", (4000, 4000))


def test_every_slice_holds_its_share_of_key_cells():
    frame = table()
    stored = codebook_of(frame, {"price": "2%", "area_m2": "1"}, **FEW)
    is_key = pd.Series(np.isin(frame.index, stored.places))
    slices = [frame, frame[:1000], frame[-1000:], frame.nlargest(1000, "price"), frame.nsmallest(1000, "area_m2")]
    slices += [frame[frame["district"] == "Harbour"], frame[frame["area_m2"] == 200]]
    for rows in slices:
        assert is_key[rows.index].sum() == pytest.approx(0.098 * len(rows), abs=3.5 * (0.098 * len(rows)) ** 0.5)


def test_values_at_the_end_of_their_range_are_marked_as_often_as_others():
    frame = table()
    stored = codebook_of(frame, {"area_m2": "1"}, **FEW)
    assert (stored.kept.originals == 200).sum() > 0.07 * (frame["area_m2"] == 200).sum()
    assert stored.cells.values.max() <= 200


@pytest.mark.parametrize(("trace_from", "share"), [(2000, 0.017), (200, 0.09), (10, 0.28)])
def test_trace_from_sets_the_changed_cells_up_to_what_each_column_can_take(trace_from, share):
    stored = codebook_of(table(), {"price": "2%", "station_km": "0.05"}, trace_from=trace_from, **FEW)
    assert stored.cells.biases.sum() / len(table()) == pytest.approx(share, rel=0.08)


def test_rows_without_a_value_are_made_up_for_by_the_others():
    frame = table().assign(price=lambda rows: rows["price"].mask(rows.index % 2 == 0))
    assert len(codebook_of(frame, {"price": "2%"}, **FEW).cells) / len(frame) == pytest.approx(0.098, rel=0.08)


@pytest.mark.parametrize("options", [{}, {"row_id": "sale_id"}, FEW], ids=str)
def test_growth_moves_no_mark_and_adds_none_to_old_rows(options):
    marks, stored = {"price": "2%", "energy_kwh": "2%", "kind": "category"}, None
    for before, rows in [(0, 1500), (1500, 9000), (9000, 9100), (9100, 30_000)]:
        previous, stored = stored, codebook_of(table()[:rows], marks, stored, **options)
        if previous:
            assert marks_of(previous.cells) <= marks_of(stored.cells)
            assert density_warning(previous.codebook, stored.codebook) is None
            assert np.array_equal(stored.edits.rows[stored.edits.rows < before], previous.edits.rows)


def test_a_smaller_trace_from_adds_marks_keeps_the_old_ones_and_warns():
    first = codebook_of(table(), **FEW)
    denser = codebook_of(table(), previous=first, trace_from=500, **FEW)
    assert marks_of(first.cells) < marks_of(denser.cells)
    assert len(denser.cells) == pytest.approx(1.9 * len(first.cells), rel=0.1)
    assert set(first.cells.biases) < set(denser.cells.biases)
    assert "more densely" in density_warning(first.codebook, denser.codebook)


def test_earlier_marks_give_way_to_a_tighter_limit_and_to_a_column_that_is_no_longer_marked():
    first = codebook_of(table(), {"price": "2%", "area_m2": "1"}, **FEW)
    stored = codebook_of(table(), {"area_m2": "0.3"}, first, **FEW)
    assert set(stored.cells.columns) == {stored.kept.names.index("area_m2")}
    assert len(stored.cells) > 0.95 * len(first.cells)
    assert np.abs(stored.cells.values - stored.kept.originals).max() < 0.3 + 1e-9


def test_a_row_id_that_clashes_outside_the_sample_is_refused(monkeypatch):
    frame, stored = table().copy(), codebook_of(table(), row_id="sale_id", **FEW)
    monkeypatch.setattr("tabularmark_core.profiling.profile._SAMPLE_ROWS", (50, 50))
    frame.loc[stored.places[0], "sale_id"] = frame["sale_id"][stored.places[1]]
    with pytest.raises(TabularMarkError, match="cannot be the row id"):
        codebook_of(frame, row_id="sale_id", **FEW)


def is_rare(stored):
    return stored.cells.biases == 0.15


def test_colluders_get_their_marks_under_tardos_s_law_and_the_others_are_rare():
    for_one = codebook_of(table(), **FEW)
    assert (~is_rare(for_one)).sum() == pytest.approx(880, rel=0.15)
    assert not is_rare(codebook_of(table())).any()  # five colluders need more cells than 1,000 rows do
    for_two = codebook_of(table(), previous=for_one, colluders=2)
    assert (~is_rare(for_two)).sum() == pytest.approx(1760, rel=0.2)
    assert not np.isin(for_two.cells.ids[is_rare(for_two), 0], for_one.cells.ids[~is_rare(for_one), 0]).any()


def test_a_dataset_keeps_its_law_when_it_grows_and_when_its_plan_changes():
    first = codebook_of(table()[:3000], **FEW)
    grown = codebook_of(table(), previous=first, **FEW)
    denser = codebook_of(table(), previous=grown, trace_from=300, **FEW)
    assert not is_rare(first).any()
    assert set(first.cells.biases) < set(grown.cells.biases) < set(denser.cells.biases)
    assert not is_rare(denser).any()

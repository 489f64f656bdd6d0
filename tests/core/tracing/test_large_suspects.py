"""The paths that only large suspects take, with the sizes at which they begin turned down."""

from pathlib import Path

import numpy as np
import pytest

from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.tables import grid, suspect
from tabularmark_core.tracing import recognise, search
from tests.support.tables import Released, accused, large_trial, sales


@pytest.fixture
def leaker():
    return Leaker(large_trial(), np.random.default_rng(0))


@pytest.fixture
def searched(monkeypatch):
    """The rows in each grid that an alignment was sought in."""
    sizes, match = [], recognise.match
    monkeypatch.setattr(recognise, "match", lambda *given: sizes.append(given[1].rows) or match(*given))
    return sizes


def test_a_glance_aligns_an_undisturbed_copy_and_all_rows_still_count(leaker, searched, monkeypatch):
    monkeypatch.setattr(recognise, "_GLANCE_ROWS", 1000)
    finding = leaker.trial.trace(leaker.sample(leaker.trial.copy("buyer-7"), 1))
    assert set(searched) == {1000}
    assert (accused(finding), finding.key_rows_matched) == (["buyer-7"], finding.key_rows)


@pytest.mark.parametrize("disturbance", ["noise", "codes"])
def test_a_glance_does_not_settle_a_disturbed_copy(leaker, searched, monkeypatch, disturbance):
    cells, district = leaker.trial.copy("buyer-7"), leaker.trial.names.index("district")
    if disturbance == "noise":
        cells = leaker.noise(cells, 1)
    else:
        cells[:, district] = np.unique(cells[:, district], return_inverse=True)[1]
    expected = leaker.trial.trace(cells)
    monkeypatch.setattr(recognise, "_GLANCE_ROWS", 1000)
    assert leaker.trial.trace(cells) == expected and 1000 in searched


def test_a_sample_with_too_few_key_rows_gives_way_to_the_whole_file(leaker, monkeypatch):
    cells = leaker.noise(leaker.trial.copy("buyer-7"), 1)
    expected = leaker.trial.trace(cells, rename=True)
    monkeypatch.setattr(grid, "_SAMPLE_CELLS", 0)
    monkeypatch.setattr(grid, "_FEWEST_SAMPLE_ROWS", 10)
    assert leaker.trial.trace(cells, rename=True) == expected and accused(expected) == ["buyer-7"]


def test_many_pieces_give_the_evidence_of_one(leaker, monkeypatch):
    cells = leaker.sample(leaker.trial.copy("buyer-7"), 1)
    expected = leaker.trial.trace(cells)
    monkeypatch.setattr(grid, "_PIECE_ROWS", 700)
    monkeypatch.setattr(search, "_MOST_WAITING", 1000)
    finding = leaker.trial.trace(cells)
    assert (finding.accused, finding.key_rows_matched) == (expected.accused, expected.key_rows)


def test_cells_past_the_memory_allowance_wait_on_disk(tmp_path, monkeypatch):
    sales(3000).to_csv(path := tmp_path / "sales.csv", index=False)
    released = Released(path)
    expected = released.trace(released.copy())
    monkeypatch.setattr(suspect, "_IN_MEMORY", 1000)
    assert isinstance(suspect.read_suspect([path], "suspect", tmp_path).tables[0].pieces[0], Path)
    assert released.trace(released.copy()) == expected and accused(expected) == ["buyer-3"]

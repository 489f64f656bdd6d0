"""The paths that only large suspects take, with the sizes at which they begin turned down."""

from pathlib import Path

import numpy as np
import pytest

from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.linkage import schema_matching
from tabularmark_core.linkage.mapping import PROBE_ROWS
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables import suspect
from tabularmark_core.tables.cells import grid
from tests.support.tables import Released, accused, large_trial, sales


@pytest.fixture
def leaker():
    return Leaker(large_trial(), np.random.default_rng(0))


def test_a_probe_aligns_a_verbatim_copy_and_all_rows_still_count(leaker, monkeypatch):
    sizes, match = [], schema_matching.match
    monkeypatch.setattr(
        schema_matching, "match", lambda *given, **named: sizes.append(given[1].rows) or match(*given, **named)
    )
    finding = leaker.trial.trace(leaker.sample(leaker.trial.copy("buyer-7"), 1))
    assert sizes == [PROBE_ROWS, finding.rows]
    assert (accused(finding), finding.key_rows_matched) == (["buyer-7"], finding.key_rows)


def test_a_sample_with_too_few_key_rows_gives_way_to_the_whole_file(leaker, monkeypatch):
    cells = leaker.noise(leaker.trial.copy("buyer-7"), 1)
    cells[:, :2] = np.nan
    monkeypatch.setattr(grid, "_SAMPLE_CELLS", 0)
    monkeypatch.setattr(grid, "_FEWEST_SAMPLE_ROWS", 1)
    monkeypatch.setattr(schema_matching, "PROBE_ROWS", 1)
    reference, suspect = Reference(leaker.trial.dataset.history()), leaker.trial.grid(cells)
    assert [probe.rows for probe in schema_matching._probes(reference, suspect)] == [1, len(cells)]
    monkeypatch.setattr(schema_matching, "_probes", lambda *_: [suspect])
    monkeypatch.setattr(schema_matching, "PROBE_ROWS", 3000)
    assert accused(leaker.trial.trace(cells)) == ["buyer-7"]


def test_many_pieces_give_the_evidence_of_one(leaker, monkeypatch):
    cells = leaker.sample(leaker.trial.copy("buyer-7"), 1)
    expected = leaker.trial.trace(cells)
    monkeypatch.setattr(grid, "_PIECE_ROWS", 700)
    finding = leaker.trial.trace(cells)
    assert (finding.accused, finding.key_rows_matched) == (expected.accused, expected.key_rows)


def test_cells_past_the_memory_allowance_wait_on_disk(tmp_path, monkeypatch):
    path = tmp_path / "sales.csv"
    sales(3000).to_csv(path, index=False)
    released = Released(path)
    expected = released.trace(released.copy())
    monkeypatch.setattr(suspect, "_IN_MEMORY", 1000)
    assert isinstance(suspect.read_suspect([path], "suspect", tmp_path).tables[0].pieces[0], Path)
    assert released.trace(released.copy()) == expected
    assert accused(expected) == ["buyer-3"]

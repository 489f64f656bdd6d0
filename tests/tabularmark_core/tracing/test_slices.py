"""Small leaks from a large table, and files that only look like them."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.search import secret_samples
from tabularmark_core.tracing.trace import trace
from tests.support.tables import accused, plan_of, profile_of, sales, trial_of

ID, DATE, DISTRICT, KIND, BUILT, ROOMS, AREA, STATION, ENERGY, PRICE = range(10)


@cache
def dense_trial():
    return trial_of(sales(60_000), {"price": "2%"})


@pytest.fixture
def leaker():
    return Leaker(dense_trial(), np.random.default_rng(0))


def without(cells, *columns):
    return np.where(np.isin(np.arange(cells.shape[1]), columns), np.nan, cells)


def cells_of(frame):
    profile = profile_of(frame, plan_of({}))
    return profile.sample[profile.position_rows]


SLICES = {
    "a teaser": lambda leaker, cells: leaker.sample(cells, 1 / 60),
    "the first rows": lambda _, cells: cells[:1000],
    "the dearest": lambda _, cells: cells[np.argsort(cells[:, PRICE])[-1000:]],
    "one kind of one year": lambda _, cells: cells[(cells[:, BUILT] == 2000) | (cells[:, BUILT] == 1960)],
    "common values only": lambda _, cells: without(cells[:1200], ID, AREA, STATION, ENERGY),
    "in thousands": lambda _, cells: without(cells[:1200], ID) / np.where(np.arange(10) == PRICE, 1000, 1),
    "noised": lambda leaker, cells: without(leaker.noise(cells[20_000:26_000], 1), ID),
}


@pytest.mark.parametrize("name", SLICES)
def test_a_slice_is_traced_without_its_column_names_and_counted(leaker, name):
    cells = SLICES[name](leaker, leaker.trial.copy("buyer-7"))
    finding = leaker.trial.trace(cells, rename=True)
    assert accused(finding) == ["buyer-7"]
    assert finding.key_rows_matched < 0.12 * len(cells)
    assert 0.7 * len(cells) < finding.rows_copied <= len(cells)


def test_the_only_marked_column_is_found_although_most_of_it_was_overwritten(leaker):
    for _ in range(3):
        assert accused(leaker.trial.trace(leaker.alter(leaker.trial.copy("buyer-7"), 0.9))) == ["buyer-7"]


def test_padding_is_not_counted_as_copied_nor_taken_for_noise(leaker):
    finding = leaker.trial.trace(leaker.insert(leaker.trial.copy("buyer-7")[:4000], 9))
    assert accused(finding) == ["buyer-7"]
    assert finding.rows_copied == pytest.approx(4000, rel=0.15)
    assert finding.column_changes() == []


def test_rows_are_counted_although_colluders_dropped_key_rows(leaker):
    merged = leaker.collude([leaker.trial.copy(buyer) for buyer in leaker.buyers(4)], "drop")
    assert leaker.trial.trace(merged).rows_copied == pytest.approx(len(merged), rel=0.1)


def test_a_hundred_rows_are_ours_and_the_finding_says_how_many_would_do(leaker):
    copy = leaker.trial.copy("buyer-7")
    finding = leaker.trial.trace(copy[:100])
    assert (finding.verdict, finding.dataset) == ("inconclusive", "trial")
    assert finding.key_rows_matched < 20
    needed = int(re.search(r"about ([\d,]+) verbatim rows would do", finding.explanation)[1].replace(",", ""))
    assert 600 <= needed <= 1000
    assert accused(leaker.trial.trace(copy[:needed])) == ["buyer-7"]


def test_columns_that_are_equal_in_a_slice_are_not_said_to_be_swapped():
    frame = sales(6000).assign(month=np.arange(6000) // 600 + 1, day=np.arange(6000) // 200 % 3 + 1)
    trial = trial_of(frame[["day", *frame.columns[:-1]]], {"price": "2%"})
    for names in (trial.names, trial.names[::-1]):
        cells = trial.copy("buyer-7")[:200, [trial.names.index(name) for name in names]]
        finding = trace(Suspect([Grid.of(names, cells)]), [trial.dataset], lambda _: trial.buyers)
        assert finding.dataset
        assert finding.column_changes() == []


def test_one_row_many_times_over_is_not_many_matches(leaker):
    row = leaker.trial.copy("buyer-7")[leaker.trial.marks.rows[:1]]
    finding = leaker.trial.trace(np.repeat(row, 2000, axis=0))
    assert not finding.accused
    assert finding.key_rows_matched <= 1


def test_a_few_thousand_rows_of_the_source_are_unmarked_and_look_alikes_unrelated(leaker):
    trial = leaker.trial
    assert trial.trace(trial.source[:2500]).verdict == "unmarked"
    for cells in (leaker.random.permuted(trial.source[:1000], axis=0), cells_of(sales(3000, seed=1))):
        finding = trial.trace(cells)
        assert (finding.verdict, finding.dataset, finding.rows_copied) == ("unrelated", None, 0)


@pytest.mark.parametrize("seed", range(4))
def test_a_look_alike_of_a_small_table_is_unrelated_although_every_value_is_ours(seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.lognormal(0, 1, (400, 3)).round(5)).add_prefix("fine ").join(sales(400).iloc[:, 2:7])
    trial = trial_of(frame, {"area_m2": "1"})
    assert trial.trace(random.permuted(trial.source, axis=0)).verdict == "unrelated"


def readings(seed):
    random, hours = np.random.default_rng(seed), pd.date_range("2024", periods=8000, freq="h")
    level = 10 * np.sin(np.arange(8000) / 700) + random.normal(0, 3, 8000)
    calendar = {"at": hours, "month": hours.month, "day": hours.day, "hour": hours.hour}
    return pd.DataFrame({"n": np.arange(8000), **calendar, "level": level.round(2), "wind": random.poisson(9, 8000)})


def test_another_source_with_the_same_numbering_and_times_is_not_ours():
    trial, other_cells = trial_of(readings(0), {"level": "0.1"}), cells_of(readings(1))
    assert [trial.trace(cells).verdict for cells in (other_cells, other_cells[:900], without(other_cells, 5))] == [
        "unrelated"
    ] * 3


def test_among_many_datasets_a_disguised_copy_is_found_and_a_stranger_is_not():
    trials = [trial_of(sales(3000, seed).iloc[:, 2:]) for seed in range(9)]
    datasets = [replace(trial.dataset, name=str(number)) for number, trial in enumerate(trials[:8])]
    leaker = Leaker(trials[5], np.random.default_rng(0))
    disguised = leaker.noise(trials[5].copy("buyer-7"), 0.5)
    disguised[:, leaker.numeric] = disguised[:, leaker.numeric] * 1.8 + 32
    finding = trace(Suspect([trials[5].grid(disguised, rename=True)]), datasets, lambda _: trials[0].buyers)
    assert (accused(finding), finding.dataset) == (["buyer-7"], "5")
    assert (
        trace(Suspect([trials[8].grid(trials[8].source)]), datasets, lambda _: trials[0].buyers).verdict == "unrelated"
    )


def test_a_copy_is_traced_although_another_dataset_has_the_same_rows():
    first, second = trial_of(sales(3000), {"area_m2": "1"}), trial_of(sales(3000), {"price": "2%"})
    datasets = [replace(first.dataset, name="first"), replace(second.dataset, name="second")]
    for trial, name in ((first, "first"), (second, "second")):
        finding = trace(Suspect([trial.grid(trial.copy("buyer-7"))]), datasets, lambda _: first.buyers)
        assert (accused(finding), finding.dataset) == (["buyer-7"], name)


def test_a_slice_of_a_lightly_marked_dataset_is_not_unmarked_for_lacking_another_ones_marks():
    dense = trial_of(sales(20_000), {"area_m2": "1"}, trace_from=200)
    light = trial_of(sales(20_000), {"price": "2%"}, trace_from=20_000, colluders=1)
    datasets = [replace(dense.dataset, name="dense"), replace(light.dataset, name="light")]
    finding = trace(Suspect([light.grid(light.copy("buyer-7")[:500])]), datasets, lambda _: light.buyers)
    assert (finding.verdict, finding.dataset) == ("inconclusive", "light")


def test_the_places_of_a_sample_go_by_the_codebook_and_are_the_same_each_time():
    def sample(*trials):
        with secret_samples([trial.dataset for trial in trials]):
            return Grid.of(["row"], np.arange(50_000.0)[:, None]).pick(100).ravel().tolist()

    other = trial_of(sales(500), {"price": "2%"})
    assert sample(dense_trial()) == sample(dense_trial())
    assert len({*sample(), *sample(dense_trial()), *sample(other)}) > 290


def test_every_row_is_looked_up_before_a_file_is_called_unrelated(leaker, monkeypatch):
    """The samples are given nothing but filler, as if the leaker knew their places."""
    filler = np.column_stack([np.arange(20_000) * 7.0 + column for column in range(10)]) * -1
    cells = np.vstack([filler, leaker.trial.copy("buyer-7")[:1500]])
    pick = Grid.pick
    monkeypatch.setattr(Grid, "pick", lambda grid, most: filler[:most] if grid.rows == len(cells) else pick(grid, most))
    assert accused(leaker.trial.trace(cells)) == ["buyer-7"]

import numpy as np
import pytest

from tabularmark_core.assessment.leaks import STRATEGIES, Leaker
from tests.support.tables import accused, large_trial, plan_of, profile_of, sales

ID, DISTRICT, KIND, AREA, ENERGY, PRICE = 0, 2, 3, 6, 8, 9


@pytest.fixture
def leaker():
    return Leaker(large_trial(), np.random.default_rng(0))


def changed(cells, columns, change):
    cells = cells.copy()
    for column in columns:
        cells[:, column] = change(cells[:, column])
    return cells


def recode(values):
    return np.unique(values, return_inverse=True)[1] * 7.0 % 100_003


DISGUISES = {
    "sampled": lambda leaker, cells: leaker.sample(cells, 0.04),
    "sorted and cut": lambda _, cells: cells[np.argsort(cells[:, PRICE])[-2000:]],
    "repeated": lambda leaker, cells: leaker.random.choice(cells, 20_000),
    "padded": lambda leaker, cells: leaker.insert(leaker.sample(cells, 0.3), 3),
    "mixed with other rows": lambda _, cells: np.vstack([cells[:3000], profile_of(sales(9000, 5), plan_of()).sample]),
    "columns dropped": lambda _, cells: changed(cells, [ID, PRICE, KIND], lambda values: np.nan),
    "pseudonymised": lambda _, cells: changed(cells, [ID, DISTRICT, KIND], recode),
    "noised": lambda leaker, cells: changed(leaker.noise(cells, 1.5), [ID], lambda values: np.nan),
    "rounded": lambda _, cells: changed(changed(cells, [PRICE, ENERGY], lambda v: v.round(-3)), [AREA], np.rint),
    "overwritten": lambda leaker, cells: leaker.alter(cells, 0.8),
    "blanked": lambda leaker, cells: np.where(leaker.random.random(cells.shape) < 0.3, np.nan, cells),
    "other units": lambda leaker, cells: changed(changed(cells, leaker.numeric, lambda v: v * 1.8 + 32), [ID], recode),
    "everything": lambda leaker, cells: changed(
        changed(leaker.noise(leaker.sample(cells, 0.5), 0.5), [AREA, PRICE], lambda v: v / 3.3), [ID, KIND], recode
    ),
}


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_disguised_copy_is_traced_without_its_column_names(leaker, disguise):
    cells = DISGUISES[disguise](leaker, leaker.trial.copy("buyer-7"))
    assert accused(leaker.trial.trace(leaker.sample(cells, 1), rename=True)) == ["buyer-7"]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_five_colluders_are_traced_and_no_one_else(leaker, strategy):
    ring = leaker.buyers(5)
    named = accused(leaker.trial.trace(leaker.collude([leaker.trial.copy(buyer) for buyer in ring], strategy)))
    assert len(named) >= 3
    assert set(named) <= set(ring)


def test_dropping_exactly_the_marked_rows_is_evidence_too(leaker):
    trial, copy = leaker.trial, leaker.trial.copy("buyer-7")
    assert accused(trial.trace(copy[((copy == trial.source) | np.isnan(copy)).all(axis=1)])) == ["buyer-7"]


def test_the_other_three_verdicts(leaker):
    trial = leaker.trial
    assert trial.trace(leaker.noise(trial.source, 0.5)).verdict == "unmarked"
    without_marks = trial.trace(changed(trial.copy("buyer-7"), trial.limits, lambda values: np.nan))
    assert without_marks.verdict == "inconclusive"
    assert '"price"' in without_marks.explanation
    assert trial.trace(leaker.random.permuted(trial.source, axis=0)).verdict == "unrelated"
    assert trial.trace(profile_of(sales(9000, seed=5), plan_of()).sample).verdict == "unrelated"


def test_a_finding_says_what_it_saw(leaker):
    cells = changed(leaker.trial.copy("buyer-7"), [AREA], lambda values: values * 10.764)
    cells = changed(cells, [PRICE], lambda values: values + leaker.random.integers(-20, 21, len(values)) * 100)
    finding = leaker.trial.trace(leaker.sample(cells, 0.5))
    columns = {column.source: column for column in finding.columns}
    assert finding.key_rows_matched == pytest.approx(finding.key_rows / 2, rel=0.1)
    assert columns["area_m2"].reading == "converted (times 10.76)"
    assert columns["price"].changed > 0.9
    assert 1500 < float(columns["price"].noise) < 2400
    assert columns["energy_kwh"].changed < 0.01
    assert finding.z > 15

"""An innocent buyer's p-value is true, whatever was done to the file."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing import score as scoring
from tabularmark_core.tracing import trace as tracing
from tabularmark_core.tracing.score import DatasetBuyers, log10_bound, score
from tabularmark_core.tracing.search import examine
from tests.support.tables import innocents, large_trial


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_is_never_under_the_exact_tail(seed):
    random = np.random.default_rng(seed)
    weights, biases = random.standard_t(2, 12), random.uniform(0.02, 0.98, 12)
    outcomes = np.array(list(product([0, 1], repeat=12)))
    order = np.argsort(-(outcomes @ weights))
    tails = np.where(outcomes, biases, 1 - biases).prod(axis=1)[order].cumsum()
    bounds = 10 ** log10_bound(weights, biases, (outcomes @ weights)[order])
    assert (bounds >= tails * (1 - 1e-9)).all()
    assert (bounds < 50 * tails).all()


def test_cells_of_equal_weight_are_bounded_together_and_never_too_low():
    random = np.random.default_rng(0)
    weights, biases = random.choice([-2.0, 1.0, 3.0], 400), random.uniform(0.05, 0.95, 400)
    scores = biases @ weights + np.arange(0, 200, 20.0)
    apart = log10_bound(weights + np.arange(400) * 1e-13, biases, scores)
    together = log10_bound(weights, biases, scores)
    assert (together >= apart - 1e-9).all()
    assert together == pytest.approx(apart, rel=0.01, abs=1e-6)


def test_innocent_p_values_are_calibrated_across_kinds_of_leak():
    trial, found = large_trial(), []
    leaker, copies = Leaker(trial, np.random.default_rng(0)), [trial.copy(f"buyer-{n}") for n in range(4)]
    leaks = [copies[0], leaker.sample(copies[0], 0.02), leaker.noise(copies[0], 2), leaker.alter(copies[0], 0.9)]
    leaks += [leaker.collude(copies, how) for how in ("drop", "rarer")] + [trial.source]
    for number, cells in enumerate(leaks):
        evidence = examine(Reference(trial.dataset.history()), trial.grid(cells)).evidence
        found.append(10 ** score(evidence, innocents(3000, str(number))))
    p = np.hstack(found)
    for level in (0.1, 0.01, 0.001):
        assert 0 < (p < level).mean(axis=1).max() <= level


def test_the_weights_are_the_same_whichever_buyers_exist(monkeypatch):
    trial, used = large_trial(), []
    monkeypatch.setattr(
        scoring, "score", lambda evidence, codeword: used.append(evidence.weights) or score(evidence, codeword)
    )
    suspect = Suspect([trial.grid(Leaker(trial, np.random.default_rng(0)).noise(trial.copy("buyer-1"), 1))])
    everyone = trial.buyers, DatasetBuyers({"x": Codeword(bytes(32))})
    findings = [tracing.trace(suspect, [trial.dataset], {"trial": buyers}.__getitem__) for buyers in everyone]
    assert np.array_equal(*used)
    assert [finding.verdict for finding in findings] == ["traced", "inconclusive"]


def test_the_correction_counts_every_dataset_even_those_never_reached():
    trial = large_trial()
    suspect = Suspect([trial.grid(trial.copy("buyer-1"))])
    datasets = [replace(trial.dataset, name=str(number)) for number in range(10)]
    one, ten = (tracing.trace(suspect, datasets[:count], lambda _: trial.buyers) for count in (1, 10))
    assert (one.tests, ten.tests) == (30 * 7, (10 + 1) * 30 * 7)
    assert ten.accused[0].log10_p == pytest.approx(one.accused[0].log10_p + math.log10(10 + 1), abs=0.02)

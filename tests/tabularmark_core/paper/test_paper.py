import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from tabularmark_core import TabularMarkError, detect, embed, removal_cost
from tests.support.tables import KEY, sales

KEYS = [bytes([number]) * 32 for number in range(30)]


@pytest.fixture
def synthetic():
    return pd.DataFrame(np.random.default_rng(0).normal(0, 20, (2000, 2)), columns=["a", "b"])


def test_the_marked_table_has_the_papers_z_and_an_exact_p_value(synthetic):
    before = synthetic.copy()
    marked, watermark = embed(synthetic, "a", key_cells=300, p=40, k=500)
    result = detect(marked, watermark)
    assert (round(result.z, 1), result.green, result.matched, result.detected) == (17.3, 300, 300, True)
    assert result.p_value == pytest.approx(0.5**300, rel=1e-9, abs=0)
    assert (marked != synthetic).sum().tolist() == [300, 0]
    assert (marked - synthetic).abs().max().max() <= 40
    assert synthetic.equals(before)


def test_z_follows_the_paper_under_alteration_and_is_zero_on_the_source(synthetic):
    random, found = np.random.default_rng(1), []
    for key in KEYS:
        marked, watermark = embed(synthetic, "a", 300, 40, 500, key=key)
        noise, turn = random.uniform(-40, 40, 2000), random.permutation(2000) / 2000
        altered = [marked.assign(a=marked["a"] + np.where(turn < share, noise, 0)) for share in (0.2, 0.4, 0.6, 0.8, 1)]
        found.append([detect(frame, watermark).z for frame in (synthetic, *altered)])
    assert np.mean(found, axis=0) == pytest.approx([0, 13.1, 9.06, 4.91, 0.457, -3.69], abs=1.2)


def test_categories_are_tested_against_their_true_chance():
    frame = pd.DataFrame({"kind": np.arange(2100) % 7})
    marked, watermark = embed(frame, "kind", 280, key=KEY)
    assert detect(marked, watermark).z == pytest.approx((280 * 4 / 3) ** 0.5)
    assert set(marked["kind"]) == set(range(7))
    on_source = detect(frame, watermark)
    assert on_source.expected == pytest.approx(120)
    assert on_source.p_value == pytest.approx(binom.sf(on_source.green - 1, 280, 3 / 7))
    assert abs(np.mean([detect(frame, embed(frame, "kind", 280, key=key)[1]).z for key in KEYS])) < 0.5


@pytest.mark.parametrize("dtype", ["int64", "Int64", "float32", "int32[pyarrow]"])
def test_several_columns_keep_their_types_and_gaps(dtype):
    frame = sales(1500).astype({"price": dtype, "kind": "category"}).set_index("sale_id")
    marked, watermark = embed(frame, ["price", "energy_kwh", "kind", "district"], 400, {"price": 900, "energy_kwh": 50})
    assert marked.dtypes.equals(frame.dtypes)
    assert marked.isna().equals(frame.isna())
    assert detect(marked, watermark).green == 400
    assert detect(marked.drop(columns="price"), watermark).detected


def test_gamma_and_normal_noise(synthetic):
    marked, watermark = embed(synthetic, "a", 300, 40, gamma=0.25, noise="normal", sigma=2, key=KEY)
    assert detect(marked, watermark).z == pytest.approx(30)
    assert (marked["a"] - synthetic["a"]).pipe(lambda change: change[change != 0]).std() == pytest.approx(2, rel=0.2)


def test_rows_are_found_by_leading_digits(synthetic):
    marked, watermark = embed(synthetic, "a", 300, 40, key=KEY)
    kept = marked.sample(frac=0.5, random_state=0)
    result = detect(kept.assign(b=kept["b"] * (1 + 1e-9)).reset_index(drop=True), watermark, match_on=["b"])
    assert result.green == result.matched == (kept["a"] != synthetic["a"][kept.index]).sum()
    assert not detect(kept.iloc[:0], watermark, "b").detected


def test_rows_that_share_their_digits_are_told_apart_by_other_columns():
    marked, watermark = embed(sales(3000), "price", 300, 5000, key=KEY)
    assert detect(marked.sample(frac=1, random_state=0), watermark, ["district", "rooms"]).green == 300


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: embed(f, "A", p=1), 'did you mean "a"'),
        (lambda f: embed(f, "a"), "give p"),
        (lambda f: embed(f, "a", 5000, 1), "from 1 to 2,000"),
        (lambda f: embed(f, "a", p=-1), "above 0"),
        (lambda f: embed(f, "a", p=1, gamma=1), "gamma between"),
        (lambda f: detect(f, embed(f, "a", p=1)[1], ["a"]), "marked column"),
        (lambda f: detect(f.head(), embed(f, "a", p=1)[1]), "match_on"),
    ],
)
def test_wrong_arguments_name_the_fix(synthetic, call, words):
    with pytest.raises(TabularMarkError, match=words):
        call(synthetic)


def test_removal_cost_matches_the_papers_example_and_a_simulation():
    source = pd.DataFrame({"a": np.zeros(10_000)})
    cost = removal_cost(10_000, 400, p=40, k=500, sigma=1, alpha=5)
    assert cost == pytest.approx(7500 / 0.96)
    found = []
    for number, key in enumerate(KEYS):
        marked, watermark = embed(source, "a", 400, 40, key=key)
        noise = np.random.default_rng(number).uniform(-2, 2, 10_000)
        noise[np.arange(10_000) >= cost] = 0
        found.append(detect(marked.assign(a=marked["a"] + noise), watermark).z)
    assert np.mean(found) == pytest.approx(5, abs=0.6)

"""Proposed marks are those that the table's owner would allow."""

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.embedding.proposing import propose
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import TICKS, codebook_of, learnt, orders, sales, trades

ROWS = 4000
random = np.random.default_rng(0)


def proposal_for(frame, **options):
    tried = learnt(pd.DataFrame(frame), **options)
    return propose(tried.profile, tried.key, tried.plan)


def limits(proposal):
    return {name: str(limit) for name, limit in proposal.plan.limits.items()}


def whole(low, high):
    return random.integers(low, high, ROWS)


def test_limits_follow_from_meaning_and_precision():
    frame = {"pickupLat": random.uniform(-60, 60, ROWS).round(6), "height_cm": random.normal(170, 9, ROWS).round(1)}
    frame |= {"price": random.lognormal(4, 1, ROWS).round(2), "Easting": whole(400_000, 600_000)}
    assert limits(proposal_for(frame)) == {"pickupLat": "0.00005", "height_cm": "0.1", "price": "1%", "Easting": "2"}


def test_coordinates_are_known_without_their_names():
    frame = {"u": random.uniform(40, 55, ROWS).round(6), "v": random.uniform(5, 15, ROWS).round(6)}
    assert limits(proposal_for(frame)) == {"u": "0.00005", "v": "0.00005"}


def test_no_label_is_proposed_and_the_error_gives_each_reason_and_the_options():
    frame = {
        "userid": whole(1, 10**6), "Zip": whole(10_000, 99_999), "x7": random.permutation(ROWS) + 10**6,
        "built": whole(1900, 2020), "sold": whole(2001, 2020) * 10_000 + 101,
        "opens": whole(5, 20) * 100 + whole(0, 60), "utc_offset": whole(-22, 25) / 2, "age": whole(60, 95),
        "rating": whole(60, 100) / 10, "credit_score": whole(500, 850), "cut": random.choice(["Good", "Ideal"], ROWS),
        "rooms": whole(1, 30),
    }  # fmt: skip
    with pytest.raises(TabularMarkError) as refusal:
        proposal_for(frame)
    assert str(refusal.value).splitlines()[1:-3] == [
        "  userid, Zip, x7: identifiers or codes",
        "  built, sold, opens: years, clock times or other parts of a date",
        "  utc_offset: time zones",
        "  age: ages",
        "  rating, credit_score: grades, ranks or scores",
        "  cut: text or categories",
        "  rooms: too coarse: one step would be a large change",
    ]
    assert all(
        option in str(refusal.value)
        for option in ("--mark COLUMN=0.5", "--withhold 4% would trace 1,000 rows", "--plant FILE")
    )


def test_marks_are_spread_over_all_safe_columns_and_every_column_gets_a_reason():
    frame = orders(ROWS).assign(kg=random.lognormal(3, 1, ROWS).round(2), km=random.lognormal(5, 1, ROWS).round(1))
    proposal = proposal_for(frame.assign(litres=random.lognormal(3, 1, ROWS).round(2)))
    assert set(limits(proposal)) == {"kg", "km", "litres", "unit_price"}
    assert {*proposal.reasons, *proposal.passed_over} == {*frame.columns, "litres"}


def test_a_tied_column_is_proposed_with_what_follows_from_it():
    plan = proposal_for(orders(ROWS)).plan
    assert (list(plan.limits), plan.follow) == (["unit_price"], ["total"])


def test_a_time_is_proposed_when_nothing_else_can_change():
    times = pd.Timestamp("2025-01-01") + pd.to_timedelta(whole(0, 10**7), unit="s")
    assert limits(proposal_for({"at": times, "page": random.choice(list("abc"), ROWS)})) == {"at": "10s"}
    assert "at" not in limits(proposal_for(sales(ROWS).assign(at=times)))


def test_a_price_list_is_passed_over_as_a_new_price_would_stand_out():
    frame = {"price": random.choice(np.arange(5, 200, 5) - 0.01, ROWS), "kg": random.lognormal(3, 1, ROWS).round(2)}
    assert "listed values" in proposal_for(frame).passed_over["price"]


def test_a_smooth_series_moves_by_less_than_its_jitter():
    level = 330 + np.arange(5000) / 20 + random.normal(0, 0.3, 5000)
    assert limits(proposal_for({"day": np.arange(5000), "level": level.round(2)})) == {"level": "0.2"}


def test_whole_numbers_are_marked_only_on_evidence_that_they_are_amounts():
    firms = np.random.default_rng(1).lognormal(12, 1, 300).astype(int)
    frame = {
        "cik": firms[whole(0, 300)],
        "顧客番号": whole(1000, 9000),
        "PLZ": whole(10_000, 99_999) // 7 * 7 + whole(0, 2),
    }
    frame |= {"agea": random.normal(60, 9, ROWS).round(), "q9": random.permutation(40_000)[:ROWS] + 1}
    frame |= {"x3": random.gamma(9, 300, ROWS).round(), "Betrag": whole(1000, 9000)}
    proposal = proposal_for(frame)
    assert (set(limits(proposal)), proposal.warnings) == ({"x3", "Betrag"}, [])
    assert proposal.passed_over["cik"].endswith("If they are amounts, add --mark cik=1%")


def test_a_doubtful_column_is_the_last_resort_and_brings_a_warning():
    proposal = proposal_for({"q": whole(1000, 9000), "r": whole(2000, 7000), "kind": random.choice(list("ab"), ROWS)})
    assert len(limits(proposal)) == 1
    assert "nothing shows that it holds amounts" in proposal.warnings[0]
    with pytest.raises(TabularMarkError, match="add --mark life=1"):
        proposal_for({"life": random.normal(70, 9, ROWS).round().clip(0, 110), "id": np.arange(ROWS)})


def test_a_column_is_passed_over_if_a_text_or_another_row_repeats_it_and_a_logarithm_follows():
    close, kg, lat = (random.lognormal(3, 0.3, ROWS).round(decimals) for decimals in (2, 2, 6))
    frame = {"close": close, "last": pd.Series(close).shift(), "lat": lat, "at": [f"({x}, 5.1)" for x in lat]}
    proposal = proposal_for(frame | {"kg": kg, "ln": np.log(kg).round(5)})
    assert (list(limits(proposal)), proposal.plan.follow) == (["kg"], ["ln"])
    assert proposal.passed_over["lat"] == 'a mark would break `lat stands in "at"`'
    assert proposal.passed_over["close"] == "a mark would break `last = previous(close)`"


def test_marks_stay_on_the_step_of_their_group():
    frame = trades(ROWS)
    marks = codebook_of(frame, {"price": "1%"}, rules=["price has a step for each symbol"]).marks
    symbols = frame["symbol"].to_numpy()[marks.rows]
    ticks = marks.values / TICKS[symbols].to_numpy()
    assert set(symbols) == set(TICKS.index)
    assert np.allclose(ticks, ticks.round(), rtol=0, atol=1e-6)
    assert (np.abs(marks.values / marks.originals - 1) <= 0.01 + 1e-9).all()

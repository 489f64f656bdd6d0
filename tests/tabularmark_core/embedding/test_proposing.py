"""Proposed marks are those that the table's owner would allow."""

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.embedding.proposing import propose
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import learnt, orders, sales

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
    assert limits(proposal_for(frame)) == {"pickupLat": "5e-05", "height_cm": "0.1", "price": "1%", "Easting": "2"}


def test_coordinates_are_known_without_their_names():
    frame = {"u": random.uniform(40, 55, ROWS).round(6), "v": random.uniform(5, 15, ROWS).round(6)}
    assert limits(proposal_for(frame)) == {"u": "5e-05", "v": "5e-05"}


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
    assert str(refusal.value).splitlines()[1:-2] == [
        "  userid, Zip, x7: identifiers or codes",
        "  built, sold, opens: years, clock times or other parts of a date",
        "  utc_offset: time zones",
        "  age: ages",
        "  rating, credit_score: grades, ranks or scores",
        "  cut: text or categories",
        "  rooms: too coarse: one step would be a large change",
    ]
    assert all(option in str(refusal.value) for option in ("--mark COLUMN=0.5", "--withhold 1%", "--plant FILE"))


def test_free_columns_come_first_and_every_column_gets_a_reason():
    frame = orders(ROWS).assign(kg=random.lognormal(3, 1, ROWS).round(2), km=random.lognormal(5, 1, ROWS).round(1))
    proposal = proposal_for(frame.assign(litres=random.lognormal(3, 1, ROWS).round(2)))
    assert set(limits(proposal)) == set(proposal.reasons) == {"kg", "km", "litres"}
    assert {*proposal.reasons, *proposal.passed_over} == {*frame.columns, "litres"}
    assert proposal.passed_over["total"] == "computed from other columns"


def test_a_tied_column_is_proposed_with_what_follows_from_it():
    plan = proposal_for(orders(ROWS)).plan
    assert (list(plan.limits), plan.follow) == (["unit_price"], ["total"])


def test_a_time_is_proposed_when_nothing_else_can_change():
    at = pd.Timestamp("2025-01-01") + pd.to_timedelta(whole(0, 10**7), unit="s")
    assert limits(proposal_for({"at": at, "page": random.choice(list("abc"), ROWS)})) == {"at": "10s"}
    assert "at" not in limits(proposal_for(sales(ROWS).assign(at=at)))


def test_a_price_list_is_passed_over_as_a_new_price_would_stand_out():
    frame = {"price": random.choice(np.arange(5, 200, 5) - 0.01, ROWS), "kg": random.lognormal(3, 1, ROWS).round(2)}
    assert "listed values" in proposal_for(frame).passed_over["price"]


def test_a_smooth_series_moves_by_less_than_its_jitter():
    level = 330 + np.arange(5000) / 20 + random.normal(0, 0.3, 5000)
    assert limits(proposal_for({"day": np.arange(5000), "level": level.round(2)})) == {"level": "0.2"}

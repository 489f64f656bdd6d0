"""Rows that are withheld or planted: which they are, and where they stand."""

import io

import numpy as np
import pandas as pd
import pytest

from tabularmark_core.embedding.withholding import running_number_warnings
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import CODEWORDS, Released, as_text, contacts

PEOPLE, DECOYS = contacts(6000), contacts(200, seed=1)


def released(folder, frame, name="table.csv", marks=None, **plan):
    frame.to_csv(folder / name, index=False)
    return Released(folder / name, marks or {}, **plan)


def copy_of(release, buyer="buyer-3"):
    return as_text(io.BytesIO(release.copy(buyer)))


@pytest.mark.parametrize("rows", [300, 6000])
def test_a_copy_is_the_source_in_order_less_at_most_the_share(tmp_path, rows):
    source = PEOPLE.head(rows)
    release, lacking = released(tmp_path, source, withhold=0.05), []
    for buyer in CODEWORDS:
        copy = copy_of(release, buyer)
        assert copy.equals(source[source["email"].isin(copy["email"])].reset_index(drop=True))
        lacking.append(rows - len(copy))
    assert 0.01 * rows < np.mean(lacking) < max(lacking) <= 0.05 * rows


def test_the_share_holds_even_if_the_table_shrinks_to_the_withheld_rows(tmp_path):
    first = released(tmp_path, PEOPLE, withhold=0.05)
    few = PEOPLE[~PEOPLE["email"].isin(copy_of(first)["email"])]
    later = released(tmp_path, few, "later.csv", previous=first, withhold=0.05)
    assert len(copy_of(later)) == len(few) - int(0.05 * len(few))


def test_later_releases_withhold_the_same_rows_and_leave_decoys_where_they_were(tmp_path):
    first = released(tmp_path, PEOPLE.head(3000), withhold=0.03, decoys=DECOYS)
    later = released(tmp_path, PEOPLE, "later.csv", previous=first, withhold=0.03, decoys=DECOYS)
    before, after = copy_of(first), copy_of(later)
    assert after.head(len(before)).equals(before)
    assert len(after) - len(before) < 3000


@pytest.mark.parametrize(
    "order",
    [
        lambda rows: rows.sort_values("name"),
        lambda rows: rows.sort_values(["role", "email"], ascending=[True, False]),
        lambda rows: rows.sort_values("name", key=lambda names: names.str.lower()),
        lambda rows: rows.sort_values(["role", "name"], key=lambda c: c.str[::-1] if c.name == "role" else c),
        lambda rows: rows.sort_values("since", key=lambda days: pd.to_datetime(days, dayfirst=True), kind="stable"),
    ],
    ids=["by name", "by two columns", "without regard to case", "in groups", "by date"],
)
def test_decoys_stand_in_their_place_in_a_sorted_table(tmp_path, order):
    def dressed(rows):
        days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.random.default_rng(0).permutation(9000)[rows.index], "D")
        names = rows["name"].mask(rows.index % 7 == 0, rows["name"].str.lower())
        return rows.assign(name=names, since=days.strftime("%d/%m/%Y"))

    release = released(tmp_path, order(dressed(PEOPLE)), decoys=dressed(DECOYS.set_axis(DECOYS.index + 6000)))
    copy = copy_of(release)
    assert len(copy) > len(PEOPLE) + 50
    assert order(copy).index.is_monotonic_increasing


def test_decoys_are_spread_through_an_unsorted_table(tmp_path):
    copy = copy_of(released(tmp_path, PEOPLE, decoys=DECOYS))
    places = np.flatnonzero(copy["email"].isin(DECOYS["email"])) / len(copy)
    assert np.histogram(places, 4, (0, 1))[0].min() > len(places) / 8


def test_decoys_are_spelled_like_their_neighbours(tmp_path):
    def line(name, fee, day, code):
        return f'"{name.upper()}";{fee} €;{day:02}.03.2021;{code:05};NA'

    people = PEOPLE["name"].sample(frac=1, random_state=0).items()
    lines = [line(name, f"{row % 900 + 100},{row % 99:02}", row % 28 + 1, row) for row, name in people]
    (tmp_path / "a.csv").write_text("\r\n".join(["name;fee;since;zip;fax", *lines, ""]), newline="")
    decoys = DECOYS.assign(fee="234.5", since="2021-03-05", zip=DECOYS.index + 7000, fax=None)
    planted = set(Released(tmp_path / "a.csv", {}, decoys=decoys).copy().decode().split("\r\n")[1:-1]) - set(lines)
    assert len(planted) > 50
    assert planted <= {line(name, "234,50", 5, row + 7000) for row, name in DECOYS["name"].items()}


def test_decoys_that_clash_are_named_by_number_and_left_out(tmp_path):
    decoys = DECOYS.copy()
    decoys.loc[2], decoys.loc[5, "email"], decoys.loc[8] = PEOPLE.loc[7], PEOPLE["email"][9].upper(), DECOYS.loc[0]
    release = released(tmp_path, PEOPLE, decoys=decoys)
    assert release.screened.faults() == [
        "A real row or another decoy has the same cells as decoys 3, 9.",
        'A real row or another decoy has the same "email" as decoy 6.',
    ]
    assert release.stored.kept.row_marks.is_planted.sum() == len(decoys) - 3


def test_decoys_that_stand_out_are_warned_of(tmp_path):
    decoys = DECOYS.assign(email=DECOYS["email"].str.replace(r"@.*", "@ours.example", regex=True))
    decoys.loc[3, "name"] = "Test User 1"
    odd, domain = released(tmp_path, PEOPLE, decoys=decoys).screened.warnings()
    assert "written like decoy 4" in odd
    assert "200 decoys share a domain" in domain
    assert not list(released(tmp_path, PEOPLE, decoys=DECOYS).screened.warnings())


@pytest.mark.parametrize(
    ("decoys", "words"),
    [
        (DECOYS, 'The decoys lack "fee"'),
        (DECOYS.assign(fee="Planted-Word"), '"fee" holds numbers, but not in decoys 1,'),
    ],
)
def test_decoys_that_do_not_fit_the_table_are_refused_without_a_cell(tmp_path, decoys, words):
    with pytest.raises(TabularMarkError, match=words) as refusal:
        released(tmp_path, PEOPLE.assign(fee=PEOPLE.index % 70), decoys=decoys)
    assert "Planted" not in str(refusal.value)


def test_running_numbers_are_warned_of(tmp_path):
    shuffled, random = np.random.default_rng(0).permutation(6000), np.random.default_rng(1).integers(10**9, size=6000)
    hourly = pd.date_range("2024-01-01", periods=6000, freq="h")
    source = PEOPLE.assign(n=PEOPLE.index * 10, ref=[f"C-{n:05}" for n in shuffled], hour=hourly, key=random)
    release = released(tmp_path, source, withhold=0.01)
    warnings = running_number_warnings(release.profile, release.plan, next(release.source.whole().batches()))
    assert [warning.split('"')[1] for warning in warnings] == ["n", "ref", "hour"]

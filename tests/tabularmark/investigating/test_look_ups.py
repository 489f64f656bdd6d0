"""Sixty values that someone's product shows name the buyer whose copy it has."""

import hashlib

import numpy as np
import pandas as pd
import pytest

from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.buyers import Buyers
from tabularmark_core.errors import TabularMarkError
from tests.support.derived import copies_of, filled, named, rides, sold
from tests.support.tables import orders

TABLE = rides(20_000)


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    workspace = sold(tmp_path_factory.mktemp("market"), TABLE, withhold="1%")
    return workspace, copies_of(workspace.publish("rides"))


def test_a_sheet_reads_no_seed_shows_no_value_and_is_on_record(market, tmp_path, monkeypatch):
    monkeypatch.delattr(Buyers, "seeds")
    sheet = tmp_path / "sheet.csv"
    written = market[0].probe("rides", sheet, where="payment=cash")
    asked = pd.read_csv(sheet)
    assert list(asked) == ["ride", "fare"]
    assert len(asked) == 60
    assert asked["fare"].isna().all()
    assert set(TABLE.set_index("ride")["payment"][asked["ride"]]) == {"cash"}
    assert "Whoever watches" in str(written)
    entry = WorkspaceFolder.open(market[0].folder).vault.audit.entries()[-1]
    assert (entry["rows"], entry["sha256"]) == (60, hashlib.sha256(sheet.read_bytes()).hexdigest())


ANSWERS = {
    "as they are": lambda fares: fares,
    "some misread or not found": lambda fares: pd.Series([1, 999, np.nan, np.nan, *fares[4:]]),
    "in another currency, rounded": lambda fares: (fares * 0.9137).round(2),
    "among words": lambda fares: fares.map("from {:.2f} EUR a ride".format),
    "with a fee": lambda fares: (fares * 1.2 + 2.5).round(2),
}


@pytest.mark.parametrize("kind", ANSWERS)
def test_the_answers_name_the_buyer(market, tmp_path, kind):
    workspace, copies = market
    sheet = tmp_path / "sheet.xlsx"
    workspace.probe("rides", sheet)
    answers = filled(sheet, copies["globex"])
    assert named(workspace.trace(answers.assign(fare=ANSWERS[kind](answers["fare"])).iloc[::-1])) == ["globex"]


def test_the_source_other_values_and_no_values_name_nobody(market, tmp_path):
    workspace = market[0]
    sheet = tmp_path / "sheet.csv"
    workspace.probe("rides", sheet)
    answers = filled(sheet, TABLE)
    verdicts = [
        workspace.trace(suspect).verdict
        for suspect in (answers, answers.assign(fare=answers["fare"].to_numpy()[::-1]), sheet)
    ]
    assert verdicts == ["unmarked", "unrelated", "inconclusive"]


def test_later_sheets_ask_for_other_rows_and_add_up(market, tmp_path):
    workspace, copies = market
    sheets = [
        workspace.probe("rides", tmp_path / f"{number}.csv", by=by).file
        for number, by in enumerate([(), (), ["zone", "miles"]])
    ]
    first, second, third = (filled(sheet, copies["acme"]) for sheet in sheets)
    assert len(third) == 60
    assert set(first["ride"]).isdisjoint(second["ride"])
    assert not workspace.trace(first[:18]).accused
    assert named(workspace.trace(first[:18], second[:18])) == named(workspace.trace(first[:20], third[:20])) == ["acme"]


def test_a_longer_sheet_names_a_colluder(market, tmp_path):
    workspace, copies = market
    sheet = tmp_path / "sheet.csv"
    assert workspace.probe("rides", sheet, colluders=2).rows == 240
    one, other = (filled(sheet, copies[buyer]) for buyer in ("acme", "initech"))
    assert set(named(workspace.trace(pd.concat([one[::2], other[1::2]])))) in (
        {"acme"},
        {"initech"},
        {"acme", "initech"},
    )


def test_answers_are_never_written_over_and_bad_options_say_why(market, tmp_path):
    workspace, sheet = market[0], tmp_path / "sheet.csv"
    for _ in range(2):
        workspace.probe("rides", sheet)
    filled(sheet, TABLE).to_csv(sheet)
    with pytest.raises(TabularMarkError, match="may hold answers"):
        workspace.probe("rides", sheet)
    for options, words in [
        ({"by": "fare"}, "has marks"),
        ({"by": "payment"}, "Only 0"),
        ({"where": "zones=1"}, '"zone"'),
    ]:
        with pytest.raises(TabularMarkError, match=words):
            workspace.probe("rides", tmp_path / "other.csv", **options)


def test_a_bar_code_keeps_its_digits_and_a_number_in_a_name_is_no_answer(tmp_path):
    table = TABLE[:3000].assign(ride=4 * 10**12 + np.arange(3000))
    workspace = sold(tmp_path, table, row_id="ride")
    workspace.publish("rides")
    sheet = tmp_path / "sheet.csv"
    workspace.probe("rides", sheet, by=["ride", "zone"])
    assert pd.read_csv(sheet)["ride"].str.fullmatch(r'="4\d{12}"').all()
    assert workspace.trace(sheet).verdict == "inconclusive"


def test_an_entity_is_looked_up_by_its_name_which_stays_text(tmp_path):
    table = orders(8000).assign(customer=lambda rows: "=" + rows["customer"])
    workspace = sold(tmp_path, table, {"credit_limit": "2%"})
    copy = pd.read_csv(workspace.publish("rides").copies["acme"].uri).drop_duplicates("customer").set_index("customer")
    asked = pd.read_csv(workspace.probe("rides", tmp_path / "sheet.csv").file)
    assert list(asked) == ["customer", "credit_limit"]
    assert asked["customer"].str.fullmatch(r'="=C\d+"').all()
    answers = copy["credit_limit"][asked["customer"].str[2:-1]].to_numpy()
    asked.assign(credit_limit=answers).to_csv(tmp_path / "sheet.csv", index=False)
    assert named(workspace.trace(tmp_path / "sheet.csv")) == ["acme"]

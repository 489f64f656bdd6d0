"""Selling a list in which no cell may change, from adding it to the report on its leak."""

import json
from pathlib import Path

import pandas as pd
import pytest

import tabularmark
from tests.support.tables import ORDER_RULES, accused, as_text, contacts, orders

PEOPLE, DECOYS = contacts(6000), contacts(300, seed=1)


@pytest.fixture
def workspace(folder):
    made = tabularmark.Workspace.create(folder)
    made.add_buyers("acme", "globex")
    return made


def expect(workspace, kind, **kwargs):
    file = workspace.folder / "datasets" / "people.suite.json"
    file.parent.mkdir(exist_ok=True)
    file.write_text(json.dumps({"expectations": [{"type": f"expect_{kind}", "kwargs": kwargs}]}))


def test_decoys_live_in_the_vault_and_reach_no_message_or_report(cli, tmp_path, prefect, browser):
    cli("init")
    cli("buyer", "add", "acme", "globex")
    (tmp_path / "parts").mkdir()
    for number, start in enumerate(range(0, 6000, 2000)):
        PEOPLE[start : start + 2000].to_csv(tmp_path / "parts" / f"{number}.csv", index=False)
    decoys = tmp_path / "decoys.csv"
    DECOYS.to_csv(decoys, index=False)
    refusal = cli("dataset", "add", "people", tmp_path / "parts", code=1).err
    assert "--withhold 4% would trace 1,000 rows" in refusal
    said = [cli("dataset", "add", "people", tmp_path / "parts", "--withhold", "3%", "--plant", decoys)]
    assert "never over 180" in said[0].out
    assert "too few for 5 colluders" in said[0].err
    decoys.unlink()
    cli("vault", "rotate-key")
    said += [cli("publish", "people", "--json"), cli("assess", "people")]
    assert "buyers putting all their rows together" in said[-1].out
    assert "noise" not in said[-1].out

    folder = Path(said[1].json["copies"][0]["uri"])
    copy = pd.concat(map(as_text, sorted(folder.glob("*.csv"))))
    assert json.loads((folder / "manifest.json").read_text())["rows"] == len(copy)
    assert len(copy.merge(PEOPLE)) < len(PEOPLE)
    assert len(copy.merge(DECOYS)) > 0
    copy.merge(DECOYS)[["email"]].to_csv(tmp_path / "mail.txt", index=False, header=False)
    said.append(cli("investigate", tmp_path / "mail.txt", "--json"))
    finding, page = said[-1].json, browser.new_page()
    assert accused(finding) == ["acme"]
    assert cli("findings", "--json").json["row_marks"] == finding["row_marks"]
    page.goto(Path(finding["report"]).as_uri())
    assert "of the 300 decoys" in page.inner_text("body")
    kept = [file.read_bytes() for file in Path().rglob("*") if file.is_file() and "deliveries" not in file.parts]
    everything = b"".join([*kept, *((result.out + result.err).encode() for result in said)])
    assert not [address for address in DECOYS["email"] if address.encode() in everything]


def test_decoys_are_checked_against_real_rows_when_added_and_in_each_release(workspace):
    with pytest.raises(tabularmark.TabularMarkError, match="same cells as decoy 301"):
        workspace.add_dataset("people", PEOPLE, plant=pd.concat([DECOYS, PEOPLE.head(1)]))
    assert workspace.datasets == ()
    workspace.add_dataset("people", PEOPLE, plant=DECOYS)
    release = workspace.publish("people", pd.concat([PEOPLE, DECOYS.head(2).assign(role="Owner")], ignore_index=True))
    assert any("No copy gets those" in warning for warning in release.warnings)
    assert pd.read_parquet(release.copies["acme"].uri)["email"].is_unique


def test_too_few_decoys_are_said_to_be_too_few(workspace):
    with pytest.raises(tabularmark.TabularMarkError, match="it has 20 marks, and tracing takes about"):
        workspace.add_dataset("people", PEOPLE, plant=DECOYS.head(20))
    added = workspace.add_dataset("people", PEOPLE, plant=DECOYS.head(20), if_untraceable="deliver")
    assert "The decoys are too few to trace any part of a copy for sure. Supply more decoys." in added.warnings


def test_decoys_that_fail_the_suite_are_refused(workspace):
    expect(workspace, "column_values_to_be_in_set", column="role", value_set=list(PEOPLE["role"].unique()))
    with pytest.raises(tabularmark.TabularMarkError, match=r"decoys would break .*1 of 300 rows") as refusal:
        workspace.add_dataset("people", PEOPLE, plant=DECOYS.assign(role=DECOYS["role"].mask(DECOYS.index == 4, "Spy")))
    assert "Spy" not in str(refusal.value)


@pytest.mark.parametrize(
    ("kind", "kwargs", "holds"),
    [
        ("table_row_count_to_be_between", {"min_value": 5800}, True),
        ("table_row_count_to_equal", {"value": 6000}, False),
        ("column_unique_value_count_to_be_between", {"column": "email", "min_value": 5800}, True),
        ("column_unique_value_count_to_be_between", {"column": "email", "min_value": 6000}, False),
    ],
)
def test_no_copy_leaves_that_fails_an_expectation_on_its_count(workspace, kind, kwargs, holds):
    expect(workspace, kind, **kwargs)
    workspace.add_dataset("people", PEOPLE, withhold="3%", plant=DECOYS.head(30))
    if holds:
        assert len(pd.read_parquet(workspace.publish("people", PEOPLE).copies["acme"].uri)) >= 5800
    else:
        with pytest.raises(tabularmark.TabularMarkError, match=f"would break expect_{kind}"):
            workspace.publish("people", PEOPLE)
        assert not list((workspace.folder / "deliveries").rglob("*.parquet"))


@pytest.mark.parametrize("share", ["1", "0%", "50%", "some"])
def test_a_share_to_withhold_is_a_small_percentage(workspace, share):
    with pytest.raises(tabularmark.TabularMarkError, match="such as 1%, and at most 20%"):
        workspace.add_dataset("people", PEOPLE, withhold=share)


def decoy_orders(table, count):
    """Each repeats a real customer, and keeps the rules."""
    return table.sample(count, random_state=0).assign(order=[f"SO-9{number:05}" for number in range(count)])


@pytest.mark.parametrize(("change", "rule"), [("credit_limit", "credit_limit follows"), ("total", "= quantity")])
def test_decoys_that_break_a_rule_are_refused(workspace, change, rule):
    table = orders(4000, 500)
    decoys = decoy_orders(table, 50)
    decoys.iloc[[2], table.columns.get_loc(change)] += 7
    with pytest.raises(tabularmark.TabularMarkError, match=rf"`.*{rule}.*` does not hold in decoy 3\b"):
        workspace.add_dataset("orders", table, {"credit_limit": "2%"}, plant=decoys, rules=ORDER_RULES)


@pytest.mark.parametrize("save", ["csv", "parquet"])
def test_a_decoy_takes_the_marks_of_its_entities_under_any_grant(workspace, tmp_path, save):
    table = orders(3000, 700)
    table = table.assign(rating=table["credit_limit"] * 7919 % 1000 / 10 + 50)
    (tmp_path / "parts").mkdir()
    for start in (0, 1500):
        getattr(table[start:][:1500], f"to_{save}")(tmp_path / "parts" / f"{start}.{save}", index=False)
    marks, decoys = {"credit_limit": "2%", "rating": 1}, decoy_orders(table, 400)
    workspace.add_dataset("orders", tmp_path / "parts", marks, plant=decoys, rules=["rating follows from customer"])
    workspace.grant("globex", "orders", where="rating>=70")
    for buyer, copy in workspace.publish("orders").copies.items():
        rows = pd.concat(map(getattr(pd, f"read_{save}"), Path(copy.uri).glob(f"*.{save}")))
        planted = rows[rows["order"].isin(decoys["order"])]
        assert rows.groupby("customer")[list(marks)].nunique().max().max() == 1
        assert rows["order"].is_unique
        assert 5 < len(planted.merge(decoys)) < len(planted) - 5
        assert accused(workspace.trace(copy.uri)) == [buyer]

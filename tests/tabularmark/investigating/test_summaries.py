"""Sums and means of a copy name its buyer."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import tabularmark
from tabularmark_core.errors import TabularMarkError
from tests.support.derived import copies_of, means, named, rides, sold

TABLE = rides(20_000)


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    workspace = sold(tmp_path_factory.mktemp("market"), TABLE)
    return workspace, copies_of(workspace.publish("rides"))


def with_every_fifth_fare_replaced(summary):
    return summary.assign(fare=np.where(summary.index % 5, summary["fare"], 20))


SUMMARIES = {
    "mean(fare) by day(start)": lambda copy: means(copy, "day"),
    "sum(fare) by zone, times 0.01": lambda copy: (
        copy.groupby("zone")["fare"].agg(n="size", x="sum") / [1, 100]
    ).reset_index(),
    "mean(fare) by zone, times 1.": lambda copy: means(copy.assign(fare=copy["fare"] * 1.8 + 32), "zone"),
    "month(start)": lambda copy: (
        copy.assign(month=copy["start"].dt.month).pivot_table("fare", "zone", "month", margins=True).reset_index()
    ),
    "week(start)": lambda copy: means(
        copy.assign(week=copy["start"].dt.to_period("W").dt.start_time), "week", "payment"
    ),
    "where payment = cash": lambda copy: means(copy[copy["payment"] == "cash"], "day"),
    "where miles": lambda copy: means(copy[copy["miles"] > 2], "day"),
    ">= 2025-04-01": lambda copy: means(copy[copy["start"] >= "2025-04-01"], "zone"),
    "where month(start) = 2025-01-01, 2025-02-01, 2025-11-01, 2025-12-01": lambda copy: means(
        copy[copy["start"].dt.month.isin([11, 12, 1, 2])], "zone"
    ),
    "by day": lambda copy: with_every_fifth_fare_replaced(means(copy, "day"))[:250],
}


@pytest.mark.parametrize("query", SUMMARIES)
def test_a_summary_names_its_buyer_and_its_query(market, query, tmp_path):
    workspace, copies = market
    SUMMARIES[query](copies["globex"]).to_csv(tmp_path / "found.csv", index=False)
    finding = workspace.trace(tmp_path / "found.csv")
    assert named(finding) == ["globex"]
    assert query in finding.basis[0]


def test_labels_in_other_words_and_times_in_milliseconds(market, tmp_path):
    workspace, copies = market
    copy = copies["globex"].assign(day=copies["globex"]["start"].map(lambda start: start.floor("D").value // 10**6))
    long = copy.assign(way="paid by " + copy["payment"]).groupby(["day", "way"])["fare"].agg(["size", "sum"])
    for summary in (long, long["sum"].unstack()):
        summary.reset_index().to_json(tmp_path / "found.json", orient="records")
        finding = workspace.trace(tmp_path / "found.json")
        assert named(finding) == ["globex"]
        assert all(f"by day(start) where payment = {way}" in str(finding.basis) for way in ("card", "cash", "app"))


def series(wide, points):
    return [{"name": name} | points(wide[name]) for name in wide]


LAYOUTS = {
    "points.json": lambda wide: {"series": series(wide, lambda fares: {"data": list(fares.items())})},
    "axis.json": lambda wide: {
        "x": {"labels": list(wide.index)},
        "series": series(wide, lambda fares: {"y": list(fares)}),
    },
    "by day.json": lambda wide: {"status": "ok", "result": wide["cash"].to_dict()},
    "columns.json": lambda wide: wide.to_dict(),
    "split.json": lambda wide: wide.to_dict("split"),
    "sentences.txt": lambda wide: "\n".join(f"On {day} a ride cost {fare}." for day, fare in wide["app"].items()),
    "outer labels once.txt": lambda wide: wide.unstack().to_string(),
    "midnight in Paris.csv": lambda wide: wide.set_axis(pd.to_datetime(wide.index).tz_localize("CET")).to_csv(),
    "zeros for other years.csv": lambda wide: (
        wide["app"].reindex(pd.date_range("2023-01-01", "2026-12-31").astype(str), fill_value=0).to_csv()
    ),
    "one row.csv": lambda wide: wide[["card"]].T.to_csv(index=False),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_charts_reports_and_pivot_tables_lay_it_out_in_their_own_ways(market, tmp_path, name):
    workspace, copies = market
    long = means(copies["acme"], "day", "payment").astype({"day": str})
    content = LAYOUTS[name](long.pivot(index="day", columns="payment", values="fare"))
    (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
    assert named(workspace.trace(tmp_path / name)) == ["acme"]


PERIODS = {
    "day": lambda times: times.strftime("%Y%m%d"),
    "week": lambda times: times.strftime("%G-W%V"),
    "month": lambda times: times.strftime("%B %Y"),
    "quarter": lambda times: times.to_period("Q").astype(str),
    "weekday": lambda times: times.day_name(),
}


@pytest.mark.parametrize("period", PERIODS)
def test_a_period_is_known_by_its_usual_labels(market, period):
    workspace, copies = market
    rows = copies["acme"].assign(when=PERIODS[period](copies["acme"]["start"].dt))
    finding = workspace.trace(means(rows, "when", *{"day": [], "week": ["payment"]}.get(period, ["zone"])))
    assert named(finding) == ["acme"]
    assert f"{period}(start)" in finding.basis[0]


def test_the_column_is_found_among_several_and_the_groups_among_rare_and_tiny_ones(tmp_path):
    random = np.random.default_rng(0)
    table = TABLE.assign(
        late=random.normal(0, 30, len(TABLE)).round(),
        early=random.normal(0, 20, len(TABLE)).round(),
        stand=random.zipf(1.3, len(TABLE)) % 500,
        driver=random.integers(6000, size=len(TABLE)),
    )
    workspace = sold(tmp_path, table, {"fare": "2%", "late": "2", "early": "2"})
    copy = copies_of(workspace.publish("rides"))["globex"]
    cash = copy[copy["payment"] == "cash"]
    for query, summary in {
        "mean(fare) by zone where payment = cash": means(cash, "zone"),
        "sum(fare) by stand where payment = cash": cash.groupby("stand")["fare"].sum().reset_index(),
        "by payment, stand": copy.pivot_table("fare", "payment", "stand").rename(columns=str).reset_index(),
        "mean(fare) by driver": means(copy, "driver"),
    }.items():
        finding = workspace.trace(summary)
        assert named(finding) == ["globex"]
        assert query in finding.basis[0]
    assert workspace.trace(means(table, "driver")).verdict == "unmarked"


def test_what_names_nobody_says_why(market):
    workspace, copies = market
    assert workspace.trace(means(TABLE, "day")).verdict == "unmarked"
    assert workspace.trace(means(rides(20_000, seed=1), "day")).verdict == "unrelated"
    for words, summary in {
        "groups with marks, and about": means(copies["acme"], "zone")[:20],
        "more digit(s)": means(copies["acme"], "zone", places=1),
    }.items():
        finding = workspace.trace(summary)
        assert (finding.verdict, finding.dataset) == ("inconclusive", "rides")
        assert words in finding.explanation


def test_summaries_add_up_and_one_that_repeats_another_adds_nothing(market):
    workspace, copies = market
    by_zone, by_day = means(copies["acme"], "zone"), means(copies["acme"], "day")
    parts = by_zone, by_day
    assert (
        workspace.trace(*parts).accused[0].log10_p < min(workspace.trace(part).accused[0].log10_p for part in parts) - 5
    )
    alone, twice = workspace.trace(by_zone), workspace.trace(by_zone, by_zone.rename(columns={"fare": "again"}))
    assert twice.accused[0].log10_p == pytest.approx(alone.accused[0].log10_p, abs=1.5)


def test_hints_find_what_the_search_does_not(market):
    workspace, copies = market
    copy = copies["acme"]
    summary = means(copy[(copy["payment"] == "app") & (copy["miles"] >= 4)], "day")
    assert not workspace.trace(summary).accused
    assert named(workspace.trace(summary, where=["payment=app", "miles>=4"], by="day(start)")) == ["acme"]
    with pytest.raises(TabularMarkError, match='did you mean "miles"'):
        workspace.trace(summary, where="mile>=4")


def test_the_rows_come_from_the_source_else_from_a_copy_else_from_the_publisher(tmp_path):
    workspace = sold(tmp_path, TABLE, format="parquet")
    copy = pd.read_parquet(workspace.publish("rides").copies["initech"].uri).astype({"start": "datetime64[s]"})
    summary = means(copy, "day")
    expected = workspace.trace(summary).accused
    rides(20_000, seed=1).to_csv(tmp_path / "rides.csv", index=False)
    assert workspace.trace(summary).accused == expected
    assert expected[0].buyer == "initech"
    shutil.rmtree(tmp_path / "deliveries")
    finding = workspace.trace(summary)
    assert finding.verdict == "inconclusive"
    assert "--source" in finding.explanation
    assert workspace.trace(summary, source=TABLE).accused == expected
    finding = workspace.trace(means(rides(20_000, seed=1), "day"))
    assert finding.verdict == "unrelated"
    assert "--source" in finding.skipped[0]


def test_row_marks_grants_and_parts(tmp_path):
    parts = tmp_path / "parts"
    parts.mkdir()
    for number in range(2):
        TABLE[10_000 * number :][:10_000].to_csv(parts / f"{number}.csv", index=False)
    workspace = tabularmark.Workspace.create(tmp_path / "workspace")
    workspace.add_buyers("acme", "north")
    workspace.add_dataset("rides", parts, withhold="2%", plant=rides(300, seed=2))
    workspace.grant("north", "rides", where=["payment=card,app", "miles>=1"])
    folders = {buyer: copy.uri for buyer, copy in workspace.publish("rides").copies.items()}
    shutil.rmtree(parts)
    for buyer, folder in folders.items():
        copy = pd.concat([pd.read_csv(f"{folder}/{number}.csv", parse_dates=["start"]) for number in range(2)])
        assert named(workspace.trace(copy.groupby(copy["start"].dt.date)["miles"].sum().reset_index())) == [buyer]


def test_a_feed_s_days_are_one_table_in_which_a_correction_replaces_its_row(tmp_path):
    workspace = sold(tmp_path, TABLE[:8000], append=True, row_id="ride")
    days = [TABLE[:8000], TABLE[8000:16_000], TABLE[7000:9000].assign(fare=lambda rows: rows["fare"] + 5)]
    copies = []
    for day in days:
        day.to_csv(tmp_path / "rides.csv", index=False)
        copies.append(copies_of(workspace.publish("rides"))["acme"])
    assert named(workspace.trace(means(pd.concat(copies).drop_duplicates("ride", keep="last"), "zone"))) == ["acme"]


def test_the_flow_records_and_reports_a_summary(market, cli, prefect, tmp_path):
    workspace, copies = market
    means(copies["acme"], "day").to_csv(tmp_path / "found.csv", index=False)
    found = cli("--workspace", workspace.folder, "investigate", tmp_path / "found.csv", "--json").json
    assert found["derived"][0]["query"] == "mean(fare) by day(start)"
    assert found["accused"][0]["buyer"] == "acme"
    assert cli("--workspace", workspace.folder, "findings", "--json").json["derived"] == found["derived"]
    page = (workspace.folder / found["report"]).read_text()
    assert "mean(fare) by day(start)" in page
    assert "Key rows" not in page


def test_rows_that_equal_the_marked_versions_of_others_are_restored_from_a_copy(tmp_path):
    table = TABLE[["zone", "payment"]].assign(fare=TABLE["fare"].round())
    workspace = sold(tmp_path, table, {"fare": "1"})
    copy = pd.read_csv(workspace.publish("rides").copies["globex"].uri)
    summary = copy.groupby("zone")["fare"].sum().reset_index()
    expected = workspace.trace(summary).accused
    (tmp_path / "rides.csv").unlink()
    assert workspace.trace(summary).accused == expected
    assert expected[0].buyer == "globex"


RESPELLED = {
    "joined by a space": lambda long: long.assign(zone=long["zone"] + " " + long["payment"]).drop(columns="payment"),
    "as a tuple": lambda long: pd.DataFrame(
        {"group": "('" + long["zone"] + "', '" + long["payment"] + "')", "mean": long["fare"]}
    ),
    "in capitals": lambda long: long.assign(zone=long["zone"].str.upper(), payment=long["payment"].str.title()),
    "joined, in capitals": lambda long: pd.DataFrame(
        {"group": (long["payment"] + " - " + long["zone"]).str.upper(), "mean": long["fare"]}
    ),
    "as a pivot's column names": lambda long: (
        long.pivot(index="payment", columns="zone", values="fare").rename(columns=str.title).reset_index()
    ),
}


@pytest.mark.parametrize("how", RESPELLED)
def test_labels_may_be_joined_in_one_cell_or_be_in_another_letter_case(market, how):
    workspace, copies = market
    assert named(workspace.trace(RESPELLED[how](means(copies["acme"], "zone", "payment")))) == ["acme"]

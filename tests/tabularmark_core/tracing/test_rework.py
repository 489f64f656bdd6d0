"""Ordinary rework of a copy does not hide it."""

import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tabularmark_core.errors import UnreadableError
from tests.support.tables import Released, accused, contacts

ROWS = 2500


def trips():
    random = np.random.default_rng(0)
    route = random.integers(12, size=ROWS)
    return pd.DataFrame(
        {
            "email": contacts(ROWS)["email"],
            "route": np.array(list("ABCDEFGHIJKL"))[route],
            "km": random.lognormal(5, 0.4, ROWS).round(1),
            "minutes": random.integers(60, 120, ROWS) + 20 * route,
        }
    )


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    path = tmp_path_factory.mktemp("trips") / "trips.csv"
    trips().to_csv(path, index=False)
    return Released(path, {"minutes": "3"})


@pytest.fixture(scope="module")
def copy(release):
    return pd.read_csv(io.BytesIO(release.copy()))


def by_route(frame):
    return frame.groupby("route")["minutes"]


REWORKS = {
    "a ratio": (lambda f: (f["km"] / f["minutes"] * 60).round(2), 'combined with "km"'),
    "a curve": (lambda f: np.log(f["minutes"]).round(4) + 1e-4 * (f.index % 3), "curve"),
    "hours and minutes": (lambda f: [f"{m // 60}:{m % 60:02}" for m in f["minutes"]], "re"),
    "an offset by group": (lambda f: (f["minutes"] - by_route(f).transform("mean")).round(2), 'shifted by "route"'),
}


@pytest.mark.parametrize("how", REWORKS)
def test_a_reworked_column_is_read_back_and_the_source_s_accuses_nobody(release, copy, how):
    rework, words = REWORKS[how]
    finding = release.trace(copy.assign(minutes=rework(copy)).rename(columns={"minutes": "x"}))
    assert accused(finding) == ["buyer-3"]
    assert words in next(column.reading for column in finding.columns if column.marked)
    assert release.trace(trips().assign(minutes=rework(trips()))).verdict == "inconclusive"


def test_a_column_that_was_replaced_by_its_ranks_is_read_back(tmp_path):
    trips().to_csv(tmp_path / "trips.csv", index=False)
    release = Released(tmp_path / "trips.csv", {"km": "2%"})
    copy = pd.read_csv(io.BytesIO(release.copy()))
    assert release.trace(copy.assign(km=copy["km"].rank(pct=True).round(5))).accused[0].log10_p < -40


def test_medians_over_groups_do_not_point_at_the_source(release, copy):
    groups = copy.groupby(["route", copy["minutes"] // 5])["minutes"]
    assert release.trace(copy.assign(minutes=groups.transform("median"))).verdict in ("traced", "inconclusive")
    assert release.trace(trips().assign(minutes=trips()["minutes"] // 2 * 2)).verdict == "inconclusive"
    source = release.trace(trips())
    assert "repaired" in source.explanation
    assert source.verdict == "unmarked"


def test_a_melted_copy_is_counted_in_its_own_rows(release, copy):
    finding = release.trace(copy[:2000].melt("email").sample(frac=1))
    least, most = finding.rows_copied_range
    assert accused(finding) == ["buyer-3"]
    assert 1800 < least <= 2000 == most


def test_a_long_table_is_traced_when_it_was_made_wide(tmp_path):
    random = np.random.default_rng(0)
    long = pd.MultiIndex.from_product([[f"S{n}" for n in range(400)], range(2015, 2023)], names=["site", "year"])
    long.to_frame().assign(load=random.lognormal(6, 1, len(long)).round(1)).to_csv(tmp_path / "a.csv", index=False)
    release = Released(tmp_path / "a.csv", {"load": "2%"})
    wide = pd.read_csv(io.BytesIO(release.copy())).pivot(index="site", columns="year", values="load")
    assert accused(release.trace(wide.reset_index())) == ["buyer-3"]


def test_a_buyer_s_rows_are_counted_among_the_source_s(release, copy):
    finding = release.trace(pd.concat([copy[:900], trips()[900:]]))
    assert accused(finding) == ["buyer-3"]
    assert 650 < finding.accused[0].rows < 1150
    assert "bear the marks of buyer-3" in finding.copied()


def test_the_shares_of_two_buyers_are_near_the_truth_and_add_up_to_the_file(release, copy):
    other = pd.read_csv(io.BytesIO(release.copy("buyer-4")))
    finding = release.trace(pd.concat([copy[:900], other[900:]]))
    ranges = {entry.buyer: entry.rows_range for entry in finding.accused}
    assert 500 < ranges["buyer-3"][0] <= 900 <= ranges["buyer-3"][1] < 1300
    assert 1200 < ranges["buyer-4"][0] <= 1600 <= ranges["buyer-4"][1] < 2000
    assert sum(entry.rows for entry in finding.accused) <= ROWS
    assert finding.copied().count("bear the marks") == 2


def lines(write):
    return lambda frame: "".join(write(row) + "\n" for row in frame.itertuples()).encode()


def parquet(columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file)
    return file.getvalue()


def records(frame):
    return frame.to_dict("records")


FORMS = {
    "an unknown dialect of SQL": lines(lambda r: f"INSERT [t] VALUES (N'{r.email}', CAST({r.minutes} AS Int))\nGO"),
    "colons": lines(lambda r: f"{r.email}:{r.km}:{r.minutes}"),
    "sentences": lines(lambda r: f"{'Dear ' * (r.Index % 3)}<{r.email}> drove {r.km}km, in {r.minutes} minutes."),
    "cards": lines(lambda r: f"BEGIN:CARD\nMAIL;TYPE=work:{r.email}\nX-MINUTES:{r.minutes}\nEND:CARD"),
    "a compound cell": lambda f: parquet({"note": f["email"] + " (" + f["minutes"].astype(str) + " min)"}),
    "JSON with lists": lines(lambda r: json.dumps({"fields": {"email": [r.email], "sizes": [r.km, r.minutes]}})),
    "JSON by group": lambda f: json.dumps(
        [{"of": route, "all": records(rows)} for route, rows in f.groupby("route")]
    ).encode(),
    "JSON objects in a row": lambda f: "".join(json.dumps(row, indent=1) for row in records(f)).encode(),
    "Parquet with lists": lambda f: parquet({"email": f["email"], "sizes": f[["km", "minutes"]].to_numpy().tolist()}),
    "Parquet by group": lambda f: parquet({"all": [records(rows) for _, rows in f.groupby("route")]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_that_no_reader_knows_is_taken_apart(release, copy, form):
    assert accused(release.trace(FORMS[form](copy))) == ["buyer-3"]


def test_a_pdf_is_traced_by_its_text(release, copy, browser):
    page = browser.new_page()
    page.set_content(copy[:800].to_html(index=False))
    assert accused(release.trace(page.pdf())) == ["buyer-3"]
    page.set_content("<div style='height: 9cm; border: solid'></div>")
    with pytest.raises(UnreadableError, match="OCR"):
        release.trace(page.pdf())


def test_a_copy_with_a_list_of_records_beside_it_keeps_its_count_of_rows(release, copy):
    finding = release.trace(parquet({**copy.to_dict("list"), "stops": [[{"at": 1}, {"at": 2}]] * ROWS}))
    assert (accused(finding), finding.rows, finding.rows_copied) == (["buyer-3"], ROWS, ROWS)


@pytest.mark.parametrize("decimals", [1, 5], ids=["on a lattice", "continuous"])
def test_filtered_and_standardised_rows_are_traced(tmp_path, decimals):
    random = np.random.default_rng(0)
    sizes = random.lognormal(3, 0.5, (ROWS, 1)) * random.lognormal(0, 0.3, (ROWS, 6))
    pd.DataFrame(sizes.round(decimals), columns=list("abcdef")).to_csv(tmp_path / "a.csv", index=False)
    release = Released(tmp_path / "a.csv", {"b": "2%"})
    rows = pd.read_csv(io.BytesIO(release.copy())).query("a > 24")
    assert accused(release.trace(((rows - rows.mean()) / rows.std()).round(5))) == ["buyer-3"]


@pytest.mark.parametrize("cells", [[{"x": 1, "y": "b"}, {"x": 2, "y": "c"}], [[{"x": 1}], [{"x": 2}, {"x": 3}]]])
def test_a_small_file_of_nothing_but_nested_columns_is_read(release, cells):
    assert release.trace(parquet({"nested": cells})).verdict == "unrelated"

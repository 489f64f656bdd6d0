import io

import pandas as pd
import pytest

from tests.support.tables import Released, accused, sales


def releases(tmp_path, frames, **plan):
    made = []
    for number, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"{number}.csv", index=False)
        made.append(Released(tmp_path / f"{number}.csv", previous=made[-1] if made else None, **plan))
    return made


def frame_of(release):
    return pd.read_csv(io.BytesIO(release.copy()))


def test_a_sample_of_a_growing_table_names_its_release(tmp_path):
    made = releases(tmp_path, [sales(6000)[:rows] for rows in (4000, 5000, 6000)])
    for number, release in enumerate(made):
        finding = made[-1].trace(frame_of(release).sample(frac=0.5, random_state=0), made[:-1])
        assert (accused(finding), finding.release) == (["buyer-3"], str(number))


def test_updated_values_and_new_columns_name_their_release(tmp_path):
    first = sales(4000)
    second = first.assign(price=first["price"].mask(first.index % 3 == 0, first["price"] + 40_000))
    made = releases(tmp_path, [first, second, second.assign(area_m2=second["area_m2"] + 5, floor=1)], row_id="sale_id")
    for number, release in enumerate(made):
        finding = made[-1].trace(frame_of(release).sample(frac=0.6, random_state=0), made[:-1])
        assert (accused(finding), finding.release) == (["buyer-3"], str(number))


def test_the_seller_s_own_updates_are_not_taken_for_a_leaker_s_changes(tmp_path):
    first = sales(6000)
    second = first.assign(price=first["price"].mask(first.index % 2 == 0, first["price"] + 40_000))
    made = releases(tmp_path, [first, second], row_id="sale_id")
    finding = made[1].trace(frame_of(made[1]).sample(600, random_state=0), made[:1])
    assert (finding.release, finding.changes) == ("1", ())


def test_updates_are_told_from_a_leaker_s_changes_where_the_later_release_keeps_fewer_rows(tmp_path):
    first = sales(20_000)[:3000]
    second = sales(20_000)
    second["area_m2"] += 25 * (second.index % 3 == 0)
    made = releases(tmp_path, [first, second], row_id="sale_id")
    copy = frame_of(made[1])[:3000]

    def changed_share(leak):
        finding = made[1].trace(leak, made[:1])
        assert accused(finding) == ["buyer-3"]
        return next(column.changed for column in finding.columns if column.source == "area_m2")

    assert changed_share(copy) < 0.01
    assert 0.07 < changed_share(copy.assign(area_m2=copy["area_m2"] + 9 * (copy.index % 10 == 0))) < 0.13


def test_a_whole_copy_names_the_release_of_its_size(tmp_path):
    made = releases(tmp_path, [sales(30_000)[:-1], sales(30_000)], colluders=1, trace_from=10_000)
    finding = made[1].trace(frame_of(made[1]), made[:1])
    assert (finding.release, finding.releases_alike) == ("1", ())


def test_evidence_adds_up_across_releases_of_new_rows(tmp_path):
    made = releases(tmp_path, [sales(1500, seed) for seed in range(6)])
    slices = [frame_of(release).sample(75, random_state=0) for release in made]
    assert accused(made[-1].trace(slices[0], made[:-1])) == []
    assert accused(made[-1].trace(pd.concat(slices), made[:-1])) == ["buyer-3"]


def test_a_slice_of_a_sparser_release_is_not_called_unmarked_and_names_that_release(tmp_path):
    path = tmp_path / "a.csv"
    sales(30_000).to_csv(path, index=False)
    sparse = Released(path, colluders=1, trace_from=10_000)
    dense = Released(path, previous=sparse, colluders=1, trace_from=200)
    for release, name in ((sparse, "0"), (dense, "1")):
        finding = dense.trace(frame_of(release)[:5000], [sparse])
        assert (accused(finding), finding.release) == (["buyer-3"], name)
    assert dense.trace(frame_of(sparse)[:600], [sparse]).verdict != "unmarked"


def test_rows_that_change_in_every_release_do_not_hide_each_other(tmp_path):
    frame = sales(3000)
    made = releases(tmp_path, [frame.assign(week=week) for week in range(5)])
    leak = frame_of(made[2]).drop(columns="week")
    finding = made[-1].trace(leak, made[:-1])
    assert (accused(finding), finding.release, finding.rows_copied) == (["buyer-3"], "2", pytest.approx(3000, rel=0.1))
    assert finding.key_rows_matched <= finding.key_rows < 1000
    assert made[-1].trace(frame, made[:-1]).verdict == "inconclusive"  # a buyer's medians would be the same


def test_a_small_release_between_two_whole_ones_changes_no_finding(tmp_path):
    frame = sales(20_000)
    made = releases(tmp_path, [frame[:19_000], frame[:600], frame])
    for start in (5000, 12_000):
        finding = made[-1].trace(frame_of(made[0])[start : start + 150], made[:-1])
        least, most = finding.rows_copied_range
        assert (finding.dataset, finding.column_changes()) == ("trial", [])
        assert 60 < least <= 150 == most

import json
from pathlib import Path

import pandas as pd
import pytest

from tabularmark import DeliveryError
from tests.support.feeds import copy_of, home, is_copy, lake, latest, loaded, market, named, parcels, saved
from tests.support.interrupted import Interrupted, kill
from tests.support.tables import as_text

BUYERS = {"whole": {}, "lean": {"changes": True}, "lake": {"format": "delta"}}


def days_of(buyer):
    """In the order of their sequence."""
    paths = sorted(home(buyer).glob("*/manifest.json"), key=lambda path: json.loads(path.read_text())["sequence"])
    return [as_text(path.with_name("parcels.csv"), index_col="id") for path in paths]


def test_days_of_any_size_add_up_and_a_correction_keeps_its_marks(folder):
    days = [parcels(rows, 10_000 * day) for day, rows in enumerate([600, 1, 0, 7, 150, 150, 150])]
    workspace = market(days[0], BUYERS, append=True, trace_from=500)
    for day in days:
        assert workspace.publish("parcels", saved(day)).warnings == ()
    assert workspace.publish("parcels").made == 0
    assert list(map(len, days_of("whole"))) == list(map(len, days))
    feed, copy = pd.concat(days), pd.concat(days_of("whole"))
    assert is_copy(copy, feed)
    assert 0.05 < (copy != feed).any(axis=1).mean() < 0.11
    assert named(workspace, pd.concat(day[:150] for day in days_of("whole"))) == ["whole"]

    corrected = days[0][:200].assign(region="east")
    release = workspace.publish("parcels", saved(pd.concat([corrected, days[4]])))
    assert (
        copy_of(release, "whole")
        .drop(columns="region")
        .equals(copy.loc[[*corrected.index, *days[4].index]].drop(columns="region"))
    )
    assert copy_of(release, "lean")["_change_type"].to_dict() == dict.fromkeys(corrected.index, "update_postimage")
    feed.update(corrected)
    assert is_copy(loaded("lean"), feed)
    assert is_copy(lake(), feed)

    workspace.recall("parcels", workspace.publish("parcels", saved(parcels(40, 800_000))).id)
    mended = parcels(40, 800_000)[:25]
    workspace.publish("parcels", saved(mended))
    feed = pd.concat([feed, mended])
    assert is_copy(loaded("lean"), feed)
    assert is_copy(lake(), feed)


def test_a_day_that_was_missed_comes_first_although_its_file_was_written_over(folder, forks):
    days = [parcels(300, 10_000 * day) for day in range(4)]
    workspace = market(days[0], BUYERS, append=True)
    Interrupted(forks, kill, "tabularmark.publishing.pipeline", "deliver", 1, "parcels", through_python=True).wait()
    Path("deliveries/whole").touch()
    for day in days[1:3]:
        with pytest.raises(DeliveryError, match=r"whole: Release .* has to come first"):
            workspace.publish("parcels", saved(day))
    Path("deliveries/whole").unlink()
    workspace.publish("parcels", saved(days[3]))
    assert [list(day.index) for day in days_of("whole")] == [list(day.index) for day in days]
    assert is_copy(loaded("lean"), pd.concat(days))
    assert is_copy(lake(), pd.concat(days))
    assert not [path for path in Path(".scratch").rglob("*") if path.is_file() and b"north" in path.read_bytes()]


def test_a_late_buyer_gets_every_day_although_its_source_is_gone_with_a_grant_and_row_marks(folder):
    days, decoys = [parcels(400, 10_000 * day) for day in range(3)], saved(parcels(60, 900_000), "decoys.csv")
    workspace = market(days[0], {"whole": {}}, append=True, withhold="5%", plant=decoys, trace_from=300)
    releases = [workspace.publish("parcels", saved(day, f"{number}.csv")) for number, day in enumerate(days)]
    assert [day.index.isin(as_text(decoys)["id"]).any() for day in days_of("whole")] == [True, False, False]
    Path("1.csv").unlink()
    workspace.add_buyers("late")
    workspace.grant("late", "parcels", where="region=north,south")
    workspace.resend("late", "parcels")
    assert workspace.publish("parcels", "2.csv").warnings == ()
    assert latest("late")["release"] == releases[2].id
    got = pd.concat(days_of("late"))
    assert len(days_of("late")) == 3
    assert set(got["region"]) == {"north", "south"}
    assert named(workspace, got) == ["late"]

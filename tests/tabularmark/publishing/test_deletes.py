"""A feed's day deletes rows by `_change_type`."""

import pandas as pd
import pytest

from tabularmark import TabularMarkError
from tests.support.feeds import copy_of, is_copy, lake, latest, loaded, market, named, parcels, saved
from tests.support.tables import as_text

BUYERS = {"whole": {}, "lean": {"changes": True}, "lake": {"format": "delta"}}


def deletes(ids, word="delete"):
    return pd.DataFrame("", ids, ["region", "price", "weight"]).assign(_change_type=word)


@pytest.mark.parametrize("word", ["delete", " DELETE"])
def test_deleted_rows_go_and_a_recall_brings_them_back_with_their_marks(folder, word):
    first = parcels(900)
    workspace = market(first, BUYERS, append=True, trace_from=300)
    workspace.publish("parcels")
    before = loaded("lean")
    new = parcels(50, 5000)
    day = pd.concat([deletes(first.index[:200], word), new]).fillna("")
    release = workspace.publish("parcels", saved(day))
    due = pd.concat([first[200:], new])
    assert release.warnings == ()
    assert is_copy(loaded("lean"), due)
    assert is_copy(lake(), due)
    assert copy_of(release, "whole")[:200].equals(day[:200])
    assert named(workspace, lake()) == ["lake"]

    workspace.recall("parcels", release.id)
    workspace.publish("parcels", saved(first[:0]))
    assert loaded("lean").equals(before)
    assert is_copy(lake(), first)


def test_a_day_may_only_delete_and_a_deleted_row_may_come_again(folder):
    first = parcels(600)
    workspace = market(first, BUYERS, append=True, trace_from=300)
    workspace.publish("parcels")
    before = loaded("lean")
    workspace.publish("parcels", saved(deletes(first.index[:400].union(pd.Index(["never sold"], name="id")))))
    assert is_copy(loaded("lean"), first[400:])
    assert is_copy(lake(), first[400:])
    workspace.publish("parcels", saved(first[:400].assign(_change_type="insert")))
    assert loaded("lean").equals(before)
    assert is_copy(lake(), first)


def test_a_delete_with_its_old_cells_keeps_their_marks_and_tells_a_buyer_nothing_beyond_their_grant(folder):
    decoys = saved(parcels(40, 900_000), "decoys.csv")
    first = parcels(1500)
    workspace = market(first, BUYERS, append=True, trace_from=300, withhold="10%", plant=decoys)
    for buyer in ("whole", "lean"):
        workspace.grant(buyer, "parcels", where="region=north", columns=["id", "price"])
    copy = copy_of(workspace.publish("parcels"), "whole")
    gone, held = first[:700].assign(_change_type="delete"), loaded("lean")
    release = workspace.publish("parcels", saved(gone))
    assert set(copy_of(release, "lean").index) == set(gone.index) & set(held.index)
    assert loaded("lean").equals(held.drop(gone.index, errors="ignore"))
    told, expected = copy_of(release, "whole"), copy[copy.index.isin(gone.index)].assign(_change_type="delete")
    assert told.loc[expected.index].equals(expected)
    assert (first.loc[told.index, "region"] == "north").all()
    assert lake().index.isin(as_text(decoys)["id"]).any()
    assert not lake().index.isin(gone.index).any()


def test_a_buyer_of_a_part_is_told_of_a_delete_that_has_only_an_id(folder):
    first = parcels(900)
    workspace = market(first, BUYERS, append=True, trace_from=300)
    workspace.grant("whole", "parcels", where="region=north")
    held = copy_of(workspace.publish("parcels"), "whole")
    release = workspace.publish("parcels", saved(deletes(first.index[:300])))
    assert set(copy_of(release, "whole").index) >= set(held.index) & set(first.index[:300])


@pytest.mark.parametrize(
    ("day", "cause"),
    [
        (parcels(5).assign(_change_type="update_preimage"), "5 row.* that is not insert"),
        (parcels(5)[[]].assign(_change_type="delete"), "region"),
    ],
)
def test_a_day_that_cannot_be_understood_is_refused(folder, day, cause):
    workspace = market(parcels(600), BUYERS, append=True, trace_from=300)
    workspace.publish("parcels")
    with pytest.raises(TabularMarkError, match=cause):
        workspace.publish("parcels", saved(day))
    assert latest("whole")["sequence"] == 1


def test_a_delete_finds_its_row_past_an_empty_day(folder):
    first = parcels(1500)
    workspace = market(first, {"whole": {}}, append=True, trace_from=300)
    workspace.grant("whole", "parcels", where="region=north")
    held_ids = copy_of(workspace.publish("parcels"), "whole").index
    workspace.publish("parcels", saved(first[:0]))
    release = workspace.publish("parcels", saved(deletes(first.index[:200])))
    assert set(copy_of(release, "whole").index) == set(held_ids) & set(first.index[:200]) != set()

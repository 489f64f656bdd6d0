"""Taking things back: a wrong release, old copies, and old rows in the vault."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tabularmark import TabularMarkError, ValidationError
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.removing import remove_all_expired
from tests.support.feeds import copy_of, home, is_copy, latest, loaded, market, named, next_day, parcels, saved, setting
from tests.support.servers import Receiver

BUYERS = {"whole": {}, "lean": {"changes": True}}
DAY = 86_400


def test_a_recall_undoes_a_truncated_release_and_tells_its_buyers(folder, cli, receiver):
    with Receiver() as buyer_receiver:
        table = parcels(6000)
        workspace = market(table, BUYERS | {"whole": {"notify": buyer_receiver.url}}, colluders=2)
        good = workspace.publish("parcels")
        buyer_receiver.down = True
        wrong = workspace.publish("parcels", saved(table[:600]))
        leak = copy_of(wrong, "whole")
        assert "tabularmark recall" in wrong.warnings[0]
        assert leak.equals(copy_of(good, "whole")[:600])
        said = cli("recall", "parcels", wrong.id).out
        buyer_receiver.down = False
        cli("alerts", "--send")
        titles = [notice.partition("\n")[0].removeprefix("parcels: release ") for notice in buyer_receiver.alerts]
        assert titles == [
            f"{good.id} is ready",
            f"{wrong.id} is ready",
            f"{wrong.id} is recalled",
            f"{good.id} is ready",
        ]
    assert receiver.alerts == []
    assert buyer_receiver.url.encode() not in Path("vault.db").read_bytes()
    assert f"{good.id} is the current one" in said
    assert "their copy is removed" in said
    assert "lean" in said
    assert [latest("whole")[name] for name in ("release", "sequence")] == [good.id, 3]
    assert latest("lean")["recalled"]
    assert not (home("whole") / wrong.id).exists()
    assert named(workspace, leak) == ["whole"]
    assert [line["state"] for line in cli("releases", "--json").lines] == ["current", "recalled"]
    with pytest.raises(TabularMarkError, match="was recalled"):
        workspace.publish("parcels")

    workspace.change_buyer("whole", notify="")
    after = workspace.publish("parcels", saved(table[:-1]))
    assert copy_of(after, "whole").equals(copy_of(good, "whole")[:-1])
    assert is_copy(loaded("lean"), table[:-1])
    setting("if_shrunk", "refuse")
    with pytest.raises(ValidationError, match="has 3,000 rows"):
        workspace.publish("parcels", saved(table[:3000]))
    cli("recall", "parcels", wrong.id, "--undo")
    assert copy_of(workspace.publish("parcels", saved(table[:600])), "whole").equals(leak)
    assert latest("whole")["release"] == wrong.id


def test_old_copies_go_but_for_each_buyers_last(folder, later):
    table = parcels(1200)
    workspace = market(table, BUYERS | {"lake": {"format": "delta"}}, keep_days=3)
    for day in (1, 2, 3):
        table = next_day(table, day)
        last = workspace.publish("parcels", saved(table))
        later(2 * DAY)
    assert [len(list(home(buyer).glob("*/*"))) for buyer in BUYERS] == [4, 4]
    later(30 * DAY)
    remove_all_expired(WorkspaceFolder.open())
    assert [[path.name for path in home(buyer).glob("*/") if path.is_dir()] for buyer in BUYERS] == [
        [last.id],
        ["changes-00000003"],
    ]
    assert WorkspaceFolder.open().vault.outbox.pending() == []


@pytest.mark.parametrize(("append", "database"), [(False, "sqlite"), (True, "postgres")])
def test_forgetting_erases_the_rows_that_only_old_releases_had(
    folder, cli, later, monkeypatch, request, append, database
):
    if database == "postgres":
        monkeypatch.setenv("TABULARMARK_VAULT", request.getfixturevalue("postgres_server")())
    erased, staying = parcels(900), parcels(900, 5000)
    first = erased if append else pd.concat([erased, staying])
    workspace = market(first, BUYERS, append=append, trace_from=400)
    old = copy_of(workspace.publish("parcels"), "whole")
    later(3 * DAY)
    new = copy_of(workspace.publish("parcels", saved(staying)), "whole")
    tomorrow, vault = (datetime.now(UTC) + timedelta(days=1)).date(), WorkspaceFolder.open().vault
    assert "Nothing was erased" in cli("forget", "parcels", "--before", tomorrow).out
    assert named(workspace, old.loc[erased.index]) == ["whole"]

    assert "2 copies of them went to lean, whole" in cli("forget", "parcels", "--before", tomorrow, "--yes").out
    (release,) = vault.releases.all()
    kept = vault.codebooks.history([release.name]).kept
    assert np.isin(kept.rows[:, kept.names.index("weight")], staying["weight"].astype(float)).all()
    roster = vault.holdings.roster(vault.holdings.after(vault.ledger.last("parcels")["lean"])[1])
    assert {text for ids in roster.ids() for text in ids.to_pylist() if text} == set(staying.index)
    assert [named(workspace, rows) for rows in (old.loc[erased.index], new)] == [[], ["whole"]]
    cli("vault", "verify")
    assert len(copy_of(workspace.publish("parcels", saved(staying.drop(staying.index[0]))), "lean")) == (not append)
    assert is_copy(copy_of(workspace.publish("parcels", saved(first)), "whole"), first)

import hashlib
import os
import shutil
import time
from pathlib import Path

import pytest

from tabularmark import Workspace
from tabularmark.alerts.sending import send_pending
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating import drops
from tabularmark.storage import listing
from tabularmark_core.errors import TabularMarkError
from tests.support import servers
from tests.support.tables import accused, as_text


@pytest.fixture
def copy(stall, monkeypatch):
    monkeypatch.setattr(listing, "QUIET_SECONDS", -1)
    monkeypatch.setattr(listing, "_CUT_OFF_SECONDS", -1)
    return Path(Workspace.open().publish("sales").copies["globex"].uri)


def work_off():
    """As the watcher and the runs that its events start would."""
    from flows.investigation import investigate

    workspace = WorkspaceFolder.open()
    drops.notice_drops(workspace)
    while waiting := workspace.vault.drops.waiting(1):
        investigate(waiting[0].reference, return_state=True)


def test_a_finding_is_recorded_reported_and_alerted(stall, copy, folder, receiver, prefect_server):
    stall("trace", copy)
    assert stall("findings", "--json").lines == receiver.alerts == []
    stall("investigate", copy)
    finding = stall("findings", "--json").json
    assert (accused(finding), finding["sha256"]) == (["globex"], hashlib.sha256(copy.read_bytes()).hexdigest())
    assert "traced to globex" in receiver.alerts[0]
    assert finding["report"] in receiver.alerts[0]
    assert finding["rows_copied"] == 3000
    assert "About 3,000 of its 3,000 rows came from sales" in receiver.alerts[0]
    (report,) = [found for found in servers.artifacts_of(prefect_server, folder) if found["key"] == "findings"]
    assert "Verdict: traced" in report["data"]


def test_files_with_odd_names_and_each_content_once(shop, copy, receiver):
    names = ["{{ 7*7 }} %s 100%.csv", "=1+1\n<script>.csv", os.fsdecode(b"caf\xe9.csv"), "deep/er/-rf", "4.csv"]
    for number, name in enumerate(names):
        Path("suspects", name).parent.mkdir(parents=True, exist_ok=True)
        as_text(copy)[number % 4 :].to_csv(Path("suspects", name), index=False)
    work_off()
    shutil.copy(copy, "suspects/again.csv")
    work_off()
    assert [accused(finding) for finding in shop("findings", "--json").lines] == [["globex"]] * 4
    assert len(receiver.alerts) == 4


def test_an_unreadable_or_vanished_file_is_a_recorded_failure_with_an_alert(shop, copy, receiver):
    Path("suspects/broken.parquet").write_bytes(b"PAR1\0 not really PAR1")
    Path("suspects/empty.csv").touch()
    Path("suspects/unread.sql").write_text("INSERT INTO a VALUES (1);\n" + "UPDATE a SET b = 2;\n" * 50)
    shutil.copy(copy, "suspects/gone.csv")
    drops.notice_drops(WorkspaceFolder.open())
    Path("suspects/gone.csv").unlink()
    work_off()
    assert [finding["verdict"] for finding in shop("findings", "--json").lines] == ["failed"] * 4
    assert sum("could not be investigated" in alert for alert in receiver.alerts) == 4
    assert sum("% of it was passed over" in alert for alert in receiver.alerts) == 1


def test_a_drop_whose_run_died_is_taken_up_again(shop, copy, monkeypatch):
    shutil.copy(copy, "suspects/leak.csv")
    workspace = WorkspaceFolder.open()
    drops.notice_drops(workspace)
    assert workspace.vault.drops.claim(workspace.vault.drops.waiting(1)[0].id)
    assert workspace.vault.drops.waiting(1) == []
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda now=time.time: now() + 60)
        (drop,) = workspace.vault.drops.waiting(1)
    workspace.vault.drops.postpone(drop, 0)
    work_off()
    assert accused(shop("findings", "--json").json) == ["globex"]


def test_files_and_finished_folders_under_an_s3_prefix(shop, copy, s3_server, bucket, monkeypatch):
    monkeypatch.setenv("TABULARMARK_SUSPECTS", f"s3://{bucket}/in")
    monkeypatch.setenv("TABULARMARK_REPORTS", f"s3://{bucket}/reports")
    rows = as_text(copy)
    for key, part in {
        "a+b é.csv": rows,
        "export/0.csv": rows[:900],
        "export/1.csv": rows[900:],
        "export/_SUCCESS": rows[:0],
    }.items():
        s3_server.client.put_object(Bucket=bucket, Key=f"in/{key}", Body=part.to_csv(index=False).encode())
    work_off()
    findings = shop("findings", "--json").lines
    assert sorted((f["file"].rpartition("/")[2], f["rows"]) for f in findings) == [
        ("a+b é.csv", 3000),
        ("export", 3000),
    ]
    assert b"globex" in s3_server.get(findings[0]["report"])


@pytest.mark.parametrize("by_event", [True, False])
def test_no_one_can_name_a_local_file_outside_suspects(stall, receiver, by_event):
    for name in ("suspects/../master.key", "../master.key", Path("master.key").absolute()):
        with pytest.raises(TabularMarkError, match="neither on S3 nor under"):
            drops.admit(WorkspaceFolder.open(), str(name), by_event)
    assert len(receiver.alerts) == (3 if by_event else 0)


def shown(prefect, state):
    """A run's name, and its artifacts."""
    run = str(state.state_details.flow_run_id)
    artifacts = prefect.post("/artifacts/filter", json={"artifacts": {"flow_run_id": {"any_": [run]}}}).json()
    return prefect.get(f"/flow_runs/{run}").json()["name"], [
        artifact["data"] for artifact in artifacts if artifact["key"]
    ]


def test_by_hand_a_name_will_do_and_a_file_seen_before_shows_its_report(shop, copy, receiver, prefect):
    from flows.investigation import investigate

    shutil.copy(copy, "suspects/teaser.csv")
    name, (report,) = shown(prefect, investigate("teaser.csv", return_state=True))
    assert name == "investigate teaser.csv: traced to globex"
    assert "What the buyer was given" in report
    again = shown(prefect, investigate("suspects/teaser.csv", return_state=True))
    assert again == ("investigate teaser.csv: traced to globex, as before", [report])
    with pytest.raises(TabularMarkError, match=r"There is no .*teasr\.csv"):
        investigate("teasr.csv")
    assert len(receiver.alerts) == len(shop("findings", "--json").lines) == 1


def test_a_failure_stays_one_until_it_is_tried_anew(shop, copy):
    from flows.investigation import investigate

    Path("suspects/a.csv").touch()
    workspace = WorkspaceFolder.open()
    drops.notice_drops(workspace)
    (drop,) = workspace.vault.drops.waiting(1)
    assert [investigate(drop.reference, return_state=True).is_failed() for _ in range(2)] == [True, True]
    shutil.copy(copy, "suspects/a.csv")
    assert investigate(drop.reference)[0].verdict == "traced"
    assert [finding["verdict"] for finding in shop("findings", "--json").lines] == ["failed", "traced"]


def test_an_alert_waits_for_a_receiver_that_is_down_and_reaches_each_once(shop, copy, receiver, monkeypatch):
    with servers.Receiver() as flaky:
        flaky.down = True
        monkeypatch.setenv("TABULARMARK_ALERTS", f"{receiver.url} {flaky.url}")
        shop("investigate", copy)
        assert "traced to globex" in shop("alerts").out
        assert "still waiting" in shop("alerts", "--send", code=1).err
        flaky.down = False
        servers.wait_for(lambda: send_pending(WorkspaceFolder.open()))
        assert len(receiver.alerts) == len(flaky.alerts) == 1
        assert "No alert is waiting" in shop("alerts").out

import json
from pathlib import Path

import pytest

from tabularmark.folder import WorkspaceFolder
from tabularmark.overdue import report_overdue
from tabularmark.vault.findings import Drop
from tabularmark.vault.outbox import Alert
from tabularmark.workspace import Workspace
from tests.support.front import s3_error


@pytest.fixture
def doctor(stall, receiver, monkeypatch):
    """Returns what is not in order, in a workspace that nothing serves."""
    monkeypatch.delenv("PREFECT_API_URL")
    monkeypatch.setenv("PREFECT_HOME", "unused")  # so that it is put back

    def run(*options, code=0):
        lines = stall("doctor", "--json", *options, code=code).lines
        return {line["check"]: f"{line['status']}: {line['detail']}" for line in lines if line["status"] != "ok"}

    return run


def test_a_sound_workspace_passes_and_nothing_is_left_or_sent(doctor, stall, receiver):
    assert doctor().keys() == {"prefect", "watcher"}
    assert list(Path("deliveries").iterdir()) == list(Path("reports").iterdir()) == receiver.alerts == []
    assert len(stall("doctor").out.splitlines()) == len(stall("doctor", "--json").lines) == 17
    doctor("--test-alert")
    assert len(receiver.alerts) == 1
    receiver.down = True
    assert "did not take the test" in doctor("--test-alert", code=1)["receivers"]


@pytest.mark.parametrize(
    ("damage", "check", "words"),
    [
        (lambda: Path("tabularmark.yaml").write_text("vaults: x"), "settings", 'did you mean "vault"'),
        (lambda: Path("master.key").unlink(), "key", "Put it back"),
        (lambda: Path("master.key").write_text("ab" * 32), "vault", "is not the key"),
        (lambda: Path("../sales.csv").unlink(), "source sales", "Check the path"),
        (lambda: Path("deliveries/globex").touch(), "destination", "For globex: Cannot write"),
        (lambda: Path("suspects").rmdir(), "suspects", "Mount it"),
        (lambda: Path("reports").rmdir() or Path("reports").touch(), "reports", "Cannot write"),
        (
            lambda: Path("datasets/sales.suite.json").write_text(
                json.dumps({"expectations": [{"type": "x", "kwargs": {}}]})
            ),
            "dataset sales",
            "not a valid expectation",
        ),
    ],
)
def test_each_fault_has_its_line_with_a_fix(doctor, damage, check, words):
    damage()
    (line,) = [line for name, line in doctor(code=1).items() if name.startswith(check)]
    assert line.startswith("failed") and words in line


def test_a_schedule_needs_a_server(doctor, stall, source):
    stall("dataset", "add", "weekly", source, "--mark", "price=2%", "--cron", "0 6 * * MON")
    assert doctor(code=1)["prefect"].startswith("failed: No server is running")


def test_rights_on_s3_are_tried_and_leave_no_object_or_upload(doctor, front, bucket, s3_server, monkeypatch):
    monkeypatch.setenv("TABULARMARK_DELIVERIES", f"s3://{bucket}/out")
    doctor()
    assert {request.path.split("/")[3] for request in front.requests if request.method == "PUT"} == {
        "acme",
        "globex",
        "initech",
    }
    assert s3_server.keys(bucket) == s3_server.client.list_multipart_uploads(Bucket=bucket).get("Uploads", []) == []
    front.before = lambda request: s3_error(403, "AccessDenied") if "/globex/" in request.path else None
    assert "AccessDenied" in doctor(code=1)[f"destination s3://{bucket}/out"]
    front.before = lambda request: s3_error(403, "AccessDenied") if "list-type" in request.query else None
    assert "written but not listed" in doctor()[f"destination s3://{bucket}/out"]


def test_what_has_waited_too_long_fails(doctor, later):
    workspace = WorkspaceFolder.open()
    report_overdue(workspace)
    workspace.vault.drops.add([Drop.of("a.csv", "1")])
    workspace.vault.outbox.add(Alert("title", "body"))
    assert doctor().keys() == {"prefect", "alerts"}
    later(3600)
    assert [name for name, line in doctor(code=1).items() if line.startswith("failed")] == [
        "watcher",
        "drops",
        "alerts",
    ]


def test_a_backup_must_hold_every_delivered_copy(doctor, stall, later):
    Workspace.open().publish("sales")
    assert "None is on record" in doctor()["backup"]
    stall("vault", "backup", "backup.db")
    assert "backup" not in doctor()
    later(3 * 86400 + 5)
    stall("buyer", "add", "late")
    Workspace.open().publish("sales")
    assert "The last is 3 days old" in doctor()["backup"]

import shutil
from pathlib import Path

import pytest

from tabularmark import ValidationError, Workspace
from tabularmark.folder import WorkspaceFolder
from tabularmark.overdue import report_overdue
from tabularmark.reports.status import status
from tests.support.tables import sales


def test_the_status_says_who_has_what_what_is_late_and_what_has_leaked(shop, prefect, monkeypatch, later):
    monkeypatch.setenv("TABULARMARK_NAME", "Glance")
    workspace, folder = Workspace.open(), WorkspaceFolder.open()
    assert "| sales | none yet | awaits the first release | acme; globex; initech |" in status(folder)
    first = workspace.publish("sales")
    workspace.retire_buyers("initech")
    second = workspace.publish("sales", sales(3100))
    workspace.add_buyers("late", display_name="Late | Co")
    shutil.copy(first.copies["initech"].uri, "leak.csv")
    shop("investigate", "leak.csv")
    shown = prefect.get("/artifacts/glance-status/latest").json()
    for line in (
        "| initech | sales | leak.csv |",
        f"| sales | {second.id} | current | acme; globex |",
        f"| sales | {first.id} | gets no more | initech |",
        rf"| sales | none yet | LACKS {second.id} | Late \| Co (late) |",
    ):
        assert line in shown["data"]

    with Path("datasets/sales.yaml").open("a") as settings:
        settings.write("schedule: {cron: '*/5 * * * *'}")
    report_overdue(folder)
    with pytest.raises(ValidationError):
        workspace.publish("sales", sales(10).drop(columns="price"))
    later(400)
    assert "failed or was stopped" in status(folder)
    assert "has not begun" in status(folder)
    shop("publish", "sales")
    again = prefect.get("/artifacts/glance-status/latest").json()
    assert again["id"] == shown["id"]
    assert again["data"] != shown["data"]
    assert "- sales: the" not in again["data"]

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
    assert "- **sales**, awaits the first release: acme; globex; initech" in status(folder)
    first = workspace.publish("sales")
    workspace.retire_buyers("initech")
    second = workspace.publish("sales", sales(3100))
    workspace.add_buyers("late", display_name="Late | Co")
    shutil.copy(first.copies["initech"].uri, "leak.csv")
    shop("investigate", "leak.csv")
    shown = prefect.get("/artifacts/glance-status/latest").json()
    for line in (
        "- **traced**: initech, as ",
        f"sales, release {first.id}. [Report](",
        f"- **sales**, current, with {second.id}: acme; globex",
        f"- **sales**, gets no more, after {first.id}: initech",
        rf"- **sales**, LACKS {second.id}, and has none yet: Late \| Co (late)",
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


def test_the_status_lists_files_that_name_nobody_and_buyers_of_a_recalled_release(shop, source):
    workspace = Workspace.open()
    release = workspace.publish("sales")
    Path("suspects/forum").mkdir()
    shutil.copy(source, "suspects/forum/source.csv")
    Path("suspects/broken.zip").write_bytes(b"\x80\x04")
    sales(500, seed=9).to_csv("suspects/other.csv", index=False)
    shop("investigate", "suspects/forum/source.csv")
    shop("investigate", "suspects/broken.zip", code=1)
    shop("investigate", "suspects/other.csv")
    workspace.recall("sales", release.id)
    page = status(WorkspaceFolder.open())
    assert "- **unmarked**: our rows, without any buyer's marks. forum/source.csv, found" in page
    assert "- **failed**: it could not be read. broken.zip, found" in page
    assert "other.csv" not in page
    assert f"GOT THE RECALLED {release.id}, and nothing since: acme; globex; initech" in page

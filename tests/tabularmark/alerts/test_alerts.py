"""Alerts that receivers find too long, and work that should have happened."""

from pathlib import Path

import pytest
from apprise.plugins.custom_json import NotifyJSON

from tabularmark import TabularMarkError
from tabularmark.alerts import messages
from tabularmark.alerts.sending import send_pending
from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.findings import Drop, Investigation
from tabularmark.vault.outbox import Alert
from tabularmark.workspace import Workspace
from tabularmark_core.tracing.finding import Finding, Score
from tests.support.interrupted import Interrupted, kill

NAMES = [f"acme europe {number}" for number in range(100, 400)]


@pytest.fixture
def workspace(cli, receiver):
    cli("init")
    return WorkspaceFolder.open()


def about_colluders():
    accused = [Score(name, -20) for name in NAMES]
    explanation = f"This file carries the marks of {', '.join(NAMES)}."
    finding = Finding("traced", explanation, "d", "r", accused)
    return messages.about_investigation(Investigation("/deep" * 60 + "/leak.csv", "0" * 64, 0, finding))


@pytest.mark.parametrize(
    ("title_limit", "body_limit", "known"), [(250, 2000, True), (0, 160, True), (50, 500, True), (250, 300, False)]
)
def test_a_long_alert_arrives_verdict_first_with_no_name_cut(
    workspace, receiver, monkeypatch, title_limit, body_limit, known
):
    if known:  # as Apprise knows the limits of chats and text messages, and not those of a webhook
        monkeypatch.setattr(NotifyJSON, "title_maxlen", title_limit)
        monkeypatch.setattr(NotifyJSON, "body_maxlen", body_limit)
    receiver.refuses = lambda text: (
        len(text.partition("\n")[0]) > title_limit or len(text.partition("\n")[2]) > body_limit
    )
    workspace.vault.outbox.add(about_colluders())
    assert send_pending(workspace) == 1
    text = receiver.alerts[0].strip()
    assert text.startswith("TabularMark: traced to acme europe 100")
    assert all(f"acme{rest[:11]}" in NAMES for rest in text.split("acme")[1:])


def test_an_alert_that_is_always_refused_holds_up_no_other(workspace, receiver):
    receiver.refuses = lambda text: "never" in text
    for title in ("never", "second", "never again", "fourth"):
        workspace.vault.outbox.add(Alert(title, "text"))
    assert send_pending(workspace, due_only=False) == 2
    assert receiver.alerts == ["second\ntext", "fourth\ntext"]


def test_a_release_that_cannot_reach_the_vault_still_raises_its_alert(shop, receiver):
    from flows.release import release

    Path("vault.db").unlink()
    with pytest.raises(TabularMarkError, match="no vault"):
        release("sales")
    assert "the release of sales failed" in receiver.alerts[0]


def overdue():
    from tabularmark.overdue import report_overdue

    workspace = WorkspaceFolder.open()
    report_overdue(workspace)
    return [pending.alert.title.removeprefix("TabularMark: ") for pending in workspace.vault.outbox.pending()]


def test_a_drop_that_no_run_takes_raises_one_alert(workspace, later):
    workspace.vault.drops.add([Drop.of("a.csv", "1"), Drop.of("b.csv", "1")])
    later(14 * 60)
    assert overdue() == []
    later(2 * 60)
    assert overdue() == overdue() == ["suspects are not being investigated"]


def test_a_scheduled_release_that_never_began_raises_one_alert(stall, source, later):
    stall("dataset", "add", "often", source, "--mark", "price=2%", "--cron", "*/5 * * * *")
    assert overdue() == []
    later(14 * 60)
    Workspace.open().publish("often")
    later(14 * 60)
    assert overdue() == []
    later(7 * 60)
    assert overdue() == overdue() == ["the release of often has not started"]


def test_a_new_schedule_owes_nothing_and_a_bad_dataset_is_named(stall, source, later):
    stall("dataset", "add", "often", source, "--mark", "price=2%", "--cron", "*/5 * * * *")
    file = Path("datasets/often.yaml")
    settings = file.read_text()
    overdue()
    file.write_text("marks: [")
    assert overdue() == ["often cannot be published"]
    later(3600)
    file.write_text(settings)
    assert overdue() == ["often cannot be published"]


def test_a_release_that_was_killed_raises_one_alert(shop, forks, later):
    shop("publish", "sales")
    Interrupted(forks, kill, "tabularmark.publishing.pipeline", "deliver", 1, "publish", "sales").wait()
    assert overdue() == []
    later(121)
    assert overdue() == overdue() == ["the release of sales failed"]

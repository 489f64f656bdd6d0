"""`serve` among other things that start, stop and fail."""

import os
import shutil
import signal
import sqlite3
import ssl
import subprocess
import uuid
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import pytest
import trustme

from deployments.server import Server
from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.findings import Drop
from tabularmark.workspace import Workspace
from tests.support.front import Front
from tests.support.interrupted import Interrupted, kill
from tests.support.servers import BIN, FailingLink, free_port, running, wait_for


@pytest.fixture
def name(monkeypatch):
    """Of the workspace, on the server that tests share."""
    name = f"w{uuid.uuid4().hex[:8]}"
    monkeypatch.setenv("TABULARMARK_NAME", name)
    return name


@contextmanager
def serving(log, *options, **variables):
    with running([BIN / "tabularmark", "serve", *options], log, env={**os.environ, **variables}) as process:
        wait_for(lambda: "Press Ctrl-C" in log.read_text() or process.poll() is not None, 240)
        assert process.poll() is None, log.read_text()
        yield process


def ask(prefect, method, path, **body):
    """A server on SQLite answers 503 while another request holds its lock."""
    return wait_for(lambda: prefect.request(method, path, json=body).raise_for_status(), 60, [httpx.HTTPError])


def deployment(prefect, name):
    return ask(prefect, "GET", f"/deployments/name/{name}").json()


def schedule_run(prefect, name, minutes, suspect):
    when = (datetime.now(UTC) + timedelta(minutes=minutes)).isoformat()
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": when}}
    path = f"/deployments/{deployment(prefect, name)['id']}/create_flow_run"
    ask(prefect, "POST", path, state=state, parameters={"suspect": suspect})


def apply_unserved():
    from prefect.deployments.runner import RunnerDeployment

    from deployments.definitions import apply_deployments

    return apply_deployments(
        WorkspaceFolder.open(), str(Path.cwd()), None, lambda each: RunnerDeployment.apply(each, _sync=True)
    )


def test_only_a_run_that_is_on_its_way_to_a_drop_holds_its_event_back(shop, prefect, name, monkeypatch):
    from tasks import investigation

    apply_unserved()
    monkeypatch.setenv("TABULARMARK_PARALLEL_RUNS", "4")
    drops = {minutes: Drop.of(f"{minutes}.csv", "1") for minutes in (60, -60, -1, None)}
    for minutes in (60, -60, -1):
        schedule_run(prefect, f"investigate/{name}", minutes, drops[minutes].reference)
    workspace = WorkspaceFolder.open()
    workspace.vault.drops.add(drops.values())
    announced, event = [], investigation._event
    monkeypatch.setattr(investigation, "_event", lambda *both: announced.append(both[1].uri) or event(*both))
    investigation.announce(workspace)
    assert sorted(announced) == ["-60.csv", "60.csv", "None.csv"]


def test_what_people_schedule_or_pause_in_prefect_stays(shop, prefect, name):
    def schedules(cron):
        settings.write_text(original + (f"schedule: {{cron: '{cron}'}}" if cron else ""))
        apply_unserved()
        found = deployment(prefect, f"release/{name}-sales")["schedules"]
        return {entry["schedule"]["cron"][0]: entry for entry in found}

    settings = Path("datasets/sales.yaml")
    original = settings.read_text()
    assert schedules(None) == {}
    path = f"/deployments/{deployment(prefect, f'release/{name}-sales')['id']}"
    added_by_user, as_it_was_released = ({"schedule": {"cron": f"{n} 6 1 1 *", "timezone": "UTC"}} for n in (1, 2))
    wait_for(lambda: prefect.post(f"{path}/schedules", json=[added_by_user, as_it_was_released]).is_success)
    managed = schedules("2 6 1 1 *")["2"]
    ask(prefect, "PATCH", f"{path}/schedules/{managed['id']}", active=False)
    ask(prefect, "POST", f"{path}/pause_deployment")
    assert {minute: entry["active"] for minute, entry in schedules("2 6 1 1 *").items()} == {"1": True, "2": False}
    assert deployment(prefect, f"release/{name}-sales")["paused"]

    managed = schedules("3 6 1 1 *")["3"]
    ask(prefect, "PATCH", f"{path}/schedules/{managed['id']}", schedule={"cron": "4 6 1 1 *"})
    ask(prefect, "PATCH", path, tags=[name, "finance"])
    assert sorted(schedules("3 6 1 1 *")) == ["1", "4"]
    assert "finance" in deployment(prefect, f"release/{name}-sales")["tags"]

    managed = schedules("5 6 1 1 *")["5"]
    ask(prefect, "DELETE", f"{path}/schedules/{managed['id']}")
    assert sorted(schedules("5 6 1 1 *")) == ["1"]
    assert sorted(schedules("6 6 1 1 *")) == ["1", "6"]
    assert sorted(schedules(None)) == ["1"]


def test_a_paused_schedule_is_not_late_until_it_is_resumed(shop, prefect, name, later):
    from tabularmark.overdue import late_releases, report_overdue
    from tasks.schedules import note_schedules_set_aside

    def late_after(seconds):
        note_schedules_set_aside(workspace)
        report_overdue(workspace)
        later(seconds)
        return list(late_releases(workspace))

    with Path("datasets/sales.yaml").open("a") as settings:
        settings.write("schedule: {cron: '*/5 * * * *'}")
    apply_unserved()
    workspace = WorkspaceFolder.open()
    path = f"/deployments/{deployment(prefect, f'release/{name}-sales')['id']}"
    ask(prefect, "POST", f"{path}/pause_deployment")
    assert late_after(3600) == []
    ask(prefect, "POST", f"{path}/resume_deployment")
    assert late_after(0) == []
    assert late_after(3600) == ["sales"]


def test_a_killed_run_ends_as_crashed_and_a_cancelled_one_raises_no_alert(shop, prefect, name, forks, later):
    from tabularmark.overdue import report_overdue
    from tasks.runs import settle_runs

    def states():
        settle_runs(workspace)
        report_overdue(workspace)
        return [ask(prefect, "GET", f"/flow_runs/{run}").json()["state_type"] for run in (killed, cancelled)]

    for _ in range(2):
        Interrupted(forks, kill, "tabularmark.publishing.pipeline", "take_in", 1, "publish", "sales").wait()
    workspace = WorkspaceFolder.open()
    killed, cancelled = workspace.vault.attempts.all()
    ask(prefect, "POST", f"/flow_runs/{cancelled}/set_state", state={"type": "CANCELLING"})
    assert states() == ["RUNNING", "CANCELLING"]
    later(121)
    assert states() == ["CRASHED", "CANCELLED"]
    assert len(workspace.vault.outbox.pending()) == 1


def test_a_schedule_that_is_removed_stops_and_a_bad_dataset_keeps_its_deployment(shop, prefect, name, source):
    for dataset in ("a.py", "b"):
        shop("dataset", "add", dataset, source, "--mark", "price=2%", "--cron", "0 6 1 1 *")
    apply_unserved()
    shutil.copy("datasets/sales.yaml", "datasets/a.py.yaml")
    shutil.copy("datasets/sales.yaml", "datasets/a&b.yaml")
    Path("datasets/b.yaml").write_text("marks: [")
    assert set(apply_unserved().faults) == {"a&b", "b"}
    assert [len(deployment(prefect, f"release/{name}-{each}")["schedules"]) for each in ("a.py.", "b")] == [0, 1]


def test_a_rolling_restart_an_outage_and_a_bad_dataset(shop, prefect, name, source, receiver, tmp_path):
    copy = Workspace.open().publish("sales").copies["globex"].uri
    shop("dataset", "add", "yearly", source, "--mark", "price=2%", "--cron", "0 6 1 1 *")
    Path("datasets/bad.yaml").write_text(Path("datasets/yearly.yaml").read_text().replace("0 6 1 1 *", "0 6 LW * *"))
    link, log = FailingLink(prefect.base_url.port, 1 << 40), tmp_path / "new.log"
    with ExitStack() as stack:
        with serving(tmp_path / "old.log") as old:
            new = stack.enter_context(serving(log, PREFECT_API_URL=f"{link.endpoint}/api"))
        assert old.returncode == 0
        assert not deployment(prefect, f"release/{name}-yearly")["paused"]
        assert "bad cannot be published" in receiver.alerts[0]
        assert "bad is not scheduled" in log.read_text()
        Path("datasets/bad.yaml").unlink()

        link.allowance = 0
        wait_for(lambda: "does not answer" in receiver.alerts[-1])
        shutil.copy(copy, "suspects/leak.csv")
        wait_for(lambda: WorkspaceFolder.open().vault.drops.waiting(1))
        yearly = deployment(prefect, f"release/{name}-yearly")
        for days in (1, 2, 3):  # as the scheduler leaves them
            state = {"type": "SCHEDULED", "state_details": {"scheduled_time": f"2020-01-0{days}T06:00:00Z"}}
            run = {"flow_id": yearly["flow_id"], "deployment_id": yearly["id"], "parameters": yearly["parameters"]}
            ask(prefect, "POST", "/flow_runs/", **run, state=state)
        mark_as_auto_scheduled(yearly["id"])
        link.allowance = 1 << 40
        wait_for(lambda: "traced to globex" in receiver.alerts[-1])
        wait_for(lambda: [release for release in shop("releases", "yearly", "--json").lines if release["copies"]])
        late = {"expected_start_time": {"before_": "2021-01-01T00:00:00Z"}}
        runs = ask(prefect, "POST", "/flow_runs/filter", deployments={"id": {"any_": [yearly["id"]]}}, flow_runs=late)
        assert [run["expected_start_time"][:10] for run in runs.json()] == ["2020-01-03"]

        checks = {line["check"]: line["status"] for line in shop("doctor", "--json").lines}
        assert [checks[each] for each in ("prefect", "schedule yearly", "trigger", "watcher")] == ["ok"] * 4
        ask(prefect, "POST", f"/deployments/{yearly['id']}/pause_deployment")
        owner = f"prefect.deployment.{deployment(prefect, f'investigate/{name}')['id']}"
        ask(prefect, "DELETE", f"/automations/owned-by/{owner}")
        out = shop("doctor", code=1).out
        assert "failed   schedule yearly: It is paused" in out
        assert "failed   trigger: The automation" in out
    link.close()
    said = log.read_text()
    assert (new.returncode, said.count("does not answer"), said.count("works again")) == (0, 1, 1), said
    assert "Traceback" not in said
    assert len(receiver.alerts) == 3


def mark_as_auto_scheduled(deployment_id):
    """Only the scheduler can make such runs, and only in the future."""

    with closing(
        sqlite3.connect(Path(os.environ["PREFECT_HOME"], "prefect.db"), timeout=60, isolation_level=None)
    ) as database:
        database.execute("UPDATE flow_run SET auto_scheduled = 1 WHERE deployment_id = ?", [deployment_id])


def test_serve_restarts_its_own_server_and_tells_of_a_lost_vault(stall, own_server, receiver, tmp_path):
    copy, log = Workspace.open().publish("sales").copies["acme"].uri, tmp_path / "log"
    with serving(log, "--port", free_port()) as serve:
        children = Path(f"/proc/{serve.pid}/task/{serve.pid}/children").read_text().split()
        (server,) = [pid for pid in children if "server_process" in Path(f"/proc/{pid}/cmdline").read_text()]
        os.kill(int(server), signal.SIGKILL)
        shutil.copy(copy, "suspects/leak.csv")
        wait_for(lambda: any("traced to acme" in alert for alert in receiver.alerts), 180)
        Path("master.key").rename("moved")
        wait_for(lambda: any("the service cannot do its work" in alert for alert in receiver.alerts))
    assert serve.returncode == 0
    assert "Traceback" not in log.read_text()


def test_the_health_check_follows_prefects_tls_settings(stall, prefect, tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    pem = tmp_path / "authority.pem"
    authority.cert_pem.write_to_path(pem)

    def deploy(**variables):
        variables = {**os.environ, "PREFECT_API_URL": f"{front.endpoint}/api", **variables}
        command = [BIN / "tabularmark", "deploy", "--pool", "none"]
        return subprocess.run(command, env=variables, capture_output=True, text=True).stderr

    with Front(prefect.base_url.port, tls) as front:
        assert "There is no work pool" in deploy(PREFECT_API_SSL_CERT_FILE=str(pem))
        assert "There is no work pool" in deploy(PREFECT_API_TLS_INSECURE_SKIP_VERIFY="true")
        assert "set PREFECT_API_SSL_CERT_FILE" in deploy()


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"NO_PROXY": "corp.test"}, ["corp.test,127.0.0.1"] * 2),
        ({"no_proxy": "a.test", "NO_PROXY": "b.test"}, ["a.test,127.0.0.1", "b.test,127.0.0.1"]),
        ({"NO_PROXY": "*"}, ["*", "*"]),
    ],
)
def test_a_users_no_proxy_is_kept(monkeypatch, before, after):
    monkeypatch.setattr(os, "environ", dict(before))
    for _ in range(2):
        Server("http://127.0.0.1:1/api").use()
    assert [os.environ["no_proxy"], os.environ["NO_PROXY"]] == after

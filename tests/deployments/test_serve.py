"""One `tabularmark serve`, with a server of its own, from start to Ctrl-C."""

import base64
import json
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
import uuid
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import httpx
import pytest

from tabularmark.folder import WorkspaceFolder
from tests.support.servers import free_port, running, wait_for
from tests.support.tables import accused, as_text, sales

COMMAND = [Path(sys.executable).with_name("tabularmark")]
PLANTED = {"district": "Xanadu-Planted-Cell", "price": 1_234_567_891}


def plant(source):
    """Cells to look for afterwards, one of them in a row that an expectation will find unexpected."""
    frame = sales(3000)
    frame.loc[::50, "district"], frame.loc[7, "price"] = PLANTED.values()
    frame.to_csv(source, index=False)


def everything_written(folder, *more):
    """Prefect's database and logs, the vault, reports and manifests."""
    files = [path for path in folder.rglob("*") if path.is_file() and "ui" not in path.parts]
    files = [
        path for path in files if path.suffix != ".csv" and "suspects" not in path.parts and path.name != "master.key"
    ]
    assert {"prefect.db", "vault.db", "manifest.json"} <= {path.name for path in files}
    with closing(sqlite3.connect(folder / ".prefect" / "prefect.db")) as database:
        assert database.execute("SELECT count(*) FROM artifact").fetchone()[0] > 3
        rows = "\n".join(database.iterdump())
    return b"\n".join([*(path.read_bytes() for path in files), rows.encode(), *(text.encode() for text in more)])


def found(shop, count):
    """Waits until there are at least `count` findings, and returns them all."""

    def enough_findings():
        findings = shop("findings", "--json").lines
        return findings if len(findings) >= count else None

    return wait_for(enough_findings)


def check_a_file_is_traced_only_once_it_is_whole(shop, globex_copy):
    data = as_text(globex_copy).sample(frac=0.8).to_csv(index=False, header=False)
    with Path("suspects/slow.csv").open("w") as slow:
        slow.write(data[: data.index("\n", len(data) // 2) + 1])
        slow.flush()
        Path("suspects/broken.zip").write_bytes(b"\x80\x04" + PLANTED["district"].encode())
        assert found(shop, 2)[1]["verdict"] == "failed"
        slow.write(data[data.index("\n", len(data) // 2) + 1 :])
    assert (accused(found(shop, 3)[2]), found(shop, 3)[2]["rows"]) == (["globex"], 2400)


def check_an_event_starts_a_trace(shop, api, initech_copy):
    shutil.copy(initech_copy, "suspects/by event & co.part")  # a name that the watcher leaves alone
    event = {
        "event": "tabularmark.suspect.dropped",
        "resource": {"prefect.resource.id": "tabularmark.suspect.outside"},
    }
    event |= {"id": str(uuid.uuid4()), "occurred": datetime.now(UTC).isoformat()}
    api.post("/events", json=[{**event, "payload": {"uri": "suspects/by event & co.part"}}]).raise_for_status()
    assert accused(found(shop, 4)[3]) == ["initech"]


def check_a_schedule_runs_and_goes_with_its_dataset(shop, api):
    wait_for(lambda: any(len(r["copies"]) == 3 for r in shop("releases", "hourly", "--json").lines), 150)
    Path("datasets/hourly.yaml").unlink()
    wait_for(lambda: api.get("/deployments/name/release/tabularmark-hourly").status_code == 404)


def publish_a_bad_source(source, tmp_path):
    """Checks that a source with a planted text for each price is refused, and returns what the command said."""
    as_text(source).assign(price=PLANTED["district"]).to_csv(tmp_path / "bad.csv", index=False)
    failed = subprocess.run([*COMMAND, "publish", "sales", tmp_path / "bad.csv"], capture_output=True, text=True)
    assert failed.returncode == 1
    return failed.stderr


def check_a_second_serve_is_refused():
    second = subprocess.run([*COMMAND, "serve", "--port", "0"], capture_output=True, text=True)
    assert "already being served" in second.stderr


def check_the_names_of_investigations(runs):
    assert sorted(name for name in runs if name.startswith("investigate")) == [
        "investigate broken.zip: failed",
        "investigate by event _ co.part: traced to initech",
        "investigate dropped while down __ x __.csv: traced to acme",
        "investigate slow.csv: traced to globex",
    ]


def check_other_origins_are_not_allowed(api):
    response = api.get("/health", headers={"Origin": "http://evil.test"})
    assert response.headers.get("access-control-allow-origin") is None


def check_the_pages_show_logs_and_reports(page, port, runs):
    runs_page = f"http://127.0.0.1:{port}/v2/runs/flow-run"
    page.goto(f"{runs_page}/{next(run['id'] for name, run in runs.items() if '3 new copies' in name)}")
    page.get_by_text("Delivered to initech").wait_for()
    page.goto(f"{runs_page}/{runs['investigate slow.csv: traced to globex']['id']}")
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("The report on slow.csv: traced to globex").click()
    page.get_by_role("heading", name="This file comes from the copy given to globex").wait_for()


def check_the_status_page_fits_a_phone_and_links_the_reports(page, address):
    page.set_viewport_size({"width": 390, "height": 2400})
    page.goto(address)
    item = page.get_by_role("listitem").filter(has_text="slow.csv")
    box = item.bounding_box()
    assert box["x"] + box["width"] <= 390
    page.goto(item.get_by_role("link", name="Report").get_attribute("href"))
    page.get_by_role("heading", name="This file comes from the copy given to globex").wait_for()


def check_a_monitor_is_answered(address):
    assert httpx.get(f"{address}/health").text == "ok\n"
    assert 'tabularmark_findings_total{verdict="traced"} 3.0' in httpx.get(f"{address}/metrics").text


def check_a_retry_without_the_file_keeps_the_verdict(shop, api, runs):
    run = runs["investigate slow.csv: traced to globex"]["id"]
    Path("suspects/slow.csv").unlink()
    api.post(f"/flow_runs/{run}/set_state", json={"state": {"type": "SCHEDULED"}, "force": True}).raise_for_status()
    wait_for(lambda: api.get(f"/flow_runs/{run}").json()["state_type"] in ("COMPLETED", "FAILED"))
    retried = api.get(f"/flow_runs/{run}").json()
    assert (retried["name"], retried["run_count"]) == ("investigate slow.csv: traced to globex, as before", 2)
    assert len(shop("findings", "--json").lines) == 5


def check_a_failed_run_can_be_retried(shop, api, page, port, runs):
    broken = runs["investigate broken.zip: failed"]["id"]
    page.goto(f"http://127.0.0.1:{port}/v2/runs/flow-run/{broken}")
    page.get_by_role("main").locator("button[aria-haspopup=menu]").first.click()
    page.get_by_role("menuitem", name="Retry").click()
    page.get_by_role("dialog").or_(page.get_by_role("alertdialog")).get_by_role("button", name="Retry").click()
    assert found(shop, 5)[4]["verdict"] == "failed"
    wait_for(lambda: api.get(f"/flow_runs/{broken}").json()["state_type"] == "FAILED")


def secrets_of_the_workspace():
    """Returns the keys, cells and marks that nothing written may hold, in the forms that they could take."""
    workspace = WorkspaceFolder.open()
    (marks,) = workspace.vault.codebooks.read(workspace.vault.releases.all("sales")[0].name).by_part()
    keys = [
        workspace.keys.read(),
        workspace.vault.releases.dataset_key("sales"),
        *workspace.vault.buyers.seeds().values(),
    ]
    secrets = [
        form for key in keys for form in (key, key.hex().encode(), base64.b64encode(key)[:40], repr(key)[2:40].encode())
    ]
    secrets += [
        str(cell).encode()
        for cell in (*PLANTED.values(), *sales(3000)["sale_id"][:200], json.dumps(marks.rows[:4].tolist())[1:-1])
    ]
    secrets += [marks.ids[0].tobytes(), marks.rows[:4].tobytes()]
    return secrets


def test_serve_publishes_investigates_alerts_and_leaks_nothing(
    shop, folder, source, receiver, browser, request, tmp_path, users_project
):
    plant(source)
    copies = {copy["buyer"]: copy["uri"] for copy in shop("publish", "sales", "--json").json["copies"]}
    shutil.copy(copies["acme"], "suspects/dropped while down {{ x }}.csv")
    shop("dataset", "add", "hourly", source, "--mark", "price=2%", "--cron", "* * * * *", "--timezone", "Asia/Tokyo")
    shutil.copytree(users_project, folder, dirs_exist_ok=True)
    request.getfixturevalue("own_server")
    port, log = free_port(), tmp_path / "serve.log"

    with (
        running([*COMMAND, "serve", "--port", port], log) as serve,
        httpx.Client(base_url=f"http://127.0.0.1:{port}/api") as api,
    ):
        wait_for(lambda: f"http://127.0.0.1:{port}" in log.read_text() or serve.poll() is not None, 240)
        assert accused(found(shop, 1)[0]) == ["acme"], log.read_text()

        check_a_file_is_traced_only_once_it_is_whole(shop, copies["globex"])

        check_an_event_starts_a_trace(shop, api, copies["initech"])

        check_a_schedule_runs_and_goes_with_its_dataset(shop, api)
        refusal = publish_a_bad_source(source, tmp_path)
        check_a_second_serve_is_refused()

        runs = {run["name"]: run for run in api.post("/flow_runs/filter", json={}).json()}
        check_the_names_of_investigations(runs)
        check_other_origins_are_not_allowed(api)
        page = browser.new_page(viewport={"width": 1000, "height": 2400})  # the log draws only the lines in view
        check_the_pages_show_logs_and_reports(page, port, runs)

        check_a_failed_run_can_be_retried(shop, api, page, port, runs)
        check_a_retry_without_the_file_keeps_the_verdict(shop, api, runs)
        status_page = re.search(r"http://\S+/artifacts/artifact/[-\w]+", log.read_text())[0]
        check_the_status_page_fits_a_phone_and_links_the_reports(page, status_page)
        assert all(status_page in alert for alert in receiver.alerts if "traced to" in alert)
        page.close()
        check_a_monitor_is_answered(re.search(r"(http://\S+)/health", log.read_text())[1])

        serve.send_signal(signal.SIGINT)
        assert serve.wait(60) == 0
        with pytest.raises(httpx.ConnectError):
            api.get("/health")
    assert log.read_text().endswith("Stopped.\n")
    assert "Traceback" not in log.read_text()
    # A run of "hourly" may fall due just as it is removed, and a busy machine may hold the server up.
    assert len([alert for alert in receiver.alerts if "hourly" not in alert and "held up" not in alert]) == 6

    secrets = secrets_of_the_workspace()
    written = everything_written(folder, log.read_text(), refusal, *receiver.alerts)
    assert [secret for secret in secrets if secret in written] == []


def test_binding_beyond_loopback_needs_auth(cli, own_server):
    cli("init")
    done = subprocess.run([*COMMAND, "serve", "--host", "192.0.2.1"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "PREFECT_SERVER_API_AUTH_STRING" in done.stderr

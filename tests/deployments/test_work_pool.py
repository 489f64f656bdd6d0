import shutil
from pathlib import Path

import httpx

from tests.support.servers import BIN, running, wait_for
from tests.support.tables import accused


def test_the_deployments_run_on_a_process_worker(shop, source, prefect, receiver, tmp_path, monkeypatch):
    monkeypatch.setenv("TABULARMARK_NAME", "pooled")
    assert "prefect work-pool create" in shop("deploy", "--pool", "workers", code=1).err
    shop("dataset", "add", "gone", source, "--cron", "0 6 1 1 *", "--timezone", "Europe/Oslo")
    with running(
        [BIN / "prefect", "worker", "start", "--pool", "workers", "--type", "process"], tmp_path / "log", cwd=tmp_path
    ):
        wait_for(lambda: prefect.get("/work_pools/workers").is_success)
        shop("deploy", "--pool", "workers")
        schedule = prefect.get("/deployments/name/release/pooled-gone").json()["schedules"][0]["schedule"]
        assert (schedule["cron"], schedule["timezone"]) == ("0 6 1 1 *", "Europe/Oslo")
        Path("datasets/gone.yaml").unlink()
        shop("deploy", "--pool", "workers")
        assert prefect.get("/deployments/name/release/pooled-gone").status_code == 404

        def create_run(name):
            deployment = prefect.get(f"/deployments/name/{name}").raise_for_status().json()["id"]
            return prefect.post(f"/deployments/{deployment}/create_flow_run", json={}).raise_for_status()

        def start(name):
            # A server on SQLite answers 503 while another request holds its lock; Prefect's own client retries too.
            wait_for(lambda: create_run(name), 60, [httpx.HTTPError])

        start("release/pooled-sales")
        copies = wait_for(lambda: [r["copies"] for r in shop("releases", "--json").lines if len(r["copies"]) == 3])[0]
        shutil.copy(copies[2]["uri"], "suspects/leak.csv")
        start("watch/pooled")
        wait_for(lambda: receiver.alerts, 180)
    assert accused(shop("findings", "--json").json) == ["initech"]

import shutil
from pathlib import Path

import httpx

from tests.support.servers import BIN, running, wait_for
from tests.support.tables import accused


def start(prefect, name, **parameters):
    def create_run():
        deployment = prefect.get(f"/deployments/name/{name}").raise_for_status().json()["id"]
        path = f"/deployments/{deployment}/create_flow_run"
        return prefect.post(path, json={"parameters": parameters}).raise_for_status().json()["id"]

    # A server on SQLite answers 503 while another request holds its lock; Prefect's own client retries too.
    return wait_for(create_run, 60, [httpx.HTTPError])


def log_of(prefect, run):
    response = prefect.post("/logs/filter", json={"logs": {"flow_run_id": {"any_": [run]}}})
    return [entry["message"] for entry in response.json()] if response.is_success else []


def test_deployments_under_the_released_entry_points_run_and_are_ours(
    shop, prefect, receiver, folder, tmp_path, monkeypatch
):
    from prefect.deployments.runner import RunnerDeployment
    from prefect.flows import load_flow_from_entrypoint

    def register(entrypoint, name, **parameters):
        flow, options = load_flow_from_entrypoint(entrypoint), {"tags": ["old"], "work_pool_name": "old"}
        parameters["folder"] = str(folder)
        RunnerDeployment(name=name, flow_name=flow.name, entrypoint=entrypoint, parameters=parameters, **options).apply(
            _sync=True
        )

    monkeypatch.setenv("TABULARMARK_NAME", "old")
    with running(
        [BIN / "prefect", "worker", "start", "--pool", "old", "--type", "process"], tmp_path / "log", cwd=tmp_path
    ):
        wait_for(lambda: prefect.get("/work_pools/old").is_success)
        register("flows.release.release", "old-sales", dataset="sales")
        register("flows.release.release", "old-gone", dataset="gone")
        register("flows.investigation.investigate", "old", suspect="suspects/leak.csv")
        register("flows.watcher.watch", "old")
        start(prefect, "release/old-sales")
        copies = wait_for(lambda: [r["copies"] for r in shop("releases", "--json").lines if len(r["copies"]) == 3])[0]
        shutil.copy(copies[0]["uri"], "suspects/leak.csv")
        start(prefect, "investigate/old")
        assert "traced to acme" in wait_for(lambda: receiver.alerts, 180)[0]
    shop("deploy", "--pool", "old")
    assert [prefect.get(f"/deployments/name/release/old-{name}").status_code for name in ("sales", "gone")] == [
        200,
        404,
    ]


def test_the_deployments_run_on_a_process_worker(shop, source, prefect, receiver, tmp_path, monkeypatch, users_project):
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

        start(prefect, "release/pooled-sales", file=None, folder=None)  # as the UI's schedule form saves them
        copies = wait_for(lambda: [r["copies"] for r in shop("releases", "--json").lines if len(r["copies"]) == 3])[0]
        shutil.copy(copies[2]["uri"], "suspects/leak.csv")
        start(prefect, "watch/pooled")
        wait_for(lambda: receiver.alerts, 180)

        source.write_text("sale_id\n1\n")
        failed = start(prefect, "release/pooled-sales")
        wait_for(lambda: any("price" in line for line in log_of(prefect, failed)), 180)
        wait_for(lambda: prefect.get(f"/flow_runs/{failed}").json().get("state_type") == "FAILED")
    assert prefect.get(f"/flow_runs/{failed}").json()["name"] == "release sales: the source fails its checks"
    assert len([line for line in log_of(prefect, failed) if "price" in line]) == 1
    assert accused(shop("findings", "--json").json) == ["initech"]

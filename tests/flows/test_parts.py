"""A dataset of part files, on this machine and on Dask."""

import os
import signal
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest

from tabularmark.folder import WorkspaceFolder
from tests.support.servers import wait_for
from tests.support.tables import accused, as_text, sales


@pytest.fixture
def parts(tmp_path):
    frame = sales(6000)
    for number in range(6):
        (folder := tmp_path / "parts" / f"batch={number}").mkdir(parents=True)
        frame[number * 1000 : (number + 1) * 1000].to_csv(folder / "part.csv", index=False)
    (tmp_path / "parts" / "_SUCCESS").touch()
    return tmp_path / "parts"


def test_parts_share_one_pool_and_a_folder_of_them_is_a_suspect(shop, parts):
    shop("dataset", "add", "parts", parts, "--mark", "price=2%")
    copy = shop("publish", "parts", "--json").json["copies"][2]
    old, new = (pd.concat(map(as_text, sorted(folder.glob("*/part.csv")))) for folder in (parts, Path(copy["uri"])))
    assert (old != new).sum().sum() == copy["changed_cells"]
    finding = shop("trace", copy["uri"], "--json").json
    assert accused(finding) == ["initech"] and 500 < finding["key_rows"] == finding["key_rows_matched"] < 700


def test_parts_with_other_columns_are_refused(shop, parts):
    sales(10).drop(columns="kind").to_csv(parts / "stray.csv", index=False)
    assert "stray.csv has other columns" in shop("dataset", "add", "parts", parts, code=1).err


def test_parquet_parts_may_differ_in_the_width_of_a_type(shop, tmp_path):
    frame, folder = sales(3000).assign(note="x"), tmp_path / "parts"
    first = frame[:1000].assign(note=None, area_m2=frame["area_m2"][:1000].round().astype("int16"))
    second = frame[1000:2000].assign(price=frame["price"].mask(frame.index % 50 == 0))
    originals = [first, second, frame[2000:].astype({"area_m2": "float32"})]
    folder.mkdir()
    for number, part in enumerate(originals):
        part.to_parquet(folder / f"{number}.parquet", index=False)
    shop("dataset", "add", "parts", folder, "--mark", "price=2%", "--mark", "area_m2=2")
    copy = shop("publish", "parts", "--json").json["copies"][2]["uri"]
    for number in range(3):
        old, new = (pd.read_parquet(Path(root, f"{number}.parquet")) for root in (folder, copy))
        assert new.dtypes.equals(old.dtypes) and 0 < (new["area_m2"] - old["area_m2"]).abs().max() < 2.001
    assert accused(shop("trace", copy, "--json").json) == ["initech"]

    frame.assign(note=1).to_parquet(folder / "3.parquet", index=False)
    assert "3.parquet has other types" in shop("publish", "parts", code=1).err


def test_a_tiny_first_part_does_not_settle_how_numbers_are_read(shop, tmp_path):
    frame, folder = sales(3000)[["sale_id", "district", "area_m2"]], tmp_path / "parts"
    folder.mkdir()
    frame[:1].assign(area_m2=80).to_csv(folder / "0.csv", sep=";", index=False)
    frame[1:].to_csv(folder / "1.csv", sep=";", decimal=",", index=False)
    shop("dataset", "add", "parts", folder, "--mark", "area_m2=1")
    copy = shop("publish", "parts", "--json").json["copies"][2]["uri"]
    new = pd.read_csv(Path(copy, "1.csv"), sep=";", decimal=",")["area_m2"].to_numpy()
    assert 0 < abs(new - frame["area_m2"][1:]).max() < 1.001


def test_dask_makes_the_same_bytes_without_secrets_and_survives_a_killed_worker(
    shop, parts, s3_server, bucket, monkeypatch, users_project
):
    import cloudpickle
    from distributed import Client, LocalCluster

    for file in parts.rglob("*.csv"):
        s3_server.client.upload_file(str(file), bucket, f"in/{file.relative_to(parts)}")
    shop("buyer", "add", "picky", "--format", "parquet")
    shop("dataset", "add", "parts", f"s3://{bucket}/in", "--mark", "price=2%")
    shop("publish", "parts")
    local = {str(p.relative_to("deliveries")): p.read_bytes() for p in Path("deliveries").rglob("*.*") if p.is_file()}

    sent, submit = [], Client.submit

    def noting(client, *arguments, **options):
        sent.append(cloudpickle.dumps((arguments, options)))
        return submit(client, *arguments, **options)

    monkeypatch.setattr(Client, "submit", noting)
    monkeypatch.setenv("TABULARMARK_ALERTS", "json://127.0.0.1/Planted-Token")
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        with Client(cluster, set_as_default=False) as client:
            client.run(lambda: sys.path.insert(0, str(users_project)))
            pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            workers = cluster.scheduler.workers
            wait_for(lambda: any(worker.has_what for worker in workers.values()), pause=0.005)
            busy = wait_for(lambda: [name for name, worker in workers.items() if worker.processing], 5, pause=0.005)
            killed.append(os.kill(pids[busy[0]], signal.SIGKILL))

        (killer := threading.Thread(target=kill_a_busy_worker, daemon=True)).start()
        monkeypatch.setenv("TABULARMARK_DASK", cluster.scheduler_address)
        monkeypatch.setenv("TABULARMARK_DELIVERIES", f"s3://{bucket}/out")
        shop("publish", "parts")
        killer.join()
    assert killed and len(local) == 4 * 7
    assert {name: s3_server.get(f"s3://{bucket}/out/{name}") for name in local} == local
    workspace = WorkspaceFolder.open()
    secrets = [
        workspace.keys.read(),
        workspace.vault.releases.dataset_key("parts"),
        *workspace.vault.buyers.seeds().values(),
    ]
    assert len(sent) == 6 * 3  # for each part, a job in each format and a check of the converted one
    assert [secret for secret in [*secrets, b"Planted-Token"] if any(secret in job for job in sent)] == []

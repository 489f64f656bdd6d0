"""Releases and traces on a Dask scheduler with two worker processes, from and to S3."""

import json
import os
import shutil
import signal
from dataclasses import replace
from functools import partialmethod
from pathlib import Path

import pandas as pd
import pytest

from tabularmark import cluster
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import pipeline
from tabularmark.validation.validator import Validator
from tabularmark.workspace import Workspace
from tabularmark_core import keyed
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.errors import TabularMarkError
from tests.support.products import PRICES, SHOP, flaws, named, tables_of
from tests.support.servers import artifacts_of
from tests.support.tables import accused, as_text, orders

ORDERS = orders(6000)
KILLED_IN = [
    "hashing",
    "profiling",
    "validating",
    "p2pshuffle",
    "sampling_key_rows",
    "selecting_key_cells",
    "checking_copies",
    "writing_copies",
]


@pytest.fixture(scope="module")
def scheduler(forks):
    """Workers are forked, as each one that is killed is replaced."""
    import dask
    from distributed import LocalCluster

    with (
        dask.config.set({"distributed.worker.multiprocessing-method": forks.get_start_method()}),
        LocalCluster(n_workers=2, threads_per_worker=1, **cluster.ON_LOOPBACK) as local,
    ):
        yield local


@pytest.fixture
def upload(s3_server, bucket, monkeypatch):
    """Puts a table on S3 as four parts, which are then worked on apart."""
    monkeypatch.setattr("tabularmark_core.running.runner.PIECE_BYTES", 1)
    monkeypatch.setattr("tabularmark_core.embedding.partitions.PARTITION_CELLS", 8000)
    monkeypatch.setattr("tabularmark.investigating.suspects.LARGE_BYTES", 1)
    monkeypatch.setattr("tabularmark_core.tables.suspect.most_sample_rows", lambda _: 1000)
    of = Validator.of
    monkeypatch.setattr(Validator, "of", lambda *given: replace(of(*given), chunk_bytes=500_000))

    def put(frame, prefix="in"):
        for number in range(4):
            part = frame[number * len(frame) // 4 : (number + 1) * len(frame) // 4]
            s3_server.client.put_object(Bucket=bucket, Key=f"{prefix}/{number}.csv", Body=part.to_csv(index=False))
        return f"s3://{bucket}/{prefix}"

    return put


@pytest.fixture
def sent(scheduler):
    """The name and the bytes of every task that the scheduler gets, in whichever way."""
    import cloudpickle
    from distributed.diagnostics.plugin import SchedulerPlugin

    jobs = []

    class Noting(SchedulerPlugin):
        def update_graph(self, scheduler, *, tasks, **_):
            for task in filter(None, map(scheduler.tasks.get, tasks)):
                jobs.append((task.prefix.name, cloudpickle.dumps(task.run_spec)))

    scheduler.scheduler.add_plugin(Noting(), name="noting")
    yield jobs
    scheduler.scheduler.remove_plugin("noting")


def killing_a_worker_in(stages, local):
    """The first worker that is given a job of each. The stages that have had theirs are taken off the list."""
    from distributed.core import Status
    from distributed.diagnostics.plugin import SchedulerPlugin

    def kill(nanny):
        """A nanny gives up for good if its worker dies before it has heard that it started."""
        if nanny.process.status == Status.running:
            os.kill(nanny.pid, signal.SIGKILL)
        else:
            local.scheduler.loop.call_later(0.02, kill, nanny)

    class Killer(SchedulerPlugin):
        def transition(self, key, start, finish, *_, **__):
            task = local.scheduler.tasks.get(key)
            if finish == "processing" and task.prefix.name in stages:
                stages.remove(task.prefix.name)
                kill(local.workers[task.processing_on.name])

    local.scheduler.add_plugin(Killer(), name="killer")
    return stages


def test_the_cluster_makes_a_local_run_s_bytes_without_secrets_although_a_worker_dies_in_each_stage(
    cli, prefect, scheduler, upload, sent, s3_server, bucket, monkeypatch, tmp_path
):
    decoys = ORDERS[::20].assign(order=lambda rows: rows["order"] + "x")
    decoys.to_csv(tmp_path / "decoys.csv", index=False)
    cli("init")
    cli("buyer", "add", "acme", "northern")
    cli("buyer", "add", "picky", "--format", "parquet")
    marks = ["--mark=unit_price=1%", "--follow=total", "--mark=credit_limit=2%", "--withhold=2%", "--row-id=order"]
    cli("dataset", "add", "orders", upload(ORDERS), *marks, "--plant", tmp_path / "decoys.csv")
    cli("buyer", "grant", "northern", "orders", "--where", "region=N,E", "--where", "unit_price<=200")
    workspace = WorkspaceFolder.open()
    key = workspace.vault.releases.dataset_key("orders")
    twin = shutil.copytree(".", tmp_path / "twin")
    in_twin = Workspace.open(twin).publish("orders").id
    files = [file for file in (twin / "deliveries").rglob("*.*") if file.is_file() and file.suffix != ".json"]
    local = {str(file.relative_to(twin / "deliveries")): file.read_bytes() for file in files}

    monkeypatch.setenv("TABULARMARK_ALERTS", "json://127.0.0.1/Planted-Token")
    monkeypatch.setenv("TABULARMARK_DASK", scheduler.scheduler_address)
    monkeypatch.setenv("TABULARMARK_DELIVERIES", f"s3://{bucket}/out")
    spared = killing_a_worker_in(list(KILLED_IN), scheduler)
    published = cli("publish", "orders", "--json")
    assert not spared
    assert len(local) == 3 * 4
    uris = {name: f"s3://{bucket}/out/{name.replace(in_twin, published.json['release'])}" for name in local}
    assert {name: s3_server.get(uri) for name, uri in uris.items()} == local
    marks = workspace.vault.codebooks.read(published.json["release"]).whole().marks
    assert set(marks.kinds) == set(MarkKind) - {MarkKind.ECHO}
    assert not marks.leads.all()

    assert all(f"{stage}..." in published.err for stage in ("Profiling", "Sampling key rows", "Writing copies"))
    bars = {(bar["description"], bar["data"]) for bar in artifacts_of(prefect, Path.cwd()) if bar["type"] == "progress"}
    assert bars >= {(stage, 100) for stage in ("Hashing", "Profiling", "Validating across parts", "Writing copies")}

    finding = cli("trace", published.json["copies"][1]["uri"], "--json").json
    assert accused(finding) == ["northern"]
    assert "matching_the_suspect's_rows" in dict(sent)
    monkeypatch.setattr("tabularmark_core.profiling.profile._SAMPLE_ROWS", (1000, 1000))
    assert "that northern got" in cli("publish", "orders", published.json["copies"][1]["uri"], code=1).err
    assert "looking_the_source_up" in dict(sent)

    secrets = [workspace.keys.read(), key, keyed.derive(key, "bias"), marks.biases[:1].tobytes(), b"Planted-Token"]
    secrets += workspace.vault.buyers.seeds().values()
    assert any(b"in/0.csv" in job for name, job in sent if "spreading" in name), "the shuffle's graph is not seen"
    assert [secret for secret in secrets if any(secret in job for _, job in sent)] == []


@pytest.fixture
def workspace(folder, upload, scheduler, monkeypatch):
    workspace = Workspace.create(folder)
    workspace.add_buyers("acme", "globex")
    workspace.add_dataset("orders", upload(ORDERS), {"unit_price": "1%"}, follow=["total"], row_id="order")
    monkeypatch.setenv("TABULARMARK_DASK", scheduler.scheduler_address)
    return workspace


def test_workers_compare_the_parts_and_cut_out_the_changes(workspace, upload, sent):
    workspace.change_buyer("acme", changes=True)
    workspace.grant("acme", "orders", where="region=N,E")
    first = as_text(workspace.publish("orders").copies["acme"].uri, index_col="order")
    granted = ORDERS[ORDERS["region"].isin(["N", "E"])]
    gone, moved, new = (
        granted.index[::100],
        granted.index[1::100],
        granted[2::100].assign(order=lambda rows: rows["order"] + "x"),
    )
    today = pd.concat([ORDERS.drop(gone), new])
    today.loc[moved, "region"] = today.loc[moved, "region"].map({"N": "E", "E": "N"})
    upload(today)
    changes = as_text(workspace.publish("orders").copies["acme"].uri, index_col="order")["_change_type"]
    expected = dict.fromkeys(ORDERS.loc[gone, "order"], "delete") | dict.fromkeys(new["order"], "insert")
    assert changes.to_dict() == expected | dict.fromkeys(ORDERS.loc[moved, "order"], "update_postimage")
    assert list(first.index) == list(granted["order"])
    assert accused(workspace.trace(first.reset_index())) == ["acme"]
    assert [name for name, _ in sent].count("cutting_out_the_changed_rows") == 2 * 4


def test_workers_write_a_product_whose_tables_agree(workspace, upload, sent, s3_server, bucket):
    upload(SHOP["lines"], "shop/lines")
    for name in SHOP.keys() - {"lines"}:
        s3_server.client.put_object(Bucket=bucket, Key=f"shop/{name}.csv", Body=SHOP[name].to_csv(index=False))
    workspace.add_product("shop", f"s3://{bucket}/shop", **PRICES, withhold={"customers": "5%"})
    workspace.grant("acme", "shop", where="customers.region=north,south")
    tables = tables_of(workspace.publish("shop").copies["acme"])
    assert flaws(tables) == {}
    assert named(workspace, tables["lines"]) == ["acme"]
    assert "writing_copies" in dict(sent)


def test_a_value_that_comes_twice_in_different_parts_fails_the_suite(workspace, upload):
    path = Path("datasets/orders.suite.json")
    suite = json.loads(path.read_text())
    unique = {"type": "expect_compound_columns_to_be_unique", "kwargs": {"column_list": ["unit_price", "customer"]}}
    path.write_text(json.dumps({"expectations": [*suite["expectations"], unique]}))
    frame = ORDERS.drop_duplicates(["unit_price", "customer"])
    upload(pd.concat([frame, frame[:1].assign(order="SO-999999")]))
    with pytest.raises(TabularMarkError, match=r"fails 1 expectation.*\n.*compound_columns.*\(2 of "):
        workspace.publish("orders")


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_part_that_changes_before_or_after_the_commit_is_never_delivered(
    workspace, s3_server, bucket, monkeypatch, when
):
    commit = pipeline.commit

    def with_a_change(*given):
        release = commit(*given) if when == "after" else None
        s3_server.client.put_object(Bucket=bucket, Key="in/2.csv", Body=orders(1500, seed=3).to_csv(index=False))
        return release or commit(*given)

    monkeypatch.setattr(pipeline, "commit", with_a_change)
    with pytest.raises(TabularMarkError, match=r"2\.csv has changed since it was first read"):
        workspace.publish("orders")
    assert {file.name for file in Path("deliveries").rglob("*.*") if file.is_file()} <= {"0.csv", "1.csv", "3.csv"}
    assert len(WorkspaceFolder.open().vault.releases.all()) == (when == "after")


def test_workers_trace_a_disguised_folder_as_this_machine_does(workspace, upload, s3_server, bucket, sent, monkeypatch):
    copy = pd.concat(map(pd.read_csv, sorted(Path(workspace.publish("orders").copies["globex"].uri).glob("*.csv"))))
    leak = copy.sample(frac=0.8, random_state=0).drop(columns="order").rename(columns=str.upper)
    suspect = upload(leak.assign(TOTAL=leak["TOTAL"] * 100), "leak")
    s3_server.client.put_object(Bucket=bucket, Key="leak/9.parquet", Body=b"PAR1" + bytes(100) + b"PAR1")
    on_workers = workspace.trace(suspect)
    assert [name for name, _ in sent].count("matching_the_suspect's_rows") == 4
    monkeypatch.delenv("TABULARMARK_DASK")
    here = workspace.trace(suspect)
    assert accused(on_workers) == accused(here) == ["globex"]
    assert on_workers.rows == here.rows == 4800
    assert on_workers.accused[0].log10_p == pytest.approx(here.accused[0].log10_p, rel=0.05)
    assert on_workers.skipped == here.skipped != ()


def test_a_cluster_without_workers_or_without_a_scheduler_is_named(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(cluster, "_WITHOUT_WORKERS_SECONDS", 0)
    monkeypatch.setattr(cluster, "_LOOK_SECONDS", 0.01)
    monkeypatch.setattr(Client, "__init__", partialmethod(Client.__init__, timeout=1))
    with LocalCluster(n_workers=0, **cluster.ON_LOOPBACK) as idle:
        address = idle.scheduler_address
        with cluster.runner_at(address, tmp_path) as runner, pytest.raises(TabularMarkError, match="had no worker"):
            runner.run("stage", max, 1)
    with cluster.runner_at(address, tmp_path) as runner, pytest.raises(TabularMarkError, match="No Dask scheduler"):
        runner.run("stage", max, 1)


def test_local_workers_do_not_inherit_the_master_key(tmp_path, monkeypatch):
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "ab" * 32)
    with cluster.runner_at("local", tmp_path) as runner:
        assert runner.run("stage", os.getenv, "TABULARMARK_MASTER_KEY") == ""
    assert os.environ["TABULARMARK_MASTER_KEY"] == "ab" * 32


def test_rows_that_share_a_guessed_key_are_told_apart_alike_in_any_number_of_groups(
    cli, prefect, scheduler, upload, sent, monkeypatch, tmp_path
):
    cli("init")
    cli("buyer", "add", "acme")
    cli("dataset", "add", "orders", upload(ORDERS[:3000]), "--mark=unit_price=1%")
    upload(ORDERS.assign(order=[*ORDERS["order"][:3000]] * 2))
    WorkspaceFolder.open().vault.releases.dataset_key("orders")  # so that all three runs have the same

    def copy_in(folder):
        files = sorted(Path(folder, "deliveries", "acme").rglob("*.csv"))
        assert len(files) == 4
        return [file.read_bytes() for file in files]

    at_once, in_groups = (shutil.copytree(".", tmp_path / name) for name in ("at once", "in groups"))
    Workspace.open(at_once).publish("orders")
    monkeypatch.setattr("tabularmark_core.profiling.twins._ROWS_AT_ONCE", 700)
    Workspace.open(in_groups).publish("orders")
    monkeypatch.setenv("TABULARMARK_DASK", scheduler.scheduler_address)
    cli("publish", "orders")
    assert "finding_rows_that_share_a_key" in dict(sent)
    assert copy_in(".") == copy_in(in_groups) == copy_in(at_once)

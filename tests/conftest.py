"""Real servers, all on loopback and each started once, and workspaces that use them."""

import gc
import hashlib
import json
import multiprocessing.forkserver
import os
import shutil
import sys
import tempfile
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from tests.support import servers, stores
from tests.support.front import Front
from tests.support.startup import repeatable_secrets
from tests.support.tables import MARKS, sales

gc.set_threshold(200_000)  # the libraries bring a million objects, among which it is slow to look for garbage
repeatable_secrets.install()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Prefect reads its settings on import, so they are set before any test module loads.
HOME, PREFECT_PORT = Path(tempfile.mkdtemp(prefix="tabularmark-tests-")), servers.free_port()
for name in [name for name in os.environ if name.startswith(("TABULARMARK_", "PREFECT_", "AWS_", "PG"))]:
    del os.environ[name]
os.environ.update(servers.environment(HOME, PREFECT_PORT))


def _fix_secrets(name):
    digest = hashlib.sha256(name.encode())
    os.environ[repeatable_secrets.FOLDER] = str(HOME / "secrets" / digest.hexdigest())
    np.random.seed(list(digest.digest()))  # pandas samples with this


@pytest.fixture(autouse=True)
def fixed_secrets(request):
    _fix_secrets(request.node.nodeid)


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup(fixturedef):
    """A shared fixture is the same whichever test asks for it first."""
    if fixturedef.scope in ("module", "class"):
        _fix_secrets(f"{fixturedef.func.__module__} {fixturedef.argname}")


def pytest_unconfigure():
    shutil.rmtree(HOME, ignore_errors=True)


@pytest.fixture(scope="session")
def prefect():
    with servers.prefect(HOME, PREFECT_PORT) as api:
        yield api


@pytest.fixture(scope="session")
def forks():
    """Starts processes that have the slow imports behind them."""
    context = multiprocessing.get_context("forkserver")
    slow = ["distributed", "dask.dataframe", "boto3", "great_expectations", "flows.release", "tabularmark_cli.main"]
    context.set_forkserver_preload(slow)
    multiprocessing.forkserver.ensure_running()
    return context


@pytest.fixture(scope="session")
def s3_server():
    with servers.s3(HOME / "s3") as server:
        yield server


@pytest.fixture
def bucket(s3_server, monkeypatch):
    name = f"bucket-{uuid.uuid4().hex[:8]}"
    s3_server.client.create_bucket(Bucket=name)
    monkeypatch.setenv("TABULARMARK_S3_ENDPOINT", s3_server.endpoint)
    return name


@pytest.fixture
def front(s3_server, bucket, monkeypatch):
    """S3 behind a front that can be given the ways of other stores."""
    with Front(s3_server.port) as front:
        monkeypatch.setenv("TABULARMARK_S3_ENDPOINT", front.endpoint)
        yield front


@pytest.fixture(scope="session")
def sftp_server(tmp_path_factory):
    with stores.sftp(tmp_path_factory.mktemp("sftp")) as server:
        yield server


@pytest.fixture(scope="session")
def gcs_server(tmp_path_factory):
    with stores.gcs(tmp_path_factory.mktemp("gcs")) as endpoint:
        yield endpoint


@pytest.fixture(scope="session")
def azure_server(tmp_path_factory):
    with stores.azure(tmp_path_factory.mktemp("azure")) as endpoint:
        yield endpoint


@pytest.fixture
def store(request, monkeypatch):
    """Makes an empty place in a kind of store, and returns its address and what gives access to it."""

    def make(kind):
        name = uuid.uuid4().hex
        if kind == "sftp":
            server = request.getfixturevalue("sftp_server")
            monkeypatch.setenv("SFTP_LOGIN", stores.PASSWORD)
            return f"sftp://tester@127.0.0.1:{server.port}/{name}", {
                "credentials": "SFTP_LOGIN",
                "host_key": server.host_key,
            }
        if kind == "gcs":
            return f"gs://data/{name}", {"endpoint": request.getfixturevalue("gcs_server")}
        monkeypatch.setenv("AZURE_LOGIN", stores.AZURE_KEY)
        return f"az://tester/data/{name}", {
            "credentials": "AZURE_LOGIN",
            "endpoint": request.getfixturevalue("azure_server"),
        }

    return make


@pytest.fixture
def later(monkeypatch):
    """Calling it moves this process's clock on by some seconds."""
    return lambda seconds: monkeypatch.setattr(time, "time", lambda now=time.time: now() + seconds)


@pytest.fixture(scope="session")
def postgres_server():
    with servers.postgres() as create_database:
        yield create_database


@pytest.fixture
def receiver(monkeypatch):
    with servers.Receiver() as receiver:
        monkeypatch.setenv("TABULARMARK_ALERTS", receiver.url)
        yield receiver


@pytest.fixture(scope="session")
def chromium():
    with servers.chromium() as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    """A page that stayed open would keep a core busy for the rest of the run."""
    yield chromium
    for context in chromium.contexts:
        context.close()


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "workspace").mkdir()
    monkeypatch.chdir(tmp_path / "workspace")
    return tmp_path / "workspace"


@pytest.fixture
def cli(folder, capsys, monkeypatch):
    """Runs a command in this process, in `folder`, and checks its exit code."""
    from tabularmark_cli.main import main

    def run(*arguments, code=0):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["tabularmark", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        result = Result(stop.value.code or 0, *capsys.readouterr())
        assert result.code == code, result
        return result

    return run


@pytest.fixture
def users_project(tmp_path, monkeypatch):
    """On the path of every process that is started, with modules under the names of ours."""
    (project := tmp_path / "project").mkdir()
    (project / "flows").mkdir()
    for module in ("flows/__init__.py", "tasks.py", "deployments.py"):
        (project / module).write_text("raise ImportError('a module of the project was imported')")
    monkeypatch.setenv("PYTHONPATH", str(project), prepend=os.pathsep)
    return project


@pytest.fixture
def source(tmp_path):
    sales(3000).to_csv(tmp_path / "sales.csv", index=False)
    return tmp_path / "sales.csv"


@pytest.fixture(scope="session")
def profiled():
    """The files that `dataset add` writes for "sales". They are the same each time, and slow to make."""
    return {}


@pytest.fixture
def stall(cli, source, profiled):
    """`cli`, in a workspace with three buyers and the dataset "sales"."""
    cli("init")
    cli("buyer", "add", "acme", "globex", "initech")
    if not profiled:
        cli("dataset", "add", "sales", source, *(f"--mark={column}={limit}" for column, limit in MARKS.items()))
        profiled.update({file: file.read_text().replace(str(source), "SOURCE") for file in Path("datasets").iterdir()})
    Path("datasets").mkdir(exist_ok=True)
    for file, text in profiled.items():
        file.write_text(text.replace("SOURCE", str(source)))
    return cli


@pytest.fixture
def shop(stall, prefect):
    """`stall`, with a Prefect server."""
    return stall


@pytest.fixture
def own_server(monkeypatch):
    """Processes that are started know of no Prefect server."""
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        monkeypatch.delenv(name)

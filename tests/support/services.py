"""Fixtures for the real servers, the browser and further processes, and the tier that those put a test in.

A test that uses one of `SERVICES`, however indirectly, gets the marker `services` and runs in `make test-services`. All
others run in `make test`.
"""

import multiprocessing.forkserver
import os
import sys
import uuid

import httpx
import pytest

from tests.support import servers, sharing, stores
from tests.support.front import Front

SERVICES = {
    "authority",
    "azure_server",
    "chromium",
    "forks",
    "gcs_server",
    "own_server",
    "postgres_server",
    "prefect",
    "s3_server",
    "sftp_server",
    "store",
}
# A test that asks for a server only under one of its parameters calls that parameter so.
_PARAMETERS = {"azure", "gcs", "postgres", "s3", "sftp"}


def _needs_a_service(test):
    parameters = test.callspec.params.values() if hasattr(test, "callspec") else ()
    words = {value for value in parameters if isinstance(value, str)}
    return bool(SERVICES.intersection(test.fixturenames) or _PARAMETERS & words)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for test in items:
        if _needs_a_service(test):
            test.add_marker("services")


@pytest.fixture(autouse=True)
def stays_in_its_tier(request):
    """Fails a test of the quick tier that asked for a service while it ran, where the machine happens to have one."""
    yield
    if not request.node.get_closest_marker("services"):
        assert not SERVICES.intersection(request.fixturenames), "Take the service as an argument, or as a parameter."


@pytest.fixture(scope="session")
def prefect_server():
    """A client of the server. The quick tier runs each flow once with this; all other tests take `prefect`."""
    sharing.once("Prefect", servers.start_prefect)
    with httpx.Client(base_url=os.environ["PREFECT_API_URL"], timeout=30) as api:
        yield api
    if "prefect.events.worker" in sys.modules:
        from deployments.server import flush

        flush()


@pytest.fixture(scope="session")
def prefect(prefect_server):
    return prefect_server


@pytest.fixture
def own_server(monkeypatch):
    """Processes that are started know of no Prefect server."""
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        monkeypatch.delenv(name)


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
    return servers.S3(sharing.once("S3", servers.start_s3))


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
    """Each worker has its own, in its own process, since tests give it faults."""
    with stores.sftp(tmp_path_factory.mktemp("sftp")) as server:
        yield server


@pytest.fixture(scope="session")
def gcs_server():
    return sharing.once("GCS", stores.start_gcs)


@pytest.fixture(scope="session")
def azure_server():
    return sharing.once("Azure", stores.start_azure)


@pytest.fixture
def store(request, monkeypatch):
    """Makes an empty place in a kind of store, and returns its address and what gives access to it."""

    def make(kind):
        name = uuid.uuid4().hex
        if kind == "sftp":
            server = request.getfixturevalue("sftp_server")
            monkeypatch.setenv("SFTP_LOGIN", stores.PASSWORD)
            access = {"credentials": "SFTP_LOGIN", "host_key": server.host_key}
            return f"sftp://tester@127.0.0.1:{server.port}/{name}", access
        if kind == "gcs":
            return f"gs://data/{name}", {"endpoint": request.getfixturevalue("gcs_server")}
        monkeypatch.setenv("AZURE_LOGIN", stores.AZURE_KEY)
        access = {"credentials": "AZURE_LOGIN", "endpoint": request.getfixturevalue("azure_server")}
        return f"az://tester/data/{name}", access

    return make


@pytest.fixture(scope="session")
def postgres_server():
    """Calling it makes an empty database, and returns its URL."""
    import psycopg

    address = sharing.once("PostgreSQL", servers.start_postgres)
    with psycopg.connect(f"{address}/postgres", autocommit=True) as admin:

        def create_database(encoding="UTF8"):
            database = f"vault_{uuid.uuid4().hex}"
            admin.execute(f"CREATE DATABASE {database} ENCODING '{encoding}' TEMPLATE template0")
            return f"{address}/{database}"

        yield create_database


@pytest.fixture
def authority(tmp_path):
    with servers.Authority(tmp_path / "authority") as authority:
        yield authority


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

"""What every test starts from: seeded secrets, a private environment, and workspaces."""

import gc
import json
import os
import sys
import time
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import settings

from tabularmark import Workspace
from tabularmark_core.entropy import new_secret
from tabularmark_core.tables import suspect
from tabularmark_core.tables.decode import decode
from tests.support import servers, sharing
from tests.support.startup import seeded_secrets
from tests.support.tables import MARKS, sales

pytest_plugins = ["tests.support.services"]

gc.set_threshold(200_000)  # the libraries bring a million objects, among which it is slow to look for garbage
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Prefect reads its settings on import, so they are set before any test module loads.
for name in [name for name in os.environ if name.startswith(("TABULARMARK_", "PREFECT_", "AWS_", "PG"))]:
    del os.environ[name]
os.environ.update(servers.environment(sharing.RUN_FOLDER, sharing.once("Prefect's port", servers.free_port)))


def pytest_unconfigure():
    sharing.end_the_run()


def _start_secrets_afresh(scope):
    seeded_secrets.start_afresh(sharing.RUN_FOLDER, scope)
    np.random.seed(list(new_secret("NumPy")))  # pandas samples with this


_start_secrets_afresh("import")


@pytest.fixture(autouse=True)
def fixed_secrets():
    _start_secrets_afresh("test")


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup(fixturedef):
    """A shared fixture is the same whichever test asks for it first."""
    if fixturedef.scope in ("module", "class"):
        _start_secrets_afresh("shared")


@pytest.fixture
def confined_decoding():
    """Has suspects decoded as the product does it, in a confined process."""


@pytest.fixture(autouse=True)
def decoding(request, monkeypatch):
    """Decodes suspects in this process, since starting a confined one takes longer than most traces do.

    Tests under Prefect, and those that ask for `confined_decoding`, use the confined process.
    """

    def decode_here(paths, name, scratch, _size, how):
        return decode(paths, name, scratch, **how)

    if {"confined_decoding", "prefect_server"}.isdisjoint(request.fixturenames):
        monkeypatch.setattr(suspect, "_decode_confined", decode_here)


@pytest.fixture
def later(monkeypatch):
    """Calling it moves this process's clock on by some seconds."""
    return lambda seconds: monkeypatch.setattr(time, "time", lambda now=time.time: now() + seconds)


@pytest.fixture
def receiver(monkeypatch):
    with servers.Receiver() as receiver:
        monkeypatch.setenv("TABULARMARK_ALERTS", receiver.url)
        yield receiver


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
    project = tmp_path / "project"
    project.mkdir()
    (project / "flows").mkdir()
    for module in ("flows/__init__.py", "tasks.py", "deployments.py"):
        (project / module).write_text("raise ImportError('a module of the project was imported')")
    monkeypatch.setenv("PYTHONPATH", str(project), prepend=os.pathsep)
    return project


@pytest.fixture
def source(tmp_path):
    sales(3000).to_csv(tmp_path / "sales.csv", index=False)
    return tmp_path / "sales.csv"


@pytest.fixture
def stall(cli, source):
    """`cli`, in a workspace with three buyers and the dataset "sales"."""
    workspace = Workspace.create(".")
    workspace.add_buyers("acme", "globex", "initech")
    sharing.add_once("sales from a file", workspace, lambda: workspace.add_dataset("sales", source, MARKS), source)
    return cli


@pytest.fixture
def shop(stall, prefect):
    """`stall`, with a Prefect server."""
    return stall

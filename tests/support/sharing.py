"""What the workers of one test run share: a folder, servers, and work that need be done only once."""

import hashlib
import os
import pickle
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from tests.support.startup import seeded_secrets

_VARIABLE = "TEST_RUN_FOLDER"
_IS_FIRST_PROCESS = _VARIABLE not in os.environ
if _IS_FIRST_PROCESS:
    os.environ[_VARIABLE] = tempfile.mkdtemp(prefix="tabularmark-tests-", dir="/tmp")
    Path(os.environ[_VARIABLE]).chmod(0o711)  # PostgreSQL may run as another user
RUN_FOLDER = Path(os.environ[_VARIABLE])

_servers = []  # a Popen that is dropped while its process runs gives a warning


def once(name, make):
    """Returns what `make` returned to the first worker that asked for this name."""
    result = RUN_FOLDER / hashlib.sha256(name.encode()).hexdigest()
    with FileLock(result.with_suffix(".lock")):
        if not result.exists():
            result.write_bytes(pickle.dumps(make()))
        return pickle.loads(result.read_bytes())


def add_once(name, workspace, add, source=None):
    """Gives `workspace` the settings and suites that `add()` writes, which are slow to make.

    `name` stands for all that they depend on, but for the path of their `source`.
    """

    def written_files():
        with seeded_secrets.set_aside(RUN_FOLDER):
            add()
        files = [file for file in (workspace.folder / "datasets").rglob("*") if file.is_file()]
        return source, {file.relative_to(workspace.folder): file.read_text() for file in files}

    first_source, texts = once(name, written_files)
    for file, text in texts.items():
        (workspace.folder / file).parent.mkdir(parents=True, exist_ok=True)
        (workspace.folder / file).write_text(text.replace(str(first_source), str(source)))


def start_for_the_run(command, log, stop_with=signal.SIGKILL, **options):
    """Starts a server that outlives this worker. The run's first process stops it."""
    with log.open("w") as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, **options)
    _servers.append(process)
    (RUN_FOLDER / f"{process.pid}.pid").write_text(stop_with.name)


def end_the_run():
    if not _IS_FIRST_PROCESS:
        return
    for file in RUN_FOLDER.glob("*.pid"):
        with suppress(ProcessLookupError):
            os.kill(int(file.stem), signal.Signals[file.read_text()])
    for process in _servers:
        process.wait()
    shutil.rmtree(RUN_FOLDER, ignore_errors=True)

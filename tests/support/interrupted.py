"""Runs a command in a process of its own, and interrupts it at a call."""

import itertools
import os
import signal
import sys
import time
from contextlib import redirect_stdout
from functools import reduce
from importlib import import_module
from pathlib import Path

from tabularmark import Workspace
from tabularmark_cli.main import main


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def meet():
    """Waits until a second process has come as far."""
    Path(f"arrived-{os.getpid()}").touch()
    deadline = time.monotonic() + 120
    while len(list(Path().glob("arrived-*"))) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.005)


def _run(interrupt, module, name, nth, arguments, environment, through_python):
    os.environ.clear()
    os.environ.update(environment)
    *owners, attribute = name.split(".")
    owner = reduce(getattr, owners, import_module(module))
    original, calls = getattr(owner, attribute), itertools.count(1)

    def interrupted(*args, **kwargs):
        if next(calls) == nth:
            interrupt()
        return original(*args, **kwargs)

    setattr(owner, attribute, interrupted)
    if through_python:
        Workspace.open().publish(*arguments)
        return
    sys.argv[1:] = arguments
    with Path(f"output-{os.getpid()}").open("w") as output, redirect_stdout(output):
        main()


class Interrupted:
    """`interrupt` is called before the `nth` call of `name` in `module`. `forks` is the fixture.

    `through_python` needs no Prefect server: then the arguments are those of `Workspace.publish`.
    """

    def __init__(self, forks, interrupt, module, name, nth, *arguments, through_python=False):
        given = interrupt, module, name, nth, arguments, dict(os.environ), through_python
        self._process = forks.Process(target=_run, args=given)
        self._process.start()

    def wait(self):
        self._process.join()
        return self._process.exitcode

    def output(self):
        assert self.wait() == 0
        return Path(f"output-{self._process.pid}").read_text()

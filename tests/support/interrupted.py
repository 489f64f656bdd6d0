"""Runs a command and interrupts it at a call: `interrupted.py HOW MODULE NAME NTH ARGUMENTS...`.

HOW is `kill`, or `meet` to wait there until a second process has come as far.
"""

import itertools
import os
import signal
import sys
import time
from functools import reduce
from importlib import import_module
from pathlib import Path

from tabularmark_cli.main import main


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def meet():
    Path(f"arrived-{os.getpid()}").touch()
    deadline = time.monotonic() + 120
    while len(list(Path().glob("arrived-*"))) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.005)


if __name__ == "__main__":
    how, module, name, nth, *sys.argv[1:] = sys.argv[1:]
    *owners, attribute = name.split(".")
    owner = reduce(getattr, owners, import_module(module))
    original, calls = getattr(owner, attribute), itertools.count(1)

    def interrupted(*args, **kwargs):
        if next(calls) == int(nth):
            {"kill": kill, "meet": meet}[how]()
        return original(*args, **kwargs)

    setattr(owner, attribute, interrupted)
    main()

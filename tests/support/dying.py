"""Runs a command and kills it outright at a call: `dying.py MODULE NAME NTH ARGUMENTS...`."""

import itertools
import os
import signal
import sys
from functools import reduce
from importlib import import_module

from tabularmark_cli.main import main

if __name__ == "__main__":
    module, name, nth, *sys.argv[1:] = sys.argv[1:]
    *owners, attribute = name.split(".")
    owner = reduce(getattr, owners, import_module(module))
    original, calls = getattr(owner, attribute), itertools.count(1)

    def fatal(*args, **kwargs):
        if next(calls) == int(nth):
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*args, **kwargs)

    setattr(owner, attribute, fatal)
    main()

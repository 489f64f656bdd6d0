"""Runs one `tabularmark` command, and prints its time, peak memory and output as JSON.

A child's peak starts at its parent's, so this is a small process of its own.
"""

import json
import os
import resource
import subprocess
import sys
import time

# The product has no way to skip the look-up of a source, so its baseline gets one here.
_WITHOUT_LOOK_UP = """
from tabularmark.publishing import provenance
from tabularmark_cli.main import main
provenance.find_overlaps = lambda *given: []
main()
"""


def main() -> None:
    program = ["-c", _WITHOUT_LOOK_UP] if os.environ.get("WITHOUT_LOOK_UP") else ["-m", "tabularmark_cli"]
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *program, *sys.argv[1:]], stdout=subprocess.PIPE, text=True)
    seconds = time.perf_counter() - start
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_seconds = usage.ru_utime + usage.ru_stime
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)  # Linux counts in KiB
    print(json.dumps({"seconds": seconds, "cpu_seconds": cpu_seconds, "peak_bytes": peak_bytes, "output": done.stdout}))
    sys.exit(done.returncode)


if __name__ == "__main__":
    main()

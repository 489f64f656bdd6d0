"""Runs one command and prints its time and peak memory. A child's peak starts at its parent's, so this stays small."""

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

if __name__ == "__main__":
    program = ["-c", _WITHOUT_LOOK_UP] if os.environ.get("WITHOUT_LOOK_UP") else ["-m", "tabularmark_cli"]
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *program, *sys.argv[1:]], stdout=subprocess.PIPE, text=True)
    seconds, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu, peak = used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({"seconds": seconds, "cpu_seconds": cpu, "peak_bytes": peak, "output": done.stdout}))
    sys.exit(done.returncode)

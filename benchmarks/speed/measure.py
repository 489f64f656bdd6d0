"""Runs one command and prints its time and peak memory. A child's peak starts at its parent's, so this stays small."""

import json
import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "tabularmark_cli", *sys.argv[1:]], stdout=subprocess.PIPE, text=True)
    seconds, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu, peak = used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({"seconds": seconds, "cpu_seconds": cpu, "peak_bytes": peak, "output": done.stdout}))
    sys.exit(done.returncode)

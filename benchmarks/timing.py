"""Timing in fresh processes. A worker prints one line of JSON."""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FOLDER = Path(__file__).parent
FIRST_ORDER = {"method": "HL(1,1)", "reml": True}  # unless a workload or a benchmark says otherwise
DEFAULTS = {"method": "auto", "reml": "auto"}


def wall_seconds(*command):
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def worker(*command, folder=None, cache=None, limit=None):
    """None if it passes the limit in seconds."""
    environment = os.environ | ({"HLIK_CACHE": cache} if cache else {})
    options = {"capture_output": True, "text": True, "cwd": folder, "env": environment}
    try:
        done = subprocess.run(list(map(str, command)), timeout=limit, **options)
    except subprocess.TimeoutExpired:
        return None
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.strip().splitlines()[-1])


def peer_worker(*command, limit=None):
    return worker(*command, folder=FOLDER / "peers", limit=limit)


def fit_in_fresh_process(workload, size, cache=None, repeats=False, **options):
    """Model building, compilation, the fit and its standard errors count. Imports do not.

    The kernels on disk are those in the folder `cache`, and by default there are none.
    """
    with tempfile.TemporaryDirectory() as empty:
        command = (sys.executable, __file__, workload, size, int(repeats), json.dumps(options))
        return worker(*command, cache=cache or empty)


def median_run(runs):
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def timed(run, repeats=True):
    """As peers/report.R does: the first run, and the median of its repeats."""

    def once():
        began = time.perf_counter()
        return run(), time.perf_counter() - began

    result, seconds = once()
    status = Path("/proc/self/status").read_text()  # getrusage would count the parent's peak
    megabytes = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024
    count = repeats * (5 if seconds < 1 else seconds < 25)
    again = statistics.median([once()[1] for _ in range(count)] or [seconds])
    return result, {"seconds": seconds, "again": again, "megabytes": megabytes}


if __name__ == "__main__":
    import workloads
    from lecture_models import JOINT, MULTIVARIATE

    import hlik

    name, size, repeats, options = sys.argv[1:]
    of_notes = (JOINT | MULTIVARIATE).get(name)
    arguments = of_notes() if of_notes else getattr(workloads, name)(int(size))

    def run():
        fit = hlik.fit(**FIRST_ORDER | arguments | json.loads(options))
        fit.tidy()
        return fit

    fit, figures = timed(run, int(repeats))
    assert fit.converged
    figures |= {"loglik": fit.loglik(), "restricted": fit.loglik("restricted")}
    print(json.dumps(figures | {"method": fit.method}))

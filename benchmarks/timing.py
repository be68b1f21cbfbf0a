"""Timing in fresh processes. A worker prints one line of JSON."""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

FOLDER = Path(__file__).parent


def wall_seconds(*command):
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def worker(*command, folder=None):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=folder)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.strip().splitlines()[-1])


def peer_worker(*command):
    return worker(*command, folder=FOLDER / "peers")


def fit_in_fresh_process(workload, size, **options):
    """Model building, compilation, the fit and its standard errors count. Imports do not."""
    return worker(sys.executable, __file__, workload, size, json.dumps(options))


def median_run(runs):
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


if __name__ == "__main__":
    import workloads
    from lecture_models import JOINT, MULTIVARIATE

    import hlik

    name, size, options = sys.argv[1:]
    of_notes = (JOINT | MULTIVARIATE).get(name)
    arguments = (of_notes() if of_notes else getattr(workloads, name)(int(size))) | json.loads(
        options
    )
    began = time.perf_counter()
    fit = hlik.fit(**arguments)
    fit.tidy()
    seconds = time.perf_counter() - began
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    assert fit.converged
    logliks = {"loglik": fit.loglik(), "restricted": fit.loglik("restricted")}
    print(json.dumps({"seconds": seconds, "megabytes": megabytes, **logliks}))

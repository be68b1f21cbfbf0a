"""What quadrature, expectation propagation and the gauge cost. Run it on an idle machine.

Quadrature is set beside that of the first release, which is taken from this repository's history.
"""

import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import workloads
from timing import fit_in_fresh_process, median_run

import hlik
from hlik.results.diagnostics.gauge import gauge

FIRST_RELEASE, ROOT = "067ff13", Path(__file__).parent.parent


def in_first_release(*arguments, **options):
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", ROOT, "archive", FIRST_RELEASE, "hlik", "families"]
        subprocess.run(
            ["tar", "-x", "-C", folder], input=subprocess.check_output(archive), check=True
        )
        Path(folder, "families").rename(Path(folder, "hlik", "families"))
        os.environ["PYTHONPATH"] = folder
        try:
            return fit_in_fresh_process(*arguments, **options)
        finally:
            del os.environ["PYTHONPATH"]


def quadrature():
    print("| workload | REML | seconds | first release | times as fast | log-likelihoods differ |")
    for workload in ("small_clusters", "binary_slopes"):
        for reml in (True, False):
            arguments, options = (workload, 12_000), {"method": "quadrature", "reml": reml}
            new = median_run([fit_in_fresh_process(*arguments, **options) for _ in range(3)])
            old = in_first_release(*arguments, **options)
            now, then = new["seconds"], old["seconds"]
            times = f"{now:.2f} | {then:.1f} | {then / now:.1f}"
            print(f"| {workload} | {reml} | {times} | {abs(new['loglik'] - old['loglik']):.0e} |")
    for workload, rows in [("three_levels", 4000), ("location_scale", 9000)]:
        run = fit_in_fresh_process(workload, rows, method="quadrature")
        print(f"| {workload} | True | {run['seconds']:.1f} | refused | | |")


def propagation():
    print("| REML | first order, s: again, cold | EP / first order: again, cold |")
    for name, reml in [("laplace", False), ("HL(1,1)", True)]:
        first, own = (
            fit_in_fresh_process("crossed_binary", 200_000, repeats=True, method=each, reml=reml)
            for each in (name, "EP")
        )
        seconds = ", ".join(f"{first[key]:.1f}" for key in ("again", "seconds"))
        ratios = ", ".join(f"{own[key] / first[key]:.1f}" for key in ("again", "seconds"))
        print(f"| {reml} | {seconds} | {ratios} |")


def shares():
    print("| workload | method | repeated fit, s | gauge / the rest |")
    for workload, rows, name in [
        ("poisson", 500, "HL(1,1)"),
        ("poisson", 1_000_000, "laplace"),
        ("binary_slopes", 12_000, "HL(1,1)"),
        ("three_levels", 4000, "HL(2,2)"),
        ("crossed_binary", 200_000, "laplace"),
        ("small_clusters", 12_000, "HL(1,1)"),
        ("small_clusters", 12_000, "laplace"),
        ("crossed_dhglm", 10_000, "HL(1,1)"),
    ]:
        arguments, spent = getattr(workloads, workload)(rows) | {"method": name}, []

        def timed(fitted, spent=spent):
            _ = fitted.coefficients  # every fit forms them
            began = time.perf_counter()
            found = gauge(fitted)
            spent.append(time.perf_counter() - began)
            return found

        hlik.results.diagnostics.automatic.gauge, runs = timed, []
        for _ in range(4):
            began = time.perf_counter()
            hlik.fit(**arguments)
            runs.append({"seconds": time.perf_counter() - began, "own": spent[-1]})
        whole, own = median_run(runs[1:]).values()
        print(f"| {workload}, {rows:,} | {name} | {whole:.2f} | {own / (whole - own):.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    quadrature()
    propagation()
    shares()

"""hlik beside glmmTMB, lme4, TMB and GPBoost. Run it on an otherwise idle machine.

Usage: python against_peers.py [word ...], to run the rows whose workload or peer is named. It
needs Debian's r-cran-glmmtmb, r-cran-lme4, r-cran-tmb and r-base-dev, and gpboost from PyPI.
"""

import sys
import tempfile
from pathlib import Path

import workloads
from timing import fit_in_fresh_process, median_run, peer_worker

GPBOOST = (sys.executable, "run_gpboost.py")
# The workload, its size, the peer, and its command, in which {} fields are filled in.
ROWS = [
    ("poisson", 200_000, "glmmTMB", ("Rscript", "glmmtmb.R", "{data}", "{model}", "poisson")),
    ("poisson", 1_000_000, "GPBoost", (*GPBOOST, "{data}", "g", "poisson")),
    ("crossed_binary", 200_000, "GPBoost", (*GPBOOST, "{data}", "a,b", "bernoulli_logit")),
    (
        "crossed_binary",
        200_000,
        "glmmTMB",
        ("Rscript", "glmmtmb.R", "{data}", "{model}", "binomial"),
    ),
    ("insteval", 73_421, "lme4", ("Rscript", "lme4.R", "{data}", "{model}")),
    ("normal_dhglm", 200_000, "TMB", ("Rscript", "tmb.R", "{data}", "normal_dhglm", "{folder}")),
    ("volatility", 100_000, "TMB", ("Rscript", "tmb.R", "{data}", "volatility", "{folder}")),
    ("poisson", 5000, "glmmTMB", ("Rscript", "glmmtmb.R", "{data}", "{model}", "poisson")),
    ("poisson", 500, "GPBoost", (*GPBOOST, "{data}", "g", "poisson")),
    ("poisson", 500, "glmmTMB", ("Rscript", "glmmtmb.R", "{data}", "{model}", "poisson")),
]


def compare(workload, size, peer, command):
    arguments = getattr(workloads, workload)(size)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        workloads.pd.DataFrame(arguments["data"]).to_csv(path, index=False)
        fields = {"data": path, "model": arguments["model"], "folder": folder}
        peers, runs = [], []
        for _ in range(3):  # in turn, since the machine's speed drifts; a slow peer runs once
            if not peers or peers[0]["seconds"] < 25:
                peers.append(peer_worker(*(part.format(**fields) for part in command)))
            runs.append(fit_in_fresh_process(workload, size))
    theirs, own = median_run(peers), median_run(runs)
    loglik = own["restricted" if workload == "insteval" else "loglik"]
    if workload == "normal_dhglm":  # TMB's criterion is the joint step, which is not the default
        loglik = fit_in_fresh_process(workload, size, method="laplace", reml=False)["loglik"]
    print(
        f"| {workload}, {size:,} | {peer} | {theirs['seconds']:.2f} | {own['seconds']:.2f} | "
        f"{theirs['seconds'] / own['seconds']:.2f} | {theirs['megabytes']:.0f} | "
        f"{own['megabytes']:.0f} | {loglik - theirs['loglik']:+.0e} |",
        flush=True,
    )


print("| workload | peer | its s | hlik's s | times faster | its MB | hlik's MB | loglik gain |")
for row in ROWS:
    if not sys.argv[1:] or {row[0], row[2]} & set(sys.argv[1:]):
        compare(*row)

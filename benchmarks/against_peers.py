"""hlik beside lme4, glmmTMB, TMB, GPBoost and glmm. Run it on an otherwise idle machine.

Usage: python against_peers.py [workload ...]. It needs R with conda-forge's r-lme4, r-glmmtmb and
r-tmb, and gpboost and glmm from PyPI. Two workloads read the corpus, as corpus.py does.
"""

import sys
import tempfile
from pathlib import Path

import workloads
from timing import DEFAULTS, fit_in_fresh_process, peer_worker

LIMIT = 120  # seconds for a peer; TMB, which also compiles, has no limit
LME4 = {"lme4": ("Rscript", "lme4.R", "{data}", "{model}", "{criterion}")}


def glmm(family="gaussian"):
    return {"glmm": (sys.executable, "run_glmm.py", "{data}", "{model}", family, "{criterion}")}


def glmmtmb(*options):
    return {"glmmTMB": ("Rscript", "glmmtmb.R", "{data}", "{model}", *options)}


def gpboost(groups, likelihood):
    return {"GPBoost": (sys.executable, "run_gpboost.py", "{data}", groups, likelihood)}


def tmb(template):
    return {"TMB": ("Rscript", "tmb.R", "{data}", template, "{folder}")}


POISSON = glmm("poisson") | gpboost("g", "poisson")
# The workload, its size, and each peer's command, in which {} fields are filled in.
ROWS = [
    ("sleepstudy", 180, LME4 | glmm()),
    ("slopes", 1792, LME4 | glmm()),
    ("kb07", 1790, LME4 | glmm()),
    ("mrk17", 16_409, LME4 | glmm()),
    ("insteval", 73_421, LME4 | glmm()),
    ("herds", 60_000, glmmtmb("gaussian", "sparse")),
    ("poisson", 500, POISSON | glmmtmb("poisson")),
    ("poisson", 5000, POISSON | glmmtmb("poisson")),
    ("poisson", 200_000, POISSON | glmmtmb("poisson")),
    ("poisson", 1_000_000, POISSON),
    ("crossed_binary", 200_000, glmm("binomial") | gpboost("a,b", "bernoulli_logit")),
    ("normal_dhglm", 200_000, tmb("normal_dhglm")),
    ("volatility", 100_000, tmb("volatility")),
]


def compare(workload, size, peers):
    arguments = getattr(workloads, workload)(size)
    is_restricted = arguments.get("reml", True) and workload != "normal_dhglm"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        workloads.pd.DataFrame(arguments["data"]).to_csv(path, index=False)
        fields = {"data": path, "model": arguments["model"], "folder": folder}
        fields["criterion"] = "REML" if is_restricted else "ML"
        cold = fit_in_fresh_process(workload, size, cache=folder, **DEFAULTS)
        own = alike = fit_in_fresh_process(workload, size, folder, repeats=True, **DEFAULTS)
        if not is_restricted:  # the peers' criterion is the joint Laplace step, by ML
            alike = fit_in_fresh_process(workload, size, folder, True, method="laplace", reml=False)
        theirs = {
            peer: peer_worker(
                *(part.format(**fields) for part in command), limit=None if peer == "TMB" else LIMIT
            )
            for peer, command in peers.items()
        }
    loglik = alike["restricted" if is_restricted else "loglik"]
    print(f"{workload}, {size:,}: by default {own['method']}; the peers' criterion is {loglik:.6f}")
    print(f"  {'hlik':8}{seconds(own)}, and {cold['seconds']:.3g} s with an empty cache")
    print(f"  {'':8}{alike['again']:.3g} s again by the peers' criterion")
    for peer, run in theirs.items():
        if run is None:
            print(f"  {peer:8}no answer in {LIMIT} s", flush=True)
            continue
        ratios = run["again"] / own["again"], *(run["seconds"] / e["seconds"] for e in (own, cold))
        print(
            f"  {peer:8}{seconds(run)}; hlik is {ratios[0]:.2g}, {ratios[1]:.2g} and "
            f"{ratios[2]:.2g} times as fast, and gains {loglik - run['loglik']:+.0e}",
            flush=True,
        )


def seconds(run):
    return f"{run['again']:.3g} s again, {run['seconds']:.3g} s at first, {run['megabytes']:.0f} MB"


for row in ROWS:
    if not sys.argv[1:] or row[0] in sys.argv[1:]:
        compare(*row)

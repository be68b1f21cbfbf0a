"""Fit seeded random models and count the outcomes: python benchmarks/random_models.py [count].

Each converged fit that has a single objective is restarted once from perturbed values.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy import special

import hlik

DRAWS = {
    "gaussian": lambda rng, eta, phi: rng.normal(eta, np.sqrt(phi)),
    "student_t": lambda rng, eta, phi: eta + np.sqrt(phi) * rng.standard_t(5, len(eta)),
    "gamma": lambda rng, eta, phi: rng.gamma(1 / phi, np.exp(eta) * phi),
    "inverse_gaussian": lambda rng, eta, phi: rng.wald(np.exp(eta), 2 / phi),
    "beta": lambda rng, eta, phi: rng.beta(*special.expit([eta, -eta]) * 5 / phi).clip(1e-9, 0.999),
    "quasipoisson": lambda rng, eta, phi: phi * rng.poisson(np.exp(eta + 1) / phi),
    "negative_binomial": lambda rng, eta, phi: rng.poisson(
        rng.gamma(1 / phi, np.exp(eta + 1) * phi)
    ),
    "poisson": lambda rng, eta, phi: rng.poisson(np.exp(eta + 1)),
    "bernoulli": lambda rng, eta, phi: rng.binomial(1, special.expit(eta)),
    "binomial": lambda rng, eta, phi: rng.binomial(8, special.expit(eta)),
}
METHODS = [
    ("HL(1,1)", True),
    ("HL(1,1)", False),
    ("HL(0,1)", True),
    ("laplace", True),
    ("laplace", False),
]


def random_model(seed):
    rng = np.random.default_rng(seed)
    family = str(rng.choice(list(DRAWS)))
    has_phi = family not in ("poisson", "bernoulli", "binomial")
    groups = int(rng.integers(8, 50))
    g = np.repeat(np.arange(groups), rng.integers(2, rng.integers(6, 16), groups))
    x, c = rng.normal(size=len(g)), rng.integers(0, 6, len(g))
    sd = rng.choice([0, 0.3, 0.7, 1.2], 3)
    eta = 0.5 * x + rng.normal(0, sd[0], groups)[g]
    log_phi = np.full(len(g), np.log(0.4))
    left = "cbind(y, 8 - y)" if family == "binomial" else "y"
    lines = [f"{left} ~ x + {rng.choice(['', '', 'gamma', 'inverse_gamma', 'beta'])}(1 | g)"]
    extra = rng.integers(6)
    if extra == 0:
        eta, lines[0] = eta + rng.normal(0, sd[1] / 2, 6)[c], lines[0] + " + (1 | c)"
    elif extra == 1:
        eta, lines[0] = eta + rng.normal(0, sd[1] / 2, groups)[g] * x, lines[0] + " + (0 + x | g)"
    elif extra == 2 and sd[0] > 0.5:
        lines.append("var(mu|g) ~ w")
    elif extra == 3 and has_phi:
        log_phi, lines = log_phi + 0.3 * x, [*lines, "phi ~ x"]
    elif extra == 4 and has_phi:
        log_phi, lines = (
            log_phi + rng.normal(0, sd[2] / 2, groups)[g],
            [*lines, "phi ~ 1 + (1 | g)"],
        )
    y = DRAWS[family](rng, eta, np.exp(log_phi))
    data = pd.DataFrame({"y": y, "x": x, "g": g, "c": c, "w": rng.normal(size=groups)[g]})
    method, reml = METHODS[rng.integers(len(METHODS))]
    return {"model": lines, "data": data, "family": family, "method": method, "reml": reml}


def outcome(seed):
    arguments = random_model(seed)
    fit = hlik.fit(**arguments)
    if not fit.converged:
        return "not converged", fit.summary().notes[0]
    if not fit.reml:
        start = {name: -1.0 for name in fit.tidy()["component"] if name.startswith("var")}
        again = hlik.fit(**arguments, start=start)
        if again.converged and again.loglik() > fit.loglik() + 1e-3:
            return "restart is better", f"by {again.loglik() - fit.loglik():.3g}"
    return ("boundary" if "boundary" in fit.summary() else "converged"), ""


if __name__ == "__main__":
    warnings.simplefilter("ignore", hlik.ConvergenceWarning)
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:] or [2000])):
        began = time.perf_counter()
        try:
            kind, detail = outcome(seed)
        except Exception as error:
            kind, detail = "refused" if isinstance(error, ValueError) else "crashed", repr(error)
        counts[kind] += 1
        if detail or time.perf_counter() - began > 15:
            described = {k: v for k, v in random_model(seed).items() if k != "data"}
            print(seed, kind, f"{time.perf_counter() - began:.0f}s", described, detail, flush=True)
    print(dict(counts))

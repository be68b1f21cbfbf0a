"""How often the 95% intervals of a fit with default options cover, for coefficients and effects.

Every data set has a covariate that varies within groups, one that splits the groups into two arms,
and new effects. An interval must cover at least 93%, and at most 98% with 20 groups or more, each
within two Monte Carlo errors. It prints Markdown, and exits with 1 if a cell fails.

    python default_coverage.py --replicates 200 --responses binary dhglm --groups 6 20 --sizes 2
"""

import argparse
import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.special import expit

import hlik

MEAN = "y ~ within + between + (1 | g)"
RESPONSES = {
    "normal": {"model": MEAN},
    "poisson": {"model": MEAN, "family": "poisson"},
    "binary": {"model": MEAN, "family": "bernoulli"},
    "dhglm": {"model": f"{MEAN}; phi ~ 1 + (1 | g)"},
}
TRUTH = pd.Series({"Intercept": 0.5, "within": 0.5, "between": 0.5})
VARIANCES = {"normal": 1.0, "poisson": 0.5, "binary": 1.0, "dhglm": 1.0}
OF_DISPERSION = 0.5  # the variance of the effects in log phi
COLUMNS = [*TRUTH.index, "mu|g", "phi|g"]
LEAST, MOST, MANY = 0.93, 0.98, 20
RUNAWAY = 10  # times the variance by maximum likelihood, and times the true one


def simulated(response, groups, size, rng):
    """The data, and the true effects by name."""
    g = np.arange(groups * size) // size
    data = pd.DataFrame({"g": g, "within": rng.normal(size=len(g)), "between": g % 2 - 0.5})
    effects = {"mu|g": rng.normal(0, VARIANCES[response] ** 0.5, groups)}
    eta = data.assign(Intercept=1)[TRUTH.index] @ TRUTH + effects["mu|g"][g]
    if response == "poisson":
        return data.assign(y=rng.poisson(np.exp(eta))), effects
    if response == "binary":
        return data.assign(y=rng.binomial(1, expit(eta))), effects
    log_phi = 0
    if response == "dhglm":
        effects["phi|g"] = rng.normal(0, OF_DISPERSION**0.5, groups)
        log_phi = effects["phi|g"][g]
    return data.assign(y=rng.normal(eta, np.exp(log_phi / 2))), effects


def has_run_away(fit, data, response):
    """Whether a variance is far past the truth, where the marginal likelihood does not put it."""
    found = fit.varcorr(method="wald")["estimate"]
    if not (is_large := found > RUNAWAY * VARIANCES[response]).any():
        return False
    plain = hlik.fit(**RESPONSES[response], data=data, reml=False)
    by_likelihood = plain.varcorr(method="wald")["estimate"]
    return not plain.converged or bool((is_large & (found > RUNAWAY * by_likelihood)).any())


def holds(table, truth):
    """An interval that is missing does not."""
    return (table["conf_low"] <= truth) & (truth <= table["conf_high"])


def replicate(response, groups, size, seed, k):
    """What became of one data set, and the share of each kind of interval that holds the truth."""
    rng = np.random.default_rng([seed, list(RESPONSES).index(response), groups, size, k])
    data, effects = simulated(response, groups, size, rng)
    if data["y"].nunique() == 1:
        return {"outcome": "infinite"}
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = hlik.fit(**RESPONSES[response], data=data)
        except ValueError as error:
            return {"outcome": "infinite" if str(error).startswith("Separation") else "failed"}
        if not fit.converged:
            return {"outcome": "infinite" if "no finite estimate" in fit.summary() else "failed"}
        if np.isinf(fit.coef()).any() or np.isposinf(fit.tidy()["estimate"]).any():
            return {"outcome": "infinite"}
        found = dict(holds(fit.confint("mu"), TRUTH).astype(float))
        found |= {name: holds(fit.ranef(name), truth).mean() for name, truth in effects.items()}
        return found | {"outcome": "ran away" if has_run_away(fit, data, response) else "fitted"}


def cell(response, groups, size, replicates, seed=0, mapped=map):
    return pd.DataFrame(mapped(partial(replicate, response, groups, size, seed), range(replicates)))


def faults(table, groups):
    """Each limit is tested with the error that a share would have there. The effects of one data
    set are not independent, so theirs comes from the spread among data sets."""
    shares = table.reindex(columns=COLUMNS).dropna(axis=1, how="all")

    def excess(name, limit):
        own = shares[name].dropna()
        error = np.sqrt(limit * (1 - limit) / len(own)) if name in TRUTH else own.sem()
        return (own.mean() - limit) / max(error, 1e-12)

    found = [f"{name} too low" for name in shares if not excess(name, LEAST) >= -2]
    found += [f"{name} too high" for name in shares if groups >= MANY and excess(name, MOST) > 2]
    found += ["a variance ran away"] * bool((table["outcome"] == "ran away").any())
    return found or ["no finite fit"] * shares.empty


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--responses", nargs="+", choices=list(RESPONSES), default=list(RESPONSES))
    parser.add_argument("--groups", nargs="+", type=int, default=[6, 20, 200])
    parser.add_argument("--sizes", nargs="+", type=int, default=[2, 10])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    given, failed = parser.parse_args(), False
    outcomes = ["infinite", "failed", "ran away"]
    names = ["Response", "Groups", "Size", "No finite estimate", "Not converged", "Ran away"]
    names += ["Intercept", "Within", "Between", "Effects in `mu`", "Effects in `phi`", "Verdict"]
    print("|", " | ".join(names), "|\n" + "|---" * len(names) + "|")
    with ProcessPoolExecutor(given.workers, get_context("spawn")) as pool:
        mapped = partial(pool.map, chunksize=10) if given.workers > 1 else map
        for design in itertools.product(given.responses, given.groups, given.sizes):
            table = cell(*design, given.replicates, given.seed, mapped)
            counts = table["outcome"].value_counts().reindex(outcomes, fill_value=0)
            shares = [
                f"{100 * table[e].mean():.1f} ± {100 * table[e].sem():.1f}" if e in table else ""
                for e in COLUMNS
            ]
            verdict = ", ".join(faults(table, design[1])).replace("|", r"\|")
            failed = failed or bool(verdict)
            row = [*design, *counts, *shares, verdict or "holds"]
            print("|", " | ".join(map(str, row)), "|", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

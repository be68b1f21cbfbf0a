"""Simulations: the HL penalty beside the lasso, and the mixture beside Benjamini-Hochberg."""

import time

import numpy as np
import pandas as pd
from scipy import stats

import hlik

BETA = np.r_[3, 1.5, 0, 0, 2, np.zeros(15)]


def with_errors(table):
    """Means by method, with their Monte Carlo errors."""
    groups = pd.DataFrame(table).groupby("method", sort=False)
    return groups.mean().map("{:.3f}".format) + groups.sem().map(" ({:.3f})".format)


def selections(rng):
    """Fan & Li's design with 20 candidates: 100 rows, correlations 0.5^lag, an error SD of 2."""
    covariance = 0.5 ** np.abs(np.subtract.outer(range(20), range(20)))
    X = pd.DataFrame(rng.multivariate_normal(0 * BETA, covariance, 100)).add_prefix("x")
    data = X.assign(y=rng.normal(X @ BETA, 2))
    for penalty in ("lasso", "hl"):
        found = hlik.select("y ~ " + " + ".join(X), data, penalty=penalty).coef().to_numpy()[1:]
        yield {
            "method": penalty,
            "exact model": np.array_equal(found != 0, BETA != 0),
            "missed": ((found == 0) & (BETA != 0)).sum(),
            "false": ((found != 0) & (BETA == 0)).sum(),
            "model error": (found - BETA) @ covariance @ (found - BETA),
        }


def hypotheses(rng, count, mean, null_sd):
    psi, is_real = rng.uniform(0.5, 1.5, count), rng.uniform(size=count) < 0.1
    effects = np.where(is_real, rng.normal(mean, 1, count), rng.normal(0, null_sd, count))
    return rng.normal(effects, psi**0.5), psi, is_real


def rejections(rng, mean, null_sd):
    d, psi, is_real = hypotheses(rng, 5000, mean, null_sd)
    by_method = {
        "hlik": hlik.multiple_test(differences=d, variances=psi).table["rejected"].to_numpy(),
        "BH": stats.false_discovery_control(2 * stats.norm.sf(abs(d) / psi**0.5)) <= 0.05,
    }
    for name, each in by_method.items():
        rate = (each & ~is_real).sum() / max(1, each.sum())
        yield {"method": name, "FDR": rate, "power": each[is_real].mean()}


d, psi, _ = hypotheses(np.random.default_rng(0), 200_000, 2.5, 0.3)
began = time.perf_counter()
hlik.multiple_test(differences=d, variances=psi)
print(f"200,000 hypotheses: {time.perf_counter() - began:.1f} s", flush=True)
for design in [(2.5, 0.0), (2.5, 0.5)]:
    runs = [row for seed in range(50) for row in rejections(np.random.default_rng(seed), *design)]
    print(
        f"Alternatives' mean and the null's SD: {design}", with_errors(runs), sep="\n", flush=True
    )
print(with_errors([row for seed in range(50) for row in selections(np.random.default_rng(seed))]))

"""How often ApproximationWarning is right: python benchmarks/gauge.py [from] [to].

Each of the seeded random models that has an expansion for its method is fitted by that, and again
by quadrature or, failing that, by expectation propagation. The error is the largest move of an
estimate between the two, in the first fit's standard errors. It prints Markdown.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context

import pandas as pd
from random_models import random_model

import hlik
from hlik.criteria.refinements.nesting import Nesting
from hlik.results.coefficients import moves_between
from hlik.results.diagnostics.gauge import gauge, is_exact

BANDS = {"under 0.25": 0.25, "0.25 to 0.5": 0.5, "0.5 to 1": 1.0, "1 or more": float("inf")}


def reference(arguments, fit):
    for name in ["quadrature"] * Nesting.fits(fit._fitted.h, 3) + ["EP"]:
        with suppress(ValueError):
            if (found := hlik.fit(**arguments | {"method": name})).converged:
                return found
    return None


def outcome(seed):
    """None for a model that needs no gauge, or has no converged fit."""
    warnings.simplefilter("ignore")
    arguments = random_model(seed)
    if arguments["method"] == "quadrature":
        return None
    fit = hlik.fit(**arguments)
    if not fit.converged or is_exact(fit._fitted.h):
        return None
    began = time.perf_counter()
    fit = hlik.fit(**arguments)
    whole, h = time.perf_counter() - began, fit._fitted.h
    h.nesting, h.clusters = None, h.clusters if len(h.coordinates.b) else None
    began = time.perf_counter()
    found = gauge(fit._fitted)
    own = time.perf_counter() - began
    exact = reference(arguments, fit)
    moves = exact and moves_between(fit._fitted.coefficients, exact._fitted.coefficients)
    return {
        "seed": seed,
        "warned": "poor approximation" in " ".join(fit._fitted.solution.cautions),
        "gauged": found and found.error,
        "error": exact and moves.abs().max(),
        "reference": exact and exact.method,
        "share": own / (whole - own),
    }


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:] or [90_000, 91_000]))
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        every = pd.DataFrame(filter(None, pool.map(outcome, seeds, chunksize=5)))
    known = every.dropna(subset="error")
    print(
        f"{len(every)} fits, of which {known.reference.value_counts().to_dict()} have a reference."
    )
    print(f"Of the others, {every.warned.sum() - known.warned.sum()} warn.\n")
    bands = pd.cut(known.error.astype(float), [0, *BANDS.values()], right=False, labels=[*BANDS])
    print("| True error | Fits | Warned |\n|---|---|---|")
    for band, own in known.groupby(bands, observed=False):
        print(f"| {band} | {len(own)} | {own.warned.sum()} |")
    print(f"\nShare of the fit's time:\n{every.share.quantile([0.5, 0.9, 0.99, 1]).round(2)}")
    print(known[known.warned != (known.error >= 0.5)].round(2).to_string(index=False))

"""The sparse form of the curvature in b beside the exact one, on models small enough for both.

Usage: python sparse_form.py [seed]. Each cell is the variance on which they differ most.
"""

import sys
import warnings
from functools import partial
from unittest.mock import patch

import double_designs as designs
import numpy as np
from timing import FIRST_ORDER

import hlik
from hlik.criteria import stages

DESIGNS = {
    "Pedigree, 600 animals, 4 records": partial(designs.pedigree, animals=600, records=4),
    "Pedigree, 800 animals, 2 records": partial(designs.pedigree, animals=800, records=2),
    "Pedigree, 600 animals, correlated": partial(
        designs.pedigree, animals=600, records=4, correlation=0.4
    ),
    "Crossed, 500 subjects with 5 of 60 items": partial(
        designs.crossed, subjects=500, items=60, each=5
    ),
    "Crossed, 140 subjects with 6 of 140 items": partial(
        designs.crossed, subjects=140, items=140, each=6
    ),
    "Crossed, 250 by 20, complete": partial(designs.crossed, subjects=250, items=20),
    "Nested, 3 centres of 300 patients": partial(designs.nested, centres=3, patients=300, visits=4),
    "Twins, 300 pairs with 2 visits": partial(designs.twins, pairs=300, visits=2),
    "Serial in both, 600 times": partial(designs.serial, times=600, each=2),
    "Serial in `phi`, batches of 10": partial(designs.batches, times=600, size=10),
}


def variances(arguments, most_linked):
    """Their logs and the errors of those, or None if the fit does not converge."""
    with patch.object(stages, "MAX_LINKED", most_linked), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = hlik.fit(**FIRST_ORDER | arguments)
    table = fit.tidy().query("component.str.startswith('var')").set_index("component")
    return table[["estimate", "std_error"]] if fit.converged else None


def cell(arguments):
    exact, rough = variances(arguments, np.inf), variances(arguments, 0)
    if exact is None or rough is None:
        return f"{'neither' if exact is rough else 'only one'} converges"
    # Two variances of 0 agree.
    gaps = (rough["estimate"] - exact["estimate"]).mask(rough["estimate"] == exact["estimate"], 0)
    errors = (gaps / exact["std_error"]).fillna(0).abs()
    worst = np.minimum(gaps.abs() / 0.03, errors / 0.1).idxmax()
    return f"{100 * np.expm1(gaps[worst]):+.1f}% ({errors[worst]:.2f})"


if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    print("| Design |", " | ".join(designs.RESPONSES), "|")
    for name, design in DESIGNS.items():
        rngs = (np.random.default_rng(seed) for _ in designs.RESPONSES)
        cells = [
            cell(design(e).arguments(e, f)) for e, f in zip(rngs, designs.RESPONSES, strict=True)
        ]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    for family in ("gaussian", "poisson", "bernoulli"):
        arguments = designs.uneven_groups(np.random.default_rng(seed), family)
        print(f"300 linked effects in a variance, {family}:", cell(arguments), flush=True)

"""Expected values: hlik's own earlier fits. stored_fits.py says how they are compared.

test_corpus.py compares those of the corpus, since it fits them anyway.
"""

from copy import deepcopy

import numpy as np
import pytest
from marks import further, rare
from stored_fits import STORED, chosen, differences, refitted, report
from stored_models import MODELS

QUICK = chosen(
    [
        "auto/counts",
        "auto/uneven_dhglm",
        "auto/pairs",
        "auto/three_levels",
        "auto/crossed_binary",
        "auto/linear_slopes",
        "first_order/binary_slopes",
        "second_order/hl02",
        "quadrature/closed_effects",
        "double/crossed",
        "double/nested",
        "double/sparse_crossed",
        "iwls/double",
        "factor/*",
        "weights/frequency_double",
        "own/rows",
    ]
)
SLOW = [
    "quadrature/location_scale",
    "double/sparse_serial",
    "double/sparse_pedigree",
    "corpus_auto/guimmun",
]
SLOW += chosen(["random/3080..3300", "random_auto/3310..3330"])


def case(name):
    return name if name in QUICK else rare(name) if name in SLOW else further(name)


@pytest.mark.parametrize("name", [case(e) for e in MODELS if not e.startswith("corpus/")])
def test_a_fit_is_as_stored(name):
    assert not report(name, refitted(name))


def test_every_stored_fit_has_its_model():
    assert all(name in MODELS or name.startswith("corpus") for name in STORED)


@pytest.mark.parametrize(
    ("change", "sort"),
    [
        (lambda fit, x: x.__setitem__(0, x[0] + 2e-6 * x[1]), "estimate"),
        (lambda fit, x: x.__setitem__(0, np.nan), "estimate"),
        (lambda fit, x: x.__setitem__(1, x[1] * (1 + 2e-6)), "error"),
        (lambda fit, x: x.__setitem__(2, x[2] + 2e-6), "df"),
        (lambda fit, x: fit["coefficients"]["mu"].update(x=None), "has_error"),
        (lambda fit, x: fit["coefficients"].pop("mu"), "names"),
        (lambda fit, x: fit.update(restricted=fit["restricted"] + 2e-6), "restricted"),
        (lambda fit, x: fit.update(marginal=np.nan), "marginal"),
        (lambda fit, x: fit.update(method="EP"), "method"),
        (lambda fit, x: fit.update(converged=False), "converged"),
    ],
)
def test_a_change_is_seen(change, sort):
    stored = STORED["auto/pairs"]
    found = deepcopy(stored)
    change(found, found["coefficients"]["mu"]["x"])
    assert [key for key, (size, _) in differences(found, stored).items() if size > 1e-6] == [sort]

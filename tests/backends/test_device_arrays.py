"""Arrays on a device, and each primitive there. Expected values: NumPy and SciPy."""

import sys
from functools import partial

import jax
import numpy as np
import pytest
from marks import thorough
from scipy import sparse
from scipy.special import expit
from simulated import simulate

import hlik
from hlik.backends import maps
from hlik.backends.choice import run_on
from hlik.backends.dense import cholesky
from hlik.backends.device import active
from hlik.backends.primitives import host, is_known_zero, primitive, pure
from hlik.criteria.methods import METHODS
from hlik.derivatives.kernels import log_slope
from hlik.derivatives.likelihood import HLikelihood
from hlik.families.links import as_link
from hlik.linalg.products import weighted_product
from hlik.linalg.views import _rows_times
from hlik.solvers.information import measure

RNG = np.random.default_rng(0)
MATRIX = sparse.random_array((9, 6), density=0.4, rng=RNG, format="csr")
LABELS = np.array([3, 0, 3, 5, 0, 3])


def writes_through_views(x):
    view = x.reshape(4, 2, 3).swapaxes(0, 1)[1]
    view[1:3] *= -2
    before = view + 0
    x[:, [5, 0]] += 1
    return np.concatenate([before, view, x], axis=1)


def copies_stay_apart(x):
    copies = x.copy(), x[:, LABELS], x.T.reshape(4, 6)
    for each in copies:
        each[0] = 0
    x[1] = 7
    return np.stack([x, *copies])


def scatters(x):
    maps.subtract_at(x, LABELS, x**2)
    maps.place(x, np.array([4, 1]), x[:, 2:4] + is_known_zero(x))
    return x


def blocks(x):
    root = x.reshape(2, 3, 4)
    factor = cholesky(root @ root.mT).checked()
    return np.concatenate([factor.solve(root), factor.inverse, factor.log_pivots[..., None]], -1)


CASES = [
    writes_through_views,
    copies_stay_apart,
    scatters,
    blocks,
    lambda x: np.where(x > 0, np.einsum("ij,kj->ij", x, x), x[:, np.arange(6) < 1] ** -2),
    lambda x: maps.apply(MATRIX, x),
    lambda x: maps.apply(MATRIX.T, maps.apply(MATRIX.tocsc(), x)),
    lambda x: maps.apply(sparse.csr_array((3, 6)), x),
    lambda x: maps.times(maps.with_data(MATRIX, x.ravel()[: MATRIX.nnz]), x.T),
    lambda x: maps.sums(LABELS, x[0], 7),
    lambda x: maps.maxima(x, np.array([0, 1, 4])),
    lambda x: weighted_product(MATRIX, x[0], MATRIX[2:].T),
    lambda x: _rows_times(MATRIX, slice(2, 7), x.T),
    lambda x: pure(jax.nn.softplus, x),
]


@pytest.mark.parametrize("case", CASES)
def test_it_behaves_as_numpy(case, rng):
    x = rng.normal(size=(4, 6))
    found = run_on("jax", 1, lambda place: host(case(place(x))))[0]
    np.testing.assert_allclose(found, case(x.copy()), rtol=1e-11, strict=True)


@pytest.mark.parametrize(
    "stray", [np.asarray, lambda x: np.zeros(3).__iadd__(x), MATRIX[:, :3].dot]
)
def test_it_never_reaches_the_host_unasked(stray):
    """So the device's count of bytes misses none."""
    with pytest.raises(RuntimeError, match="Fetch it with `host`"):
        run_on("jax", 1, lambda place: stray(place(np.ones(3))))


@thorough
def test_every_primitive_lowers_for_cuda(monkeypatch, rng):
    modules = [each for name, each in sys.modules.items() if name.startswith("hlik.")]
    unused = {e for module in modules for e in vars(module).values() if isinstance(e, primitive)}
    for each in unused:
        noted = partial(lambda each, twin, *a: unused.discard(each) or twin(*a), each, each._twin)
        monkeypatch.setattr(each, "_twin", noted)
    data = simulate("poisson", 1, 4, 3)
    model = hlik.build_model("y ~ matern(w, nu=0.5)", data, family="poisson")
    method = METHODS["HL(1,1)"](HLikelihood(model), True).reduced

    def work(place):
        for case in CASES:
            host(case(place(rng.normal(size=(4, 6)))))
        x = place(method.h.coordinates.initial()[None])
        measure(method, method.at(x), None, exact=True)
        assert host(log_slope(as_link("logit"), place(LABELS * 1.0))) == pytest.approx(
            expit(-LABELS)
        )
        return active.get().traffic.launches

    programs = run_on("jax", 1, work)[0]
    assert not unused, [each.__name__ for each in unused]
    with jax.enable_x64(True):
        exported = [
            jax.export.export(jax.jit(e), platforms=["cuda"])(*e.arguments) for e in programs
        ]
    text = "".join(each.mlir_module() for each in exported)
    assert "callback" not in text and "lapack" not in text and "indices_are_sorted = true" in text

"""Expected values: NumPy's dense inverse and determinant."""

import numpy as np
import pytest
from each_backend import on_backend, on_each_backend
from scipy import sparse

from hlik.backends import stacks
from hlik.backends.dense import cholesky
from hlik.backends.primitives import host
from hlik.errors import NotPositiveDefinite
from hlik.linalg.factor import SparseFactor, Squares
from hlik.linalg.plan import Plan


def chain(n):
    return sparse.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1])


def factors(rng, n, *codes):
    Z = sparse.hstack([sparse.csr_array((np.ones(n), (np.arange(n), each))) for each in codes])
    return Z.T @ Z


PATTERNS = {
    "diagonal": lambda rng: sparse.eye_array(7),
    "chain": lambda rng: chain(200),
    "band": lambda rng: chain(150) @ chain(150) + chain(150),
    "lattice": lambda rng: sparse.kronsum(chain(22), chain(19)),
    "nested": lambda rng: factors(
        rng, 600, leaf := rng.integers(0, 200, 600), leaf // 5, leaf // 35
    ),
    "crossed": lambda rng: factors(rng, 900, *(rng.integers(0, k, 900) for k in (300, 60, 9))),
    "nearly complete": lambda rng: factors(
        rng, 3000, *(rng.integers(0, k, 3000) for k in (90, 40))
    ),
    "random": lambda rng: sparse.random_array((300, 300), density=0.006, rng=rng),
}


@on_each_backend
@pytest.mark.parametrize("name", PATTERNS)
def test_solves_determinant_and_selected_inverse(name, rng):
    on_backend(1, lambda place: check(PATTERNS[name](rng).toarray() != 0, rng, place))


def check(pattern, rng, place):
    pattern = pattern | pattern.T | np.eye(len(pattern), dtype=bool)
    noise = rng.normal(size=(2, *pattern.shape)) * pattern
    matrices = noise + noise.mT + np.eye(len(pattern)) * (4 * abs(noise).sum(axis=-1).max())
    i, j = np.nonzero(np.tril(pattern))
    plan = Plan(sparse.csr_array(pattern))
    values = np.zeros((2, plan.size))
    values[:, plan.position(i, j)] = matrices[:, i, j]

    factor, inverse = SparseFactor(plan, place(values.copy())), np.linalg.inv(matrices)
    right = rng.normal(size=(2, 3, len(pattern)))
    np.testing.assert_allclose(factor.log_determinant, np.linalg.slogdet(matrices)[1])
    np.testing.assert_allclose(host(factor.solve(place(right))), right @ inverse, atol=1e-13)
    np.testing.assert_allclose(
        host(factor.selected_inverse)[:, plan.position(i, j)], inverse[:, i, j], atol=1e-14
    )
    changes = np.zeros((2, plan.size))
    changes[:, plan.position(i, j)] = (symmetric := noise + noise.mT)[:, i, j]
    found = SparseFactor(plan, place(values[:1].copy())).inverse_change(place(changes))
    found = host(found)[:, plan.position(i, j)]
    np.testing.assert_allclose(found, -(inverse[0] @ symmetric @ inverse[0])[:, i, j], atol=1e-14)
    single, S = SparseFactor(plan, place(values[:1].copy())), inverse[0]
    changes[:] = 0
    changes[:, plan.position(i, j)] = symmetric[:, i, j]
    single.inverse_change(place(changes), squares := Squares(single))
    found = host(single.inverse_change(place(np.zeros((1, plan.size))), squares, adds=True))
    expected = (S @ symmetric @ S @ symmetric @ S).sum(axis=0)
    np.testing.assert_allclose(found[0, plan.position(i, j)], expected[i, j], atol=1e-14)
    used = np.unique(plan.position(i, j))
    np.testing.assert_array_equal(plan.position(*plan.coordinates(used)), used)
    root = host(factor.root_times(place(np.broadcast_to(np.eye(len(pattern)), matrices.shape))))
    np.testing.assert_allclose(root.mT @ root, inverse, atol=1e-14)
    values[1, plan.diagonal[3]] *= -1
    with pytest.raises(NotPositiveDefinite):
        SparseFactor(plan, place(values))


def test_a_chain_takes_linear_storage_and_few_steps():
    plan = Plan(sparse.csr_array(chain(50_000)))
    assert plan.size < 4 * 50_000
    assert len(plan.steps) < 60


@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_long_stack_of_tiny_matrices(size, rng):
    """It takes fused kernels, and ends in part of a chunk. Expected: LAPACK."""
    count = stacks.LONG_FROM + 11
    half, right = rng.normal(size=(2, count, size, size)), rng.normal(size=(1, count, size, 3))
    matrices = half @ half.mT + np.eye(size)
    assert stacks.is_long(matrices, right)
    factor = cholesky(np.tril(matrices))
    np.testing.assert_allclose(factor.lower, np.linalg.cholesky(matrices), atol=1e-12)
    np.testing.assert_allclose(factor.inverse, np.linalg.inv(matrices), atol=1e-12)
    np.testing.assert_allclose(factor.solve(right), np.linalg.solve(matrices, right), atol=1e-12)
    matrices[1, -1, -1, -1] = 0
    with pytest.raises(NotPositiveDefinite):
        cholesky(matrices)

"""The step, the line search and the verdict, each alone. Expected values: closed forms."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import hlik
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood
from hlik.solvers.information import measure
from hlik.solvers.line_search import line_search
from hlik.solvers.scoring import scored
from hlik.solvers.step import Curvature
from hlik.solvers.verdict import Solution, verdict


def curvature_of(matrix):
    return Curvature(np.eye(len(matrix)), np.array(matrix), np.zeros(len(matrix), dtype=bool))


def test_the_step_solves_the_equations_and_climbs_where_they_curve_upward():
    at, matrix = SimpleNamespace(score=np.array([[1.0, -2.0]])), [[3.0, 1.0], [0.5, 2.0]]
    curvature, upward = curvature_of(matrix), curvature_of([[-2.0, 0], [0, 0.01]])
    step = curvature.in_parameters(curvature.step(at))
    assert step == pytest.approx(np.linalg.solve(matrix, at.score[0]))
    assert upward.in_parameters(upward.step(at, radius=3)) == pytest.approx([0.5, -3])


def test_an_update_meets_the_secant_condition():
    step, fall = np.array([1.0, 2.0]), np.array([2.0, 1.0])
    assert curvature_of(np.eye(2)).updated(step, fall).matrix @ step == pytest.approx(fall)
    assert curvature_of(np.eye(2)).updated(step, -fall) is None


def at_point(function, a):
    model = hlik.Model(hlik.Term(function, a=hlik.dispersion("a")))
    method = METHODS["laplace"](HLikelihood(model), False)
    at = method.at(np.array([[a]]))
    return method, at, measure(method, at, None, exact=True)


def test_the_line_search_shortens_a_step_that_overshoots():
    """From 1.5, Newton's step on -sqrt(1 + a^2) is -a (1 + a^2), to a lower point."""
    ahead, _ = line_search(*at_point(lambda a: -jnp.sqrt(1 + a**2), 1.5), 8.0, np.zeros(1))
    assert ahead.x.item() == pytest.approx(1.5 - 0.4 * 1.5 * 3.25)


def test_the_verdict_tells_a_maximum_from_a_minimum_and_a_boundary():
    assert verdict(*at_point(lambda a: jnp.cos(a), 0.0), np.zeros(1)).failure is None
    higher = verdict(*at_point(lambda a: -jnp.cos(a), 0.0), np.zeros(1))
    assert not isinstance(higher, Solution) and higher.value.item() > -1
    [outward] = verdict(*at_point(lambda a: -jnp.exp(a), -15.0), np.zeros(1)).outward
    assert outward.item() < 0


def test_one_scoring_step_is_exact_for_balanced_normal_data(rng):
    g = np.repeat(np.arange(30), 4)
    y = rng.normal(size=30)[g] + rng.normal(size=120)
    model = hlik.build_model("y ~ 0 + (1 | g)", {"y": y, "g": g}, hold={"phi": 0.0})
    method = METHODS["laplace"](HLikelihood(model), False)
    start = method.h.coordinates.point({"var(mu|g)": np.log([4.0])})
    found = method.h.coordinates.values(scored(method, method.at(start[None])).x[0])
    expected = (y.reshape(30, 4).mean(axis=1) ** 2).mean() - 1 / 4
    assert np.exp(found["var(mu|g)"].item()) == pytest.approx(expected)

"""Fisher scoring with the weights of independent levels, to bring a start near the root.

From afar Newton's step in a variance overshoots or crawls. These steps are exact for balanced
normal data, and cost no more than the score.
"""

from contextlib import suppress

import numpy as np

from hlik.backends.primitives import host
from hlik.criteria.method import Evaluation, Method
from hlik.errors import NoMode
from hlik.solvers.information import dispersion_units, level_precisions
from hlik.solvers.line_search import gain, stepped, trusted_share

_MAX_SWEEPS = 8
_NEAR = 0.15  # a change in a log-variance, from which Newton's steps are the better ones
_FAR = 30  # in squared standard errors
_ROUGHER = 100  # than Newton's steps, in the modes that these need
_RATIOS = 0.1, 10.0  # of a variance after a step to that before


def _variance_ratios(
    basis: np.ndarray, L: np.ndarray, T: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and vectors of C, for the new covariance L C L'.

    With T each level's precision, the information is sum trace(T dSigma T dSigma) / 2.
    """
    k = len(L)
    dL = basis.reshape(-1, k, k)
    changes = (dL @ L.T + L @ dL.mT).reshape(len(dL), -1)
    T = T.reshape(len(T), -1)
    products = host(T.T @ T).reshape(k, k, k, k).swapaxes(1, 2).reshape(k * k, -1)
    step = np.linalg.solve(changes @ products @ changes.T / 2, score)
    relative = np.linalg.solve(L, (step @ basis).reshape(k, k))
    values, vectors = np.linalg.eigh(np.eye(k) + relative + relative.T)
    return np.clip(values, *_RATIOS), vectors


def _step(method: Method, at: Evaluation) -> tuple[np.ndarray, float]:
    """And the largest change that it makes in a log-variance, as the data would see it."""
    expansion, score, h = at.point.expansion, at.score[0], method.h
    units, step = dispersion_units(method), np.zeros(len(score))
    weights = method.of_searched(expansion.curvature_scale)[0]
    own = (weights > 0) & ~method.is_mean
    # In a log-variance h's own step is 1 - 1 / ratio, where ratio is that of the gamma GLM.
    changes = -np.log(np.clip(1 - score[own] / weights[own] / units[own], 0.02, 50))
    step[own], size = changes * units[own], np.abs(changes).max(initial=0)
    if method.is_mean.any():
        step[method.is_mean] = np.linalg.solve(method.mean_information(at), score[method.is_mean])
        step[method.is_mean] *= trusted_share(method, at, step)
    for factor, L, T in zip(h.factors, expansion.L, level_precisions(method, at), strict=True):
        own, L = np.searchsorted(method.searched, factor.parameters), host(L)
        values, vectors = _variance_ratios(factor.basis, L[0], T, score[own])
        root = L[0] @ vectors
        step[own] = factor.from_root(root * values**0.5) - method.of_searched(at.x)[0, own]
        reliabilities = (root * (host(T.mean(axis=0)) @ root)).sum(axis=0)
        size = max(size, np.abs(np.log(values) * reliabilities**0.5).max())
    return step, size


def scored(method: Method, at: Evaluation) -> Evaluation:
    with suppress(NoMode, np.linalg.LinAlgError):  # it is only a start
        for _ in range(_MAX_SWEEPS):
            step, size = _step(method, at)
            # Many levels put even a small change many standard errors away, and a tail does not.
            if not abs(step @ at.score[0]) > (_FAR if size < _NEAR else 1):
                break
            for length in (1.0, 0.4):
                ahead = stepped(method, at, length * step, _ROUGHER * abs(step @ at.score[0]))
                if gain(method, at, ahead) > 0:
                    break
            else:
                break
            at = ahead
            if size < _NEAR:
                break
    return at

"""The cluster sandwich covariance: the sum of squares of each cluster's pull on the estimates."""

import numpy as np

from hlik.criteria.cluster_scores import cluster_scores
from hlik.criteria.clusters import Clusters
from hlik.criteria.method import Method
from hlik.results.covariance import parameter_covariance
from hlik.solvers.newton import Solution


def _multiplicities(method: Method, clusters: Clusters) -> np.ndarray:
    """A row without effects is as many clusters as its frequency weight says."""
    counts = np.ones(clusters.count)
    for term, labels in zip(method.h.terms, clusters.of_rows, strict=True):
        if term.source.weights is not None:
            alone = labels > clusters.of_effect.max(initial=-1)
            counts[labels[alone]] = term.source.weights[alone]
    return counts


def sandwich_covariance(method: Method, solution: Solution) -> np.ndarray:
    """Of beta and tau, in the engine's coordinates, with no small-sample factor."""
    at, curvature, clusters = method.h.coordinates, solution.curvature, Clusters.of(method.h)
    counts, model_based = _multiplicities(method, clusters), parameter_covariance(method, solution)
    if counts.sum() <= len(model_based):
        raise ValueError(
            f"Sandwich errors need more independent clusters than the {len(model_based)} "
            f"parameters, but the effects tie the rows into {counts.sum():.0f}."
        )
    if solution.failure or curvature is None or curvature.response is None:
        return model_based
    steps = 1e-3 * np.sqrt(np.where(np.diag(model_based) > 1e-20, np.diag(model_based), 1.0))
    scores = cluster_scores(method, solution.at, steps)
    scores -= scores.sum(axis=1, keepdims=True) * counts / counts.sum()

    live = curvature.eigen[1][:, ~curvature.flat(solution.at)]
    along = curvature.response @ live
    bread = along @ np.linalg.solve(live.T @ curvature.matrix @ live, along.T)
    eliminated = np.concatenate([method.eliminated_beta, method.eliminated_gamma])
    own, falls = eliminated - at.n_random, np.empty((len(eliminated),) * 2)
    for column, position in enumerate(eliminated):
        move = steps[own[column]] * (np.arange(at.size) == position)
        up, down = (method.equations(solution.at.x + m)[1][0, eliminated] for m in (move, -move))
        falls[:, column] = (down - up) / (2 * steps[own[column]])
    bread[np.ix_(own, own)] += np.linalg.inv(falls)
    pulls = bread @ scores
    return pulls / counts @ pulls.T

"""Each independent cluster's share of the parameters' scores."""

import numpy as np

from hlik.criteria.clusters import Clusters
from hlik.criteria.extended import Extended
from hlik.criteria.method import Evaluation, Method
from hlik.derivatives.likelihood import add_scores


def _marginal_shares(method: Method, x: np.ndarray, refined: bool) -> np.ndarray:
    point = method.marginal_profile.at(x)
    shares = point.by_cluster(Clusters.of(method.h))
    if refined and method.refinement:
        shares = shares + method.refinement.at(point).by_cluster
    return shares[0]


def cluster_scores(method: Method, at: Evaluation, steps: np.ndarray) -> np.ndarray:
    """Parameters by clusters. `steps` are small changes of each parameter.

    They are the slopes of each cluster's marginal criterion, since A belongs to no cluster.
    Where beta maximises h, its scores are h's.
    """
    clusters, coordinates = Clusters.of(method.h), method.h.coordinates
    if isinstance(method, Extended):
        sweep = method.interlinked.sweep(at.x)
        trace = sweep.expansion.trace_gradient(sweep.variance_leverages)
        return clusters.pull(add_scores(sweep.point.row_gradient(), trace, -0.5), 1)[0]
    scores = clusters.pull(at.point.expansion.scores, 1)[0]
    for position in np.concatenate([method.searched, method.eliminated_gamma]):
        own = position - coordinates.n_random
        move = steps[own] * (np.arange(coordinates.size) == position)
        refined = method.refines_first or position in coordinates.tau
        up, down = (_marginal_shares(method, at.x + m, refined) for m in (move, -move))
        scores[own] = (up - down) / (2 * steps[own])
    return scores

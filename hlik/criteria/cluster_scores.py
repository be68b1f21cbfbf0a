"""Each independent cluster's share of the parameters' scores."""

import numpy as np

from hlik.criteria.clusters import Clusters
from hlik.criteria.method import Evaluation, Method
from hlik.derivatives.likelihood import add_scores


def _shares(method: Method, x: np.ndarray, refined: bool) -> np.ndarray:
    """The slope of the marginal criterion in each cluster's weight."""
    clusters, beta = Clusters.of(method.h), method.eliminated_beta
    point = method.marginal_profile.at(x)
    refinement = method.refinement if refined else None
    shares = (refinement.by_cluster(point) if refinement else point.by_cluster(clusters))[0]
    if len(beta):  # a cluster also pulls the mode of beta, where the criterion is not level
        pulls = clusters.pull(point.expansion.row_scores, x)[
            0, beta - method.h.coordinates.n_random
        ]
        inverse = method.mean_border.factor(point.expansion).dense.inverse[0]
        shares = shares + point.gradient[0, beta] @ inverse @ pulls
    return shares


def glm_scores(method: Method, x: np.ndarray) -> np.ndarray:
    """Those of the interlinked GLMs, as parameters by clusters."""
    if any(term.source.has_vector for term in method.h.terms):
        raise ValueError(
            "With a long `hlik.whole` input, sandwich errors need a method other than EQL."
        )
    sweep = method.interlinked.sweep(x)
    trace = sweep.expansion.trace_gradient(sweep.variance_leverages)
    return Clusters.of(method.h).pull(add_scores(sweep.point.row_gradient(), trace, -0.5), x)[0]


def cluster_scores(method: Method, at: Evaluation, steps: np.ndarray) -> np.ndarray:
    """Parameters by clusters. `steps` are small changes of each parameter.

    They are the slopes of each cluster's marginal criterion, since A belongs to no cluster.
    Where beta maximises h, its scores are h's, and it follows in those of the others.
    """
    clusters, coordinates = Clusters.of(method.h), method.h.coordinates
    scores = clusters.pull(at.point.expansion.row_scores, at.x)[0]
    for position in np.concatenate([method.searched, method.eliminated_gamma]):
        own = position - coordinates.n_random
        move = steps[own] * (np.arange(coordinates.size) == position)
        refined = method.refines_first or position in coordinates.tau
        ends = [at.x + move, at.x - move]
        if position in method.searched and method.marginal_profile is not method.profile:
            ends = [method.profile.at(x, at.point).expansion.x for x in ends]
        up, down = (_shares(method, x, refined) for x in ends)
        scores[own] = (up - down) / (2 * steps[own])
    return scores

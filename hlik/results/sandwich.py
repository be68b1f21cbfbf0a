"""The cluster sandwich covariance: the sum of squares of each cluster's pull on the estimates."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hlik.criteria.cluster_scores import cluster_scores, glm_scores
from hlik.criteria.clusters import Clusters, summing_matrix
from hlik.criteria.method import Method
from hlik.results.cluster_leverages import BellMcCaffrey, ClusterLeverages
from hlik.results.covariance import parameter_covariance
from hlik.results.moves import is_linear
from hlik.results.singular import from_centred
from hlik.solvers.estimate import generalised
from hlik.solvers.verdict import Solution
from hlik.terms.term import PriorTerm


def _multiplicities(method: Method, clusters: Clusters) -> np.ndarray:
    """A row without effects is as many clusters as its frequency weight says."""
    counts = np.ones(clusters.count)
    for term, labels in zip(method.h.terms, clusters.of_rows, strict=True):
        if isinstance(term.source, PriorTerm):  # it does not vary between samples
            counts[labels] = 0
        elif term.source.weights is not None:
            alone = labels > clusters.of_effect.max(initial=-1)
            counts[labels[alone]] = term.source.weights[alone]
    return counts


def _joined(method: Method, clusters: Clusters) -> Any:
    """Sums the clusters that correlated errors tie together."""
    ends = [np.tile(np.arange(clusters.count), (2, 1))]
    for observed, labels in zip(
        method.h.model.description.responses, clusters.of_rows, strict=False
    ):
        if observed.errors:
            series = observed.errors.series
            ends.append(np.array([labels, labels[np.unique(series, return_index=True)[1]][series]]))
    i, j = np.hstack(ends)
    count, labels = connected_components(
        sparse.csr_array((np.ones(len(i)), (i, j))), directed=False
    )
    return summing_matrix(labels, count)


def _falls(method: Method, x: np.ndarray, parameters: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The rate at which every parameter's score falls with each of these."""
    n_random, columns = method.h.coordinates.n_random, []
    for own in parameters:
        move = steps[own] * (np.arange(x.shape[1]) == own + n_random)
        up, down = (method.equations(x + m)[1][0, n_random:] for m in (move, -move))
        columns.append((down - up) / (2 * steps[own]))
    return np.stack(columns, axis=1)


def _scores(method: Method, solution: Solution, steps: np.ndarray) -> np.ndarray:
    """Parameters by clusters. EQL's are those of its GLMs, whose effects keep their scale."""
    if not method.approximates_h:
        return cluster_scores(method, solution.at, steps)
    x = method.h.factors.reported(solution.at.x[0], is_moderate=True)[None]
    return from_centred(solution.at.point.expansion, glm_scores(method.centred(), x))


def _independent(method: Method) -> tuple[Any, np.ndarray]:
    """The sum of the model's clusters into those that vary independently, and their counts."""
    clusters = Clusters.of(method.h)
    joined = sparse.csr_array(_joined(method, clusters))
    counts = joined @ _multiplicities(method, clusters) / joined.sum(axis=1)
    return joined[counts > 0], counts[counts > 0]


def sandwich_degrees(method: Method, solution: Solution, basis: Any) -> BellMcCaffrey:
    """basis: sparse, from the engine's parameters to the coefficients."""
    general, at = method.general, method.h.coordinates
    leverages = ClusterLeverages(general, general.h.expand(solution.at.x), *_independent(general))
    return BellMcCaffrey(leverages, basis[:, at.beta - at.n_random])


def sandwich_covariance(method: Method, solution: Solution) -> np.ndarray:
    """Of beta and tau, in the engine's coordinates.

    The scores of beta have the CR2 correction. Those of tau have the one that it gives to clusters
    of equal leverage on one parameter.
    """
    if not solution.is_maximum:
        return np.full_like(parameter_covariance(method, solution), np.nan)
    method, solution = generalised(method, solution)
    at, curvature = method.h.coordinates, solution.curvature
    (joined, counts), model_based = _independent(method), parameter_covariance(method, solution)
    if counts.sum() <= len(model_based):
        raise ValueError(
            f"Sandwich errors need more independent clusters than the {len(model_based)} "
            f"parameters, but the effects tie the rows into {counts.sum():.0f}."
        )
    if curvature is None or curvature.response is None:
        return model_based
    leverages = ClusterLeverages(method, solution.at.point.expansion, joined, counts)
    steps = 1e-3 * np.sqrt(np.where(np.diag(model_based) > 1e-20, np.diag(model_based), 1.0))
    scores = _scores(method, solution, steps) @ joined.T
    scores -= scores.sum(axis=1, keepdims=True) * counts / counts.sum()
    beta, tau = at.beta - at.n_random, at.tau - at.n_random
    scores[beta] = leverages.corrected(scores[beta])
    scores[tau] *= np.sqrt(counts.sum() / (counts.sum() - 1))

    live = curvature.eigen[1][:, ~curvature.flat(solution.at)]
    along = curvature.response @ live  # how all parameters move with the searched ones
    adjoint, bread = along.copy(), np.zeros(model_based.shape)
    eliminated = np.concatenate([method.eliminated_beta, method.eliminated_gamma]) - at.n_random
    if len(eliminated):
        falls = _falls(method, solution.at.x, eliminated, steps)
        bread[np.ix_(eliminated, eliminated)] = inverse = np.linalg.inv(falls[eliminated])
        adjoint[eliminated] = 0
        if method.approximates_h:  # EQL's scores are taken with beta held
            adjoint[eliminated] = -(falls @ inverse).T @ adjoint
    bread += along @ np.linalg.solve(live.T @ curvature.matrix @ live, adjoint.T)
    pulls = bread @ scores
    if is_linear(method):  # generalised least squares, whose weights CR2 takes as given
        pulls[beta] = leverages.root.T @ leverages.root @ scores[beta]
    return pulls / counts @ pulls.T

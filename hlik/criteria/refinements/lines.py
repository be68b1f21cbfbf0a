"""s_b(F) for F = p_v(h), from F's exact gradient along a few lines through each cluster's b.

In coordinates where the curvature is the identity, with T the third derivatives of F,

    s = F_iijj / 8 + T_iik T_jjk / 8 + T_ijk T_ijk / 12.

All clusters move at once, and every node has its own mode of v solved to round-off.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from hlik.criteria.clusters import Clusters
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.staged import StagedPoint

MAX_LINKED_IN_STAGE_2 = 24
_STEP = 0.05  # standard deviations; truncation and round-off are both near 1e-8
_OFFSETS = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
# Second to fourth derivatives, from the changes at those offsets.
_STENCIL = np.linalg.inv(
    [[(k * _STEP) ** n / math.factorial(n) for n in range(1, 9)] for k in _OFFSETS]
)[1:4]


@dataclass(frozen=True)
class _Lines:
    """Unit vectors whose cubes span the cubic forms: e_i, e_i +- e_j and e_i + e_j + e_k.

    cubic: from third derivatives along them to the weights w of T = sum w d d d.
    quadratic: the same for second derivatives, on the first k * k of them.
    biharmonic: the weights that give F_iijj from fourth derivatives along them.
    """

    directions: np.ndarray
    cubic: np.ndarray
    quadratic: np.ndarray
    biharmonic: np.ndarray


@cache
def _lines(k: int) -> _Lines:
    axes = np.eye(k)
    pairs = [(a + sign * b) / 2**0.5 for a, b in combinations(axes, 2) for sign in (1, -1)]
    triples = [sum(three) / 3**0.5 for three in combinations(axes, 3)]
    directions = np.array([*axes, *pairs, *triples])
    gram = directions @ directions.T
    quadratic = np.linalg.pinv(gram[: k * k, : k * k] ** 2, 1e-10, hermitian=True)
    biharmonic = np.repeat([(4 - k) / 3, 2 / 3, 0], [k, len(pairs), len(triples)])
    return _Lines(directions, np.linalg.inv(gram**3), quadratic, biharmonic)


def _by_block(staged: StagedPoint, clusters: Clusters, point: LaplacePoint) -> np.ndarray:
    """F's gradient as (batch, whitened b and then parameters, blocks)."""
    blocks, scores = staged.profile.blocks, point.row_gradient()
    own = point.expansion.pull(scores)[:, staged.profile.coordinates]
    parameters = clusters.pull(scores, len(own))[..., blocks.used]
    return np.hstack([blocks.transpose_times(staged.root, own), parameters])


def _derivatives(staged: StagedPoint, clusters: Clusters, directions: np.ndarray) -> np.ndarray:
    """The gradient's second to fourth derivatives along each line."""
    profile, centre = staged.profile, _by_block(staged, clusters, staged.inner)
    found = np.zeros((3, len(directions), *centre.shape[1:]))
    nodes = list(np.ndindex(len(directions), len(_OFFSETS)))
    for start in range(0, len(nodes), profile.inner.batch_limit):
        lines, offsets = np.transpose(nodes[start : start + profile.inner.batch_limit])
        x = np.repeat(staged.expansion.x, len(lines), axis=0)
        x[:, profile.coordinates] += (
            _STEP * _OFFSETS[offsets, None] * directions[lines] @ staged.root[0]
        )
        changes = _by_block(staged, clusters, profile.inner.at(x)) - centre
        for line, offset, change in zip(lines, offsets, changes, strict=True):
            found[:, line] += _STENCIL[:, offset, None, None] * change
    return found


def second_stage_term(staged: StagedPoint, clusters: Clusters) -> tuple[np.ndarray, np.ndarray]:
    """s, shared evenly among each cluster's b, and its gradient with b held and v following."""
    blocks, k = staged.profile.blocks, staged.profile.blocks.width
    lines = _lines(k)
    d = lines.directions
    second, third, fourth = _derivatives(staged, clusters, d)

    cubes = np.einsum("lk,lkc->lc", d, second[:, :k])
    w, tracing = lines.cubic @ cubes, d.T @ lines.cubic
    t = d.T @ w
    fourth_traced = np.einsum("il,ljc->cij", tracing, third[:, :k])
    values = (np.einsum("cii->c", fourth_traced) + (t**2).sum(axis=0)) / 8
    values += (w * cubes).sum(axis=0) / 12

    # The derivative of s in the inverse curvature, which moves as F's second derivatives do.
    T = np.einsum("lc,li,lj,lk->cijk", w, d, d, d, optimize=True).reshape(-1, k * k, k)
    by_inverse = (fourth_traced + (T @ t.T[..., None]).reshape(-1, k, k) + T.mT @ T) / 4
    by_inverse += t.T[:, :, None] * t.T[:, None] / 8
    on_lines = lines.quadratic @ np.einsum("li,cij,lj->lc", d[: k * k], by_inverse, d[: k * k])
    slopes = np.einsum("lc,lpc->pc", on_lines, second[: k * k])
    slopes += np.einsum("lc,lpc->pc", tracing.T @ t / 4 + w / 6, third)
    slopes += np.einsum("l,lpc->pc", lines.biharmonic / 8, fourth)

    gradient = np.zeros(staged.expansion.x.shape)
    gradient[0, len(clusters.of_effect) :] = slopes[k:].sum(axis=1)
    for members, (root,) in blocks.stacks(staged.root):
        whitened = slopes[: members.shape[1], blocks.labels[members[:, 0]]].T[..., None]
        own = (np.linalg.pinv(root[0].mT, 1e-13) @ whitened)[..., 0]
        gradient[0, staged.profile.coordinates[members]] = own
    return (values / np.bincount(blocks.labels))[blocks.labels], gradient

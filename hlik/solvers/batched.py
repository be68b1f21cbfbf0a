"""Plain Newton steps for many responses at once. What they do not settle is left to the search."""

import numpy as np

from hlik.backends.choice import Place
from hlik.backends.primitives import host
from hlik.criteria.laplace import Laplace
from hlik.criteria.method import Method, Order
from hlik.criteria.second_stage.profile import Staged
from hlik.errors import NoMode
from hlik.solvers.peaks import has_several_peaks
from hlik.solvers.step import Curvature

_MAX_STEPS, _CONVERGED = 10, 1e-12
_CLEARLY_CURVED = 0.05  # anything flatter may be on its way to a boundary


def _information(
    method: Method, x: np.ndarray, score: np.ndarray, scale: np.ndarray, central: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's `Curvature.matrix` and `response`."""
    n_random, columns = method.h.coordinates.n_random, []
    for direction in scale.T:
        ends, length = [np.hstack([-score, host(x[:, n_random:])])], 2e-4 if central else 1e-5
        for sign in (-1, 1) if central else (1,):
            at = method.at(x + method.as_moves(sign * length * direction[None], x))
            ends.append(np.hstack([-at.score, host(at.x[:, n_random:])]))
        columns.append((ends[-1] - ends[-2]) / (length * (1 + central)))
    rates = np.stack(columns, axis=-1)
    return scale.T @ rates[:, : len(scale)], rates[:, len(scale) :]


def can_batch(method: Method) -> bool:
    """Whether its criteria take a batch of points that each have their own data."""
    profile, h = method.profile, method.h
    is_narrow = isinstance(profile, Staged) and profile.is_exact and not profile.is_wide
    is_by_row = h.has_rows_only and not h.model.description.is_structural
    if has_several_peaks(h.model):  # a batch would stay on that of the first fit
        return False
    return method.order is Order.FIRST and (isinstance(profile, Laplace) or is_narrow) and is_by_row


def roots(
    method: Method, x: np.ndarray, like: Curvature, place: Place
) -> list[tuple[np.ndarray, Curvature] | None]:
    """For a method whose data have one member for each row of x, from near a fit's curvature."""
    x = place(x)
    matrices, settled = np.repeat(like.matrix[None], len(x), axis=0), np.zeros(len(x), dtype=bool)
    try:
        for count in range(_MAX_STEPS):
            at = method.at(x)
            x, slopes = at.x, at.score @ like.scale
            if count % 3 == 2:
                matrices = _information(method, x, at.score, like.scale, central=False)[0]
            curved = np.linalg.eigvalsh(matrices + matrices.mT)[:, 0] > 2 * _CLEARLY_CURVED
            usable = np.where(curved[:, None, None], matrices, like.matrix)
            steps = np.linalg.solve(usable, slopes[..., None])[..., 0] * curved[:, None]
            settled = curved & ((steps * slopes).sum(axis=1) < _CONVERGED)
            if (settled | ~curved).all():
                break
            reach = np.abs(steps[:, ~like.is_mean]).max(axis=1, initial=1.0, keepdims=True)
            x = x + method.as_moves(steps / reach @ like.scale.T * ~settled[:, None], x)
        matrices, responses = _information(method, at.x, at.score, like.scale, central=True)
    except (NoMode, np.linalg.LinAlgError):
        return [None] * len(x)
    settled &= np.linalg.eigvalsh(matrices + matrices.mT)[:, 0] > 2 * _CLEARLY_CURVED
    return [
        (point, Curvature(like.scale, matrix, like.is_mean, True, response)) if done else None
        for point, matrix, response, done in zip(
            host(at.x), matrices, responses, settled, strict=True
        )
    ]

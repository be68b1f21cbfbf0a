"""The likeliest of the unknowns' guesses, where nothing is known about their density."""

import numpy as np

from hlik.criteria.profile import batch_limit
from hlik.derivatives.likelihood import HLikelihood
from hlik.terms.unknown import Role, Unknown

_ROWS_TRIED = 300_000  # over all the combinations of guesses
_FEWEST, _MOST = 20, 1000


def _best(h: HLikelihood, x: np.ndarray, unknowns: list[Unknown]) -> np.ndarray:
    """x with these at their best combination of guesses, or the best of a sample."""
    guesses = [[unknown.guess, *unknown.other_guesses] for unknown in unknowns]
    sizes, most = list(map(len, guesses)), int(np.clip(_ROWS_TRIED // h.n_rows, _FEWEST, _MOST))
    if np.prod(sizes, dtype=float) <= most:
        picks = np.array(list(np.ndindex(*sizes)))
    else:
        picks = np.random.default_rng(0).integers(sizes, size=(most, len(sizes)))
        picks[0] = 0
    candidates = np.repeat(x[None], len(picks), axis=0)
    for candidate, pick in zip(candidates, picks, strict=True):
        for unknown, own, k in zip(unknowns, guesses, pick, strict=True):
            h.coordinates.start_at(candidate, unknown, own[k])
    parts = np.array_split(candidates, -(-len(picks) // batch_limit(h)))
    values = np.concatenate([h.conditional.expand(each).value for each in parts])
    lines = h.model.description.predictors
    if unknowns[0].is_shape and lines[unknowns[0].name].link.name != "log":  # it stays neutral
        values = 0 * values
    values[~np.isfinite(values)] = -np.inf
    return candidates[values.argmax()] if np.isfinite(values).any() else x


def best_guess(h: HLikelihood) -> np.ndarray:
    """The centred x at the starting values, with each unknown in turn at its best guess.

    The parameters of a curve are first chosen together, since no one of them alone can bend it.
    So are all the parameters where the density is not finite, as outside a support that they set.
    """
    x = h.coordinates.initial()
    choosing = [unknown for unknown in h.coordinates.unknowns if unknown.other_guesses]
    means = [e for e in choosing if e.role is Role.BETA and np.isnan(h.model.start[e.name]).any()]
    if choosing and not np.isfinite(h.conditional.expand(x[None]).value[0]):
        x = _best(h, x, choosing)
    x = _best(h, x, means) if len(means) > 1 else x
    for unknown in choosing * 2:
        x = _best(h, x, [unknown])
    return x

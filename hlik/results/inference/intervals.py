"""Profile and bootstrap intervals for coefficients, on the engine's scale."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hlik.errors import require_count
from hlik.progress import progress_bar
from hlik.results.fitted import Fitted
from hlik.results.inference.profiles import Profile
from hlik.results.prediction.simulation import Simulator
from hlik.results.refits import refit_table, seeded
from hlik.terms.unknown import Unknown


def normal_quantile(level: float) -> float:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, not {level!r}.")
    return float(special.ndtri((1 + level) / 2))


def profile_ends(
    fitted: Fitted, unknowns: list[Unknown], level: float, progress: Any
) -> dict[str, np.ndarray]:
    """For each unknown, its coefficients' lower ends above their upper ones."""
    quantile, ends = normal_quantile(level), {u.name: np.empty((2, u.size)) for u in unknowns}
    with progress_bar(
        sum(u.size for u in unknowns), "Profiling", progress, "coefficient"
    ) as advance:
        for unknown, j in ((u, j) for u in unknowns for j in range(u.size)):
            profile = Profile(fitted, unknown, j, advance)
            ends[unknown.name][:, j] = [profile.end(sign, quantile) for sign in (-1, 1)]
            advance(1)
    return ends


def bootstrap_table(
    fitted: Fitted, count: int, seed: int, executor: Any, progress: Any
) -> pd.DataFrame:
    simulator = Simulator(fitted, new_effects=True)
    if any(
        (each.term.weights != 1).any()
        for each in simulator.responses
        if each.term.weights is not None
    ):
        raise ValueError(
            "The bootstrap draws one response for each row, so it cannot honour "
            "`frequency_weights`. Repeat the rows, as with data.loc[data.index.repeat(weights)]."
        )
    require_count("count", count)
    responses = (each.draw() for each in seeded(simulator, count, seed))
    return refit_table(fitted, responses, count, executor, progress)


def replicates(table: pd.DataFrame) -> np.ndarray:
    """The estimates of the fits that converged, a row for each."""
    count = table["fit"].iloc[-1] + 1
    converged = table["converged"].to_numpy().reshape(count, -1)[:, 0]
    if not converged.all():
        reason = table.loc[~table["converged"], "failure"].iloc[0]
        warnings.warn(
            f"{count - converged.sum():,} of {count:,} bootstrap fits failed and are left out, "
            f"the first because: {reason}",
            stacklevel=4,
        )
    return table["estimate"].to_numpy().reshape(count, -1)[converged]


def percentiles(draws: np.ndarray, level: float) -> np.ndarray:
    """Order statistics, since a draw on a boundary is infinite and cannot be interpolated."""
    normal_quantile(level)
    if not len(draws):
        return np.full((2, *draws.shape[1:]), np.nan)
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")

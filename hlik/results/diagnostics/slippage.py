"""Smyth & Verbyla's mean slippage: refits in which one row's mean is set free."""

import copy
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood
from hlik.results.coefficients import Coefficients, coefficients
from hlik.solvers.estimate import estimate
from hlik.terms.model import Model
from hlik.terms.unknown import Role, fixed


def _with_slippage(model: Model, row: int) -> Model:
    """The model with an indicator of this row among the fixed effects of its mean."""
    response, *others = model.terms
    assert response.law is not None
    mean, slipped = response.law.predictors[0], copy.copy(response)
    indicator = sparse.csr_array((np.ones(1), ([row], [0])), (response.n_rows, 1))
    shifted = response.expressions[mean] + indicator @ fixed("slippage")
    slipped.expressions = response.expressions | {mean: shifted}
    wider = Model(slipped, *others)
    wider.start, wider.hold = wider.start | model.start, wider.hold | model.hold
    return wider


def displacements(
    model: Model, name: str, reml: bool, table: Coefficients, rows: Iterable[Any] | None
) -> pd.DataFrame:
    """Rows by dispersion coefficients."""
    if model.terms[0].law is None:
        raise ValueError("Slippage needs a model from equations whose response splits into rows.")
    labels = model.terms[0].row_labels
    positions = np.arange(len(labels)) if rows is None else labels.get_indexer_for(list(rows))
    if (positions < 0).any():
        raise ValueError("`rows` must hold labels of rows that the fit used.")
    components = table.estimate.index.get_level_values("component")
    own = table.estimate[components.isin([u.name for u in model.with_role(Role.TAU)])]
    moves = np.full((len(positions), len(own)), np.nan)
    for line, position in zip(moves, positions, strict=True):
        with suppress(ValueError):  # as when the row is a zero count
            h = HLikelihood(_with_slippage(model, int(position)))
            method, solution = estimate(METHODS[name](h, reml))
            if not solution.failure:
                line[:] = coefficients(method, solution).estimate[own.index] - own
    return pd.DataFrame(moves, labels[positions], own.index)

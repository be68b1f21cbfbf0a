"""Smyth & Verbyla's mean slippage: refits in which one row's mean is set free."""

import copy

import numpy as np
from scipy import sparse

from hlik.terms.model import Model
from hlik.terms.unknown import fixed


def with_slippage(model: Model, row: int) -> Model:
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

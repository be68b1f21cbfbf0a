"""The second stage of a fit that was saved with the weights (1 - q) / 2 for its curvature.

Earlier releases took those where too many dispersion effects were linked for the exact form. Such a
fit keeps its likelihoods and errors. Its scores are those of today's criterion.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hlik.cores import cached_property
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.method import Method
from hlik.criteria.second_stage.profile import Staged
from hlik.criteria.second_stage.sparse import SparseCurvature, SparseForm
from hlik.derivatives.likelihood import Expansion
from hlik.linalg.bordered import Border

EXPECTED_WEIGHTS_NOTE = (
    "This fit was made by an earlier hlik, which gave its many linked dispersion effects a rough "
    "curvature that can make their variance much too small. It is kept as it was made. Fit the "
    "model again."
)


class _ExpectedCurvature(SparseCurvature):
    @cached_property
    def _weighted(self) -> LaplacePoint:
        stage, point = self.form.stage, self.curvature.point
        border = Border.of(stage.h, stage.h.coordinates.b, stage.gamma)
        terms: list[Any] = list(point.expansion.terms)
        for t, (first, second) in enumerate(zip(point.border.active, border.active, strict=True)):
            if first and second:
                free = terms[t].counts - terms[t].hat_values(point.leverages[t])
                terms[t] = replace(terms[t], information={(second[0],) * 2: free / 2})
        return LaplacePoint(border, Expansion(stage.h, point.x, terms))

    @cached_property
    def log_determinant(self) -> np.ndarray:
        return self._weighted.factor.log_determinant

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        return self._weighted.covariance()


class ExpectedForm:
    note = EXPECTED_WEIGHTS_NOTE

    def __init__(self, form: SparseForm) -> None:
        self._form = form

    def at(self, curvature: ProfileCurvature) -> SparseCurvature:
        return _ExpectedCurvature(self._form, curvature)


def use_expected_weights(method: Method) -> None:
    for profile in (method.profile, method.marginal_profile):
        if isinstance(profile, Staged) and isinstance(profile.form, SparseForm):
            profile.form = profile.rough = ExpectedForm(profile.form)


def has_expected_weights(method: Method) -> bool:
    return isinstance(method.profile, Staged) and isinstance(method.profile.form, ExpectedForm)

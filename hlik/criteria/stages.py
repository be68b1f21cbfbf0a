"""Which coordinates each stage eliminates, and by which profile."""

import numpy as np

from hlik.criteria.laplace import Laplace
from hlik.criteria.profile import Profile
from hlik.criteria.second_stage.assembled import AssembledForm
from hlik.criteria.second_stage.changes import Changes
from hlik.criteria.second_stage.exact import ExactForm
from hlik.criteria.second_stage.profile import Staged
from hlik.criteria.second_stage.sparse import SparseForm
from hlik.criteria.second_stage.stage import Stage
from hlik.derivatives.likelihood import HLikelihood
from hlik.terms.model import Model
from hlik.terms.term import EffectTerm
from hlik.terms.unknown import Role, Unknown

MAX_LINKED = 256  # dispersion effects whose curvature is formed exactly, as one dense block
_NARROW, _CHEAP = 4, 30_000  # effects in a set, and those times the rows; past both it is wide


def eliminate_in_stages(h: HLikelihood, beta: np.ndarray, gamma: np.ndarray) -> Profile:
    """p_{b,gamma}(p_{v,beta}(h)), where `beta` and `gamma` may be empty."""
    v, b = h.coordinates.v, h.coordinates.b
    if not len(b):
        return Laplace(h, v, beta)
    if not len(v) + len(beta):
        return Laplace(h, b, gamma)
    return second_stage(Laplace(h, v, beta), gamma)


def _is_wide(stage: Stage) -> bool:
    """Whether it pays to read the rows once for all the colours."""
    linked = stage.blocks.width - len(stage.gamma)
    return stage.has_rows and linked > _NARROW and linked * stage.h.n_rows > _CHEAP


def exact_form(stage: Stage, changes: Changes | None = None) -> ExactForm:
    if _is_wide(stage) and stage.clusters:
        return AssembledForm(changes or Changes(stage))
    return ExactForm(stage)


def second_stage(inner: Laplace, gamma: np.ndarray) -> Staged:
    stage = Stage(inner, gamma)
    if stage.has_rows and stage.blocks.width - len(gamma) > MAX_LINKED:
        return Staged(stage, SparseForm(Changes(stage)))
    if not _is_wide(stage):
        return Staged(stage, exact_form(stage))
    changes = Changes(stage)
    return Staged(stage, exact_form(stage, changes), SparseForm(changes, most_rows=1))


def variances_of_b(model: Model) -> list[Unknown]:
    """The parameters of the densities of b alone, and those that equations mark as such."""
    found = {unknown: None for unknown in model.with_role(Role.TAU) if unknown.describes_b}
    for term in model.terms:
        roles = {unknown.role for unknown in term.unknowns}
        if isinstance(term, EffectTerm) and Role.B in roles and Role.V not in roles:
            found |= {unknown: None for unknown in term.unknowns if unknown.role is Role.TAU}
    return list(found)


def beside_b(model: Model) -> list[Unknown]:
    """gamma: the fixed effects of the dispersion predictors that hold a b."""
    inputs = [e.maps for term in model.terms for e in term.expressions.values()]
    shared = {u for maps in inputs if any(each.role is Role.B for each in maps) for u in maps}
    variances = variances_of_b(model)
    return [u for u in model.with_role(Role.TAU) if u in shared and u not in variances]

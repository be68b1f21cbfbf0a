"""Which coordinates each stage eliminates, and by which profile."""

import numpy as np

from hlik.criteria.clusters import Clusters
from hlik.criteria.expected import Expected, NoExpectedInformation
from hlik.criteria.laplace import Laplace
from hlik.criteria.profile import Profile
from hlik.criteria.staged import Staged
from hlik.derivatives.likelihood import HLikelihood
from hlik.limits import spend
from hlik.terms.model import Model
from hlik.terms.term import EffectTerm
from hlik.terms.unknown import Role, Unknown

MAX_LINKED = 256  # dispersion effects whose true curvature is formed as one dense block


def eliminate_in_stages(h: HLikelihood, beta: np.ndarray, gamma: np.ndarray) -> Profile:
    """p_{b,gamma}(p_{v,beta}(h)), where `beta` and `gamma` may be empty."""
    v, b = h.coordinates.v, h.coordinates.b
    if not len(b):
        return Laplace(h, v, beta)
    if not len(v) + len(beta):
        return Laplace(h, b, gamma)
    inner = Laplace(h, v, beta)
    clusters = None if len(beta) + len(gamma) else Clusters.of(h)
    linked = len(b) if clusters is None else np.bincount(clusters.of_effect[b]).max()
    if linked <= MAX_LINKED:
        spend(h.n_rows * int(linked), "its dispersion effects")
        return Staged(inner, np.concatenate([b, gamma]), clusters)
    try:
        expected = Expected(inner, b, gamma)
        expected.check(h.coordinates.initial()[None])
    except NoExpectedInformation as term:
        raise ValueError(
            f"{linked:,} dispersion effects are linked through the mean, and their exact "
            f"curvature is limited to {MAX_LINKED}. Past that, the expected information needs "
            f"them to act on the log of a variance alone, which they do not in the term {term}. "
            "Use method='laplace', or fewer levels."
        ) from None
    return expected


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

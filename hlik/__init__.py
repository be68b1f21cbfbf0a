"""H-likelihood inference: random effects in the mean, the dispersion and the variances."""

from hlik import families
from hlik.datasets import dataset
from hlik.derivatives.reference import adjusted_profile
from hlik.errors import ConvergenceWarning
from hlik.families.density import Parameter, effect, family
from hlik.fitting import fit
from hlik.formula.build import build_model
from hlik.pure import criterion
from hlik.results.fit import Fit
from hlik.structures.site import structure
from hlik.terms.model import Model
from hlik.terms.term import EffectTerm, Term
from hlik.terms.unknown import dispersion, fixed, random

__all__ = [
    "ConvergenceWarning",
    "EffectTerm",
    "Fit",
    "Model",
    "Parameter",
    "Term",
    "adjusted_profile",
    "build_model",
    "criterion",
    "dataset",
    "dispersion",
    "effect",
    "families",
    "family",
    "fit",
    "fixed",
    "random",
    "structure",
]

"""H-likelihood inference: random effects in the mean, the dispersion and the variances."""

from hlik import families
from hlik.datasets import dataset
from hlik.derivatives.reference import adjusted_profile
from hlik.errors import ApproximationWarning, ConvergenceWarning
from hlik.families.decorators import effect, family
from hlik.families.density import Parameter
from hlik.formula.build import build_model
from hlik.formula.recipe import Response
from hlik.interface.comparing import compare
from hlik.interface.fit import Fit, load
from hlik.interface.fitting import fit
from hlik.interface.pure import criterion
from hlik.interface.selecting import select
from hlik.interface.testing import multiple_test
from hlik.structures.site import structure
from hlik.terms.model import Model
from hlik.terms.term import EffectTerm, Term
from hlik.terms.unknown import dispersion, fixed, random
from hlik.terms.whole import whole
from hlik.version import __version__ as __version__

__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "EffectTerm",
    "Fit",
    "Model",
    "Parameter",
    "Response",
    "Term",
    "adjusted_profile",
    "build_model",
    "compare",
    "criterion",
    "dataset",
    "dispersion",
    "effect",
    "families",
    "family",
    "fit",
    "fixed",
    "load",
    "multiple_test",
    "random",
    "select",
    "structure",
    "whole",
]

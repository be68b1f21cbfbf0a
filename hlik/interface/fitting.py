"""`hlik.fit`."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from hlik.criteria.methods import method_name
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import require_choice
from hlik.families.density import Effect, Family
from hlik.formula.build import Equations, build_model
from hlik.interface.estimates import quietly
from hlik.interface.fit import Fit, announced
from hlik.progress import counting_passes
from hlik.results.diagnostics.automatic import as_asked
from hlik.results.fitted import Asked
from hlik.structures.site import Structure
from hlik.terms.model import Model

_CHOICES: dict[str, list[Any]] = {
    "reml": ["auto", True, False],
    "solver": ["auto", "newton", "iwls"],
    "backend": ["auto", "numpy", "jax"],
    "progress": ["auto", True, False],
}


@quietly
def fit(
    model: Equations | Model,
    data: Any = None,
    *,
    family: str | Family = "gaussian",
    link: Any = None,
    method: str = "auto",
    reml: bool | str = "auto",
    solver: str = "auto",
    backend: str = "auto",
    effects: Iterable[Effect | Structure] = (),
    context: Mapping[str, Any] | None = None,
    start: Mapping | None = None,
    hold: Mapping | None = None,
    frequency_weights: Any = None,
    precision_weights: Any = None,
    missing: str = "drop",
    progress: Any = "auto",
    known_phi: Callable[..., Any] | None = None,
    priors: Mapping | None = None,
) -> Fit:
    """Fit a model by h-likelihood.

    model: equations, one line for each linear predictor; a dict of `hlik.Response`s; or an
        `hlik.Model`.
    data: a pandas or Polars frame, or a dict of columns.
    family: a name from `hlik.families`, or a function decorated with `@hlik.family`.
    link: the first parameter's link, or a dict of links by component.
    method: the criteria to maximise; see the page on criteria. `"auto"` takes the cheapest that is
        accurate for this model and these data.
    reml: whether the dispersions maximise the restricted likelihood. `"auto"` says yes, except
        where that likelihood runs away.
    solver: `"newton"`, `"iwls"`, or `"auto"`, which is Newton's. The exact score confirms each.
    backend: where the search runs: `"numpy"` on the CPU, `"jax"` on JAX's default devices, or
        `"auto"`, which takes a GPU for a million rows or more.
    effects: functions decorated with `@hlik.effect` or `@hlik.structure` that the equations name.
    context: other objects and functions that the equations name.
    start, hold: `{component: {term: value}}` on the link scale, to begin from or to fix.
    frequency_weights: how many times each row counts; a column's name or a vector.
    precision_weights: divisors of `phi`, given likewise.
    missing: `"drop"` leaves out incomplete rows, and `"raise"` refuses them.
    progress: `"auto"` shows a count of passes during a long fit on a terminal or in a notebook.
    known_phi: for EQL, a JAX function of the current mean and effects that multiplies `phi`.
    priors: `{component: {term: f}}` or `{component: f}`, where `f` is a JAX log-density of the
        coefficients on their link scale. It is added to their criterion.

    A fit that does not converge is returned with `converged` false and a `ConvergenceWarning`.
    One whose method is too rough for the data raises an `ApproximationWarning`.
    """
    name = method_name(method, "auto")
    options = {"reml": reml, "solver": solver, "backend": backend, "progress": progress}
    for option, value in options.items():
        require_choice(option, value, _CHOICES[option])
    of_equations = {
        "data": data,
        "family": family,
        "link": link,
        "effects": effects,
        "context": context,
        "frequency_weights": frequency_weights,
        "precision_weights": precision_weights,
        "missing": missing,
        "known_phi": known_phi,
    }
    if isinstance(model, Model):
        _refuse_unused(of_equations)
    else:
        model = build_model(model, **of_equations)
    model = model.with_values(start, hold).with_priors(priors)
    with counting_passes("Fitting", progress):
        asked = Asked(name, reml if isinstance(reml, str) else bool(reml))
        fitted = as_asked(HLikelihood(model), asked, solver, backend)
    return announced(fitted)


def _refuse_unused(arguments: dict[str, Any]) -> None:
    defaults = {"data": None, **(inspect.unwrap(fit).__kwdefaults__ or {})}
    for name, value in arguments.items():
        if type(value) is not type(defaults[name]) or value != defaults[name]:
            raise ValueError(
                f"`{name}` applies to equations, and this Model is already built. Pass it to "
                "hlik.build_model, or put it into the terms."
            )

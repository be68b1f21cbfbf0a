"""From equations and data to a model."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from hlik.families.density import Effect, Family
from hlik.families.links import as_link
from hlik.formula import table as tables
from hlik.formula.densities import as_family, effects_by_name
from hlik.formula.design import FUNCTIONS, code_variables
from hlik.formula.grouped import Groups
from hlik.formula.lines import Lines, Placed, density_term, letters, variables
from hlik.formula.response import first_guesses, new_response, read_response, response_codes
from hlik.formula.structured import place_structure, recursive_predictor
from hlik.formula.syntax import Equation, parse
from hlik.structures.site import Structure
from hlik.structures.volatility import recursive_term
from hlik.terms.law import PRECISION, KnownPhi
from hlik.terms.model import Description, Model
from hlik.terms.term import Term
from hlik.terms.unknown import Role


def _by_component(equations: list[Equation], family: Family) -> dict[str, Equation]:
    by_component = {next(iter(family.parameters)): equations[0]}
    for equation in equations[1:]:
        if earlier := by_component.get(letters(equation.left)):
            raise ValueError(
                f"{equation.left!r} has two equations: {earlier.text!r} and {equation.text!r}. "
                "Put all its terms on one line."
            )
        by_component[letters(equation.left)] = equation
    return by_component


def _require_phi(family: Family, wanted_by: str) -> None:
    if "phi" not in family.parameters:
        others = " or ".join(f"family={name!r}" for name in family.extras.get("alternatives", ()))
        advice = f"Use {others}, or give each row a random effect." if others else ""
        raise ValueError(
            f"{wanted_by} needs a dispersion `phi`, which the family {family.name!r} does not "
            f"have; its parameters are {', '.join(family.parameters)}. {advice}".strip()
        )


def _known_phi(function: Any, effects: list[Any]) -> tuple[KnownPhi | None, dict[str, Any]]:
    """The function, and the inputs that bring it the effects of the mean."""
    if function is None:
        return None, {}
    count = len(inspect.signature(function).parameters) if callable(function) else 0
    if count not in (1, 1 + len(effects)):
        raise TypeError(
            f"`known_phi` must be a function of the mean, or of the mean and its {len(effects)} "
            "effects in their order, such as lambda mu, u: 1 + u."
        )
    known = KnownPhi(function, tuple(link for *_, link in effects[: count - 1]))
    return known, dict(zip(known.inputs, (each[codes] for each, codes, _ in effects), strict=False))


def build_model(
    model: str | Sequence[str],
    data: Any = None,
    *,
    family: str | Family = "gaussian",
    link: Any = None,
    effects: Iterable[Effect | Structure] = (),
    context: Mapping[str, Any] | None = None,
    start: Mapping | None = None,
    hold: Mapping | None = None,
    frequency_weights: Any = None,
    precision_weights: Any = None,
    missing: str = "drop",
    known_phi: Callable[..., Any] | None = None,
) -> Model:
    """The model that `hlik.fit` would fit with these arguments, unfitted."""
    family, (distributions, structures) = as_family(family), effects_by_name(effects)
    if context is not None and not isinstance(context, Mapping):
        raise TypeError(f"`context` must be a dict of names, not {type(context).__name__}.")
    context = dict(context or {})
    functions = FUNCTIONS.keys() | {name for name, each in context.items() if callable(each)}
    equations = parse(model, functions - distributions.keys(), structures.keys() - functions)
    by_component = _by_component(equations, family)
    if "phi" in by_component:
        _require_phi(family, f"The equation {by_component['phi'].text!r}")
    if precision_weights is not None:
        _require_phi(family, "`precision_weights`")
    if known_phi is not None:
        _require_phi(family, "`known_phi`")
        by_component.setdefault("phi", Equation("phi ~ 0", "phi", "0"))

    frame, left = tables.as_frame(data), equations[0].left
    names = [name for code in response_codes(left) for name in code_variables(code, frame.columns)]
    names += [name for equation in equations for name in variables(equation, frame.columns)]
    columns = tables.used_columns(frame, names, context)
    given = {"frequency_weights": frequency_weights, "precision_weights": precision_weights}
    weights = {
        option: tables.weights_of(frame, each, option, option == "frequency_weights")
        for option, each in given.items()
        if each is not None
    }
    incomplete = tables.missing_rows(columns | weights, frame.index, missing)
    kept = np.flatnonzero(~incomplete & (weights.get("frequency_weights", 1) != 0))
    if not len(kept):
        raise ValueError("`frequency_weights` is 0 in every complete row.")
    table = tables.select(columns, frame.index, kept, context)
    weights = {option: each[kept] for option, each in weights.items()}

    first = next(iter(family.parameters))
    links = link if isinstance(link, Mapping) else {} if link is None else {first: link}
    groups = Groups(distributions)

    def place(lines: Lines, equation: Equation, *where: Any) -> list[Placed]:
        return [
            *(groups.place(lines, term, *where) for term in equation.random),
            *(place_structure(lines, structures[c.name], c, *where) for c in equation.structures),
        ]

    lines = Lines(by_component, links, place)
    with np.errstate(all="ignore"):
        response, notes = read_response(left, family, table)
        guesses = first_guesses(family, response)
        built = [
            lines.line(
                name, table, as_link(p.link), Role.BETA if p.mean else Role.TAU, guesses[name]
            )
            for name, p in family.parameters.items()
        ]
        groups.finish(lines)
    lines.require_all_used()
    known, more = _known_phi(known_phi, groups.effects_of.get(first, []))
    if precision_weights is not None:
        more[PRECISION] = np.log(weights["precision_weights"])
    term = density_term(Term, family, response, built, known, **more)
    term = term.described(
        f"{family.name} for {left!r}", table.labels, weights.get("frequency_weights")
    )
    for recursion in (line.recursion for line in built if line.recursion):
        if frequency_weights is not None:
            raise ValueError("A volatility recursion takes no `frequency_weights`.")
        phi = recursive_predictor(lines.predictors["phi"], term, recursion, table)
        term, lines.predictors["phi"] = recursive_term(term, recursion), phi

    result = Model(term, *lines.terms)
    result.description = Description(
        equations=tuple(equation.text for equation in equations),
        family=family.name,
        predictors=lines.predictors,
        index=frame.index,
        kept=kept,
        read_response=partial(new_response, family, len(frame), kept),
        n_missing=int(incomplete.sum()),
        notes=(*notes, *lines.notes),
        correlations=tuple(lines.correlations),
    )
    return result.with_values(None, lines.hold).with_values(start, hold)

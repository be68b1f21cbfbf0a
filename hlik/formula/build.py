"""From equations and data to a model."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hlik.backends.placement import on_the_cpu
from hlik.families.density import Effect, Family
from hlik.formula.columns.evaluator import Scope
from hlik.formula.reading import Reading, merged, read, used_context
from hlik.formula.recipe import Recipe, Response
from hlik.formula.syntax.equations import Equation
from hlik.formula.syntax.names import effects_by_name
from hlik.formula.terms.grouped import Groups
from hlik.formula.terms.lines import Lines, Placed
from hlik.formula.terms.observed import ResponseLines
from hlik.formula.terms.shared import factors_of_few_items
from hlik.formula.terms.structure_tags import StructureTags
from hlik.formula.terms.structured import place_structure
from hlik.formula.terms.tags import Tags
from hlik.structures.site import Structure
from hlik.terms.description import Description
from hlik.terms.model import Model

Equations = str | Sequence[str] | Mapping[str, Response]


@on_the_cpu()
def build_model(
    model: Equations,
    data: object = None,
    *,
    family: str | Family = "gaussian",
    link: Any = None,
    effects: Iterable[Effect | Structure] = (),
    context: Mapping[str, object] | None = None,
    start: Mapping | None = None,
    hold: Mapping | None = None,
    frequency_weights: str | ArrayLike | None = None,
    precision_weights: str | ArrayLike | None = None,
    missing: str = "drop",
    known_phi: Callable[..., Any] | None = None,
    priors: Mapping | None = None,
) -> Model:
    """The model that `hlik.fit` would fit with these arguments, unfitted."""
    if context is not None and not isinstance(context, Mapping):
        raise TypeError(f"`context` must be a dict of names, not {type(context).__name__}.")
    own = {
        "family": family,
        "link": link,
        "frequency_weights": frequency_weights,
        "precision_weights": precision_weights,
        "known_phi": known_phi,
    }
    if isinstance(model, Mapping):
        responses = _several(model, data, own)
    else:
        responses = {"": Response(model, data=data, **own)}
    listed = tuple(effects) if isinstance(effects, list | tuple) else (effects,)
    recipe = Recipe(responses, listed, Scope(dict(context or {})), priors=priors)
    return _built(recipe, missing, _warn).with_values(start, hold)


def rebuild(recipe: Recipe) -> Model:
    """Its warnings were given the first time."""
    return _built(recipe, "drop", lambda _: None)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _several(model: Mapping[Any, Any], data: object, own: dict[str, Any]) -> dict[str, Response]:
    for option, value in own.items():
        if value is not None and not (isinstance(value, str) and value == "gaussian"):
            raise ValueError(f"With several responses, give `{option}` to each hlik.Response.")
    for name, each in model.items() or [(None, None)]:
        if not (isinstance(name, str) and name.strip() and isinstance(each, Response)):
            raise TypeError(
                "Several responses are a dict such as {'weight': hlik.Response('y ~ x')}, but "
                f"{name!r} has {type(each).__name__}."
            )
    return {
        name: each if each.data is not None else replace(each, data=data)
        for name, each in model.items()
    }


def _built(recipe: Recipe, missing: str, warn: Callable[[str], None]) -> Model:
    readings = {name: read(name, recipe, missing) for name in recipe.responses}
    return from_readings(recipe, readings, warn)


def from_readings(
    recipe: Recipe, readings: dict[str, Reading], warn: Callable[[str], None] = _warn
) -> Model:
    (distributions, structures), every = effects_by_name(recipe.effects), list(readings.values())
    tags = Tags(every)
    groups, tagged = Groups(distributions, tags), StructureTags(every, structures)

    def place(lines: Lines, equation: Equation, *where: Any) -> list[Placed]:
        return [
            *(groups.place(lines, term, *where) for term in equation.random),
            *(
                place_structure(lines, structures[c.name], c, tagged.of(c), *where)
                for c in equation.structures
            ),
        ]

    equations = merged([pair for each in every for pair in each.by_component.items()])
    links = {key: link for each in every for key, link in each.links.items()}
    lines = Lines(equations, links, place, warn)
    replaced = dict(zip(readings, recipe.replaced, strict=False))
    with np.errstate(all="ignore"):
        in_order = sorted(readings.items(), key=lambda pair: tags.waits(pair[1]))
        parts = {name: ResponseLines(lines, each, replaced.get(name)) for name, each in in_order}
        groups.finish(lines)
        tagged.finish(lines)
    lines.require_all_used()
    terms, responses = zip(*(parts[name].finish(groups) for name in readings), strict=True)

    model = Model(*terms, *lines.terms)
    first = [component for each in every for component in each.components]
    model.description = Description(
        equations=tuple(
            f"{name}: " * bool(name) + equation.text
            for name, each in readings.items()
            for equation in each.equations
        ),
        family=" and ".join(dict.fromkeys(each.family.name for each in every)),
        predictors={first[0]: lines.predictors[first[0]]} | lines.predictors,
        derived=tuple(lines.derived),
        responses=responses,
        curves=lines.curves,
        vectors=lines.vectors,
        covariates_at={
            e.name: parts[k].covariates_at for k, e in zip(readings, responses, strict=True)
        },
        recipe=replace(
            recipe,
            responses={name: each.reduced for name, each in readings.items()},
            scope=replace(recipe.scope, context=used_context(every, recipe.scope.context)),
            learnt={},
            priors=None,
            precision_columns={name: each.precision_column for name, each in readings.items()},
        ),
        rebuild=rebuild,
        learnt={name: each.memory for name, each in readings.items()},
        is_structural=any(each.is_structural for each in parts.values()),
        n_missing=sum(each.n_missing for each in every),
        notes=tuple(lines.notes),
        first_order_doubts=tuple(factors_of_few_items(responses)),
    )
    return model.with_values(None, lines.hold).with_priors(recipe.priors)

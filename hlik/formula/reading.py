"""One response's equations and rows, read and checked before anything is built."""

import builtins
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hlik.families.density import Family
from hlik.families.links import Link, as_link
from hlik.families.zeros import zero_inflated
from hlik.formula.censored import with_open_ends
from hlik.formula.columns import table as tables
from hlik.formula.columns.evaluator import names_in
from hlik.formula.columns.frames import as_frame
from hlik.formula.columns.functions import NAMES, OF_R
from hlik.formula.columns.table import Table
from hlik.formula.events import as_written, person_periods
from hlik.formula.recipe import WEIGHTS, Recipe, Response
from hlik.formula.response import categories_of, is_binary
from hlik.formula.syntax.equations import Equation, Vocabulary, parse
from hlik.formula.syntax.names import as_family, built_in_name, effects_by_name
from hlik.formula.syntax.responses import is_timed, response_codes
from hlik.formula.syntax.text import split
from hlik.formula.terms.lines import letters, variables
from hlik.survival.timelines import Periods

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@dataclass(frozen=True)
class Reading:
    """by_component, links: under the model's names, which begin with `prefix`.

    weights: in the rows that are kept. Those of a proportion are its `trials`.
    reduced: the same response with only what it uses.
    memory: what its expressions learn.
    precision_column: the one that new rows take their precision weights or trials from.
    """

    prefix: str
    family: Family
    equations: list[Equation]
    by_component: dict[str, Equation]
    links: dict[str, str | Link]
    table: Table
    kept: np.ndarray
    weights: dict[str, np.ndarray]
    n_missing: int
    reduced: Response
    index: pd.Index
    memory: dict[Any, Any]
    precision_column: str | None
    periods: Periods | None = None
    source_rows: np.ndarray | None = None

    @property
    def components(self) -> tuple[str, ...]:
        return tuple(self.prefix + name for name in self.family.parameters)

    @property
    def left(self) -> str:
        return split(self.reduced.equations[0], "~")[0].strip()

    @property
    def has_entry_times(self) -> bool:
        return is_timed(self.left) and len(response_codes(self.left)) == 3

    @property
    def covariates(self) -> tuple[str, ...]:
        columns = self.reduced.data.columns
        names = [name for each in self.equations for name in variables(each, columns)]
        return tuple(name for name in [*names, *self.family.covariates] if name in columns)


def parsed(
    model: Any, effects: Any, context: Mapping[str, Any], columns: Collection[Hashable] = ()
) -> list[Equation]:
    distributions, structures = effects_by_name(effects)
    calls, named = {k for k, e in context.items() if callable(e)}, {e.name for e in effects}
    functions = NAMES.keys() | calls | (OF_R.keys() - named)
    own = calls | named | {name for name, each in context.items() if isinstance(each, ModuleType)}
    names = functions - distributions.keys(), structures.keys() - functions, own, columns
    return parse(model, Vocabulary(*names))


def _prefixed(component: str, prefix: str, parameters: Collection[str]) -> str:
    """`phi` becomes `weight.phi`, and `var(mu|g)` becomes `var(weight.mu|g)`."""
    pattern = rf"^((?:\w+\()*)({'|'.join(map(re.escape, parameters))})(?=\||$)"
    return re.sub(pattern, lambda found: found[1] + prefix + found[2], letters(component))


def merged(equations: list[tuple[str, Equation]]) -> dict[str, Equation]:
    by_component: dict[str, Equation] = {}
    for component, equation in equations:
        if earlier := by_component.get(letters(component)):
            raise ValueError(
                f"{equation.left!r} has two equations: {earlier.text!r} and {equation.text!r}. "
                "Put all its terms on one line."
            )
        by_component[letters(component)] = equation
    return by_component


def _require_phi(family: Family, wanted_by: str) -> None:
    if "phi" not in family.parameters:
        others = " or ".join(f"family={name!r}" for name in family.defined.alternatives[:2])
        advice = f"Use {others}, or give each row a random effect." if others else ""
        raise ValueError(
            f"{wanted_by} needs a dispersion `phi`, which the family {family.name!r} does not "
            f"have; its parameters are {', '.join(family.parameters)}. {advice}".strip()
        )


def _has_trials(family: Family, first: Equation) -> bool:
    """Whether the response is a proportion, whose precision weights are its numbers of trials."""
    is_single = len(response_codes(first.left)) == 1 and not is_timed(first.left)
    return is_single and bool(family.defined.per_trial) and family.is_discrete


def _with_zeros(family: Family, equations: list[Equation]) -> Family:
    """As in glmmTMB, a line for `zi` is enough to ask for zero inflation."""
    is_asked = any(each.left == "zi" for each in equations[1:]) and "zi" not in family.parameters
    return zero_inflated(family) if is_asked else family


def _by_component(
    equations: list[Equation], prefix: str, family: Family, response: Response
) -> dict[str, Equation]:
    lefts = [next(iter(family.parameters)), *(equation.left for equation in equations[1:])]
    names = [_prefixed(left, prefix, family.parameters) for left in lefts]
    by_component, phi = merged(list(zip(names, equations, strict=True))), letters(prefix + "phi")
    for equation in (each for each in equations[1:] if each.residual):
        raise ValueError(f"residual() belongs on the first line, not in {equation.text!r}.")
    if phi in by_component:
        _require_phi(family, f"The equation {by_component[phi].text!r}")
    for option in ("precision_weights", "known_phi"):
        is_trials = option == "precision_weights" and _has_trials(family, equations[0])
        if getattr(response, option) is not None and not is_trials:
            _require_phi(family, f"`{option}`")
    if response.known_phi is not None:
        by_component.setdefault(phi, Equation("phi ~ 0", "phi", "0"))
    return by_component


def _column_name(frame: pd.DataFrame, weights: object) -> str | None:
    if isinstance(weights, pd.Series) and weights.equals(frame.get(weights.name)):
        weights = weights.name
    return weights if isinstance(weights, str) else None


def read(name: str, recipe: Recipe, missing: str) -> Reading:
    response, context = recipe.responses[name], recipe.scope.context
    given, prefix = as_family(response.family), name and f"{name}."
    frame = as_frame(response.data)
    equations = parsed(response.equations, recipe.effects, context, frame.columns)
    family = _with_zeros(given, equations)
    by_component = _by_component(equations, prefix, family, response)
    link, first = response.link, next(iter(family.parameters))
    links = link if isinstance(link, Mapping) else {} if link is None else {first: link}

    codes = response_codes(equations[0].left)
    names = [each for code in codes for each in names_in(code, frame.columns)]
    others = [each for equation in equations for each in variables(equation, frame.columns)]
    columns = tables.used_columns(frame, [*names, *others, *family.covariates], context)
    if is_timed(equations[0].left):
        times = {each for code in codes[:-1] for each in names_in(code, frame.columns)}
        columns |= {name: as_written(columns[name]) for name in times & columns.keys()}
    weights: dict[str, Any] = {
        option: tables.weights_of(frame, each, option, option == "frequency_weights")
        for option in WEIGHTS
        if (each := getattr(response, option)) is not None
    }
    required = columns
    if family.latent:
        columns, required = with_open_ends(
            equations[0].left, columns, [*others, *family.covariates]
        )
    incomplete = tables.missing_rows(required | weights, frame.index, missing)
    counts = weights.get("frequency_weights", 1) != 0
    kept = np.flatnonzero(~incomplete & counts)
    if not len(kept):
        raise ValueError("`frequency_weights` is 0 in every complete row.")

    plain = {label: column.reset_index(drop=True) for label, column in columns.items()}
    used = pd.DataFrame(plain, pd.RangeIndex(len(frame)), copy=not _COPIES_ON_WRITE)
    used.index = frame.index
    reduced = replace(
        response,
        equations=[equation.text for equation in equations],
        family=response.family
        if isinstance(response.family, str)
        else built_in_name(given) or given,
        data=used,
        link=dict(links),
        **weights,
    )
    unbounded = set(names) - set(others) if family.latent else ()
    table = tables.select(columns, frame.index, kept, recipe.scope, unbounded)
    memory = recipe.learnt.get(name, {})
    table = replace(table, memory=memory, stored=recipe.stored.get(name, {}))
    if "precision_weights" in weights and _has_trials(family, equations[0]):
        weights["trials"] = weights.pop("precision_weights")
    if family.for_categories:  # the link is then the family's own
        links = dict(links)
        own = as_link(links.pop(first, "logit"))
        family = family.for_categories(*categories_of(equations[0].left, table)[1:], own)
    reading = Reading(
        prefix,
        family,
        equations,
        by_component,
        {_prefixed(key, prefix, family.parameters): each for key, each in links.items()},
        table,
        kept,
        {option: each[kept] for option, each in weights.items()},
        int((incomplete & counts).sum()),
        reduced,
        frame.index,
        memory,
        recipe.precision_columns.get(name) or _column_name(frame, response.precision_weights),
    )
    return _by_period(reading) if is_timed(equations[0].left) and is_binary(family) else reading


def _by_period(reading: Reading) -> Reading:
    """Event times under a binary family are grouped durations."""
    first, key = reading.equations[0], letters(reading.components[0])
    weights = reading.weights.get("frequency_weights")
    equation, table, periods = person_periods(first, reading.table, weights)
    return replace(
        reading,
        equations=[equation, *reading.equations[1:]],
        by_component=reading.by_component | {key: equation},
        links={key: "cloglog"} | reading.links,
        table=table,
        kept=np.arange(len(table)),
        weights={option: each[periods.rows] for option, each in reading.weights.items()},
        index=table.labels,
        periods=periods,
        source_rows=reading.kept,
    )


def names_read(equations: list[Equation], columns: pd.Index) -> tuple[set[str], set[str]]:
    """The names that are no columns: those in expressions, and those in structures' options."""
    names = [e for code in response_codes(equations[0].left) for e in names_in(code, columns)]
    names += [name for each in equations for name in variables(each, columns)]
    calls = [call for each in equations for call in (*each.structures, each.residual) if call]
    codes = [code for call in calls for _, code in call.options]
    return {*names} - {*columns}, {*codes, *(e for code in codes for e in names_in(code, ()))}


def used_context(readings: list[Reading], context: Mapping[str, Any]) -> dict[str, Any]:
    """Whatever the equations read, except the vectors that have become columns."""
    used: set[str] = set()
    for each in readings:
        columns, equations = each.reduced.data.columns, each.equations
        words = set(re.findall(r"\w+", " ".join(equation.text for equation in equations)))
        used = used.union(*names_read(equations, columns))
        used |= {e for e in words & context.keys() if callable(context[e])}
        used |= {e for e in words - {*columns} if e in NAMES or hasattr(builtins, e)}
    return {k: each for k, each in context.items() if k in used and each is not NAMES.get(k)}

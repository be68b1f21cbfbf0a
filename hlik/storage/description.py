"""A model's recipe as plain data, with only the values that it used. Own code goes by its name."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hlik.families.density import Family
from hlik.formula.columns.evaluator import Scope
from hlik.formula.columns.learnt import exported
from hlik.formula.reading import names_read, parsed
from hlik.formula.recipe import WEIGHTS, Recipe, Response
from hlik.limits import spend
from hlik.storage.stand_ins import cycled, without_unused
from hlik.terms.model import Model


def _used_rows(response: Response, kept: np.ndarray) -> dict[str, Any]:
    """The rows keep their positions, and lose their labels."""
    rows = response.data.iloc[kept].reset_index(drop=True)
    is_kept = np.isin(np.arange(len(response.data)), kept)
    return {
        "data": pd.DataFrame({name: without_unused(each) for name, each in rows.items()}),
        "is_used": None if is_kept.all() else is_kept,
        **{
            option: None if each is None else np.where(is_kept | (each == 0), each, np.nan)
            for option in WEIGHTS
            for each in [getattr(response, option)]
        },
    }


def _with_gaps(rows: pd.DataFrame, is_used: np.ndarray | None) -> pd.DataFrame:
    """A row that was left out comes back with every value missing."""
    if is_used is None:
        return rows
    spend(2 * len(is_used) * rows.shape[1], "its rows")
    whole = {
        k: pd.array(e.to_numpy()) if e.dtype.kind in "iub" else e.array for k, e in rows.items()
    }
    return pd.DataFrame(whole, np.flatnonzero(is_used)).reindex(pd.RangeIndex(len(is_used)))


def _by_row(recipe: Recipe) -> set[str]:
    """The matrices and lists in the context that expressions read by row."""
    context, found = recipe.scope.context, set[str]()
    for each in recipe.responses.values():
        equations = parsed(each.equations, recipe.effects, context, each.data.columns)
        names, options = names_read(equations, each.data.columns)
        sized = (e for e in names - options if isinstance(context.get(e), Sized))
        found |= {e for e in sized if np.shape(context[e])[:1] == (len(each.data),)}
    return found


def require_no_rows_in_context(recipe: Recipe) -> None:
    for name in _by_row(recipe):
        raise ValueError(f"{name!r} in `context` has a value for each row")


def _unlabelled(value: Any) -> Any:
    return value.reset_index(drop=True) if isinstance(value, pd.DataFrame | pd.Series) else value


def plain_description(model: Model | None, stand_ins: dict[str, Any] | None) -> dict[str, Any]:
    """stand_ins: by response, what takes the place of its rows."""
    if model is None or (recipe := model.recipe) is None:
        return {"responses": None}
    description, context, responses = model.description, recipe.scope.context, {}
    for (name, each), observed in zip(recipe.responses.items(), description.responses, strict=True):
        kept = observed.kept if observed.source_rows is None else observed.source_rows
        responses[name] = {
            "equations": each.equations,
            "family": getattr(each.family, "name", each.family),
            "is_own_family": isinstance(each.family, Family),
            "link": {name: getattr(link, "name", link) for name, link in each.link.items()},
            "has_known_phi": each.known_phi is not None,
            "precision_column": recipe.precision_columns.get(name),
            "learnt": exported(description.learnt[name], is_whole=stand_ins is not None),
            **(_used_rows(each, kept) if stand_ins is None else stand_ins[name]),
        }
    text, by_row = " ".join(description.equations), _by_row(recipe)
    return {
        "responses": responses,
        "replaced": list(recipe.replaced) if stand_ins is None else [],
        "effects": [each.name for each in recipe.effects if each.name in text],
        "functions": [name for name, each in context.items() if callable(each)],
        "context": {
            name: _unlabelled(each) if name in by_row else each
            for name, each in context.items()
            if not callable(each)
        },
    }


def stand_ins_in(content: dict[str, Any]) -> dict[str, Any]:
    keys, responses = ("levels", "precision_weight"), content["responses"].items()
    return {name: {key: each[key] for key in keys} for name, each in responses}


def has_own_code(content: dict[str, Any]) -> bool:
    if (responses := content["responses"]) is None:
        return True
    by_response = (e["is_own_family"] or e["has_known_phi"] for e in responses.values())
    return any([*by_response, content["effects"], content["functions"], content["priors"]])


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _required(given: Mapping[Any, Any], name: str, kind: str, argument: str) -> Any:
    if given.get(name) is None:
        raise ValueError(
            f"The saved fit uses {kind}{f' {name!r}' * bool(name)}, which is your own code and is "
            f"not in the file. Pass it back: hlik.load(path, {argument})."
        )
    return given[name]


@dataclass(frozen=True)
class PassedBack:
    """The user's own code."""

    family: Any
    effects: Any
    context: Mapping[str, Any]
    known_phi: Any
    model: Model | None
    priors: Any

    @classmethod
    def of(cls, model: Model | None) -> "PassedBack":
        if model is None or (recipe := model.recipe) is None:
            return cls(None, (), {}, None, model, None)
        families = [each.family for each in recipe.responses.values()]
        known_phi = {name: each.known_phi for name, each in recipe.responses.items()}
        return cls(families, recipe.effects, recipe.scope.context, known_phi, None, model.priors)

    def _response(self, name: str, saved: dict[str, Any], context: Mapping[str, Any]) -> Response:
        family = saved["family"]
        if saved["is_own_family"]:
            own = {getattr(each, "name", None): each for each in _listed(self.family)}
            family = _required(own, family, "the family", f"family={family}")
        known = self.known_phi if isinstance(self.known_phi, Mapping) else {name: self.known_phi}
        if "levels" in saved:
            data = cycled(saved["levels"], context)
            weight = saved["precision_weight"]
            weights = {"precision_weights": weight and np.full(len(data), weight)}
        else:
            data = _with_gaps(saved["data"], saved["is_used"])
            weights = {option: saved[option] for option in WEIGHTS}
        return Response(
            list(saved["equations"]),
            family=family,
            data=data,
            link=saved["link"],
            known_phi=_required(known, name, "a `known_phi`", "known_phi=")
            if saved["has_known_phi"]
            else None,
            **weights,
        )

    def recipe(self, content: dict[str, Any]) -> Recipe:
        effects = {getattr(each, "name", None): each for each in _listed(self.effects)}
        context = content["context"] | {
            name: _required(self.context, name, "the function", f"context={{{name!r}: ...}}")
            for name in content["functions"]
        }
        saved = content["responses"]
        return Recipe(
            {name: self._response(name, each, context) for name, each in saved.items()},
            tuple(
                _required(effects, n, "the effect", f"effects=[{n}]") for n in content["effects"]
            ),
            Scope(context, is_stored=True),
            tuple(content["replaced"]),
            priors=self.priors,
            stored={name: each["learnt"] for name, each in saved.items()},
            precision_columns={name: each["precision_column"] for name, each in saved.items()},
        )

    def of_terms(self) -> Model:
        if not isinstance(self.model, Model):
            raise ValueError(
                "The saved fit is of a model written as terms, which are your own code. Pass it "
                "back: hlik.load(path, model=model)."
            )
        return self.model.with_priors(self.priors)


def require_priors(model: Model, saved: list[str]) -> None:
    if sorted(saved) != sorted(model.with_a_prior):
        raise ValueError(
            f"The saved fit has priors on {', '.join(saved) or 'nothing'}. They are your own code, "
            "and are not in the file. Pass back the same ones: hlik.load(path, priors=...)."
        )

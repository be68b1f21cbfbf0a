"""A fit's recipe and solution in a file. The user's own functions are saved by name alone."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hlik.families.density import Family
from hlik.formula.build import rebuild
from hlik.formula.known_code import require_known_code
from hlik.formula.recipe import WEIGHTS, Recipe, Response
from hlik.results.fitted import Fitted
from hlik.storage import archive
from hlik.storage.state import restored, state_of
from hlik.terms.model import Model


def _plain_response(response: Response) -> dict[str, Any]:
    return {
        "equations": response.equations,
        "family": getattr(response.family, "name", response.family),
        "is_own_family": isinstance(response.family, Family),
        "link": {name: getattr(link, "name", link) for name, link in response.link.items()},
        "has_known_phi": response.known_phi is not None,
        "data": response.data,
        **{option: getattr(response, option) for option in WEIGHTS},
    }


def save(fitted: Fitted, path: str | os.PathLike) -> None:
    content = state_of(fitted) | {"responses": None}
    if (recipe := fitted.model.recipe) is not None:
        require_known_code(recipe)
        text = " ".join(fitted.model.description.equations)
        content |= {
            "responses": {name: _plain_response(each) for name, each in recipe.responses.items()},
            "replaced": list(recipe.replaced),
            "effects": [each.name for each in recipe.effects if each.name in text],
            "functions": [name for name, each in recipe.context.items() if callable(each)],
            "context": {name: each for name, each in recipe.context.items() if not callable(each)},
        }
    archive.write(path, content)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


@dataclass(frozen=True)
class PassedBack:
    family: Any
    effects: Any
    context: Mapping[str, Any]
    known_phi: Any
    model: Model | None

    def response(self, name: str, saved: dict[str, Any]) -> Response:
        family = saved["family"]
        if saved["is_own_family"]:
            own = {getattr(each, "name", None): each for each in _listed(self.family)}
            family = _required(own, family, "the family", f"family={family}")
        known = self.known_phi if isinstance(self.known_phi, Mapping) else {name: self.known_phi}
        return Response(
            list(saved["equations"]),
            family=family,
            known_phi=_required(known, name, "a `known_phi`", "known_phi=")
            if saved["has_known_phi"]
            else None,
            **{key: saved[key] for key in ("data", "link", *WEIGHTS)},
        )

    def recipe(self, content: dict[str, Any]) -> Recipe:
        effects = {getattr(each, "name", None): each for each in _listed(self.effects)}
        functions = {
            name: _required(self.context, name, "the function", f"context={{{name!r}: ...}}")
            for name in content["functions"]
        }
        return Recipe(
            {name: self.response(name, each) for name, each in content["responses"].items()},
            tuple(
                _required(effects, n, "the effect", f"effects=[{n}]") for n in content["effects"]
            ),
            content["context"] | functions,
            tuple(content["replaced"]),
        )


def _required(given: Mapping[Any, Any], name: str, kind: str, argument: str) -> Any:
    if given.get(name) is None:
        raise ValueError(
            f"The saved fit uses {kind}{f' {name!r}' * bool(name)}, which is your own code and is "
            f"not in the file. Pass it back: hlik.load(path, {argument})."
        )
    return given[name]


def load(path: str | os.PathLike, own: PassedBack) -> Fitted:
    content = archive.read(path)
    with archive.unless_damaged(path, LookupError, AttributeError):
        if content["responses"] is not None and own.model is None:
            recipe = own.recipe(content)
            require_known_code(recipe)
            return restored(rebuild(recipe), content)
        if not isinstance(own.model, Model):
            raise ValueError(
                "The saved fit is of a model written as terms, which are your own code. Pass it "
                "back: hlik.load(path, model=model)."
            )
        return restored(own.model, content)

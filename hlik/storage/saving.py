"""A fit's recipe and solution in a file. The user's own functions are saved by name alone."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO, Any

from hlik.families.density import Family
from hlik.formula.build import rebuild
from hlik.formula.columns.evaluator import Scope
from hlik.formula.recipe import WEIGHTS, Recipe, Response
from hlik.limits import OverAllowance, allowing
from hlik.results.fitted import Fitted
from hlik.storage import archive
from hlik.storage.state import restored, state_of
from hlik.terms.model import Model

# What loading may build, in numbers.
_FOR_ANY_FILE, _FOR_EACH_BYTE = 60e6, 20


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


def _content(fitted: Fitted) -> dict[str, Any]:
    content = state_of(fitted) | {"responses": None}
    if (recipe := fitted.model.recipe) is None:
        return content
    text, context = " ".join(fitted.model.description.equations), recipe.scope.context
    return content | {
        "responses": {name: _plain_response(each) for name, each in recipe.responses.items()},
        "replaced": list(recipe.replaced),
        "effects": [each.name for each in recipe.effects if each.name in text],
        "functions": [name for name, each in context.items() if callable(each)],
        "context": {name: each for name, each in context.items() if not callable(each)},
    }


def save(fitted: Fitted, path: str | os.PathLike) -> None:
    """The file is loaded before it lands, and is made long enough for what that took."""
    with archive.replacing(path) as file:
        archive.write(file, _content(fitted))
        with allowing(math.inf) as allowance:
            try:
                _opened(file, os.fspath(path), PassedBack.of(fitted.model))
            except (ValueError, TypeError) as error:
                raise ValueError(f"The fit is not saved, as it would not load. {error}") from None
        archive.pad(file, (1.1 * allowance.spent - _FOR_ANY_FILE) / _FOR_EACH_BYTE)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


@dataclass(frozen=True)
class PassedBack:
    family: Any
    effects: Any
    context: Mapping[str, Any]
    known_phi: Any
    model: Model | None
    priors: Any

    @classmethod
    def of(cls, model: Model) -> "PassedBack":
        if (recipe := model.recipe) is None:
            return cls(None, (), {}, None, model, None)
        families = [each.family for each in recipe.responses.values()]
        known_phi = {name: each.known_phi for name, each in recipe.responses.items()}
        return cls(families, recipe.effects, recipe.scope.context, known_phi, None, model.priors)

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
            Scope(content["context"] | functions, True),
            tuple(content["replaced"]),
            priors=self.priors,
        )


def _required(given: Mapping[Any, Any], name: str, kind: str, argument: str) -> Any:
    if given.get(name) is None:
        raise ValueError(
            f"The saved fit uses {kind}{f' {name!r}' * bool(name)}, which is your own code and is "
            f"not in the file. Pass it back: hlik.load(path, {argument})."
        )
    return given[name]


def _opened(file: IO[bytes], name: str, own: PassedBack) -> Fitted:
    content = archive.read(file, name)
    with archive.unless_damaged(name, but_for=ValueError):
        if content["responses"] is not None and own.model is None:
            return restored(rebuild(own.recipe(content)), content)
        if not isinstance(own.model, Model):
            raise ValueError(
                "The saved fit is of a model written as terms, which are your own code. Pass it "
                "back: hlik.load(path, model=model)."
            )
        return restored(own.model.with_priors(own.priors), content)


def load(path: str | os.PathLike, own: PassedBack, memory: float | None) -> Fitted:
    name = os.fspath(path)
    with open(path, "rb") as file:
        limit = memory / 8 if memory else _FOR_ANY_FILE + _FOR_EACH_BYTE * archive.size(file)
        try:
            with allowing(limit):
                return _opened(file, name, own)
        except OverAllowance as purpose:
            raise ValueError(
                f"{name!r} would take more than the {8 * limit / 1e6:,.0f} MB that it is allowed, "
                f"for {purpose!s:.200}. If you trust the file, allow more bytes with "
                "hlik.load(path, memory=...)."
            ) from None

"""A fit's description and results in a file, and back."""

import math
import os
from dataclasses import fields, replace
from typing import IO, Any

import numpy as np
import pandas as pd

from hlik.formula.build import rebuild
from hlik.limits import OverAllowance, allowing
from hlik.results.fitted import Fitted
from hlik.storage import archive
from hlik.storage.description import (
    PassedBack,
    plain_description,
    require_no_rows_in_context,
    require_priors,
    stand_ins_in,
)
from hlik.storage.joint_errors import recorded
from hlik.storage.migration import migrated
from hlik.storage.rowless import supports, unlike_lines
from hlik.storage.saved import Saved
from hlik.storage.solution import Solved, log_densities, not_the_same
from hlik.storage.stand_ins import stand_ins
from hlik.terms.model import Model

# What loading may build, in numbers.
_FOR_ANY_FILE, _FOR_EACH_BYTE = 60e6, 20
_RESULTS: dict[str, Any] = {"nobs": int | float, "tidy": pd.DataFrame}
_RESULTS |= dict.fromkeys(["components", "ranef", "loglik", "summary"], dict)
_AS_THEY_ARE = ("results", "has_data", "for_new_rows", "obstacle", "is_outdated")


def _on_stand_ins(model: Model, rows: dict[str, Any]) -> Model:
    require_no_rows_in_context(model.recipe)
    other = rebuild(PassedBack.of(model).recipe(plain_description(model, rows)))
    for name, own in model.unknowns.items():
        if not own.profiled and not (
            name in other.unknowns and own.labels.equals(other.unknowns[name].labels)
        ):
            raise ValueError(f"{name!r} depends on more than the levels of its columns")
    return other


def without_data(saved: Saved, fitted: Fitted) -> Saved:
    """With a model that predicts new rows, if one can be had without the fit's own."""
    model, baselines = fitted.model, {each.name for each in fitted.model.profiled}
    values = {name: each for name, each in saved.solved.values.items() if name not in baselines}
    saved = replace(saved, solved=replace(saved.solved, values=values), has_data=False)
    if model.recipe is None:
        return replace(saved, model=None, obstacle="its model is written as terms")
    try:
        other = _on_stand_ins(model, rows := stand_ins(model))
    except (ValueError, TypeError) as reason:
        return replace(saved, model=None, obstacle=str(reason).rstrip("."))
    needed = {
        "needs_rows": unlike_lines(fitted, other),
        "supports": supports(fitted),
        "errors": recorded(fitted),
    }
    return replace(saved, model=other, stand_ins=rows, for_new_rows=needed)


def _content(saved: Saved) -> dict[str, Any]:
    model = saved.model
    content = plain_description(model, saved.stand_ins)
    if model is not None:
        content["priors"] = model.with_a_prior
        content |= log_densities(saved.fitted.likelihood, saved.fitted.values)
    return content | vars(saved.solved) | {key: getattr(saved, key) for key in _AS_THEY_ARE}


def save(saved: Saved, path: str | os.PathLike) -> None:
    """The file is loaded before it lands, and is made long enough for what that took."""
    is_empty = not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path))
    if not (
        is_empty or os.path.isdir(path) or (os.path.isfile(path) and archive.is_saved_fit(path))
    ):
        raise ValueError(f"{os.fspath(path)!r} exists and is not a saved fit. Choose another name.")
    with archive.replacing(path) as file:
        archive.write(file, _content(saved))
        with allowing(math.inf) as allowance:
            try:
                _opened(file, os.fspath(path), PassedBack.of(saved.model))
            except (ValueError, TypeError) as error:
                raise ValueError(f"The fit is not saved, as it would not load. {error}") from None
        archive.pad(file, (1.1 * allowance.spent - _FOR_ANY_FILE) / _FOR_EACH_BYTE)


def _checked(saved: Saved, model: Model, content: dict[str, Any]) -> Saved:
    """The stored value of h shows whether the model is the same."""
    require_priors(model, content["priors"])
    if not saved.solved.suits(model):
        raise ValueError(
            f"The saved fit has the unknowns {list(saved.solved.values)}, and its model now has "
            "others, or other sizes."
        )
    saved = replace(saved, model=model)
    found = log_densities(saved.fitted.likelihood, saved.fitted.values)
    if abs(found["log_prior"] - content["log_prior"]) > 1e-6:
        raise ValueError("The priors passed back differ from those of the saved fit.")
    if np.isfinite(content["h"]) and not np.isclose(found["h"], content["h"], 1e-8, 1e-3):
        raise not_the_same("h-likelihood", content["h"], found["h"])
    return saved


def _opened(file: IO[bytes], name: str, own: PassedBack) -> Saved:
    content = archive.read(file, name)
    with archive.unless_damaged(name, but_for=ValueError):
        if content["version"] < 3:
            return migrated(content, own)
        if not all(isinstance(content["results"][key], kind) for key, kind in _RESULTS.items()):
            raise TypeError("its results are not tables")
        solved = Solved(**{each.name: content[each.name] for each in fields(Solved)})
        saved = Saved(solved, model=None, **{key: content[key] for key in _AS_THEY_ARE})
        if content["responses"] is not None:
            saved = replace(saved, stand_ins=None if saved.has_data else stand_ins_in(content))
            return _checked(saved, rebuild(own.recipe(content)), content)
        return _checked(saved, own.of_terms(), content) if saved.has_data else saved


def load(path: str | os.PathLike, own: PassedBack, memory: float | None) -> Saved:
    name = os.fspath(path)
    with open(path, "rb") as file:
        limit = memory / 8 if memory else _FOR_ANY_FILE + _FOR_EACH_BYTE * archive.size(file)
        try:
            with allowing(limit):
                return _opened(file, name, own)
        except OverAllowance as purpose:
            raise ValueError(
                f"{name!r} is too large: it would take more than the {8 * limit / 1e6:,.0f} MB "
                f"that it is allowed, for {purpose!s:.200}. If you trust the file, allow more "
                "bytes with hlik.load(path, memory=...)."
            ) from None

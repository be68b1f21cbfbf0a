"""Files of versions 1 and 2, which held a search's last state and only one likelihood.

A fit whose likelihood today's model gives again is whole. Any other rests on a fault that has been
mended, and keeps only the figures that it stored.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hlik.criteria.methods import METHODS
from hlik.errors import NoMode, OverLimit
from hlik.formula.build import rebuild
from hlik.formula.columns.code import Unreadable
from hlik.formula.columns.learnt import exported
from hlik.formula.reading import parsed
from hlik.formula.recipe import Recipe, Response
from hlik.storage.description import PassedBack, has_own_code, require_priors
from hlik.storage.saved import OUTDATED, Saved
from hlik.storage.solution import VERDICT, Resumed, Solved, as_rates, not_the_same
from hlik.terms.description import Values
from hlik.terms.model import Model

_ROUGH_RULE = 0.1  # version 1 gave nodes to quadratic effects too, which a rough rule feels


def _description(content: dict[str, Any]) -> dict[str, Any]:
    """In today's keys. "cox" then took Breslow's ties."""

    def response(saved: dict[str, Any]) -> dict[str, Any]:
        is_cox = not saved["is_own_family"] and saved["family"].strip().lower() == "cox"
        family = "cox_breslow" if is_cox else saved["family"]
        return saved | {"family": family, "is_used": None, "learnt": {}, "precision_column": None}

    responses = content["responses"] and {k: response(e) for k, e in content["responses"].items()}
    return {"priors": [], "log_prior": 0.0} | content | {"responses": responses}


def _solved(content: dict[str, Any]) -> Solved:
    method, reml = content["method"], bool(content["reml"])
    is_chosen = any(note.startswith("method='auto'") for note in content["notes"])
    asked, nodes = ("auto" if is_chosen else method, reml), content["nodes"] or None
    as_they_are = {key: content[key] for key in ("values", "held", *VERDICT)}
    return Solved(method, reml, asked, nodes, boundary=[], undetermined=[], **as_they_are)


def _with_directions(solved: Solved, model: Model, content: dict[str, Any]) -> Solved:
    """They were stored for the coefficients that were searched, with the entries of any factor L
    in the place of its variances and correlations."""
    if not (content["outward"] or content["undetermined"]):
        return solved
    h = Resumed(model, solved).likelihood
    h = h if content.get("factors") else h.centred
    method, at = METHODS[solved.method](h, solved.reml), h.coordinates
    method = method.reduced if content.get("is_reduced") else method
    expansion = method.h.expand(method.h.coordinates.point(solved.values)[None])

    def rates(direction: np.ndarray) -> Values:
        move = np.zeros(at.size)
        move[method.searched] = direction
        for unknown, root in at.roots.items():
            move[at.of_unknown[unknown]] = root @ move[at.of_unknown[unknown]]
        return as_rates(expansion, move)

    outward, level = (list(map(rates, content[key])) for key in ("outward", "undetermined"))
    return replace(solved, boundary=outward, undetermined=level)


def _with_baselines(solved: Solved, model: Model) -> Solved:
    """Efron's baseline had more steps where ties are many. It follows from the other estimates."""
    other = {e.name for e in model.profiled if len(solved.values.get(e.name, ())) != e.size}
    lacking = replace(solved, values={k: e for k, e in solved.values.items() if k not in other})
    if not (other and lacking.suits(model)):
        return solved
    at = (method := Resumed(model, lacking).method).h.coordinates
    with suppress(NoMode):
        found = at.values(method.at(at.point(lacking.values)[None]).x[0])
        return replace(solved, values=solved.values | {name: found[name] for name in other})
    return solved


def _tolerance(model: Model, content: dict[str, Any]) -> float:
    learnt = (exported(each, False)["expressions"] for each in model.description.learnt.values())
    if any(learnt):  # the old fit learnt from fewer rows, which may have moved it only a little
        return 1e-7
    return _ROUGH_RULE if content["version"] == 1 and content["method"] == "quadrature" else 1e-3


def _likelihood(fitted: Resumed, content: dict[str, Any], tolerance: float) -> float:
    """Today's at the stored estimates. NaN if the stored effects are no longer at their mode."""
    method = fitted.method
    x = method.h.coordinates.point(fitted.values)[None]
    try:
        expansion = (at := method.at(x)).point.expansion
        if abs(expansion.log_prior - content["log_prior"]) > 1e-6:
            raise ValueError("The priors passed back differ from those of the saved fit.")
        stored, found = (method.h.expand(each).value[0] for each in (x, at.x))
        is_at_the_mode = fitted.solved.failure or np.isclose(found, stored, 1e-10, tolerance)
        return method.marginal(at) - expansion.log_prior if is_at_the_mode else np.nan
    except NoMode:
        return np.nan


def _whole(model: Model, content: dict[str, Any]) -> Saved | None:
    """None unless it has the likelihood that was stored."""
    require_priors(model, content["priors"])
    solved, stored, found = _with_baselines(_solved(content), model), content["loglik"], np.nan
    if solved.suits(model):
        solved, tolerance = _with_directions(solved, model, content), _tolerance(model, content)
        saved = Saved(solved, {"loglik": {"marginal": stored}, "nobs": model.nobs}, model)
        found = _likelihood(saved.fitted, content, tolerance)
        if np.isnan(stored) or np.isclose(found, stored, 1e-10, tolerance):
            return saved
    if has_own_code(content):
        raise not_the_same("log-likelihood", stored, found)
    return None


def _of_the_fixed_part(recipe: Recipe) -> Model | None:
    """It can still name the response's coefficients in a model that is now refused."""

    def fixed(each: Response) -> Response:
        first, *others = parsed(
            each.equations, recipe.effects, recipe.scope.context, each.data.columns
        )
        lines = [first, *(line for line in others if "(" not in line.left)]
        return replace(each, equations=[f"{e.left} ~ {e.fixed}" for e in lines], link=None)

    with suppress(ValueError):
        responses = {name: fixed(each) for name, each in recipe.responses.items()}
        return rebuild(replace(recipe, responses=responses, priors=None))
    return None


def _labels(name: str, size: int, model: Model | None) -> pd.Index:
    """The file has none. Today's serve where no mended fault can have changed their order."""
    if model is None or (unknown := model.unknowns.get(name)) is None or unknown.size != size:
        return pd.RangeIndex(size)
    is_grouping = unknown.is_random and "(" not in name and unknown.labels.dtype != np.uint64
    is_safe = size == 1 or is_grouping or name in model.description.predictors
    return unknown.labels if is_safe else pd.RangeIndex(size)


def _count(saved: dict[str, Any]) -> float:
    """The rows that had every value, by their frequency weights."""
    frequency, precision = saved["frequency_weights"], saved["precision_weights"]
    is_used = saved["data"].notna().all(axis=1).to_numpy() & pd.notna(
        precision is None or precision
    )
    return float(np.nansum(is_used * (1 if frequency is None else frequency)))


def _outdated(model: Model | None, content: dict[str, Any]) -> Saved:
    solved, responses = _solved(content), content["responses"] or {}
    labels = {name: _labels(name, len(each), model) for name, each in solved.values.items()}
    shown = dict(solved.values)
    for name in shown.keys() & (model.unknowns.keys() if model else ()):
        shown[name] = model.unknowns[name].shown(shown[name])  # type: ignore[union-attr]
    rows = [
        (name, label, value, "held" * (k in held))
        for name, held in solved.held.items()
        for k, (label, value) in enumerate(zip(labels[name], shown[name], strict=True))
    ]
    table = pd.DataFrame(rows, columns=["component", "term", "estimate", "status"])
    lacking = ["std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]
    tidy = table.drop(columns="status").assign(**dict.fromkeys(lacking, np.nan))
    equations = [f"{k}: " * bool(k) + e for k, each in responses.items() for e in each["equations"]]
    family = " and ".join(dict.fromkeys(each["family"] for each in responses.values()))
    nobs, failure = (
        sum(map(_count, responses.values())) or (model.nobs if model else 0),
        solved.failure,
    )
    title = f"hlik fit by {solved.method}{' with REML' * solved.reml}, {family} family"
    verdict = f"The fit did not converge: {failure}." if failure else "Converged."
    results = {
        "outline": "; ".join(equations),
        "nobs": int(nobs) if nobs == int(nobs) else nobs,
        "components": {name: labels[name] for name in solved.held},
        "tidy": tidy,
        "ranef": {
            name: pd.DataFrame({"estimate": each, "std_error": np.nan}, labels[name])
            for name, each in solved.values.items()
            if name not in solved.held and not name.startswith("baseline(")
        },
        "loglik": {"marginal": content["loglik"]},
        "summary": {
            "header": [title, *(f"  {each}" for each in equations), f"Rows: {nobs:,g}."],
            "coefficients": tidy.assign(status=table["status"], is_tested=False),
            "links": {},
            "variances": pd.DataFrame(),
            "likelihoods": pd.DataFrame({"-2 loglik": -2 * content["loglik"]}, ["marginal"]),
            "notes": [verdict, *solved.notes, *solved.cautions, OUTDATED],
        },
    }
    return Saved(solved, results, None, has_data=False, is_outdated=True)


def migrated(content: dict[str, Any], own: PassedBack) -> Saved:
    content = _description(content)
    if content["responses"] is None or own.model is not None:
        model = own.of_terms()
    else:
        recipe = own.recipe(content)
        try:
            model = rebuild(recipe)
        except (Unreadable, OverLimit):
            raise
        except ValueError:
            return _outdated(_of_the_fixed_part(recipe), content)
    return _whole(model, content) or _outdated(model, content)

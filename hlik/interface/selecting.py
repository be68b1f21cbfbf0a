"""`hlik.select`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import ConvergenceWarning, NoMode, require_choice, require_count
from hlik.families.density import Family
from hlik.formula.columns.evaluator import Scope
from hlik.formula.recipe import Recipe, Response
from hlik.interface.estimates import quietly
from hlik.progress import progress_bar
from hlik.selection.candidates import Split
from hlik.selection.graph import Candidates, Graph, unrelated
from hlik.selection.path import FINE, PENALTIES, Choice, Path, cross_validated, folds_of
from hlik.selection.result import Selection


def _require_size(option: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"`{option}` must be a positive number, not {value!r}.")


def _graph(split: Split, groups: Any, bilevel: bool, hierarchy: str | None, parents: Any) -> Graph:
    candidates = Candidates(list(split.labels[split.varies]), list(split.terms))
    if (groups is not None or bilevel) and (hierarchy or parents is not None):
        raise ValueError(
            "Give `groups` or a hierarchy, not both. A hierarchy keeps each term whole."
        )
    if groups is not None or bilevel:
        return candidates.grouped("terms" if groups is None else groups, bilevel)
    if parents is None:
        return (
            candidates.hierarchical(hierarchy == "weak")
            if hierarchy
            else unrelated(len(split.terms))
        )
    if not isinstance(parents, Mapping):
        raise TypeError("`parents` must be a dict such as {'x3': ['x1', 'x2']}.")
    return candidates.descending_from(parents, hierarchy == "weak")


@quietly
def select(
    model: str | Sequence[str],
    data: Any,
    *,
    family: str | Family = "gaussian",
    penalty: str = "hl",
    strength: float | None = None,
    standardize: bool = True,
    w: float = 30.0,
    groups: Any = None,
    bilevel: bool = False,
    hierarchy: str | None = None,
    parents: Mapping[str, Any] | None = None,
    criterion: str = "cv",
    folds: int = 5,
    clusters: str | None = None,
    seed: int = 0,
    link: Any = None,
    effects: Iterable[Any] = (),
    context: Mapping[str, Any] | None = None,
    frequency_weights: Any = None,
    precision_weights: Any = None,
    missing: str = "drop",
    progress: Any = "auto",
) -> Selection:
    """Select among the fixed terms of the first equation by a penalised marginal likelihood.

    penalty: `"hl"` with its shape `w`, `"lasso"`, `"adaptive_lasso"`, `"scad"` or `"ridge"`.
    strength: the penalty's multiplier. By default `criterion` chooses it along a path.
    standardize: whether the penalty sees each column with a standard deviation of 1.
    groups: `"terms"`, or lists of terms and columns, to select together; with `bilevel`, also
        within each.
    hierarchy: `"strong"` admits a product or power only with all its parents, `"weak"` with one.
    parents: `{candidate: [parents]}`, in place of those that the equation implies.
    criterion: `"cv"` leaves out whole clusters in `folds` drawn from `seed`; or `"bic"`.
    clusters: a column that gives those clusters, in place of the random terms.

    The other arguments are those of `hlik.fit`.
    """
    require_choice("penalty", penalty, PENALTIES)
    require_choice("criterion", criterion, ["cv", "bic"])
    require_choice("hierarchy", hierarchy, [None, "strong", "weak"])
    require_choice("standardize", standardize, [True, False])
    require_count("folds", folds, 2)
    require_count("seed", seed, 0)
    _require_size("w", w)
    _require_size("strength", 1 if strength is None else strength)
    if penalty != "hl" and (
        w != 30 or bilevel or hierarchy or groups is not None or parents is not None
    ):
        raise ValueError(
            "`w`, `groups`, `bilevel`, `hierarchy` and `parents` go with penalty='hl'."
        )
    weights = {"frequency_weights": frequency_weights, "precision_weights": precision_weights}
    response = Response(model, family=family, data=data, link=link, **weights)
    listed = tuple(effects) if isinstance(effects, list | tuple) else (effects,)
    split = Split(Recipe({"": response}, listed, Scope(dict(context or {}))), missing, standardize)
    choice = Choice(penalty, float(w), _graph(split, groups, bilevel, hierarchy, parents))
    is_validated = strength is None and criterion == "cv"
    by_fold = folds_of(split.clusters(clusters, folds), folds, seed) if is_validated else None
    try:
        result = _along_the_path(split, choice, strength, by_fold, progress)
    except NoMode as reason:
        raise ValueError(
            f"The penalised fit broke down: {reason}. Try a larger `strength`."
        ) from None
    if not result.converged:
        warnings.warn(
            "The penalised fit did not converge. Try a larger `strength`.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return result


def _along_the_path(
    split: Split, choice: Choice, strength: float | None, folds: np.ndarray | None, progress: Any
) -> Selection:
    path, n = Path(split, choice), split.model.nobs
    strengths, found = path.strengths(strength), []
    # A saturated fit has an unbounded likelihood, which BIC would choose.
    may_saturate = strength is None and 2 * split.matrix.shape[1] >= n
    most = n * (0.5 if folds is None else 0.95) if may_saturate else np.inf
    total = len(strengths) * (1 if folds is None else folds.max() + 2)
    with progress_bar(total, "Selecting", progress) as advance:
        for state, degrees, penalty in path.states(strengths, most):
            found.append((state.beta, state.sweep.x, degrees, state.loglik, penalty))
            advance(1)
        if not found:
            raise NoMode("the model without candidates has no maximum")
        index = pd.Index(strengths[: len(found)], name="strength")
        scores = pd.DataFrame([each[2:4] for each in found], index, ["df", "loglik"])
        if folds is not None:
            losses = cross_validated(split, choice, path, index.to_numpy(), folds, advance)
            best = int(np.nan_to_num(losses.sum(axis=0), nan=np.inf).argmin())
            scores["cv"] = losses.sum(axis=0)
            excess = losses - losses[:, [best]]
            scores["std_error"] = np.sqrt(len(losses) * excess.var(axis=0, ddof=1))
        elif strength is None:
            scores["bic"] = np.log(n) * scores["df"] - 2 * scores["loglik"]
            best = int(scores["bic"].argmin())
        else:
            best = len(found) - 1
    beta, x, *_, penalty = found[best]
    chosen = float(strength or index[best])
    state = path.problem.penalised(
        penalty, chosen, path.problem.at(beta, x, FINE), FINE, is_new=chosen != index[best]
    )
    table = pd.DataFrame([split.in_units(each[0]) for each in found], index, split.labels)
    table.loc[chosen] = split.in_units(state.beta)
    return Selection(split, state, choice.name, chosen, table, scores)

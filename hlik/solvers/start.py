"""Starting values: the model without effects, then without dispersion effects."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hlik.criteria.laplace import NONE, Laplace
from hlik.criteria.method import Method
from hlik.criteria.mode import newton_steps
from hlik.criteria.second_stage.profile import Staged
from hlik.criteria.stages import variances_of_b
from hlik.derivatives.checks import check_start, compile_kernels, has_fourth_derivatives
from hlik.derivatives.likelihood import Expansion, HLikelihood
from hlik.errors import NoMode, NotPositiveDefinite
from hlik.linalg.bordered import Border
from hlik.solvers.guesses import best_guess
from hlik.solvers.newton import Search
from hlik.terms.unknown import Unknown

# A predictor that runs to infinity moves by about 1 in every step, however many rows there are.
_SHORT = 0.02
_NO_INFORMATION = 1e-4  # a standard error of 100 in the log-hazard, for a covariate of size 1


@dataclass(frozen=True)
class FirstEstimates:
    """The fit without effects, for `Unknown.suggest` to go by."""

    expansion: Expansion

    def spread(self, effect: Unknown, elements: slice = slice(None)) -> float:
        """The weighted mean square of the effects after one unpenalised step from zero.

        It includes their sampling error, so a variance starts above its estimate.
        """
        at = self.expansion.h.coordinates.of_unknown[effect][elements]
        score, weight = self.expansion.gradient[0, at], self.expansion.curvature_scale[0, at]
        return float(max((score**2 / weight)[weight > 0].sum(), len(at)) / weight.sum())

    def one_step(self, effects: Unknown, loadings: Unknown, trials: list[np.ndarray]) -> np.ndarray:
        """For each trial of the loadings, the effects after one unpenalised step from zero."""
        h, x = self.expansion.h, self.expansion.x.repeat(len(trials), axis=0)
        for point, trial in zip(x, trials, strict=True):
            h.coordinates.place(point, loadings, trial)
        at = h.coordinates.of_unknown[effects]
        moved = [h.expand(point[None]) for point in x]
        score = np.vstack([each.gradient[:, at] for each in moved])
        weight = np.vstack([each.curvature_scale[:, at] for each in moved])
        return np.where(weight > 0, score / weight, 0.0)

    def loadings(self, loadings: Unknown, effects: Unknown) -> np.ndarray:
        """Half the regression of the residuals on the effects' one-step estimates.

        It also sets the loadings' unit, as the size at which the lines' spreads are equal.
        """
        h, x = self.expansion.h, self.expansion.x.copy()
        at, own = h.coordinates.of_unknown[effects], h.coordinates.of_unknown[loadings]
        weight = self.expansion.curvature_scale[0, at]
        x[0, at] = self.expansion.gradient[0, at] / (weight + 1 / self.spread(effects))
        moved = h.expand(x)
        score, information = moved.gradient[0, own], moved.curvature_scale[0, own]
        if not len(own) or not (information > 0).all():
            return loadings.guess
        loadings.unit = float(np.sqrt(np.mean((len(at) + score**2 / information) / information)))
        x[0, own] = score / information / 2
        return h.coordinates.values(x[0])[loadings.name]


def _not_started(h: HLikelihood, coordinates: np.ndarray) -> np.ndarray:
    given = [u for u in h.coordinates.unknowns if not np.isnan(h.model.start[u.name]).all()]
    return np.setdiff1d(coordinates, h.coordinates.of(given))


def _to_fit(at: Expansion, coordinates: np.ndarray) -> np.ndarray:
    free = _not_started(at.h, coordinates)
    return free[at.curvature_scale[0, free] > 0]


def _largest_change(h: HLikelihood, move: np.ndarray) -> float:
    inputs = (each for term in h.terms for each in term.inputs)
    return max(np.abs(each.push(move[None])).max(initial=0) for each in inputs)


def _ascend(
    start: Expansion, coordinates: np.ndarray, tolerance: float
) -> tuple[Expansion, np.ndarray | None]:
    """As near to the maximum as Newton gets, and if it got there, a step of one standard error."""
    reached, border = start, Border.joined(start.h, NONE, coordinates)
    try:
        for reached, _, step, size in newton_steps(border, start):
            move = np.zeros(start.x.shape[1])
            move[border.coordinates] = step[0]
            # A small predictor's steps are short too, so that alone is no sign of the maximum.
            is_short = size < start.h.n_rows**0.5 * _SHORT and np.abs(move).max() < _SHORT
            if is_short and _largest_change(start.h, move) < _SHORT:
                break
            if size < tolerance:
                decrement = reached.gradient[0] @ move
                return reached, move / np.sqrt(decrement) if decrement > 0 else None
    except NoMode:
        pass  # it is only a start
    return (reached if np.isfinite(reached.gradient).all() else start), None


def _listed(at: Expansion, move: np.ndarray) -> str:
    runaway = at.h.coordinates.involved(move)
    return ", ".join(f"{label!r} in {unknown.name!r}" for unknown, label, _ in runaway)


def _suggested_prior(at: Expansion, move: np.ndarray) -> str:
    names = [unknown.name for unknown, *_ in at.h.coordinates.involved(move)] or ["mu"]
    return f"priors={{{names[0]!r}: lambda b: jax.scipy.stats.norm.logpdf(b, 0, 2.5)}}"


def _refuse_separation(at: Expansion, direction: np.ndarray) -> None:
    """At a true maximum, ten standard errors along the last step cost about 50.

    They may also lead to another maximum, but only through a dip.
    """
    for length in (10, 1):
        x = at.x + length * direction
        if not at.h.expand(x).value[0] > at.value[0] - 1e-3:
            return
    listed = _listed(at, (x - at.x)[0])
    raise ValueError(
        f"Separation: the likelihood is monotone as the coefficients {listed} run to infinity, "
        "as when a level has only zeros or no events, or a covariate predicts the response "
        "perfectly. Drop or merge those rows or terms, make the factor a random effect, or give "
        f"those coefficients a proper prior: {_suggested_prior(at, (x - at.x)[0])}."
    )


def _with_baselines(at: Expansion, beta: np.ndarray) -> tuple[Expansion, np.ndarray]:
    """Fit the profiled unknowns and the coefficients on their lines, and give the other ones."""
    h, coordinates = at.h, at.h.coordinates
    lines = [
        e.maps
        for t in h.model.terms
        for e in t.expressions.values()
        if any(u.profiled for u in e.maps)
    ]
    own = np.intersect1d(beta, coordinates.of([u for maps in lines for u in maps]))
    border = Border(h, coordinates.profiled, own)
    with suppress(NoMode):
        for reached, _, _, size in newton_steps(border, at):
            at = reached
            if size < 1e-4:
                break
    cross, corner = border.blocks(at)
    with suppress(NotPositiveDefinite):
        schur = (
            corner - border.information.factor(at).solve(cross) @ cross.mT if len(own) else corner
        )
        sizes, directions = np.linalg.eigh(schur[0])
        if len(own) and sizes[0] < _NO_INFORMATION:
            move = np.zeros(coordinates.size)
            move[own] = directions[:, 0]
            raise ValueError(
                f"Monotone likelihood: there is no maximum in {_listed(at, move)}, as when a level "
                "has no events, a covariate orders the events perfectly, or it is the same "
                "throughout each risk set. Drop or merge those terms, use a frailty, or give "
                f"them a proper prior: {_suggested_prior(at, move)}."
            )
    return at, np.setdiff1d(beta, own)


def without_effects(checked: Expansion) -> np.ndarray:
    """Fit the data terms with the effects left at their start, then guess the variances."""
    at = checked.conditional()
    coordinates = at.h.coordinates
    beta, tau = _to_fit(at, coordinates.beta), _to_fit(at, coordinates.tau)
    tau = np.setdiff1d(tau, coordinates.of([u for u in coordinates.unknowns if u.starts_held]))
    if len(coordinates.profiled):
        at, beta = _with_baselines(at, beta)
    if len(tau):  # loosely, since a dispersion may be heading for a boundary
        at, _ = _ascend(at, np.concatenate([beta, tau]), 0.3)
    if len(beta):
        at, direction = _ascend(at, beta, 1e-5)
        if direction is not None:
            _refuse_separation(at, direction)
    x = at.x[0].copy()
    for unknown in coordinates.unknowns:
        if unknown.suggest is not None:
            guess = unknown.suggest(FirstEstimates(at))
            coordinates.start_at(x, unknown, guess if np.isfinite(guess).all() else unknown.guess)
    return x


def within_groups(h: HLikelihood, x: np.ndarray) -> np.ndarray:
    """Refit the data's dispersions given v: the fit without v credits them with its spread."""
    at = h.coordinates
    if not len(at.v) or not any(h.conditional.active_inputs(at.tau)):
        return x
    profile = Laplace(h, at.v)
    with suppress(NoMode):
        point = profile.at(x[None])
        for _ in range(10):
            x, given = point.expansion.x[0], point.expansion.conditional()
            own, ahead = _to_fit(given, at.tau), point.x.copy()
            ahead[:, own] = _ascend(given, own, 0.3)[0].x[:, own]
            refitted = profile.at(ahead)
            rise = (refitted.value - point.value)[0]
            if rise < h.n_rows / 20:
                return refitted.expansion.x[0] if rise > 0 else x
            point = refitted
    return x


def without_dispersion_effects(h: HLikelihood, x: np.ndarray) -> np.ndarray:
    """A rough fit with b left at its start, which is cheap beside any step that moves b."""
    at = h.coordinates
    parameters = np.setdiff1d(np.concatenate([at.beta, at.tau]), at.of(variances_of_b(h.model)))
    parameters = _not_started(h, parameters)
    if not (len(at.v) and len(at.b) and len(parameters)):
        return x
    method = Method(h, Laplace(h, at.v), parameters)
    try:
        return Search(method, method.at(x[None])).approach(tolerance=1.0).x[0]
    except NoMode:
        return x


def with_small_variances(h: HLikelihood, x: np.ndarray) -> np.ndarray:
    """A last resort: the effects' own density then makes h concave, whatever the data's is."""
    values = h.coordinates.values(x)
    for name, line in h.model.description.predictors.items():
        if line.variance_of and line.link.name == "log":
            values[name] -= 4.0 * (h.model.unknowns[name].labels == "Intercept")
    return h.coordinates.point(values)


def checked_start(method: Method) -> tuple[Expansion, np.ndarray]:
    """h at the plain guesses, once its derivatives are sound there, and the fit without effects."""
    h = method.h
    differentiated = np.arange(h.coordinates.n_random)
    if method.restricts or method.integrates_beta or len(method.eliminated_gamma):
        differentiated = np.concatenate([differentiated, h.coordinates.beta])
    compile_kernels(h, differentiated)
    _ = method.has_curvature
    if isinstance(method.profile, Staged):  # XLA compiles these while the start is sought
        has_fourth_derivatives(h, method.profile.stage.inner.border.active)
    checked = check_start(h, h.factors.standardised(best_guess(h)), differentiated)
    return checked, h.factors.standardised(without_effects(checked))

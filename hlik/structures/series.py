"""Effects in time: autoregressions, random walks and seasons."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import signal, sparse

from hlik.families.special import LOG_2PI, expm1, log_cosh, softplus
from hlik.labels import positions
from hlik.structures.clock import Clock
from hlik.structures.normal import sum_of_squares
from hlik.structures.site import Site, taggable
from hlik.terms.description import Values
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm

_OFF_SCHEDULE, _ON_SCHEDULE = 0.25, 0.9  # of the usual gap; the share of the gaps that keep to it


def _innovation(error: Array, log_variance: Array) -> Array:
    return -(error**2 * jnp.exp(-log_variance) + log_variance + LOG_2PI) / 2


def _one_step(v: Array, before: Array, log_lam: Array, z: Array, first: Array) -> Array:
    return _innovation(v - jnp.tanh(z) * before, log_lam + 2 * first * log_cosh(z))


def _log_square(z: Array, is_signed: bool) -> Array:
    """log(rho^2), from the atanh of a rho that may be negative, and otherwise from its logit."""
    if not is_signed:
        return -2 * softplus(-z)
    far = jnp.where(z**2 > 1, z, 1.0)
    near = jnp.log(jnp.tanh(z) ** 2 + 1e-100)
    return jnp.where(z**2 > 1, jnp.log1p(-jnp.exp(-2 * log_cosh(far))), near)


def _is_odd(lag: Any) -> Any:
    """By the nearest whole number of steps, which is at least one."""
    return (lag > 0) & ((lag < 1) | ((lag + 0.5) // 1 % 2 == 1))


def power(rho: np.ndarray | float, lag: np.ndarray) -> np.ndarray:
    """rho^lag, where a lag need not be whole. It is 0 at an infinite lag."""
    finite = np.where(np.isinf(lag), 0, lag)
    return np.abs(rho) ** finite * np.where((rho < 0) & _is_odd(finite), -1, 1) * np.isfinite(lag)


def decay(z: Array, lag: Array, is_signed: bool) -> tuple[Array, Array]:
    """rho^lag, and 1 less its square. A lag of 0 marks the start of a series."""
    exponent = jnp.where(lag > 0, lag, 1.0) * _log_square(z, is_signed)
    size = jnp.exp(exponent / 2)
    if is_signed:  # the first power must be smooth as rho passes through 0
        size = jnp.where(lag == 1, jnp.tanh(z), jnp.where((z < 0) & _is_odd(lag), -size, size))
    return jnp.where(lag > 0, size, 0.0), jnp.where(lag > 0, -expm1(exponent), 1.0)


def _lagged(
    v: Array, before: Array, log_lam: Array, z: Array, lag: Array, is_signed: bool
) -> Array:
    rho, left = decay(z, lag, is_signed)
    log_variance = log_lam + jnp.log(left / -expm1(_log_square(z, is_signed)))
    return _innovation(v - rho * before, log_variance)


def _with_a_sign(v: Array, before: Array, log_lam: Array, z: Array, lag: Array) -> Array:
    return _lagged(v, before, log_lam, z, lag, True)


def _any_time(v: Array, before: Array, log_lam: Array, z: Array, lag: Array) -> Array:
    return _lagged(v, before, log_lam, z, lag, False)


def _keep_to(lags: np.ndarray, step: float) -> bool:
    steps = lags / step
    return np.mean(np.abs(steps - np.maximum(np.round(steps), 1)) < _OFF_SCHEDULE) >= _ON_SCHEDULE


def _usual_gap(lags: np.ndarray, clock: Clock) -> float | None:
    """That of visits on a schedule, unless the clock's own steps alternate in sign with them."""
    usual = float(np.quantile(lags, 0.5, method="lower"))
    on_schedule = (each for each in usual / np.arange(1, 4) if each > lags.min() * 0.75)
    gap = next((each for each in on_schedule if _keep_to(lags, each)), None)
    if gap is None or not clock.is_regular:
        return gap
    return None if np.mean(_is_odd(lags) == _is_odd(lags / gap)) >= _ON_SCHEDULE else gap


class Times:
    """The distinct times of each series, in order.

    is_signed: whether a correlation from step to step may be negative. That needs `alternates`, and
        gaps that are nearly whole numbers of steps.
    """

    def __init__(
        self, t: pd.Series, by: pd.Series | None, step: float | None, alternates: bool | None = None
    ) -> None:
        """alternates: true of an autoregression, and false of a process in continuous time."""
        self.clock = Clock.of(t, step, is_continuous=alternates is False)
        series, self._names = pd.factorize(np.zeros(len(t)) if by is None else by, sort=True)
        steps = self.clock.steps(t)
        # Complex numbers sort by series and then by time.
        self._keys, rows, self.codes = np.unique(series + 1j * steps, True, True)
        self.is_first = np.diff(self._keys.real, prepend=-1) != 0
        self.lags = np.where(self.is_first, 0, np.diff(self._keys.imag, prepend=0))
        self.is_signed = bool(alternates) and self.clock.is_regular
        if alternates and len(lags := self.lags[~self.is_first]):
            if step is None and (gap := _usual_gap(lags, self.clock)):
                self.clock = replace(self.clock, step=self.clock.step * gap, is_regular=False)
                self._keys = self._keys.real + 1j * self.clock.steps(t)[rows]
                self.lags, lags = self.lags / gap, lags / gap
            self.is_signed |= _keep_to(lags, 1)
        self._lacks_a_sign = bool(alternates) and not self.is_signed
        columns = [column.iloc[rows] for column in (by, t) if column is not None]
        columns = [
            e.cat.remove_unused_categories() if isinstance(e.dtype, pd.CategoricalDtype) else e
            for e in columns
        ]
        self.labels = pd.Index(columns[0]) if by is None else pd.MultiIndex.from_arrays(columns)

    def describe(self, name: str) -> str:
        positive = " Its times keep to no regular step, so rho is positive." * self._lacks_a_sign
        return self.clock.describe(name) + positive

    def first_rho(self, name: str, typical: float) -> float:
        """The one that gives this correlation across a typical gap."""
        if self.is_first.all():
            raise ValueError(f"Every series of {name!r} has one time, so rho cannot be estimated.")
        return typical ** (1 / np.median(self.lags[~self.is_first]))

    def around(self, t: pd.Series, by: pd.Series | None) -> list[tuple[np.ndarray, np.ndarray]]:
        """The fitted times before and after each new one, and their distances; inf for none."""
        series = 0 if by is None else positions(pd.Index(np.asarray(self._names)), by)
        keys = series + 1j * self.clock.steps(t)
        after, sides = np.searchsorted(self._keys, keys, side="right"), []
        for place in (after - 1, after):
            own = np.clip(place, 0, len(self._keys) - 1)
            found = (own == place) & (self._keys[own].real == keys.real)
            sides.append((own, np.where(found, np.abs(self._keys[own] - keys), np.inf)))
        return sides


def _at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return values[places] if len(values) > 1 else values


def _autoregression(site: Site, times: Times) -> Expression:
    start, is_signed = times.first_rho(site.name, 0.6), times.is_signed
    site.note(times.describe(site.name))
    v, typical = site.effects(times.labels), np.median(times.lags[~times.is_first])
    log_lam = site.variance(scale=0.5 / typical, codes=times.codes)
    z = site.parameter("rho", "atanh" if is_signed else "logit", start)
    before = v[np.maximum(np.arange(v.size) - 1, 0)] * ~times.is_first
    inputs = {"v": v, "before": before, "log_lam": log_lam, "z": z}
    if is_signed and np.isin(times.lags, (0, 1)).all():
        site.add(EffectTerm(_one_step, **inputs, first=1.0 * times.is_first))
    else:
        density = _with_a_sign if is_signed else _any_time
        site.add(EffectTerm(density, **inputs, lag=times.lags))

    def predict(
        parameters: Values, t: pd.Series, by: pd.Series | None = None
    ) -> tuple[Expression, np.ndarray]:
        (left, back), (right, ahead) = times.around(t, by)
        rho = parameters["rho"]
        a, b = power(rho, back), power(rho, ahead)
        both = 1 - (a * b) ** 2
        variance = _at(parameters["var"], right) / (1 - rho**2) * (1 - a**2) * (1 - b**2) / both
        return v[left] * (a * (1 - b**2) / both) + v[right] * (b * (1 - a**2) / both), variance

    site.predict_with(predict)
    return v[times.codes]


@taggable
def ar1(
    site: Site, t: pd.Series, *, by: pd.Series | None = None, step: float | None = None
) -> Expression:
    """v_t = rho v_(t-1) + an innovation of variance lam, from a stationary start."""
    return _autoregression(site, Times(site._declared(t), by, step, alternates=True))


@taggable
def ou(
    site: Site, t: pd.Series, *, by: pd.Series | None = None, step: float | None = None
) -> Expression:
    """The same in continuous time, where rho is positive."""
    return _autoregression(site, Times(site._declared(t), by, step, alternates=False))


def _first_order_walk(site: Site, t: pd.Series, step: float | None) -> Expression:
    """An increment's variance is proportional to the time it spans."""
    times = Times(site._declared(t), None, step)
    site.note(times.clock.describe(site.name))
    v, lags = site.effects(times.labels), times.lags[1:]
    log_lam = site.variance(scale=v.size**0.5 / lags.sum(), codes=times.codes)
    log_determinant = np.log(v.size) - np.log(lags).sum()
    increments = (v[1:] - v[:-1]) / np.sqrt(lags)
    site.add(sum_of_squares(increments, _last(log_lam, len(lags)), len(lags), log_determinant))
    site.constrain(np.full((1, v.size), v.size**-0.5), [0])
    site.require_fixed(lambda t: pd.DataFrame({"Intercept": np.ones(len(t))}))

    def predict(parameters: Values, t: pd.Series) -> tuple[Expression, np.ndarray]:
        (left, back), (right, ahead) = times.around(t, None)
        span = 1 / (1 / back + 1 / ahead)
        variance = _at(parameters["var"], right) * span
        return v[left] * (1 - span / ahead) + v[right] * (span / ahead), variance

    site.predict_with(predict)
    return v[times.codes]


def _last(log_lam: Expression, count: int) -> Expression:
    return log_lam if log_lam.size == 1 else log_lam[-count:]


def _solutions(weights: np.ndarray, length: int) -> np.ndarray:
    """The series that the filter annihilates and that begin with each unit vector, as columns."""
    m = len(weights) - 1
    starts = np.pad(signal.lfilter(weights, 1, np.eye(m), axis=0), ((0, length - m), (0, 0)))
    return signal.lfilter([1.0], weights, starts, axis=0)


def _filtered(
    site: Site, t: pd.Series, clock: Clock, weights: np.ndarray, scale: float
) -> Expression:
    """Effects on the whole grid whose moving sums, with symmetric weights, are independent."""
    codes, m = clock.grid(t, site.name), len(weights) - 1
    n = max(codes.max() + 1, m)
    site.note(clock.describe(site.name))
    v = site.effects(clock.labels(t, n))
    null, root = np.linalg.qr(_solutions(weights, n))
    site.constrain(null.T)
    log_lam = site.variance(scale=scale, codes=codes if len(np.unique(codes)) == n else None)
    sums = sparse.diags_array(weights, offsets=range(m + 1), shape=(n - m, n)) @ v
    log_determinant = 2 * np.log(np.abs(np.diag(root))).sum()
    site.add(sum_of_squares(sums, _last(log_lam, n - m), n - m, log_determinant))

    def predict(parameters: Values, t: pd.Series) -> tuple[Expression, np.ndarray]:
        places = clock.steps(t).astype(int)
        inside = np.clip(places, 0, n - 1)
        beyond = np.abs(places - inside)
        continued = _solutions(weights, m + beyond.max() + 1)[m - 1 + beyond]
        sources = inside[:, None] + np.where(places < 0, -1, 1)[:, None] * (np.arange(m) - m + 1)
        layout = (continued.ravel(), np.maximum(sources, 0).ravel(), m * np.arange(len(t) + 1))
        matrix = sparse.csr_array(layout, shape=(len(t), n))
        shocks = signal.lfilter([1.0], weights, np.arange(beyond.max() + 1) == 1)
        return matrix @ v, _at(parameters["var"], inside) * np.cumsum(shocks**2)[beyond]

    site.predict_with(predict)
    return v[codes]


@taggable
def rw(site: Site, t: pd.Series, *, order: int = 1, step: float | None = None) -> Expression:
    """A random walk: differences of this order are independent, with variance lam."""
    if order not in (1, 2):
        raise ValueError(f"The order of {site.name!r} must be 1 or 2, not {order!r}.")
    if order == 1:
        return _first_order_walk(site, t, step)
    clock = Clock.of(site._declared(t), step)
    site.require_fixed(
        lambda t: pd.DataFrame(
            {"Intercept": 1.0, t.name: clock.origin + clock.step * clock.steps(t)}
        )
    )
    return _filtered(site, t, clock, np.array([1.0, -2, 1]), clock.steps(t).max() ** -1.5)


@taggable
def seasonal(site: Site, t: pd.Series, *, period: int, step: float | None = None) -> Expression:
    """Sums over `period` successive steps are independent, with variance lam."""
    if not isinstance(period, int) or period < 2:
        raise ValueError(f"The period of {site.name!r} must be 2 or more steps, not {period!r}.")
    clock = Clock.of(site._declared(t), step)
    site._require_room(period - 1, max(len(t), int(clock.grid(t, site.name).max())))

    def pattern(t: pd.Series) -> pd.DataFrame:
        season = clock.steps(t) % period
        columns = {k: 1.0 * (season == k) - (season == period - 1) for k in range(period - 1)}
        return pd.DataFrame(columns).rename(columns=lambda k: f"season({t.name})[{k + 1}]")

    site.require_fixed(pattern)
    return _filtered(site, t, clock, np.ones(period), 0.05)

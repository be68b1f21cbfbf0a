"""The recipes in the docs' page of variants, as they stand there.

Expected values: each model's likelihood written again with SciPy, and integrated over the effects
in closed form or on a grid.
"""

import re
from pathlib import Path

import numpy as np
import pytest
from marks import thorough
from scipy import special, stats

PAGE = (Path(__file__).parents[2] / "docs" / "variants.md").read_text()
IMPORTS, REPORT, *RECIPES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
GRID = np.linspace(-7, 7, 281)


class Recipe:
    """Its names are attributes. It has been fitted, and reported on."""

    def __init__(self, word):
        [code] = [each for each in RECIPES if f"def {word}(" in each]
        assert len(code.splitlines()) < 25
        exec("\n".join([IMPORTS, REPORT, code]), names := vars(self))
        assert self.fit.converged
        self.check = self.fit.check_approximation()
        self.fit.check_approximation = lambda: self.check
        names["report"](self.fit)
        self.mean, self.draws = self.fit.predict(scale="mean"), self.fit.simulate(3)
        assert np.isfinite(self.draws).all(axis=None) and self.check.adequate is not None

    def assert_near_the_maximum(self, loglik, within):
        """Within these standard errors, by the slope and the fit's covariance. Gives its value.

        REML and the error of Laplace's method both count in the distance.
        """
        table, covariance = self.fit.tidy(), self.fit.cov_params().to_numpy()
        free, names = table["std_error"].notna().to_numpy(), table["component"]

        def at(values):
            return loglik({k: values[names == k].squeeze() for k in set(names)})

        estimate, steps = table["estimate"].to_numpy(), np.diag(1e-3 * table["std_error"].fillna(0))
        slopes = np.array(
            [(at(estimate + e) - at(estimate - e)) / 2 / e.max() for e in steps[free]]
        )
        assert np.sqrt(slopes @ covariance[np.ix_(free, free)] @ slopes) < within
        return at(estimate)


def by_group(rows, groups):
    return np.add.reduceat(rows, np.flatnonzero(np.diff(groups, prepend=-1)), axis=-1)


def integrated(log_density, groups, *log_variances, grid=GRID):
    """Over independent normal effects of each group, by the trapezoidal rule."""
    z = np.stack(np.meshgrid(*[grid] * len(log_variances))).reshape(len(log_variances), -1, 1)
    logs = by_group(log_density(*(z.T * np.exp(np.array(log_variances) / 2)).T), groups)
    weights = special.log_softmax(-(z**2).sum(axis=0) / 2)
    return special.logsumexp(logs + weights, axis=0).sum()


def within_groups(residuals, groups, phi):
    """The normal likelihood of the deviations from each group's mean, and those means' law."""
    sizes = np.bincount(groups)
    means = by_group(residuals, groups) / sizes
    rows = stats.norm.logpdf(residuals - means[groups], 0, phi**0.5).sum()
    return rows + np.log(2 * np.pi * phi / sizes).sum() / 2, means, phi / sizes


def test_there_are_nine_recipes():
    assert len(RECIPES) == 9


@thorough
def test_ordinal():
    own = Recipe("ordinal")
    y = own.data["y"]

    def loglik(c):
        def rows(v, b):
            cuts = np.r_[-np.inf, c["thresholds"], np.inf]
            low, high = ((cuts[y + k] - c["mu"] * own.x - v) / np.exp(b) for k in (0, 1))
            return np.log(special.expit(high) - special.expit(low) + 1e-300)

        variances = c["var(mu|rater)"], c["var(scale|rater)"]
        return integrated(rows, own.rater, *variances, grid=np.linspace(-5, 5, 51))

    assert own.assert_near_the_maximum(loglik, 0.4) == pytest.approx(own.fit.loglik(), abs=0.3)
    cuts = own.fit.coef("thresholds").to_numpy()[:, None]
    above = special.expit(
        (own.fit.fitted("mu").to_numpy() - cuts) / own.fit.fitted("scale").to_numpy()
    )
    np.testing.assert_allclose(own.mean, above.sum(axis=0), rtol=1e-9)
    assert set(own.draws[0]) == {0, 1, 2, 3, 4}


@thorough
def test_censored_t():
    own = Recipe("censored_t")
    y, is_below = own.data["y"], own.level <= own.limit

    def loglik(c):
        def rows(v):
            law = stats.t(np.exp(c["df"]), c["mu"] @ [1 + 0 * y, own.x] + v, np.exp(c["phi"] / 2))
            return np.where(is_below, law.logcdf(y), law.logpdf(y))

        return integrated(rows, own.batch, c["var(mu|batch)"])

    assert own.assert_near_the_maximum(loglik, 0.4) == pytest.approx(own.fit.loglik(), abs=0.3)
    mu, phi, df = (own.fit.fitted(name)[0] for name in ("mu", "phi", "df"))
    mean = stats.t(df, mu, phi**0.5).expect(lambda y: y - own.limit[0], lb=own.limit[0])
    assert own.mean[0] == pytest.approx(own.limit[0] + mean, rel=1e-7)
    assert own.draws.eq(own.limit, axis=0).mean(axis=None) == pytest.approx(
        is_below.mean(), abs=0.1
    )


@thorough
def test_skew_normal_effects():
    """A skew-normal effect plus a normal error is skew-normal."""
    own = Recipe("skewed")

    def law(c, noise):
        lam, alpha = np.exp(c["var(mu|g)"]), c["alpha(mu|g)"]
        shape = alpha * np.sqrt(lam / (lam + noise * (1 + alpha**2)))
        return stats.skewnorm(shape, 0, np.sqrt(lam + noise))

    def loglik(c):
        residuals = own.data["y"] - c["mu"][0] - c["mu"][1] * own.x
        rows, means, noise = within_groups(residuals, own.g, np.exp(c["phi"]))
        return rows + law(c, noise).logpdf(means).sum()

    assert own.assert_near_the_maximum(loglik, 0.3) == pytest.approx(own.fit.loglik(), abs=0.3)
    assert own.fit.coef("alpha(mu|g)").item() < -1
    c = {name: own.fit.coef(name).to_numpy() for name in own.fit.tidy()["component"]}
    draws = own.fit.simulate(20).sub(c["mu"][0] + c["mu"][1] * own.x, axis=0).groupby(own.g).mean()
    assert stats.kstest(draws.to_numpy().ravel(), law(c, np.exp(c["phi"]) / 8).cdf).pvalue > 0.01


@thorough
def test_mixture_effects():
    own = Recipe("mixture")

    def loglik(c):
        residuals = own.data["y"] - c["mu"][0] - c["mu"][1] * own.x
        rows, means, noise = within_groups(residuals, own.g, np.exp(c["phi"]))
        share, spread = special.expit(c["share(mu|g)"]), np.sqrt(np.exp(c["var(mu|g)"]) + noise)
        first, second = (
            stats.norm.pdf(means, c["gap(mu|g)"] * e, spread) for e in (-share, 1 - share)
        )
        return rows + np.log((1 - share) * first + share * second).sum()

    assert own.assert_near_the_maximum(loglik, 0.2) == pytest.approx(own.fit.loglik(), abs=0.05)
    assert abs(own.fit.coef("gap(mu|g)").item()) == pytest.approx(4, abs=0.4)


@thorough
def test_series():
    own, j = Recipe("com_poisson"), np.arange(80)[:, None, None]

    def chances(eta, nu):
        return special.log_softmax(j * eta - nu * special.gammaln(j + 1), axis=0)

    def loglik(c):
        def rows(v):
            every = chances(c["rate"][0] + c["rate"][1] * own.x + v, np.exp(c["nu"]))
            return every[own.data["y"], :, np.arange(400)].T

        return integrated(rows, own.g, c["var(rate|g)"], grid=np.linspace(-6, 6, 49))

    assert own.assert_near_the_maximum(loglik, 0.3) == pytest.approx(own.fit.loglik(), abs=0.05)
    fitted = chances(np.log(own.fit.fitted("rate").to_numpy()), own.fit.fitted("nu")[0])
    np.testing.assert_allclose(own.mean, (j * np.exp(fitted)).sum(axis=(0, 1)), rtol=1e-9)


@thorough
def test_differential_equation():
    own = Recipe("culture")

    def curve(capacity, rate, initial):
        return capacity / (1 + (capacity / initial - 1) * np.exp(-rate * own.time))

    def loglik(c):
        def rows(v):
            mean = curve(np.exp(c["capacity"] + v), np.exp(c["rate"]), np.exp(c["initial"]))
            return stats.norm.logpdf(own.size, mean, np.exp(c["phi"] / 2))

        return integrated(rows, own.dish, c["var(capacity|dish)"])

    assert own.assert_near_the_maximum(loglik, 0.3) == pytest.approx(own.fit.loglik(), abs=0.02)
    fitted = (own.fit.fitted(name).to_numpy() for name in ("capacity", "rate", "initial"))
    np.testing.assert_allclose(own.mean, curve(*fitted), rtol=1e-4)


@thorough
def test_state_space():
    """By a filter on a grid of states."""
    own, grid = Recipe("theta_logistic"), np.linspace(0.5, 8, 500)

    def expected(c, before):
        r, theta, k = (np.exp(c[f"{name}(mu|theta_logistic(t))"]) for name in ("r", "theta", "k"))
        return before + r * (1 - (np.exp(before) / k) ** theta)

    def loglik(c):
        step, spread = grid[1] - grid[0], np.exp(c["var(mu|theta_logistic(t))"] / 2)
        moves = stats.norm.pdf(grid[:, None], expected(c, grid), spread) * step
        belief, total = stats.norm.pdf(grid, 2) * step, 0.0
        for each in stats.norm.pdf(own.data["y"][:, None], grid, np.exp(c["phi"] / 2)):
            total += np.log(belief @ each)
            belief = moves @ (belief * each) / (belief @ each)
        return total

    assert own.assert_near_the_maximum(loglik, 0.05) == pytest.approx(own.fit.loglik(), abs=0.02)
    c = dict(own.fit.tidy()[["component", "estimate"]].to_numpy()) | {"phi": -20.0}
    options = {"effects": [own.theta_logistic], "hold": c}
    states = own.hlik.fit("y ~ 0 + theta_logistic(t)", own.data, **options).simulate(3).to_numpy()
    shocks = (states[1:] - expected(c, states[:-1])) / np.exp(c["var(mu|theta_logistic(t))"] / 2)
    assert stats.kstest(shocks.ravel(), "norm").pvalue > 0.01


@thorough
def test_neural_mean():
    """Given the network, the model is a linear mixed one."""
    own = Recipe("neural")

    def network(w):
        first, second, bias, outer = w.reshape(4, 50, 1)
        return (outer * np.tanh(first * own.a + second * own.b + bias)).sum(axis=0)

    def loglik(c):
        rows, means, noise = within_groups(
            own.y - c["mu"] - network(c["w"]), own.g, np.exp(2 * c["sd"])
        )
        return rows + stats.norm.logpdf(means, 0, np.sqrt(np.exp(c["var(mu|g)"]) + noise)).sum()

    assert own.assert_near_the_maximum(loglik, 1e-4) == pytest.approx(own.fit.loglik(), abs=1e-7)
    trained = {name: np.squeeze(np.asarray(each)) for name, each in own.trained.items()}
    with own.jax.enable_x64(True):
        penalty = stats.norm.logpdf(trained["w"]).sum()
        assert float(own.loglik(own.trained)) == pytest.approx(loglik(trained) + penalty, abs=1e-7)
    assert np.std(network(trained["w"]) - np.sin(2 * own.a) - own.a * own.b / 2) < 0.12
    np.testing.assert_allclose(own.mean, own.fit.fitted("mu") + network(trained["w"]), atol=1e-8)


@thorough
def test_smoothed_quantile():
    """The density is that of the logit of a beta variate, scaled."""
    own = Recipe("upper_quantile")

    def loglik(c):
        def rows(v):
            z = (own.data["y"] - c["mu"][0] - c["mu"][1] * own.x - v) / (0.3 * np.exp(c["scale"]))
            logs = 0.06 * special.log_expit(z) + 0.24 * special.log_expit(-z)
            return logs - special.betaln(0.06, 0.24) - np.log(0.3) - c["scale"]

        return integrated(rows, own.g, c["var(mu|g)"])

    assert own.assert_near_the_maximum(loglik, 0.5) == pytest.approx(own.fit.loglik(), abs=0.5)
    assert (own.data["y"] < own.fit.fitted("mu")).mean() == pytest.approx(0.8, abs=0.02)
    shift = 0.3 * own.fit.fitted("scale") * (special.digamma(0.06) - special.digamma(0.24))
    np.testing.assert_allclose(own.mean, own.fit.fitted("mu") + shift, atol=1e-7)

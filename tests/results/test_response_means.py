"""What predict() and simulate() take a response to be. Expected values: closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as J
from marks import thorough
from pytest import approx
from scipy import special, stats

import hlik

FIRST = {"method": "HL(1,1)"}


def _table(n=90):
    rng, k = np.random.default_rng(3), np.arange(n)
    x, w, trials = rng.normal(size=n), np.array([0.5, 1, 3])[k % 3], 2 + k % 7
    columns = {
        "count": rng.poisson(np.exp(1 + x / 2)) * (rng.random(n) < 0.7),
        "size": np.exp(2 + x / 3 + rng.normal(0, 0.4 * w**-0.5)),
        "hits": rng.binomial(trials, special.expit(x / 2)),
    }
    return pd.DataFrame({"x": x, "w": w, "n": trials, "a": np.array([*"pq"])[k % 2], **columns})


DATA = _table()
NEW = pd.DataFrame({"x": [-1.0, 2.0], "w": [0.25, 8.0], "n": [3, 40]})


def test_a_mixture_gives_its_mean_unless_a_component_is_named():
    fit = hlik.fit("count ~ x; zi ~ a", DATA, family="poisson", **FIRST)
    assert fit.fitted().to_numpy() == approx(fit.fitted("mu") * (1 - fit.fitted("zi")))
    pd.testing.assert_series_equal(fit.predict(DATA[5:9]), fit.fitted()[5:9])
    assert np.exp(fit.predict(NEW, scale="link")).to_numpy() == approx(fit.predict(NEW, "mu"))

    zi = fit.means("a", component="zi", scale="response")["estimate"]
    table, at_the_mean = fit.means("a", scale="response"), {"a": [*"pq"], "x": DATA["x"].mean()}
    rows = fit.predict(at_the_mean, se=True)
    assert table[list(rows)].to_numpy() == approx(rows.to_numpy(), rel=1e-5)
    slopes = np.column_stack([[1, 1], [at_the_mean["x"]] * 2, -zi, -zi * [0, 1]])
    relative = np.sqrt((slopes @ fit.cov_params().to_numpy() * slopes).sum(axis=1))
    assert rows["std_error"].to_numpy() == approx(rows["estimate"] * relative, rel=1e-5)
    assert fit.predict({"a": ["p"], "x": [-9.0]}, se=True)["conf_low"].item() > 0


def test_a_line_that_does_not_move_the_mean_is_not_asked_for():
    hold = {"mu": 1.0, "phi": {"Intercept": -1.0, "w": 0.1}, "zi": -0.5}
    options = {"family": "zero_inflated(negative_binomial)", "hold": hold, **FIRST}
    fit = hlik.fit("count ~ 1; phi ~ w", DATA, precision_weights="n", **options)
    assert fit.predict({"x": [0]}).item() == approx(np.e * special.expit(0.5))


def test_new_rows_bring_their_own_precision():
    fit = hlik.fit("size ~ x", DATA, family="lognormal", precision_weights="w", **FIRST)
    median, phi = fit.predict(NEW, "mu"), fit.predict(NEW, "phi") / NEW["w"]
    assert fit.predict(NEW).to_numpy() == approx(median * np.exp(phi / 2))
    assert fit.predict(DATA).to_numpy() == approx(fit.fitted())
    assert list(fit.predict(NEW.assign(w=[np.nan, 1])).isna()) == [True, False]
    for call in (fit.predict, fit.predictive):
        with pytest.raises(ValueError, match=r"precision weight.*'w'"):
            call(NEW[["x"]])

    unnamed = hlik.fit(
        "size ~ x", DATA, family="lognormal", precision_weights=[*DATA["w"]], **FIRST
    )
    with pytest.raises(ValueError, match="column 'precision_weights'"):
        unnamed.predict(DATA)
    assert unnamed.predict(NEW.assign(precision_weights=NEW["w"])).to_numpy() == approx(
        fit.predict(NEW)
    )


@pytest.mark.parametrize("method", ["plugin", "normal", "profile"])
def test_a_future_outcome_has_its_own_precision(method):
    """With phi known it is normal, with the error of the mean added but under "plugin"."""
    fit = hlik.fit("x ~ 1", DATA, precision_weights="w", hold={"phi": 0.0}, **FIRST)
    variance = 1 / 8 + (method != "plugin") / DATA["w"].sum()
    found = fit.predictive(NEW[1:], [0.0, 0.5], method=method)["probability"]
    law = stats.norm(np.average(DATA["x"], weights=DATA["w"]), variance**0.5)
    assert found.to_numpy() == approx(law.pdf([0.0, 0.5]), rel=1e-3)


def test_trials_come_from_the_new_rows():
    counts = hlik.fit("cbind(hits, n - hits) ~ x", DATA, family="binomial", **FIRST)
    data = DATA.assign(share=DATA["hits"] / DATA["n"])
    shares = hlik.fit("share ~ x", data, family="binomial", precision_weights="n", **FIRST)
    expected = stats.binom.pmf(range(4), 3, counts.predict(NEW)[0])
    for fit in (counts, shares):
        found = fit.predictive(NEW[:1], method="plugin")["probability"]
        assert found.to_numpy() == approx(expected)
        with pytest.raises(ValueError, match=r"number of trials.*'n'"):
            fit.predictive(NEW[["x"]])
    pd.testing.assert_frame_equal(
        *(e.predictive(NEW[:1].assign(hits=np.nan)) for e in (counts, shares))
    )

    draws = shares.simulate(2)
    assert draws.mul(DATA["n"], axis=0).to_numpy() == approx(counts.simulate(2).to_numpy())
    assert shares.refit(draws[1]).coef().to_numpy() == approx(
        counts.refit(counts.simulate(2)[1]).coef()
    )
    with pytest.raises(ValueError, match="no proportion"):
        shares.refit(DATA["hits"])


def test_a_truncated_binomial_needs_its_trials():
    data = DATA.query("hits > 0")
    fit = hlik.fit("cbind(hits, n - hits) ~ x", data, family="truncated(binomial)", **FIRST)
    chance = fit.predict(NEW, "mu")
    assert fit.predict(NEW).to_numpy() == approx(chance / (1 - (1 - chance) ** NEW["n"]))
    assert fit.predict(data).to_numpy() == approx(fit.fitted())
    found = fit.predictive(NEW[:1], range(4), method="plugin")["probability"]
    expected = stats.binom.pmf(range(4), 3, chance[0]) * [0, 1, 1, 1]
    assert found.to_numpy() == approx(expected / expected.sum())


def test_a_transformed_response_keeps_its_scale_unless_the_mean_is_asked_for():
    logs = hlik.fit("log(size) ~ x", DATA, **FIRST)
    same = hlik.fit("size ~ x", DATA, family="lognormal", **FIRST)
    assert logs.predict(NEW).to_numpy() == approx(same.predict(NEW, scale="link"))
    pd.testing.assert_frame_equal(
        logs.predict(NEW, scale="mean", se=True), same.predict(NEW, se=True), rtol=1e-4
    )
    roots = hlik.fit("sqrt(size + 20) ~ x", DATA, **FIRST)
    expected = roots.predict(NEW) ** 2 + roots.predict(NEW, "phi") - 20
    assert roots.predict(NEW, scale="mean").to_numpy() == approx(expected)


def test_each_of_several_responses_by_its_name():
    model = {"s": hlik.Response("size ~ x", family="lognormal"), "z": hlik.Response("x ~ 1")}
    fit = hlik.fit(model, DATA, **FIRST)
    expected = fit.predict(NEW, "s.mu") * np.exp(fit.predict(NEW, "s.phi") / 2)
    assert fit.predict(NEW).to_numpy() == approx(expected) == fit.predict(NEW, "s").to_numpy()
    assert fit.fitted("z").to_numpy() == approx(DATA["x"].mean())


def test_a_selection_predicts_the_mean_too():
    """Without a penalty it is the fit by maximum likelihood."""
    chosen = hlik.select("size ~ x", DATA, family="lognormal", penalty="ridge", strength=1e-9)
    fit, new = hlik.fit("size ~ x", DATA, family="lognormal", reml=False), {"x": [0.3, np.nan]}
    assert chosen.predict(new).to_numpy() == approx(fit.predict(new), rel=1e-4, nan_ok=True)
    assert chosen.predict().to_numpy() == approx(fit.fitted(), rel=1e-4)


def test_event_times():
    data = DATA.assign(seen=DATA["w"] > 0.5, far=DATA["x"] - 5000)
    fit = hlik.fit("Surv(size, seen) ~ x", data, family="weibull", **FIRST)
    hazard, shape = (fit.predict(NEW, each) for each in ("hazard", "shape"))
    assert fit.predict(NEW).to_numpy() == approx(
        stats.weibull_min.mean(shape, 0, hazard ** (-1 / shape))
    )
    near, far = (
        hlik.fit(f"Surv(size, seen) ~ {e}", data, family="cox", **FIRST) for e in ("x", "far")
    )
    assert near.predict(NEW).to_numpy() == approx(np.exp(near.coef()["x"] * NEW["x"]))
    pd.testing.assert_frame_equal(near.simulate(3), far.simulate(3))


@pytest.mark.parametrize("period", [2 * np.pi, 24])
def test_the_mean_of_an_angle_is_the_direction_of_its_resultant(period):
    """Under the sine-skewed von Mises law, its tangent from mu is skew / kappa."""

    @hlik.family(mu="identity", skew="atanh")
    def skewed(y, mu, skew):
        angle = (y - mu) * 2 * np.pi / period
        return (
            2 * jnp.cos(angle) + jnp.log1p(skew * jnp.sin(angle)) - np.log(period * special.i0(2))
        )

    data = DATA.assign(y=(DATA["x"] / 8 % 1) * period)
    hold = {"mu": 0.98 * period, "skew": np.arctanh(0.8)}
    fit = hlik.fit("y ~ 1", data, family=skewed, hold=hold, **FIRST)
    expected = (np.arctan(0.8 / 2) / (2 * np.pi) - 0.02) * period
    assert fit.fitted().to_numpy() == approx(expected)
    draws = fit.simulate(40).to_numpy()
    found = np.angle(np.exp(2j * np.pi * draws / period).mean()) / (2 * np.pi)
    assert 0 <= draws.min() < draws.max() <= period and found == approx(expected / period, abs=0.01)


def test_the_mean_in_many_rows_is_interpolated_only_where_it_is_smooth():
    """A Gumbel law has the mean of its location plus Euler's constant."""

    @hlik.family(location="identity")
    def kinked(y, location):
        z = y - jnp.maximum(location, -4)
        return -z - jnp.exp(-z)

    fit = hlik.fit("size ~ x", DATA, family=kinked, hold={"location": [0, 1]}, **FIRST)
    for x in (np.linspace(-3, 3, 500), np.linspace(0, 30, 500), np.linspace(-9, 0, 300)):
        expected = np.maximum(x, -4) + np.euler_gamma
        assert fit.predict({"x": x}).to_numpy() == approx(expected, rel=1e-7, abs=1e-7)


def test_a_law_without_a_mean_gives_its_first_parameter():
    @hlik.family(centre="identity", scale="log")
    def cauchy(y, centre, scale):
        return J.cauchy.logpdf(y, centre, scale)

    fit = hlik.fit("x ~ 1", DATA, family=cauchy, hold={"centre": 0.3, "scale": 0.0}, **FIRST)
    with pytest.warns(UserWarning, match=r"no mean.*'centre'"):
        assert fit.predict(NEW).to_numpy() == approx(0.3)

    @hlik.family(mu="log")
    def kernel(y, mu):
        return y * jnp.log(mu) - mu

    fit = hlik.fit("count ~ 1", DATA, family=kernel, hold={"mu": -1.0}, **FIRST)
    with pytest.warns(UserWarning, match=r"no mean.*'mu'"):
        assert fit.predict(NEW).to_numpy() == approx(np.exp(-1))


@pytest.mark.parametrize(
    ("family", "left", "hold", "law"),
    [
        ("negative_binomial", "y", {"mu": -47, "phi": 50}, stats.logser(special.expit(3))),
        pytest.param(
            *("beta_binomial", "cbind(y, 5 - y)", {"mu": -17, "phi": 0.0}),
            stats.rv_discrete(values=(range(1, 6), np.array([60, 30, 20, 15, 12]) / 137)),
            marks=thorough,
        ),
    ],
)
def test_truncated_laws_where_zero_is_all_but_certain(family, left, hold, law):
    """They tend to the logarithmic series, and to chances in proportion to 1 / y."""
    data = {"y": 1 + np.arange(500) % 5}
    fit = hlik.fit(f"{left} ~ 1", data, family=f"truncated({family})", hold=hold, **FIRST)
    draws = fit.simulate(8).to_numpy()
    assert abs(draws.mean() - law.mean()) < 4 * law.std() / draws.size**0.5
    assert fit.fitted()[0] * (1 if left == "y" else 5) == approx(law.mean())
    chances = stats.norm.cdf(fit.resid(kind="quantile"))
    assert (law.cdf(data["y"] - 1) <= chances).all() and (chances <= law.cdf(data["y"])).all()

"""Expected values: the log-likelihood, and the coefficient of x with its error, from glmmTMB 1.1.5,
ordinal 2022.11-16 and survival 3.5-3, on the table `clustered`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from in_use import check_in_use, check_like
from marks import further, rare, thorough
from scipy import special, stats
from trials import clustered

import hlik
from hlik import families

DATA, ML = clustered(), {"method": "laplace", "reml": False}
MEAN = "~ x + (1 | g)"
GROUPED = "cbind(ifelse(latent < 0, -Inf, ifelse(t < 6, latent, floor(latent))), "
GROUPED += "ifelse(latent < 0, 0, ifelse(t < 6, latent, floor(latent) + 1))) ~ x"
pytestmark = pytest.mark.filterwarnings("ignore::hlik.ApproximationWarning")


def fitted(model, family, data=DATA, **options):
    return hlik.fit(model, data, family=family, **ML | options)


@thorough
@pytest.mark.parametrize(
    ("family", "model", "expected"),
    [
        ("truncated(poisson)", f"I(counts + 1) {MEAN}", (-802.94911, 0.33303, 0.03192)),
        ("generalized_poisson", f"counts {MEAN}", (-752.99581, 0.29766, 0.05284)),
        ("ordinal", f"grade {MEAN}", (-434.95411, 0.76927, 0.11127)),
        ("hurdle(poisson)", f"zeros {MEAN}; zi ~ x", (-644.46520, 0.33870, 0.05144)),
        ("hurdle(gamma)", f"amount {MEAN}; zi ~ (1 | g)", (-678.91714, 0.40081, 0.05203)),
        ("compound_poisson", f"claims {MEAN}", (-601.94411, 0.31758, 0.05953)),
        ("negative_binomial_1", f"counts {MEAN}; phi ~ x", (-746.83621, 0.38275, 0.0568)),
        ("poisson", f"zeros {MEAN}; zi ~ x + (1 | g)", (-633.14725, 0.34311, 0.05081)),
        ("censored(gaussian)", GROUPED, (-531.04424, 0.50920, 0.07084)),
        rare("zero_inflated(nbinom2)", f"zeros {MEAN}", (-609.78008, 0.36113, 0.07087)),
        rare("truncated_nbinom2", f"zeros {MEAN}; zi ~ x", (-618.99292, 0.39765, 0.08183)),
        rare(
            "censored(lognormal)",
            "cbind(time, ifelse(died, time, Inf)) ~ x",
            (-617.87654, -0.25435, 0.04485),
        ),
    ],
)
def test_families(family, model, expected, tmp_path):
    check_like(fit := fitted(model, family), *expected)
    check_in_use(fit, DATA, tmp_path)


@thorough
def test_com_poisson():
    check_like(fitted(f"counts {MEAN}", "com_poisson", DATA[:120]), -249.92795, 0.3909, 0.09025)


@pytest.mark.parametrize(
    ("family", "successes", "expected"),
    [
        further("beta_binomial", "successes", (-662.23653, 0.28521, 0.0634)),
        further("zero_inflated(binomial)", "fewer", (-630.64172, 0.24546, 0.06341)),
    ],
)
def test_families_with_trials(family, successes, expected, tmp_path):
    fit = fitted(f"{successes} / trials {MEAN}", family, precision_weights="trials")
    check_like(fit, *expected)
    check_in_use(fit, DATA, tmp_path)
    assert fit.resid(kind="pearson").std() == pytest.approx(1, abs=0.1)


def test_a_proportion_with_its_trials_is_the_two_counts():
    data = DATA.assign(share=(DATA["successes"] / DATA["trials"]).round(6))
    fit = fitted(f"share {MEAN}", "binomial", data, precision_weights="trials")
    pd.testing.assert_frame_equal(
        fit.tidy(), fitted(f"cbind(successes, trials - successes) {MEAN}", "binomial").tidy()
    )
    with pytest.raises(ValueError, match="no whole number of successes"):
        fitted("share ~ x", "binomial", data, precision_weights="w")
    with pytest.raises(ValueError, match="number of trials is in `precision_weights`"):
        fitted("share ~ x", "binomial", data)


def test_lognormal_is_normal_on_the_log_scale(tmp_path):
    fit = hlik.fit(f"time {MEAN}", DATA, family="lognormal")
    plain, jacobian = hlik.fit(f"log(time) {MEAN}", DATA), np.log(DATA["time"]).sum()
    assert fit.loglik() == pytest.approx(plain.loglik() - jacobian)
    means = np.exp(plain.fitted() + plain.fitted("phi") / 2)
    assert list(fit.predict(scale="mean")) == pytest.approx(list(means))
    check_in_use(fit, DATA, tmp_path)


@thorough
def test_cumulative_links_thresholds_and_a_scale():
    fit = fitted(f"grade {MEAN}", "ordinal(equidistant)", link="probit")
    check_like(fit, -435.46092, 0.44115, 0.0635)
    expected = {"first": -0.876556, "spacing": 1.122135}
    assert fit.coef("thresholds").to_dict() == pytest.approx(expected, abs=1e-3)
    free = fitted(f"grade {MEAN}", "ordinal", link="probit")
    assert hlik.compare(fit, free).iloc[1][["criterion", "df"]].tolist() == ["marginal", 1]

    fit = fitted("grade ~ x; phi ~ x", "ordinal", link="cloglog")
    check_like(fit, -457.14142, 0.45662, 0.06855)
    assert fit.coef("phi")["x"] == pytest.approx(2 * 0.0106256, abs=1e-5)  # clm's is a deviation


def test_two_categories_are_a_binary_response_and_labels_keep_their_order():
    names = pd.Categorical.from_codes(1 * (DATA["grade"] > 2), ["low", "high"], ordered=True)
    data = DATA.assign(rating=names)
    fit = hlik.fit(f"rating {MEAN}", data, family="ordinal")
    binary = hlik.fit(f"rating {MEAN}", data, family="bernoulli")
    assert fit.coef("thresholds")["low|high"] == pytest.approx(-binary.coef()["Intercept"])
    assert fit.loglik("restricted") == pytest.approx(binary.loglik("restricted"))
    assert "low < high" in fit.summary()
    with pytest.raises(ValueError, match="order is unknown"):
        hlik.fit("f ~ x", data, family="ordinal")


def test_the_chances_of_the_categories():
    """Expected: differences of the logistic function."""
    fit = fitted("I(10 * grade) ~ x", "ordinal")
    table = fit.predictive({"x": [1.0]}, method="plugin")
    chances = np.diff(special.expit(fit.coef("thresholds") - fit.coef()["x"]), prepend=0, append=1)
    assert pytest.approx(np.array([[10, 20, 30, 40], chances])) == table.to_numpy().T
    assert fit.predict({"x": [1.0]}, scale="mean")[0] == pytest.approx(chances @ table["value"])
    profiled = fit.predictive({"x": [1.0]})["probability"]
    assert list(profiled) == pytest.approx(list(chances), abs=0.01)


@thorough
def test_the_users_own_family(tmp_path):
    @hlik.family(mu="identity", scale="log")
    def logistic(y, mu, scale):
        return jax.scipy.stats.logistic.logpdf(y, mu, scale)

    model = "cbind(pmin(latent, 2), ifelse(latent < 2, latent, Inf)) ~ x"
    check_like(fitted(model, families.censored(logistic)), -550.19577, 0.53367, 0.06989)

    @hlik.family(mu="log")
    def counts(y, mu):
        return y * jnp.log(mu) - mu - jax.scipy.special.gammaln(y + 1)

    fit = fitted(f"zeros {MEAN}; zi ~ x", family := families.hurdle(counts))
    check_like(fit, -644.46520, 0.33870, 0.05144)
    check_in_use(fit, DATA, tmp_path, family=family)


@thorough
def test_a_censored_response_in_residuals_and_draws():
    """Expected: the mean of a truncated normal, and the data's own limit of detection."""
    data = DATA.assign(low=DATA["latent"].where(DATA["latent"] > 0, -np.inf))
    fit = fitted("cbind(low, pmax(latent, 0)) ~ x", "censored(gaussian)", data)
    mu, sd, is_low = fit.fitted(), fit.fitted("phi") ** 0.5, data["latent"] < 0
    given = stats.truncnorm.mean(-np.inf, -mu / sd, mu, sd)
    expected = np.where(is_low, given, data["latent"]) - mu
    assert list(fit.resid(kind="response")) == pytest.approx(list(expected), abs=1e-6)
    draws = fit.simulate(30)
    lower, upper = (draws.xs(each, axis=1, level=1).to_numpy() for each in ("lower", "upper"))
    assert ((lower == upper) | (np.isinf(lower) & (upper == 0))).all() and upper.min() == 0
    assert np.isinf(lower).mean() == pytest.approx(special.ndtr(-mu / sd).mean(), abs=0.02)
    with pytest.raises(ValueError, match="lower <= upper"):
        fitted("cbind(pmax(latent, 0), low) ~ x", "censored(gaussian)", data)


def test_no_zero_inflation_is_a_boundary():
    """Expected: the plain family's fit, on counts with too few zeros."""
    data = DATA.assign(y=DATA["successes"].clip(1, 4).mask(DATA.index == 0, 0))
    plain, fit = (fitted("y ~ x", each, data) for each in ("poisson", "zero_inflated(poisson)"))
    assert fit.coef("zi").item() == -np.inf and fit.loglik() == pytest.approx(plain.loglik())
    assert list(fit.se()) == pytest.approx(list(plain.se()), rel=1e-4)
    ratio = hlik.compare(*(fitted("zeros ~ x", e) for e in ("poisson", "zero_inflated(poisson)")))
    expected = special.chdtrc(1, ratio["statistic"][1]) / 2
    assert ratio["p_value"][1] == pytest.approx(expected, rel=1e-6, abs=0)


@thorough
def test_a_future_outcome_with_a_probability_at_zero():
    fit = fitted("amount ~ x", "hurdle(gamma)")
    found = fit.predictive({"x": [0.5]}, [0, 2.0], method="plugin")["probability"]
    mu, phi, zi = (fit.predict({"x": [0.5]}, each).item() for each in ("mu", "phi", "zi"))
    expected = [zi, (1 - zi) * stats.gamma.pdf(2, 1 / phi, scale=mu * phi)]
    assert list(found) == pytest.approx(expected, rel=1e-4)

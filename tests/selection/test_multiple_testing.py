"""Expected values: SciPy's optimiser and distributions on the mixture, and the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hlik


def hypotheses(seed, count=4000, share=0.15):
    rng = np.random.default_rng(seed)
    psi, is_real = rng.uniform(0.5, 1.5, count), rng.uniform(size=count) < share
    means = np.where(is_real, rng.normal(2.5, 1.5, count), rng.normal(0, 0.4, count))
    return rng.normal(means, psi**0.5), psi, is_real


def densities(d, psi, p0, mu, sigma2, tau2):
    return stats.norm.pdf(d, 0, (psi + sigma2) ** 0.5), stats.norm.pdf(d, mu, (psi + tau2) ** 0.5)


def test_the_mixture_is_at_its_maximum():
    d, psi, _ = hypotheses(1)
    found = hlik.multiple_test(differences=d, variances=psi)

    def deviance(theta):
        null, other = densities(d, psi, *theta)
        return -2 * np.log(theta[0] * null + (1 - theta[0]) * other).sum()

    options = {"xatol": 1e-7, "fatol": 1e-9, "maxfev": 4000}
    best = optimize.minimize(
        deviance, [0.85, 2.5, 0.16, 2.25], method="Nelder-Mead", options=options
    )
    np.testing.assert_allclose(found.parameters, best.x, rtol=1e-4)
    assert -2 * found.loglik == pytest.approx(best.fun)
    (null, other), p0 = densities(d, psi, *found.parameters), found.parameters["p0"]
    np.testing.assert_allclose(found.table["likelihood_ratio"], other / null)
    expected = (1 - p0) * other / (p0 * null + (1 - p0) * other)
    np.testing.assert_allclose(found.table["probability"], expected)


@pytest.mark.parametrize("fdr", [0.05, 0.2])
def test_the_realised_rate_is_the_one_asked_for(fdr):
    d, psi, is_real = hypotheses(2, 40_000)
    found = hlik.multiple_test(differences=d, variances=psi, fdr=fdr)
    rejected, ratios = found.table["rejected"], found.table["likelihood_ratio"]
    assert (~is_real[rejected]).mean() == pytest.approx(fdr, abs=0.02)
    assert 0.98 * fdr < found.fdr <= fdr and ratios[rejected].min() > ratios[~rejected].max()


def test_two_samples_give_their_differences(rng):
    shifts = 3.0 * (np.arange(500) < 60)[:, None] * rng.normal(1, 0.5, (500, 1))
    control = pd.DataFrame(rng.normal(size=(500, 12)), [f"gene{k}" for k in range(500)])
    treated = pd.DataFrame(rng.normal(shifts, size=(500, 9)), control.index)
    control.iloc[3] = np.nan
    welch = stats.ttest_ind(treated, control, axis=1, equal_var=False).statistic
    table = hlik.multiple_test(control, treated).table
    np.testing.assert_allclose(table["difference"] / table["variance"] ** 0.5, welch)
    assert not table["rejected"]["gene3"] and table["rejected"][:60].mean() > 0.8


@pytest.mark.parametrize("seed", range(4))
def test_without_any_alternative_next_to_nothing_is_rejected(seed):
    d = np.random.default_rng(seed).normal(size=3000)
    assert hlik.multiple_test(differences=d, variances=1.0).table["rejected"].sum() <= 2


def test_units_change_nothing():
    d, psi, _ = hypotheses(3)
    tables = [hlik.multiple_test(differences=k * d, variances=k**2 * psi).table for k in (1, -1e6)]
    np.testing.assert_allclose(tables[0]["probability"], tables[1]["probability"], rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"differences": np.ones(30)}, "both differences= and variances="),
        ({"differences": np.ones(30), "variances": np.arange(30)}, "hypothesis 0 is not positive"),
        ({"differences": np.ones(5), "variances": 1}, "20 complete hypotheses"),
        ({"control": np.ones((30, 3)), "treated": np.ones((29, 3))}, "same hypotheses"),
        ({"differences": np.ones(30), "variances": 1, "fdr": 5.0}, "between 0 and 1"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        hlik.multiple_test(**arguments)

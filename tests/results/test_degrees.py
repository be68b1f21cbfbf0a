"""Degrees of freedom of coefficients, and the sandwich. Expected values: dense formulas."""

import numpy as np
import pytest
from marks import further
from scipy import linalg, stats
from simulated import simulate

import hlik


def design(data):
    return np.column_stack([np.ones(len(data)), data["x"], data["w"]])


@pytest.mark.parametrize(
    ("method", "reml"),
    [("HL(1,1)", True), ("laplace", False), ("EQL", True), further("quadrature", True)],
)
def test_satterthwaite_in_a_poisson_model(method, reml):
    """V comes from the augmented GLM, at the modes that go with each value of the variance."""
    data = simulate("poisson", 1, groups=7)
    fit = hlik.fit("y ~ x + w + (1 | g)", data, family="poisson", method=method, reml=reml)
    X, Z = design(data), np.eye(7)[data["g"]]

    def variances(log_lam):
        v = fit.ranef(errors="conditional")["estimate"].to_numpy().copy()
        for _ in range(5):
            mu = np.exp(X @ fit.coef() + Z @ v)
            v += (Z.T @ (data["y"] - mu) - v / np.exp(log_lam)) / (Z.T @ mu + np.exp(-log_lam))
        return np.diag(
            linalg.inv(X.T @ linalg.solve(np.diag(1 / mu) + np.exp(log_lam) * Z @ Z.T, X))
        )

    centre, error = fit.coef("var(mu|g)").item(), fit.se("var(mu|g)").item()
    slopes = (variances(centre + 1e-4) - variances(centre - 1e-4)) / 2e-4
    df, table = 2 * (variances(centre) / slopes / error) ** 2, fit.tidy(level=0.9)[:3]
    assert list(table["df"]) == pytest.approx(list(df), rel=1e-3)
    low = stats.t.ppf(0.05, df, fit.coef(), fit.se())
    assert list(fit.confint("mu", level=0.9)["conf_low"]) == pytest.approx(list(low), rel=1e-4)
    assert list(fit.wald_test()["p_value"]) == pytest.approx(list(table["p_value"]))
    assert f" {df[2]:.1f} " in fit.summary()


@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)", "laplace", "EQL"])
@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_balanced_trial_has_the_degrees_of_its_strata(method, unit):
    data = simulate("gaussian", 1, groups=6).assign(
        x=np.tile([0, 1], 18), y=lambda d: unit * d["y"]
    )
    table = hlik.fit("y ~ x + w + (1 | g)", data, method=method).tidy()
    assert list(table["df"][1:]) == pytest.approx([29, 4, np.inf, np.inf], rel=1e-4)


@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)"])
def test_coefficients_beside_dispersion_effects_count_the_groups(method):
    """With many rows, each group's log variance is known, and their mean has the t law. Only
    HL(0,1) spends a degree of freedom on that mean."""
    data = simulate("gaussian", 1, groups=6, size=200, sd_phi=1.5)
    table = hlik.fit("y ~ x + (1 | g); phi ~ 1 + (1 | g)", data, method=method).tidy()
    expected = 5 if method == "HL(0,1)" else 6
    assert table.set_index("component")["df"]["phi"] == pytest.approx(expected, rel=0.02)


def test_the_sandwich_is_cr2_of_the_whitened_model():
    """With the degrees of freedom of Bell and McCaffrey, and of Tipton and Pustejovsky."""
    data = simulate("gaussian", 1, groups=9).drop([0, 1, 2, 7, 20, 21]).reset_index()
    fit = hlik.fit("y ~ x + w + (1 | g)", data)
    same = np.equal.outer(*[data["g"].to_numpy()] * 2)
    V = np.exp(fit.coef("phi").item()) * np.eye(48) + np.exp(fit.coef("var(mu|g)").item()) * same
    whitener = linalg.inv(linalg.sqrtm(V))
    X, bread = whitener @ design(data), linalg.inv(design(data).T @ linalg.solve(V, design(data)))
    residual_maker = np.eye(48) - X @ bread @ X.T
    weights = bread @ X.T @ linalg.inv(linalg.sqrtm(residual_maker * same))
    # Each cluster's pull on each coefficient, as a map of the whitened responses.
    pulls = np.stack([weights * (data["g"] == g).to_numpy() @ residual_maker for g in range(9)])
    found = pulls @ whitener @ data["y"].to_numpy()
    table = fit.tidy(errors="sandwich")[:3]
    assert list(table["std_error"]) == pytest.approx(list(np.linalg.norm(found, axis=0)))
    grams = np.einsum("gjn,hjn->jgh", pulls, pulls)
    df = np.trace(grams, 0, 1, 2) ** 2 / (grams**2).sum(axis=(1, 2))
    assert list(table["df"]) == pytest.approx(list(df))

    units = linalg.inv(linalg.sqrtm(bread[1:, 1:])) @ pulls[:, 1:]
    P = np.einsum("gsn,htn->stgh", units, units)
    wishart = 6 / (np.einsum("stgh,tsgh", P, P) + np.einsum("ssgh,ttgh", P, P))
    square = fit.coef()[1:] @ linalg.solve(found[:, 1:].T @ found[:, 1:], fit.coef()[1:])
    test = fit.wald_test(["x", "w"], errors="sandwich").iloc[0]
    assert list(test[["statistic", "df_denominator"]]) == pytest.approx(
        [square * (wishart - 1) / wishart / 2, wishart - 1]
    )


def test_the_sandwich_is_the_same_in_parts(monkeypatch):
    data = simulate("poisson", 1)
    fits = [hlik.fit("y ~ x + w + (1 | g)", data, family="poisson", method="HL(1,1)") for _ in "ab"]
    whole = fits[0].tidy(errors="sandwich")
    monkeypatch.setattr("hlik.results.cluster_leverages._ENTRIES_AT_ONCE", 45)
    np.testing.assert_allclose(fits[1].tidy(errors="sandwich").iloc[:, 2:], whole.iloc[:, 2:])

"""Expected values: Newton's solution, and hand-derived scores of a normal model."""

import numpy as np
import pytest
from simulated import RESPONSES, WITH_PHI, left, simulate

import hlik
from hlik.criteria.laplace import LaplacePoint
from hlik.linalg.traces import Slopes

CONFIRMED = "The exact score confirms"


def assert_same_root(equations, data, **options):
    newton, iwls = (hlik.fit(equations, data, solver=s, **options) for s in ("newton", "iwls"))
    assert CONFIRMED in iwls.summary()
    for column in ("estimate", "std_error"):
        assert list(iwls.tidy()[column]) == pytest.approx(list(newton.tidy()[column]), abs=1e-4)


@pytest.mark.parametrize("method", ["HL(0,1)", "HL(1,1)"])
@pytest.mark.parametrize("family", RESPONSES)
def test_every_family(family, method):
    lines = [f"{left(family)} ~ x + (1 | g) + gamma(1 | c)", *["phi ~ x"] * (family in WITH_PHI)]
    data = simulate(family, 7, groups=20, size=10, sd=1.0, crossed=1.0)
    assert_same_root(lines, data, family=family, method=method)


@pytest.mark.parametrize("method", ["HL(0,1)", "HL(1,1)", "HL(2,2)", "laplace"])
def test_double_hglm(method):
    equations = "y ~ crack0 + inverse_gamma(1|specimen); phi ~ cycle + inverse_gamma(1|specimen)"
    assert_same_root(equations, hlik.dataset("crack_growth"), family="gamma", method=method)


def test_other_links_and_effects_in_a_variance():
    data = simulate("gaussian", 2, groups=40, sd_phi=0.3).eval("y = y + 2 * (top % 2) * sin(g)")
    equations = "y ~ x + (1 | g); phi ~ w; var(mu|g) ~ 1 + (1 | top)"
    assert_same_root(equations, data, link={"phi": "sqrt"})


def test_iwls_reaches_a_boundary():
    data = simulate("gaussian", 1, sd=0)
    data["y"] -= data.groupby("g")["y"].transform("mean")
    assert hlik.fit("y ~ 1 + (1 | g)", data, solver="iwls").varcorr()["estimate"].item() == 0


@pytest.mark.parametrize("method", ["HL(0,1)", "HL(1,1)"])
@pytest.mark.parametrize("phi", ["x", "1 + (1 | g)"])
def test_verify_agrees(method, phi):
    data = simulate("gamma", 3, groups=20, sd_phi=0.8)
    table = hlik.fit(f"y ~ x + (1 | g); phi ~ {phi}", data, family="gamma", method=method).verify()
    assert table["agrees"].all() and table["distance"].abs().max() < 1e-4
    assert list(table["checked_score"]) == pytest.approx(list(table["exact_score"]), abs=1e-4)


def test_verify_catches_a_wrong_leverage_in_hliks_own_iwls(monkeypatch):
    fit = hlik.fit("y ~ x + (1 | g)", simulate("gaussian", 3), method="HL(0,1)")

    class Halved(LaplacePoint):
        @property
        def slopes(self):
            return Slopes(
                [{k: q / 2 for k, q in own.items()} for own in super().slopes.leverages], []
            )

    monkeypatch.setattr("hlik.criteria.interlinked.LaplacePoint", Halved)
    table = fit.verify().set_index("component").loc["phi"]
    assert not table["agrees"] and abs(table["checked_score"]) > 1 > abs(table["exact_score"])


@pytest.mark.parametrize("method", ["HL(0,1)", "HL(1,1)"])
def test_verify_catches_a_wrong_leverage_in_a_users_score(method):
    data = simulate("gaussian", 3)
    fit = hlik.fit("y ~ x + (1 | g)", data, method=method)
    X, Z = np.column_stack([np.ones(72), data["x"]]), np.eye(12)[data["g"]]

    def score(values, with_beta=True):
        phi, lam, v = np.exp(values["phi"]), np.exp(values["var(mu|g)"]), values["mu|g"]
        T = np.block([[X, Z], [np.zeros((12, 2)), np.eye(12)]])[:, 0 if with_beta else 2 :]
        w = np.r_[np.full(72, 1 / phi), np.full(12, 1 / lam)]
        q = w * np.diag(T @ np.linalg.solve(T.T * w @ T, T.T))
        residuals = data["y"].to_numpy() - X @ values["mu"] - Z @ v
        rows = (np.r_[residuals, v] ** 2 * w - 1 + q) / 2
        return {"mu": X.T @ residuals / phi, "phi": rows[:72].sum(), "var(mu|g)": rows[72:].sum()}

    assert fit.verify(score)["agrees"].all()
    away = fit.verify(score, estimates={"mu": {"x": 0.5}} if fit.method == "HL(1,1)" else fit)
    assert list(away["checked_score"]) == pytest.approx(list(away["exact_score"]), abs=1e-6)

    # Leverages that forget beta give maximum likelihood.
    wrong = fit.verify(lambda values: score(values, with_beta=False))
    assert not wrong["agrees"].all()
    ml = hlik.fit("y ~ x + (1 | g)", data, reml=False)
    assert list(wrong["checked_estimate"]) == pytest.approx(list(ml.tidy()["estimate"]), abs=1e-5)
    assert list(fit.verify(estimates=ml)["distance"]) == pytest.approx(
        list(wrong["distance"]), abs=1e-4
    )


def test_verify_refuses_bad_input():
    fit = hlik.fit("y ~ x + (1 | g)", simulate("gaussian", 3))
    with pytest.raises(ValueError, match="1 derivatives for 'mu', which has 2"):
        fit.verify(lambda values: {"mu": 0.0})
    with pytest.raises(ValueError, match="Did you mean 'phi'"):
        fit.verify(estimates={"phy": 0.0})
    with pytest.raises(TypeError, match="dict of derivatives"):
        fit.verify(lambda values: 0.0)

"""Expected values: Newton's solution, and hand-derived scores of a normal model."""

import double_designs
import numpy as np
import pytest
from marks import thorough
from simulated import RESPONSES, WITH_PHI, left, simulate

import hlik
from hlik.criteria.interlinked import Sweep
from hlik.criteria.laplace import LaplacePoint
from hlik.linalg.traces import Slopes
from hlik.solvers.iwls import fixed_point
from hlik.solvers.start import checked_start

CONFIRMED, FINISHED = "The exact score confirms", "Newton's method finished for it"


def assert_same_root(equations, data, note=CONFIRMED, **options):
    newton, iwls = (hlik.fit(equations, data, solver=s, **options) for s in ("newton", "iwls"))
    assert note in " ".join(iwls.summary().notes)
    for column in ("estimate", "std_error"):
        assert list(iwls.tidy()[column]) == pytest.approx(list(newton.tidy()[column]), abs=1e-4)


@thorough
@pytest.mark.parametrize("method", ["HL(0,1)", "HL(1,1)"])
@pytest.mark.parametrize("family", RESPONSES)
def test_every_family(family, method):
    lines = [f"{left(family)} ~ x + (1 | g) + gamma(1 | c)", *["phi ~ x"] * (family in WITH_PHI)]
    data = simulate(family, 7, groups=20, size=10, sd=1.0, crossed=1.0)
    assert_same_root(lines, data, family=family, method=method)


@thorough
@pytest.mark.parametrize("method", ["HL(0,1)", "HL(1,1)", "HL(2,2)", "laplace"])
def test_double_hglm(method):
    equations = "y ~ crack0 + inverse_gamma(1|specimen); phi ~ cycle + inverse_gamma(1|specimen)"
    note = FINISHED if method == "HL(0,1)" else CONFIRMED
    assert_same_root(equations, hlik.dataset("crack_growth"), note, family="gamma", method=method)


def test_other_links_and_effects_in_a_variance():
    data = simulate("gaussian", 2, groups=40, sd_phi=0.3).eval("y = y + 2 * (top % 2) * sin(g)")
    equations = "y ~ x + (1 | g); phi ~ w; var(mu|g) ~ 1 + (1 | top)"
    assert_same_root(equations, data, link={"phi": "sqrt"})


def test_iwls_reaches_a_boundary():
    data = simulate("gaussian", 1, sd=0)
    data["y"] -= data.groupby("g")["y"].transform("mean")
    assert hlik.fit("y ~ 1 + (1 | g)", data, solver="iwls").varcorr()["estimate"].item() == 0


@thorough
@pytest.mark.parametrize(
    ("family", "phi", "method"),
    [
        ("gamma", "x", "HL(0,1)"),
        ("gamma", "x", "HL(1,1)"),
        ("gamma", "(1 | g)", "HL(1,1)"),
        ("gaussian", "(1 | g)", "HL(1,1)"),
        ("gaussian", "(1 | g)", "HL(2,2)"),
    ],
)
def test_verify_agrees_where_iwls_leaves_nothing_out(family, phi, method):
    data = simulate(family, 3, groups=20, sd_phi=0.8)
    table = hlik.fit(f"y ~ x + (1 | g); phi ~ {phi}", data, family=family, method=method).verify()
    assert table["agrees"].all() and table["distance"].abs().max() < 1e-4
    assert list(table["checked_score"]) == pytest.approx(list(table["exact_score"]), abs=1e-4)


@thorough
@pytest.mark.parametrize(("method", "group"), [("HL(0,1)", "g"), ("HL(1,1)", "top")])
def test_what_iwls_leaves_out_is_a_distance(method, group, monkeypatch):
    data = simulate("gamma", 3, groups=20, sd_phi=0.8)
    fit = hlik.fit(f"y ~ x + (1 | {group}); phi ~ (1 | g)", data, family="gamma", method=method)
    table = fit.verify()
    assert table["agrees"].all() and table["distance"].abs().max() > 1e-4
    # It gets there with no help from the criterion.
    method = fit._fitted.method
    monkeypatch.setattr(method, "profile", None)
    reached = fixed_point(method, checked_start(method)[1][None])
    assert reached.x[0, -1] == pytest.approx(table["checked_estimate"].iloc[-1], abs=1e-7)


def test_verify_on_a_structure_in_the_mean():
    assert hlik.fit("y ~ x + rw(g)", simulate("gaussian", 3)).verify()["agrees"].all()


@thorough
def test_verify_on_correlated_and_serial_dispersion_effects(rng):
    equations = "distance ~ age + (1 |p| Subject); phi ~ (1 |p| Subject)"
    assert hlik.fit(equations, hlik.dataset("orthodont")).verify()["agrees"].all()
    arguments = double_designs.batches(rng, 200, 10).arguments(rng)
    assert hlik.fit(**arguments).verify()["agrees"].all()
    assert hlik.fit(**arguments | {"model": "y ~ x; phi ~ ar1(t)"}).verify()["agrees"].all()


@thorough
@pytest.mark.parametrize("method", ["HL(0,1)", "HL(1,1)", "HL(2,2)"])
@pytest.mark.parametrize(
    ("glm", "component"),
    [("mean_score", "mu"), ("dispersion_score", "phi"), ("variance_score", "var(phi|g)")],
)
def test_verify_catches_an_error_in_each_glm(glm, component, method, monkeypatch):
    data = simulate("gaussian", 3, groups=20, sd_phi=0.8)
    fit = hlik.fit("y ~ x + (1 | g); phi ~ (1 | g)", data, method=method)
    assert fit.verify()["agrees"].all()
    right = getattr(Sweep, glm)
    monkeypatch.setattr(Sweep, glm, lambda sweep: right(sweep) + 0.2)
    assert not fit.verify().set_index("component").loc[[component], "agrees"].all()
    # As a solver it still ends at the root, and says who got there.
    again = hlik.fit("y ~ x + (1 | g); phi ~ (1 | g)", data, method=method, solver="iwls")
    assert FINISHED in " ".join(again.summary().notes)
    assert list(again.tidy()["estimate"]) == pytest.approx(list(fit.tidy()["estimate"]), abs=1e-5)


@pytest.mark.parametrize(
    "score",
    [
        lambda values: {"mu": np.zeros(2)},
        lambda values: {"phi": 1e-9 * (values["phi"] - 1)},  # small, and wrong
    ],
)
def test_a_score_that_is_always_near_zero_does_not_agree(score):
    table = hlik.fit("y ~ x + (1 | g)", simulate("gaussian", 3)).verify(score)
    assert not table.dropna(subset="checked_score")["agrees"].any()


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
    with pytest.raises(ValueError, match="no derivative"):
        fit.verify(lambda values: {})
    with pytest.raises(TypeError, match="dict of derivatives"):
        fit.verify(lambda values: 0.0)

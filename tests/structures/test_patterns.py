"""Covariance patterns of effects and of errors."""

import numpy as np
import pandas as pd
import pytest
from in_use import check_in_use, check_like
from marks import further, rare, thorough
from scipy import linalg, stats
from trials import clustered, repeated_measures

import hlik
from hlik.structures.patterns import Pattern

IN_ORDER = pd.CategoricalDtype([*"abcd"], ordered=True)
DATA = clustered().astype({"f": IN_ORDER})
VISITS = repeated_measures().astype({"visit": IN_ORDER})


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("diag(0 + f | g)", (-663.82678, 0.50611, 0.06863)),
        ("rr(0 + f | g, d=2)", (-664.36568, 0.54899, 0.07304)),
        further("ar1(0 + factor(f) | g)", (-649.33846, 0.51384, 0.06744)),
        further("cs(0 + f | g)", (-649.04593, 0.50761, 0.06738)),
        further("toep(0 + f | g)", (-645.37197, 0.51373, 0.06687)),
    ],
)
def test_patterns_of_effects(term, expected, tmp_path):
    """Expected: glmmTMB 1.1.5's log-likelihood, and its coefficient of x with that one's error."""
    check_like(fit := hlik.fit(f"profile ~ x + {term}", DATA, reml=False), *expected)
    check_in_use(fit, DATA, tmp_path)


@thorough
def test_reduced_rank_for_counts_and_in_a_dispersion():
    """Expected: glmmTMB 1.1.5; and at full rank, the free covariance."""
    options = {"method": "laplace", "reml": False}
    fit = hlik.fit("counts ~ x + rr(0 + f | g, d=1)", DATA, family="poisson", **options)
    check_like(fit, -815.74375, 0.40203, 0.03482)
    own, free = (
        hlik.fit(f"latent ~ x; phi ~ {e}", DATA, method="HL(1,1)")
        for e in ("rr(1 | g, 1)", "us(1 | g)")
    )
    assert own.loglik("restricted") == pytest.approx(free.loglik("restricted"))
    assert own.varcorr()["estimate"].item() == pytest.approx(free.varcorr()["estimate"].item())


def test_a_new_level_has_the_variance_of_its_column():
    fit = hlik.fit("profile ~ rr(0 + f | g, d=2)", DATA)
    with pytest.warns(UserWarning, match="new levels"):
        found = (
            fit.predict({"f": [*"abcd"], "g": [99] * 4}, se=True, errors="conditional")["std_error"]
            ** 2
        )
    assert list(found) == pytest.approx(list(fit.varcorr()["estimate"] + fit.se().item() ** 2))


@thorough
@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("residual(ar1(t | id))", (-234.433502, 0.0071348, 0.1947639)),
        ("residual(diag(0 + visit | id))", (-255.935126, 0.0167991, 0.2018239)),
        ("(1 | id) + residual(ar1(factor(visit) | id))", (-234.190852, 0.0066609, 0.1830486)),
        ("residual(ar1(t | id)); phi ~ arm", (-234.373658, 0.0071174, 0.1945106)),
        ("residual(us(0 + visit | id))", (-224.185387, 0.0462501, 0.16454)),
        rare("residual(ou(sqrt(t) | id))", (-234.870569, 0.0013612, 0.1949267)),
        rare("residual(cs(t | id))", (-229.844796, 0.025486, 0.1511826)),
        rare("residual(toep(0 + visit | id))", (-225.536334, 0.0525067, 0.156732)),
    ],
)
def test_correlated_errors(terms, expected, tmp_path):
    """Expected: nlme 3.1-162's restricted log-likelihood, interaction and standard error."""
    data = VISITS.sample(frac=1, random_state=1)
    fit = hlik.fit(f"y ~ arm * t + {terms}", data)
    found = fit.loglik("restricted"), fit.coef()["arm:t"], fit.se()["arm:t"]
    assert fit.converged and fit.nobs == 145 and found == pytest.approx(expected, abs=1e-5)
    check_in_use(fit, data, tmp_path)


def test_serial_errors_in_draws_residuals_and_sandwiches():
    """Expected: dense generalised least squares at the estimates."""
    fit = hlik.fit("y ~ arm * t + residual(ar1(t | id))", VISITS, reml=False)
    rho, phi, (ids, t) = (
        fit.varcorr()["estimate"][0],
        fit.fitted("phi").iloc[0],
        VISITS[["id", "t"]].to_numpy().T,
    )
    V = phi * rho ** np.abs(t[:, None] - t) * (ids[:, None] == ids)
    errors, X = (
        fit.resid(kind="response"),
        np.column_stack([t**0, VISITS["arm"], t, VISITS["arm"] * t]),
    )
    innovations = np.linalg.solve(np.linalg.cholesky(V), errors)
    assert list(fit.resid(kind="quantile")) == pytest.approx(list(innovations))
    bread = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    assert list(fit.leverage()) == pytest.approx(list(np.diag(X @ bread @ X.T) / phi))
    assert np.abs(np.cov(fit.simulate(4000))[:12, :12] - V[:12, :12]).max() < 0.07 * phi

    held = {"phi": fit.coef("phi"), "rho(mu|residual)": fit.coef("rho(mu|residual)")}
    known = hlik.fit("y ~ arm * t + residual(ar1(t | id))", VISITS, reml=False, hold=held)
    scores = []
    for own in (ids == each for each in np.unique(ids)):  # CR2, on the whitened rows
        root = np.linalg.cholesky(V[np.ix_(own, own)])
        rows, innovations = (np.linalg.solve(root, e[own]) for e in (X, errors.to_numpy()))
        left = linalg.sqrtm(np.eye(own.sum()) - rows @ bread @ rows.T)
        scores.append(bread @ rows.T @ np.linalg.solve(left, innovations))
    expected = np.linalg.norm(scores, axis=0)
    assert list(known.se(errors="sandwich")) == pytest.approx(list(expected), rel=1e-4)


@thorough
def test_errors_beside_effects_in_the_dispersion():
    """Expected: with rho held at 0, the fit with independent errors."""
    model = "latent ~ x + (1 | g){}; phi ~ (1 | g)"
    fit = hlik.fit(
        model.format(" + residual(ar1(t | g))"),
        DATA,
        method="HL(1,1)",
        hold={"rho(mu|residual)": 0},
    )
    expected = hlik.fit(model.format(""), DATA, method="HL(1,1)").loglik("restricted")
    assert fit.loglik("restricted") == pytest.approx(expected)


def test_known_sampling_variances():
    """Expected: rma() of metafor 3.8-1, with its coefficients, their errors and tau^2."""
    data = DATA[:20].assign(study=range(20), precision=1 / (DATA["w"][:20] + 0.1))
    fit = hlik.fit("latent ~ x + (1 | study)", data, precision_weights="precision", hold={"phi": 0})
    found = [*fit.coef(), *fit.se(), *fit.varcorr()["estimate"]]
    assert found == pytest.approx([0.9632107, 0.4615626, 0.3057391, 0.2525222, 1.2735866])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("y ~ residual(ar1(t | arm))", {}, "same time and group"),
        ("y ~ residual(us(0 + visit | arm))", {}, "same time and group"),
        ("t ~ residual(ar1(t | id))", {"family": "poisson"}, "family='gaussian'"),
        ("y ~ residual(ar1(t | id))", {"frequency_weights": "t"}, "frequency_weights"),
        ("y ~ 1; phi ~ residual(ar1(t | id))", {}, "first line"),
        ("y ~ residual(rw(t))", {}, "Unknown structure of errors"),
        ("y ~ residual(us(visit + t | id))", {}, "one factor"),
        ("y ~ residual(ar1(t | id, order=2))", {}, "no option 'order'"),
        ("y ~ residual(t)", {}, "Write it like"),
        ("y ~ rr(0 + visit | id, d=5)", {}, "must be 4 or less"),
        ("y ~ cs(0 + visit | id, d=1)", {}, "Write it like"),
        ("y ~ toep(0 + visit || id)", {}, "pattern of its own"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        hlik.build_model(model, VISITS, **options)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(("name", "k", "count"), [("us", 3, 3), ("us", 5, 10), ("toep", 5, 4)])
def test_a_pattern_has_the_normal_density_of_its_matrix(name, k, count, has_gaps, rng):
    """Expected: SciPy's multivariate normal, of the values that are present."""
    pattern, (v, log_lam), z = Pattern(name, k), rng.normal(size=(2, k)), rng.uniform(-1, 1, count)
    kept = np.arange(k) != (1 if has_gaps else k)
    covariance = pattern.matrix(z) * np.exp(np.add.outer(log_lam, log_lam) / 2)
    expected = stats.multivariate_normal.logpdf(v[kept], cov=covariance[np.ix_(kept, kept)])
    found = pattern.log_density(list(v), list(log_lam), list(z), 1.0 * kept if has_gaps else None)
    assert float(found) == pytest.approx(expected, abs=1e-9)

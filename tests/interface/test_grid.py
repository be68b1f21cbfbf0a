"""Everything after the fit, for every family, structure and method.

Each of those appears at least once. The other test files hold the values; here results must agree
with one another.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from marks import rare, thorough
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline
from simulated import RESPONSES, left, simulate

import hlik
from hlik.criteria.methods import METHODS
from hlik.structures import STRUCTURES

RING = [(k, (k + 1) % 12) for k in range(12)]
CONTEXT = {"W": RING, "K": 0.5 ** np.abs(np.subtract.outer(range(12), range(12)))}
GRID = [
    ("gaussian", "(1 + x | g)", "HL(1,1)"),
    ("gaussian", "(1 |p| g); phi ~ 1 + (1 |p| g)", "laplace"),
    ("gaussian", "spline(g)", "HL(0,1)"),
    ("gaussian", "matern(g, w, nu=0.5)", "HL(1,1)"),
    ("gaussian", "1; phi ~ 1 + arch(t)", "HL(1,1)"),
    ("gaussian", "1; phi ~ 1 + garch(t)", "laplace"),
    ("gaussian", "1; phi ~ 1 + egarch(t)", "HL(0,1)"),
    ("student_t", "rw(g)", "HL(1,1)"),
    ("poisson", "gamma(1 | g)", "HL(0,2)"),
    ("poisson", "(1 | g)", "quadrature"),
    ("quasipoisson", "icar(g, graph=W)", "EQL"),
    ("negative_binomial", "ar1(g)", "laplace"),
    ("poisson", "ou(g)", "HL(1,1)"),
    ("gamma", "inverse_gamma(1 | g); phi ~ w", "EQL(pearson)"),
    ("inverse_gaussian", "related(g, cov=K)", "HL(1,1)"),
    ("beta", "car(g, graph=W)", "HL(1,1)"),
    ("bernoulli", "(1 | g)", "HL(1,2)"),
    ("bernoulli", "(1 | g)", "EP"),
    ("binomial", "beta(1 | g)", "HL(2,2)"),
    ("quasibinomial", "seasonal(g, period=3)", "HL(0,1)"),
    ("tweedie(1.5)", "rw(g, order=2)", "EQL"),
]
pytestmark = pytest.mark.filterwarnings(
    "ignore:The saddle-point", "ignore:.*(fits failed|overflow)"
)


def test_the_grid_is_complete():
    families, terms, methods = zip(*GRID, strict=True)
    assert set(families) >= set(RESPONSES) and set(methods) == set(METHODS)
    assert all(
        f"{name}(" in " ".join(terms) for name in [*STRUCTURES, "gamma", "inverse_gamma", "beta"]
    )


def volatile(length):
    errors, phi = np.random.default_rng(5).normal(size=length), 1.0
    for t in range(length):
        errors[t] *= phi**0.5
        phi = 0.2 + 0.2 * errors[t] ** 2 + 0.5 * phi
    return errors


# The recursions share their code, so CI runs one of the three.
@pytest.fixture(
    scope="module", params=[rare(e) if "garch" in e[1] else e for e in GRID], ids=" ".join
)
def case(request):
    family, term, method = request.param
    data = simulate(
        family if family in RESPONSES else "gamma", 5, size=8, sd=0.9, sd_phi=0.9
    ).assign(t=np.arange(96))
    if "arch(" in term:  # a series with volatility, since egarch fitted to groups is explosive
        data["y"] = 0.4 * data["x"] + volatile(len(data))
    options = {"family": family, "method": method, "context": CONTEXT, "data": data}
    smaller = f"{left(family)} ~ {term}"
    return hlik.fit(smaller.replace("~", "~ x +", 1), **options), smaller, options


@thorough
def test_everything_after_the_fit(case, tmp_path, monkeypatch):
    # A coarse grid of outcomes, since each is a refit.
    monkeypatch.setattr("hlik.results.prediction.predictive._STRETCHED", np.linspace(-2.0, 2.0, 9))
    monkeypatch.setattr("hlik.results.prediction.predictive._MOST_COUNTS", 25)
    fit, smaller, options = case
    for check in (predictions, residuals, simulations, inference, pictures, keeping):
        check(fit=fit, smaller=smaller, options=options, data=options["data"], folder=tmp_path)


def cumulative(density, y):
    """A sum over counts, and otherwise an integral along the grid's own smooth scale."""
    if (y % 1 == 0).all():
        return np.cumsum(density * np.gradient(y)).to_numpy()
    steps = np.arange(len(y))
    return np.cumsum(density * CubicSpline(steps, y)(steps, 1)).to_numpy()


def predictions(fit, data, **_):
    rows = data.iloc[::-7]
    for component in fit.tidy()["component"].unique()[:2]:
        if component in ("mu", "phi"):
            assert list(fit.predict(rows, component)) == pytest.approx(
                list(fit.fitted(component)[::-7])
            )
            for effects in ("given", "zero", "averaged"):
                table = fit.predict(rows, component, effects=effects, se=True)
                assert table.eval("conf_low < estimate < conf_high and std_error > 0").all()
    new, methods = data.iloc[[90]].assign(t=96), ("profile", "normal")
    profile, normal = (fit.predictive(new, method=method) for method in methods)
    shares = [cumulative(each["probability"], each["value"]) for each in (profile, normal)]
    assert shares[0][-1] == pytest.approx(1, abs=0.05) and np.abs(np.subtract(*shares)).max() < 0.15


def residuals(fit, **_):
    for name in fit._glms.names:
        assert fit.leverage(name).between(0, 1).all()
        is_determined = np.isfinite(fit.resid(name, kind="studentized"))
        assert is_determined.all() or "boundary" in fit.summary()
        for kind in ("pearson", "quantile", "response"):
            assert np.isfinite(fit.resid(name, kind=kind)[is_determined]).all()
    assert 0.7 < fit.resid(kind="studentized").std() < 1.4
    assert (
        fit.resid(kind="studentized").corr(fit.resid(kind="quantile")) > 0.6
    )  # binary rows allow 0.8


def simulations(fit, **_):
    draws = fit.simulate(60, effects="given").dropna(axis=1)
    errors = draws.mean(axis=1) / (10 if "cbind" in repr(fit) else 1) - fit.fitted()
    assert abs(errors.mean()) < 4 * errors.sem()
    table = fit.bootstrap(1)
    pd.testing.assert_frame_equal(table, fit.refit_many(fit.simulate(1)))
    assert table["converged"].any()


def inference(fit, smaller, options, **_):
    wald, test = fit.tidy().set_index("term").loc["x"], fit.wald_test().loc["x"]
    assert test["statistic"] == pytest.approx(wald["statistic"] ** 2)
    ratio = hlik.compare(hlik.fit(smaller, **options), fit).iloc[1]
    assert ratio["statistic"] == pytest.approx(test["statistic"], rel=0.7)
    name = fit.tidy().query("std_error > 0")["component"].iloc[-1]
    low, high = fit.confint(name, method="profile", level=0.6).iloc[0]
    is_centred = "pearson" not in fit.method  # whose estimates maximise nothing
    assert low <= fit.coef(name).iloc[0] <= high if is_centred else low < high


def pictures(fit, **_):
    axes = Figure().subplots(2, 2)
    assert list(fit.plot(ax=axes)) == list(axes.ravel())
    model = fit._fitted.model
    for name in (each.name for each in model.effects if "term" not in each.labels.names):
        assert len(
            fit.plot(name, kind="effects", ax=Figure().subplots()).lines[1].get_xdata()
        ) == len(fit.ranef(name))
    if model.description.curves:
        assert fit.plot(kind="smooth", ax=Figure().subplots()).collections


def keeping(fit, data, folder, **_):
    fit.save(folder / "fit.hlik")
    for back in (hlik.load(folder / "fit.hlik"), pickle.loads(pickle.dumps(fit))):
        assert repr(back.summary()) == repr(fit.summary())
        tables = [each.predict(data[:9], se=True) for each in (back, fit)]
        # A limit may lie at 0, so it compares by its distance from the estimate.
        pd.testing.assert_frame_equal(*(e.eval("conf_low = estimate - conf_low") for e in tables))

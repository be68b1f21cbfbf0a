"""Expected values: scikit-learn, closed forms, and the score of the unpenalised likelihood."""

import itertools

import numpy as np
import pandas as pd
import pytest
from marks import rare, thorough
from matplotlib.figure import Figure
from simulated import RESPONSES, event_times, left, simulate
from sklearn import linear_model

import hlik


def regression(seed, rows=60, columns=8):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)) / 2) * rng.uniform(
        0.5, 2, columns
    )
    X = pd.DataFrame(X + 1).add_prefix("x")
    y = 3 + 2 * X["x0"] - 1.5 * X["x1"] + X["x2"] + rng.normal(size=rows)
    return "y ~ " + " + ".join(X), X.assign(y=y), X


MODEL, DATA, X = regression(1)


@thorough
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("columns", "strength"), [(8, 1.0), (8, 30.0), (150, 12.0)])
def test_the_lasso_is_scikit_learns(columns, strength, standardize):
    model, data, X = regression(1, columns=columns)
    scale = X.std(ddof=0) if standardize else 1
    peer = linear_model.Lasso(strength / 60, tol=1e-13, max_iter=10**6).fit(X / scale, data["y"])
    for options in [{"penalty": "lasso"}, {"penalty": "hl", "w": 2}]:
        found = hlik.select(model, data, strength=strength, standardize=standardize, **options)
        np.testing.assert_allclose(found.coef(), [peer.intercept_, *peer.coef_ / scale], atol=1e-5)
        assert found.selected == list(X.columns[peer.coef_ != 0])
    np.testing.assert_allclose(found.predict(X[:5]), peer.predict(X[:5] / scale), atol=1e-5)


def test_hl_tends_to_the_lasso_and_the_ridge():
    def coefficients(**options):
        return hlik.select(MODEL, DATA, strength=30.0, standardize=False, **options).coef()

    peer = linear_model.Ridge(30.0).fit(X, DATA["y"])
    np.testing.assert_allclose(coefficients(penalty="ridge"), [peer.intercept_, *peer.coef_])
    np.testing.assert_allclose(coefficients(w=1e-6), [peer.intercept_, *peer.coef_], atol=1e-4)
    np.testing.assert_allclose(coefficients(w=2 + 1e-7), coefficients(penalty="lasso"), atol=1e-4)


def test_thresholds_in_an_orthogonal_design():
    """Fan & Li's and Zou's closed forms."""
    Q = np.linalg.qr(np.c_[np.ones(60), X])[0][:, 1:] * 60**0.5
    z = np.array([0.2, -0.7, 1.5, -1.9, 2.5, -3.5, 4.0, 6.0])
    data = pd.DataFrame(Q, columns=X.columns).assign(y=Q @ z)
    noise = DATA["y"] - linear_model.LinearRegression().fit(X, DATA["y"]).predict(X)
    soft = np.sign(z) * np.maximum(abs(z) - 1, 0)
    expected = {
        "scad": np.select(
            [abs(z) <= 2, abs(z) <= 3.7], [soft, (2.7 * z - np.sign(z) * 3.7) / 1.7], z
        ),
        "adaptive_lasso": np.sign(z) * np.maximum(abs(z) - 1 / abs(z), 0),
    }
    for penalty, each in expected.items():
        found = hlik.select(MODEL, data.assign(y=data["y"] + noise), penalty=penalty, strength=60.0)
        np.testing.assert_allclose(found.coef()[1:], each, atol=1e-5)


def noisy(data, seed=0):
    noise = np.random.default_rng(seed).normal(size=(len(data), 3))
    return data.assign(**dict(zip(["n1", "n2", "n3"], noise.T, strict=True)))


@pytest.mark.parametrize(
    ("family", "response", "data"),
    [
        ("poisson", "y", simulate("poisson", 1)),
        ("bernoulli", "y", simulate("bernoulli", 5, size=15, sd=1.2)),
        ("cox", "Surv(time, status)", event_times(1)),
    ],
    ids=["poisson", "bernoulli", "cox"],
)
def test_the_lasso_meets_its_conditions_with_random_effects(family, response, data):
    """The score of the marginal likelihood, by differences of fits with the candidates held."""
    model, options = f"{response} ~ x + n1 + n2 + n3 + (1 | g)", {"family": family}
    data = noisy(data)
    found = hlik.select(model, data, penalty="lasso", strength=6.0, standardize=False, **options)
    beta = found.coef()[-4:]

    def loglik(name, step):
        held = beta + step * (beta.index == name)
        return hlik.fit(model, data, reml=False, hold={beta.name: held}, **options).loglik()

    score = np.array([(loglik(name, 1e-4) - loglik(name, -1e-4)) / 2e-4 for name in beta.index])
    np.testing.assert_allclose(score[beta != 0], 6 * np.sign(beta[beta != 0]), atol=1e-3)
    assert (abs(score[beta == 0]) < 6).all() and 0 < len(found.selected) < 4


@thorough
@pytest.mark.parametrize("family", [*RESPONSES, "weibull"])
def test_every_family_keeps_the_true_covariate(family):
    is_timed = family == "weibull"
    data = noisy(
        event_times(2, size=40)
        if is_timed
        else simulate(family, 2, size=120 if family == "bernoulli" else 40)
    )
    response = "Surv(time, status)" if is_timed else left(family)
    found = hlik.select(
        f"{response} ~ x + n1 + n2 + n3 + (1 | g)", data, family=family, criterion="bic"
    )
    assert found.selected == ["x"] and found.converged


@thorough
@pytest.mark.parametrize("penalty", ["hl", "lasso", "adaptive_lasso", "scad"])
def test_more_columns_than_rows_by_cross_validation(penalty):
    model, data, _ = regression(2, columns=120)
    found = hlik.select(model, data, penalty=penalty, folds=3)
    assert {"x0", "x1", "x2"} <= set(found.selected) and len(found.coef()) == 121
    assert found.strength == found.scores["cv"].idxmin() and len(found.selected) < 40


@thorough
def test_cross_validation_leaves_out_whole_clusters():
    """With a fold for each cluster, the score is the likelihood of each given the others."""
    data = noisy(simulate("gaussian", 1, groups=5, size=12))
    model, options = "y ~ x + n1 + (1 | g)", {"penalty": "ridge", "standardize": False}
    found = hlik.select(model, data, **options)
    strength, total = found.scores.index[15], 0.0
    for g in range(5):
        rest = hlik.select(model, data[data["g"] != g], strength=0.8 * strength, **options)
        hold = {name: rest.coef(name) for name in ("mu", "phi", "var(mu|g)")}
        whole, part = (hlik.fit(model, e, hold=hold).loglik() for e in (data, data[data["g"] != g]))
        total += 2 * (part - whole)
    assert found.scores["cv"][strength] == pytest.approx(total, abs=0.1)


@thorough
def test_the_seed_fixes_the_choice_and_the_path_is_drawn():
    first, second, other = (hlik.select(MODEL, DATA, folds=3, seed=seed) for seed in (1, 1, 2))
    assert first.scores.equals(second.scores) and not first.scores.equals(other.scores)
    ax = first.plot(ax=Figure().subplots())
    [line] = [each for each in ax.lines if each.get_label().strip() == "x0"]
    np.testing.assert_allclose(line.get_ydata(), first.path["x0"] * X["x0"].std(ddof=0))


@thorough
@pytest.mark.parametrize("seed", [0, 1, 2, *map(rare, range(3, 6))])
@pytest.mark.parametrize("hierarchy", ["strong", "weak"])
def test_a_hierarchy_is_never_broken(hierarchy, seed):
    """Though the truth breaks it, at every strength of the path."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(80, 4)), columns=list("abcd"))
    data["y"] = data.eval("a * b + a * b * c + d ** 3 / 2") * rng.uniform() + rng.normal(size=80)
    model = "y ~ (a + b + c + d) ** 3 + I(d ** 2) + I(d ** 3)"
    parents = {"I(d ** 2)": ["d"], "I(d ** 3)": ["I(d ** 2)"]}
    for names in (e for k in (2, 3) for e in itertools.combinations("abcd", k)):
        parents[":".join(names)] = list(
            map(":".join, itertools.combinations(names, len(names) - 1))
        )
    kept = hlik.select(model, data, hierarchy=hierarchy, criterion="bic").path != 0
    for child, own in parents.items():
        admitted = kept[own].all(axis=1) if hierarchy == "strong" else kept[own].any(axis=1)
        assert admitted[kept[child]].all(), child
    assert kept["a:b"].any() and not kept.iloc[0].any()


@thorough
@pytest.mark.parametrize("seed", range(4))
def test_a_random_parent_graph_is_never_broken(seed):
    rng, (model, data, X) = np.random.default_rng(seed), regression(seed)
    order = rng.permutation(X.columns).tolist()
    parents = {order[k]: rng.choice(order[:k], 2, replace=False).tolist() for k in range(2, 8)}
    kept = hlik.select(model, data, parents=parents, criterion="bic").path != 0
    assert all(kept[own].all(axis=1)[kept[child]].all() for child, own in parents.items())
    assert kept["x0"].any()


def test_groups_enter_whole_and_bilevel_ones_in_part():
    groups = [["x0", "x1", "x3"], ["x4", "x5", "x6"]]
    whole, within = (
        hlik.select(MODEL, DATA, groups=groups, bilevel=bilevel, criterion="bic")
        for bilevel in (False, True)
    )
    assert all((whole.path[each] != 0).sum(axis=1).isin([0, 3]).all() for each in groups)
    assert whole.selected == ["x0", "x1", "x2", "x3"] and within.selected == ["x0", "x1", "x2"]
    data = DATA.assign(f=list("uvw") * 20)
    path = hlik.select(MODEL + " + f", data, groups="terms", criterion="bic").path
    assert ((path["f[T.v]"] != 0) == (path["f[T.w]"] != 0)).all() and path["f[T.v]"].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "laso"}, "Did you mean 'lasso'"),
        ({"strength": -1}, "positive number"),
        ({"penalty": "lasso", "hierarchy": "strong"}, "go with penalty='hl'"),
        ({"parents": {"x0": "x1", "x1": "x0"}}, "cycle"),
        ({"groups": [["x0", "x1"], ["x1"]]}, "two groups"),
        ({"groups": [["x00"]]}, "Did you mean 'x0'"),
        ({"folds": 100}, "as many clusters"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        hlik.select(MODEL, DATA, **options)

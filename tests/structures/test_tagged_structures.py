"""Structures that a tag correlates.

Expected values: the normal law with the covariance kron(Sigma, C), where C is each structure's
dense covariance as `test_structures` writes it out, unless a test says otherwise.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense import engine_point, value_and_gradient
from each_backend import on_each_backend
from jax.scipy.stats import norm
from marks import further, rare, thorough
from scipy import linalg, signal, sparse, stats
from test_structures import CASES, CONTEXT, DATA, LEVEL, N, W

import hlik
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood
from hlik.linalg.information import Information

pytestmark = pytest.mark.usefixtures("float64")

RELATED, MATERN = "related(g, precision=P)", "matern(east, north, nu=1.5, nugget=True)"
RNG = np.random.default_rng(1)
EFFECTS = RNG.multivariate_normal(np.zeros(3), 0.8 + 0.2 * np.eye(3), N)
TABLE = DATA.assign(**dict(zip("abc", RNG.normal(EFFECTS[LEVEL], 0.4).T, strict=True)))


def tagged(call, tag="p"):
    return f"{call[:-1]}, tag={tag!r})"


def responses(call, tables):
    pairs = zip("abc", tables, strict=False)
    return {y: hlik.Response(f"{y} ~ {tagged(call)}", data=table) for y, table in pairs}


def free_values(model, rng):
    return {
        u.name: rng.normal(0, 0.3, u.size) + 0.6 * u.name.startswith("cor")
        for u in model.unknowns.values()
        if not u.is_random and np.isnan(model.hold[u.name]).all()
    }


def sigma_root(at):
    """Of two or three members, from the partial correlations."""
    sd = jnp.exp(jnp.concatenate([at[name] for name in sorted(at) if name[:3] == "var"]) / 2)
    a, b, c = jnp.tanh(jnp.resize(at["cor(p)"], 3))
    last = c * jnp.sqrt((1 - a**2) * (1 - b**2)) + a * b
    R = jnp.array([[1, a, b], [a, 1, last], [b, last, 1]])[: len(sd), : len(sd)]
    return sd[:, None] * jnp.linalg.cholesky(R)


def joint_root(call, at):
    shape = {name[:-3]: each[0] for name, each in at.items() if name.endswith("(p)")}
    return jnp.kron(sigma_root(at), CASES[call](shape))


def fixed_part(model, name, at):
    unknown = model.unknowns[name]
    design = model.description.predictors[name].expression.maps[unknown]
    return sparse.csr_array(design).toarray() @ at[name]


def assert_same_criterion(model, method, criterion, values):
    expected, slopes = value_and_gradient(criterion, values)
    value, gradient, _ = engine_point(METHODS[method](HLikelihood(model), False), values)
    assert value == pytest.approx(float(expected), abs=1e-7)
    for name in values:
        assert gradient[name] == pytest.approx(np.asarray(slopes[name]), rel=1e-6, abs=1e-6), name


def check_normal_responses(call, rows, rng, tables=None):
    """Their likelihood is a normal density in closed form."""
    tables = tables or [TABLE[each] for each in rows]
    model = hlik.build_model(responses(call, tables), context=CONTEXT)
    names = "abc"[: len(rows)]
    y = np.concatenate([table[name] for name, table in zip(names, tables, strict=True)])
    places = np.concatenate([j * N + LEVEL[each] for j, each in enumerate(rows)])

    def loglik(at):
        Z = joint_root(call, at)[places]
        V = Z @ Z.T + jnp.diag(jnp.exp(jnp.stack([at[f"{e}.phi"][0] for e in names]))[places // N])
        r = y - jnp.concatenate([fixed_part(model, f"{e}.mu", at) for e in names])
        return -(r @ jnp.linalg.solve(V, r) + jnp.linalg.slogdet(2 * np.pi * V)[1]) / 2

    values = free_values(model, rng)
    for name in names:  # a date is a large number
        values[f"{name}.mu"] *= 1e-4
    assert_same_criterion(model, "laplace", loglik, values)


# Each response lacks some levels, the first or the last among them.
OVERLAPPING = [~np.isin(LEVEL, [0, 4]), ~np.isin(LEVEL, [2, 8])]
ALWAYS = ["ar1(t | side)", "rw(day, order=2)", "icar(g, graph=edges)", "car(g, graph=W)", RELATED]
ALWAYS += ["related(g, cov=low)", MATERN]


@thorough
@pytest.mark.parametrize("call", [each if each in ALWAYS else rare(each) for each in CASES])
def test_two_responses_with_different_rows(call, rng):
    check_normal_responses(call, OVERLAPPING, rng)


@thorough
@on_each_backend
@pytest.mark.parametrize("call", ["rw(t)", rare("ar1(g)"), rare(MATERN)])
def test_three_members(call, rng):
    check_normal_responses(call, [*OVERLAPPING, LEVEL > 2], rng)


@thorough
@pytest.mark.parametrize(
    ("call", "column", "kind"),
    [("ar1(t | side)", "side", str), (RELATED, "g", "category"), ("rw(t)", "t", float)],
)
def test_levels_match_by_label_whatever_their_type(call, column, kind, rng):
    first, second = (TABLE[each] for each in OVERLAPPING)
    check_normal_responses(call, OVERLAPPING, rng, [first, second.astype({column: kind})])


@thorough
@on_each_backend
@pytest.mark.parametrize(
    ("call", "method"),
    [
        (RELATED, "laplace"),
        rare("ar1(g)", "laplace"),
        rare("icar(g, graph=edges)", "HL(1,1)"),
    ],
)
def test_in_the_mean_and_in_phi(call, method, rng):
    """Against `adjusted_profile` on the span of C, in one stage or two."""
    model = hlik.build_model(f"a ~ {tagged(call)}; phi ~ {tagged(call)}", TABLE, context=CONTEXT)

    def h(first, second, at):
        root, L = CASES[call]({"rho": at.get("rho(p)", [0])[0]}), sigma_root(at)
        u = jnp.stack([first, second])
        v, b = (u @ root.T)[:, LEVEL]
        mean, log_phi = fixed_part(model, "mu", at) + v, fixed_part(model, "phi", at) + b
        data = norm.logpdf(TABLE["a"].to_numpy(), mean, jnp.exp(log_phi / 2)).sum()
        return (
            data
            + norm.logpdf(jnp.linalg.solve(L, u)).sum()
            - len(first) * jnp.log(L.diagonal()).sum()
        )

    start = np.zeros(CASES[call]({"rho": 0.1}).shape[1])
    if method == "laplace":
        criterion = hlik.adjusted_profile(lambda u, at: h(*u, at), np.stack([start, start]))
    else:
        criterion = hlik.adjusted_profile(hlik.adjusted_profile(h, start), start)
    assert_same_criterion(model, method, criterion, free_values(model, rng))


@pytest.mark.parametrize(
    "equations",
    [
        "a ~ rw(t{0}); phi ~ rw(t, order=1{0})",
        "a ~ related(g, precision=P{0}) + related(side, precision=copy{0})",
        "a ~ (1 | g) + related(g, precision=P{0}); var(mu|g) ~ related(g, precision=P{0})",
    ],
    ids=["mean and phi", "direct and maternal", "a variance's line"],
)
def test_no_correlation_is_the_untagged_model(equations, rng):
    context = CONTEXT | {"copy": CONTEXT["P"].copy()}
    joint, apart = (
        hlik.build_model(equations.format(tag), TABLE, context=context) for tag in (", tag='p'", "")
    )
    values = free_values(apart, rng)
    (value, gradient, _), (expected, slopes, _) = (
        engine_point(METHODS["laplace"](HLikelihood(model), False), values | more)
        for model, more in [(joint, {"cor(p)": np.zeros(1)}), (apart, {})]
    )
    assert value == pytest.approx(expected, abs=1e-9)
    for name in values:
        assert gradient[name] == pytest.approx(slopes[name], abs=1e-8)


@pytest.mark.parametrize("call", [RELATED, "car(g, graph=W)", "icar(g, graph=W)"])
def test_the_joint_precision_has_the_pattern_of_the_kronecker_product(call):
    h = HLikelihood(hlik.build_model(responses(call, [TABLE] * 2), context=CONTEXT))
    [*entries] = Information.of(h, h.coordinates.v).views[2].entries().values()
    size = len(h.coordinates.v) // 2  # icar has no effect for the island, which is last
    reached = np.zeros((2 * size, 2 * size), dtype=bool)
    for (i, j, *_), _ in entries:
        reached[i, j] = reached[j, i] = True
    assert np.array_equal(reached, np.kron(np.ones((2, 2)), (W + np.eye(N))[:size, :size]) > 0)


@thorough
@pytest.mark.parametrize("count", [2, 3])
def test_the_correlation_is_named_as_for_grouping_terms(count):
    """With the identity as precision, it is the same model."""
    fits = [
        hlik.fit(
            {y: hlik.Response(f"{y} ~ {term}") for y in "abc"[:count]},
            three_traits(),
            context={"I": np.eye(30)},
        )
        for term in ("related(g, precision=I, tag='p')", "(1 |p| g)")
    ]
    renamed = {r"related\(g\)": "g", r"var\(Intercept\)": "var"}
    # The limits of a variance come from a rough profile, which depends on the search's coordinates.
    for table in (hlik.Fit.tidy, lambda fit: fit.varcorr().iloc[:, :3]):
        found, expected = (table(fit).replace(renamed, regex=True) for fit in fits)
        keys = list(found.columns[:2])
        pd.testing.assert_frame_equal(
            *(each.set_index(keys).sort_index() for each in (found, expected)), atol=1e-4
        )


def three_traits():
    rng, g = np.random.default_rng(2), np.repeat(np.arange(30), 4)
    v = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 30)
    return pd.DataFrame(v[g] + rng.normal(0, 0.7, (120, 3)), columns=list("abc")).assign(g=g)


def held_fit(call, label, **more):
    hold = {"a.phi": -1.0, "b.phi": -2.0, f"var(a.mu|{label})": 0.4, f"var(b.mu|{label})": -0.6}
    hold |= more
    fit = hlik.fit(responses(call, [TABLE[e] for e in OVERLAPPING]), context=CONTEXT, hold=hold)
    return fit, {name: fit.coef(name).to_numpy() for name in [*hold, "cor(p)"]}


@thorough
@pytest.mark.parametrize(
    ("call", "label", "hold"),
    [
        ("icar(g, graph=edges)", "icar(g)", {}),
        (RELATED, "related(g)", {"cor(p)": -0.9}),
        (RELATED, "related(g)", {}),
    ],
)
def test_new_effects_are_drawn_jointly(call, label, hold):
    fit, at = held_fit(call, label, **hold)
    assert 0.4 < abs(at["cor(p)"]) < 3
    draws = np.vstack(list(fit.simulate(800, seed=1).values()))
    places = np.concatenate([j * N + LEVEL[each] for j, each in enumerate(OVERLAPPING)])
    Z = np.asarray(joint_root(call, at))[places]
    V = Z @ Z.T + np.diag(np.exp([-1.0, -2.0])[places // N])
    errors = np.sqrt((np.outer(V.diagonal(), V.diagonal()) + V**2) / 800)
    assert (np.abs(np.cov(draws) - V) / errors).max() < 4.5


def test_predictions_are_those_of_cokriging(tmp_path):
    """At a time of the other response alone, between two times, and after the last."""
    hold = {"cor(p)": 0.9, "rho(p)": 0.7, "a.mu": 0.0, "b.mu": 0.0}
    fit, at = held_fit("ar1(t)", "ar1(t)", **hold)
    new, L, rho = np.array([1, 7, 15]), np.asarray(sigma_root(at)), np.tanh(0.7)
    t = np.concatenate([*(TABLE["t"][each] for each in OVERLAPPING), new])
    member = np.repeat([0, 1, 0], [*map(sum, OVERLAPPING), 3])
    V = (L @ L.T)[np.ix_(member, member)] * rho ** abs(t - t[:, None]) / (1 - rho**2)
    y = np.concatenate([TABLE["a"][OVERLAPPING[0]], TABLE["b"][OVERLAPPING[1]]])
    seen = V[:-3, :-3] + np.diag(np.exp([-1.0, -2.0])[member[:-3]])
    weights = np.linalg.solve(seen, V[:-3, -3:])
    errors = np.sqrt((V[-3:, -3:] - V[-3:, :-3] @ weights).diagonal())

    fit.save(tmp_path / "fit.hlik")
    for each in (fit, hlik.load(tmp_path / "fit.hlik")):
        assert each.loglik() == pytest.approx(stats.multivariate_normal(cov=seen).logpdf(y))
        found = each.predict({"t": new}, "a.mu", se=True, errors="conditional")
        assert list(found["estimate"]) == pytest.approx(y @ weights, abs=1e-8)
        assert list(found["std_error"]) == pytest.approx(errors, abs=1e-8)
        effect = each.ranef("a.mu|ar1(t)", errors="conditional").loc[1, ["estimate", "std_error"]]
        assert list(effect) == pytest.approx([y @ weights[:, 0], errors[0]], abs=1e-8)


@thorough
def test_an_average_takes_in_the_correlation_within_its_line():
    """Closed form: the mean of a lognormal. The last member is the first in the engine."""
    term, other = tagged(RELATED), tagged("related(side, precision=P)")
    hold = {"var(a.phi|related(g))": -0.5, "var(a.phi|related(side))": -1.0, "a.phi": 0.1}
    hold |= {"var(b.mu|related(g))": 0.3, "cor(p)": {"a.phi|related(g), a.phi|related(side)": 0.8}}
    model = {
        "a": hlik.Response(f"a ~ 1; phi ~ {term} + {other}"),
        "b": hlik.Response(f"b ~ {term}"),
    }
    fit = hlik.fit(model, TABLE, context=CONTEXT, hold=hold, method="laplace")
    C = np.linalg.inv(CONTEXT["P"].toarray())
    own = np.exp(-0.5) * C.diagonal() + np.exp(-1.0) * C[1, 1]
    variances = own + 2 * np.tanh(0.8) * np.exp(-0.75) * C[1]
    found = fit.predict({"g": np.arange(N), "side": np.ones(N, int)}, "a.phi", effects="averaged")
    assert list(found) == pytest.approx(np.exp(0.1 + variances / 2))


def test_a_part_of_the_graph_that_one_response_lacks_is_not_predicted():
    fit, _ = held_fit("icar(g, graph=edges)", "icar(g)")
    with pytest.warns(UserWarning, match="cannot estimate"):
        assert list(fit.predict({"g": [2, 8]}, "b.mu").isna()) == [False, True]


def two_series(second):
    """b has the errors of a in the other order, so its means by time are `second` times a's."""
    rng = np.random.default_rng(3)
    level, error = np.repeat(np.cumsum(rng.normal(size=25)), 2), rng.normal(size=25)
    error = np.outer(error, [1, -1]).ravel()
    t = np.repeat(np.arange(25), 2)
    return pd.DataFrame({"t": t, "a": level + error, "b": second * level - error})


CHAIN = {"P": sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(25, 25))}
ON_A_CHAIN = ["rw(t)", "related(t, precision=P)", further("ar1(t)")]


@pytest.mark.parametrize("call", ON_A_CHAIN)
def test_a_correlation_of_one_is_a_boundary(call):
    """Expected: the normal density with Sigma of rank one, to the round-off of such a fit."""
    data = two_series(-2.0)
    fit = hlik.fit(responses(call, [data] * 2), context=CHAIN, reml=False)
    assert fit.converged and "boundary" in fit.summary()
    assert fit.coef("cor(p)").item() == -np.inf
    at = dict(fit.tidy()[["component", "estimate"]].to_numpy())
    sd = np.exp([at[name] / 2 for name in at if name.startswith("var")]) * [1, -1]
    rho, D = np.tanh(at.get("rho(p)", 0)), np.diff(np.eye(25), axis=0)
    C = {
        "rw": np.linalg.pinv(D.T @ D),
        "related": np.linalg.inv(CHAIN["P"].toarray()),
        "ar1": linalg.toeplitz(rho ** np.arange(25)) / (1 - rho**2),
    }[call.partition("(")[0]]
    V = np.kron(np.outer(sd, sd), C[np.ix_(data["t"], data["t"])])
    V += np.diag(np.repeat(np.exp([at["a.phi"], at["b.phi"]]), 50))
    r = np.concatenate([data[y] - at[f"{y}.mu"] for y in "ab"])
    assert fit.loglik() == pytest.approx(stats.multivariate_normal(cov=V).logpdf(r), abs=1e-4)


def test_a_long_series_reaches_a_correlation_of_one_and_is_drawn_there():
    """The joint precision is singular to round-off. The responses differ by their errors alone."""
    rng, t = np.random.default_rng(2), np.repeat(np.arange(400), 3)
    level = np.cumsum(rng.normal(0, 0.5, 400))[t]
    data = {"t": t, "a": rng.normal(level), "b": rng.normal(2 * level)}
    fit = hlik.fit(responses("rw(t, order=2)", [data] * 2))
    assert fit.converged and fit.coef("cor(p)").item() == np.inf
    a, b = (signal.detrend(each[0]) for each in fit.simulate(1).values())
    assert np.corrcoef(a, b)[0, 1] > 0.99


@pytest.mark.parametrize("call", ON_A_CHAIN)
def test_a_variance_of_zero_is_a_boundary(call):
    """Expected: the fit without that member."""
    data = two_series(0.0)
    fit = hlik.fit(responses(call, [data] * 2), context=CHAIN)
    limit = hlik.fit(
        {"a": hlik.Response(f"a ~ {call}"), "b": hlik.Response("b ~ 1")}, data, context=CHAIN
    )
    assert fit.converged and "boundary" in fit.summary()
    assert fit.loglik("restricted") == pytest.approx(limit.loglik("restricted"), abs=1e-7)
    assert fit.se("a.mu").item() == pytest.approx(limit.se("a.mu").item(), rel=1e-4)
    assert fit.varcorr().query("parameter == 'var'")["estimate"].iloc[1] == 0


def test_a_bootstrap_refits_the_joint_draws():
    """Expected: a new fit of the same draw."""
    data, call = three_traits(), "related(g, precision=I)"
    options = {"context": {"I": np.eye(30)}}
    fit = hlik.fit(responses(call, [data] * 2), **options)
    drawn = data.assign(**{y: each[0] for y, each in fit.simulate(2, seed=5).items()})
    expected = hlik.fit(responses(call, [drawn] * 2), **options).coef("cor(p)").item()
    found = fit.bootstrap(2, seed=5).query("component == 'cor(p)'")["estimate"].iloc[0]
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("mean", "phi", "message"),
    [
        ("rw(t, tag='p')", "1", r"two or more terms, but it is on rw\(t, tag='p'\) alone"),
        ("rw(t, tag='p')", "(1 |p| g)", r"structures or grouping.*rw\(t.* and \(1 \|p\| g\)"),
        ("rw(t, tag='p')", "ar1(t, tag='p')", r"one structure.*rw\(t.* and ar1\(t"),
        ("ar1(t, tag='p')", "ar1(t | side, tag='p')", r"one structure and form.*t \| side"),
        ("rw(t, tag='p')", "rw(t, order=2, tag='p')", "the same `order`.*order=2"),
        ("rw(t, tag='p')", "rw(g, tag='p')", r"same levels, times or sites.*rw\(t.* and rw\(g"),
        ("spline(t, tag='p')", "spline(x, tag='p')", "same levels, times or sites"),
        ("related(g, cov=K, tag='p')", "related(g, cov=low, tag='p')", "the same `cov`"),
        ("car(g, graph=W, tag='p')", "car(g, graph=P, tag='p')", "the same `graph`"),
        ("matern(x, nugget=True, tag='p')", "matern(x, nugget=1, tag='p')", "the same `nugget`"),
        ("rw(t, tag=1)", "rw(t, tag=1)", r"tag of rw\(t, tag=1\) must be a word"),
        ("1", "garch(g, tag='p')", r"garch\(g, tag='p'\) takes no tag"),
        ("rw(t, tag='p')", "rw(t, tag='p'); var(mu|rw(t)) ~ x", r"one number in rw\(t, tag"),
        ("ar1(t, tag='p')", "ar1(t, tag='p'); rho(p) ~ x", r"'rho\(p\)' is one number"),
        ("rw(t, tag='p')", "rw(t, tag='p'); cor(p) ~ x", r"'cor\(p\)' is one number"),
        ("rw(t, tag='p')", "1; phy ~ rw(t, tag='p')", "left-hand side 'phy'"),
        (" + ".join(["rw(t, tag='p')"] * 9), "1", "9 structures"),
    ],
)
def test_mismatches_are_refused(mean, phi, message):
    with pytest.raises(ValueError, match=message):
        hlik.build_model(f"a ~ {mean}; phi ~ {phi}", TABLE, context=CONTEXT)


@pytest.mark.parametrize(
    ("call", "change", "message"),
    [
        ("ar1(t | side)", {"side": TABLE["side"] + 2}, "a series in common.*of 'a' and .*of 'b'"),
        ("ar1(t | side)", {"side": np.resize(["1", "01"], 21)}, "labels merge"),
        (RELATED, {"g": np.resize(["1", "x"], 21)}, "one type, or else have `labels=`"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(call, change, message):
    with pytest.raises(ValueError, match=message):
        hlik.build_model(responses(call, [TABLE, TABLE.assign(**change)]), context=CONTEXT)


def test_a_users_structure_keeps_its_own_option_called_tag():
    @hlik.structure
    def own(site, g, *, tag):
        site.note(f"tag {tag}")
        v = site.effects(range(N))
        site.add(hlik.EffectTerm(lambda v: norm.logpdf(v), v=v))
        return v[g.to_numpy()]

    model = hlik.build_model("a ~ own(g, tag=7)", TABLE, effects=[own])
    assert model.description.notes == ("tag 7",)

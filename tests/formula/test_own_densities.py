"""Users' families, effects and terms. Expected values: the same model from built-in parts."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from jax.scipy.special import betainc
from marks import thorough
from scipy import sparse
from simulated import simulate

import hlik


@hlik.family(mu="log", size="log")
def my_counts(y, mu, size):
    return stats.nbinom.logpmf(y, size, size / (size + mu))


@hlik.effect(link="log")
def my_frailty(u, lam):
    return stats.gamma.logpdf(u, 1 / lam, scale=lam)


def normal(v, s):
    return stats.norm.logpdf(v, 0, jnp.exp(s / 2))


@thorough
def test_family_and_effect():
    data = simulate("negative_binomial", 1)
    own = hlik.fit(
        "y ~ x + my_frailty(1 | g)", data, family=my_counts, effects=[my_frailty], method="HL(1,1)"
    )
    built_in = hlik.fit("y ~ x + gamma(1 | g)", data, family="negative_binomial", method="HL(1,1)")
    assert own.coef("size").item() == pytest.approx(-built_in.coef("phi").item())
    assert list(own.tidy()["std_error"]) == pytest.approx(
        list(built_in.tidy()["std_error"]), rel=1e-5
    )
    assert own.loglik("restricted") == pytest.approx(built_in.loglik("restricted"))


def test_a_later_parameter_can_be_mean_like_in_any_units():
    @hlik.family(first="identity", second=hlik.Parameter("identity", mean=True), sd="log")
    def added(y, first, second, sd):
        return stats.norm.logpdf(y, first + second, sd)

    data = simulate("gaussian", 1).assign(y=lambda d: 1e4 * d["y"] + 1e6)
    own = hlik.fit("y ~ 1; second ~ 0 + x + (1 | g)", data, family=added)
    built_in = hlik.fit("y ~ x + (1 | g)", data)
    assert own.loglik("restricted") == pytest.approx(built_in.loglik("restricted"))


def test_an_effect_may_have_more_parameters():
    @hlik.effect()
    def heavy(u, lam, df):
        return stats.t.logpdf(u, df, scale=jnp.sqrt(lam))

    data = simulate("gaussian", 1)
    own = hlik.fit("y ~ x + heavy(1 | g)", data, effects=[heavy], hold={"df(mu|g)": np.log(1e6)})
    assert own.loglik() == pytest.approx(hlik.fit("y ~ x + (1 | g)", data).loglik(), abs=1e-4)


def test_extras():
    def even(y):
        """even"""
        return y % 2 == 0

    with pytest.raises(ValueError, match="must be even, but row 1 is 3"):
        hlik.fit("y ~ 1", {"y": [2, 3]}, family=my_counts.define(support=even))
    with pytest.raises(ValueError, match=r"my_counts.define\(sample=...\)"):
        my_counts.extra("sample", "Simulation")
    with pytest.raises(TypeError, match="same order"):
        hlik.family(size="log", mu="log")(my_counts.function)


@thorough
def test_terms_with_two_stages():
    data = simulate("gaussian", 1, sd_phi=0.8)
    X, group = np.column_stack([np.ones(72), data["x"]]), data["g"].to_numpy()
    beta, v, b = hlik.fixed("beta", 2), hlik.random("v", 12), hlik.random("b", 12, stage=2)
    gamma, lam, alpha = (hlik.dispersion(name) for name in ("gamma", "lam", "alpha"))
    Z = sparse.csr_matrix(np.eye(12)[group])
    model = hlik.Model(
        hlik.Term(normal, v=data["y"] - X @ beta - Z @ v, s=gamma + b[group]),
        hlik.EffectTerm(normal, v=v, s=lam),
        hlik.EffectTerm.whole(lambda b, s: normal(b, s).sum(), b=b, s=alpha),
    )
    own, built_in = (
        hlik.fit(model, method="HL(1,1)"),
        hlik.fit("y ~ x + (1 | g); phi ~ (1 | g)", data, method="HL(1,1)"),
    )
    assert list(own.coef("beta")) == pytest.approx(list(built_in.coef()), rel=1e-5)
    found, expected = (
        e[["estimate", "std_error"]] for e in (own.ranef("b"), built_in.ranef("phi|g"))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert own.nobs == 72
    assert "alpha" in own.summary()


def test_row_data_may_be_vectors_and_integers(rng):
    """Closed form: the multinomial estimates are log ratios of totals."""
    choice, theta = rng.integers(0, 3, 50), hlik.fixed("theta", 2)

    def categorical(choice, shifts, first, second):
        return jax.nn.log_softmax(jnp.stack([0.0, first, second]) + shifts)[choice]

    term = hlik.Term(
        categorical, choice=choice, shifts=np.ones((50, 3)), first=theta[0], second=theta[-1]
    )
    counts = np.bincount(choice)
    assert list(hlik.fit(hlik.Model(term)).coef()) == pytest.approx(
        list(np.log(counts[1:] / counts[0]))
    )


def test_a_changed_global_is_not_served_from_the_cache():
    settings = {}

    def shifted(y, mu):
        return stats.norm.logpdf(y - settings["shift"], mu)

    for settings["shift"] in (1.0, 1.0 + 1e-7, 5.0):
        model = hlik.Model(hlik.Term(shifted, y=[1.0, 3.0], mu=hlik.fixed("mu")))
        assert hlik.fit(model).coef().item() == pytest.approx(2 - settings["shift"], abs=1e-12)


FAULTS = {
    r"returns an array of shape \(2,\)": lambda y, mu: jnp.stack([y, mu]),
    r"is nan at the starting values in row 2 \(mu = 0, y = -1\)": lambda y, mu: jnp.log(y) - mu**2,
    "derivative that is -?(inf|nan) at the starting values in row 0": lambda y, mu: -jnp.sqrt(mu),
    "kink in 'mu' in row 0": lambda y, mu: -jnp.abs(y - mu) - mu**2,
    "cannot be differentiated twice": lambda y, mu: jnp.log(betainc(jnp.exp(mu), 2.0, 0.5)),
    "calls NumPy": lambda y, mu: y * mu - np.exp(mu),
    "math module": lambda y, mu: y * mu - math.exp(mu),
    "in `if`": lambda y, mu: mu if y > 0 else -mu,
    "computes in float32": lambda y, mu: -((y - mu.astype(jnp.float32)) ** 2),
    "cannot be evaluated.*unexpected keyword": lambda y, eta: y * eta,
}


@pytest.mark.parametrize("message", FAULTS)
def test_faulty_densities_are_reported_briefly(message):
    v = hlik.random("v", 3)
    model = hlik.Model(
        hlik.Term(FAULTS[message], y=[1.0, 2.0, -1.0], mu=v), hlik.EffectTerm(normal, v=v, s=0.0)
    )
    with pytest.raises(
        (TypeError, ValueError), match=rf"term <lambda>\(y, mu\) .*{message}"
    ) as caught:
        hlik.fit(model)
    assert len(str(caught.value)) < 300
    assert caught.value.__cause__ is None


def test_a_smooth_use_of_abs_is_accepted():
    term = hlik.Term(lambda y, mu: -(jnp.abs(y - mu) ** 4), y=[1.0, 3.0], mu=hlik.fixed("mu"))
    assert hlik.fit(hlik.Model(term)).coef().item() == pytest.approx(2)


def test_faulty_expressions():
    beta, v = hlik.fixed("beta", 2), hlik.random("v", 3)
    for build, message in [
        (lambda: pd.DataFrame(np.eye(2)) @ beta, r"\.to_numpy\(\)"),
        (lambda: np.eye(3) @ beta, r"shape \(3, 3\)"),
        (lambda: beta * beta, "linear"),
        (lambda: beta + v, "2 rows with 3"),
        (lambda: v[np.array([0, 3])], "Row 1 of the index is 3"),
        (lambda: v[np.array([0, -1])], "Row 1 of the index is -1"),
        (lambda: v[np.array([0.0])], "integer positions"),
        (lambda: v + np.array([0, np.nan, 1]), "row 1"),
        (lambda: hlik.Term(normal, v=v, s=[1, 2]), "v has 3, s has 2"),
        (lambda: hlik.Term(normal, v=v, s=[1, np.inf, 1]), "'s'.*row 1"),
        (lambda: hlik.Model(hlik.Term(normal, v=v, s=0)), "'v' have no density"),
        (lambda: hlik.fit(hlik.Model(hlik.Term(normal, v=beta[0], s=0))), "Element 1 of 'beta'"),
        (
            lambda: hlik.fit(hlik.Model(hlik.Term(normal, v=beta, s=0)), family="gamma"),
            "`family` applies",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            build()


@hlik.family(mu="identity", covariates=("dose", "density"), sd="log")
def per_dose(y, dose, mu, sd, *, density):
    return stats.norm.logpdf(y, mu * dose + density, sd)


@thorough
def test_covariates_of_a_family(tmp_path):
    data = simulate("gaussian", 1).assign(dose=lambda d: 1.0 + d["g"] % 3, density=lambda d: d["w"])
    data.loc[[3, 9], ["dose", "density"]] = [[np.nan, 1], [1, np.nan]]
    own = hlik.fit("y ~ x + (1 | g)", data, family=per_dose)
    plain = hlik.fit("y ~ 0 + dose + dose:x + offset(density) + (0 + dose | g)", data)
    assert own.nobs == 70 and own.loglik("restricted") == pytest.approx(plain.loglik("restricted"))
    own.save(tmp_path / "fit")
    back, new = hlik.load(tmp_path / "fit", family=per_dose), data[:12]
    for options in ({}, {"effects": "zero"}, {"new": new}, {"new": new, "effects": "averaged"}):
        means = back.predict(scale="mean", se=True, **options)
        pd.testing.assert_frame_equal(means, plain.predict(se=True, **options), rtol=1e-4)
    np.testing.assert_allclose(
        own.resid() * np.exp(own.coef("sd").item()), plain.resid(), atol=1e-5
    )
    assert own.plot()[0].get_xlabel() == "mean without effects"
    assert per_dose(1, 2, 0.5, 3, density=0) == pytest.approx(-np.log(18 * np.pi) / 2)
    drawn = per_dose.define(sample=lambda rng, mu, sd, density: density)
    assert (
        hlik.fit("y ~ 1", new.dropna(), family=drawn).simulate()[0].equals(new.dropna()["density"])
    )


def test_faulty_covariates():
    data = {"y": [1.0, 2.5, 4.0], "dose": [1, 2, 3], "density": [0, 0, 1]}
    fit = hlik.fit("y ~ 1", data, family=per_dose)
    for call, message in [
        (lambda: hlik.family(mu="log", covariates=["dse"])(lambda y, dose, mu: y), "mean 'dose'"),
        (lambda: hlik.family(mu="log", covariates=3)(lambda y, mu: y), "names of columns"),
        (lambda: hlik.fit("y ~ 1", {"y": [1], "dose": [1]}, family=per_dose), "column 'density'"),
        (lambda: hlik.fit("y ~ 1", data | {"dose": list("abc")}, family=per_dose), "be numeric"),
        (
            lambda: hlik.fit("y ~ 1", data | {"dose": [1, np.inf, 2]}, family=per_dose),
            "inf in row 1",
        ),
        (lambda: fit.predict({"dose": [1]}, scale="mean"), "column 'density'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    named = hlik.family(mu="log", covariates="log")(lambda y, mu, covariates: y)
    assert list(named.parameters) == ["mu", "covariates"]


@pytest.mark.filterwarnings("ignore::hlik.ApproximationWarning")
@pytest.mark.parametrize("module", ["__main__", "hlik.families.continuous"])
def test_a_copy_of_a_built_in_family_finds_the_same_maximum(module):
    """Holding `df` at first would lead to a second maximum, which is lower by 12."""
    built_in = hlik.families.student_t

    def copied(y, mu, phi, df):
        return built_in(y, mu, phi, df)

    copied.__module__ = module
    own = hlik.family(mu="identity", phi="log", df="log")(copied)
    fits = [
        hlik.fit("y ~ B + (1 | patient)", hlik.dataset("epilepsy"), family=each, method="HL(1,1)")
        for each in (own.define(start=built_in.defined.start), built_in)
    ]
    assert fits[0].converged and fits[0].loglik() > -715
    assert fits[0].tidy()["estimate"].tolist() == pytest.approx(fits[1].tidy()["estimate"].tolist())

"""Expected values: the cases of reference.json, from R programs and purpose-written likelihoods."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from marks import thorough

import hlik

ML = {"method": "laplace", "reml": False}
METHOD_BY_SUFFIX = {
    "ml": ML,
    "glm": {"reml": False},
    "reml": {},
    "hl01": {"method": "HL(0,1)"},
    "hl11": {},
    "hl12": {"method": "HL(1,2)"},
    "quadrature": {"method": "quadrature", "reml": False},
    "eql": {"method": "EQL", "reml": False},
    "eql_reml": {"method": "EQL"},
    "laplace_reml": {"method": "laplace"},
}
EPILEPSY = "y ~ B*T + A + V"
CAKE = " ~ C(Recipe) * C(Temperature) + (1 | Replicate/Recipe)"
CIRCUIT = "Width ~ C(A)+C(B)+C(C)+C(G)+C(H) + (1|Wafer); phi ~ C(A)+C(E)+C(F)+C(G)"
INJECTION = " ~ C(a)+C(c)+C(d)+C(e)+C(g)+C(n)+C(c):C(n)+C(e):C(n); phi ~ C(a) + C(f)"
LOALOA = "cbind(npos, ntot - npos) ~ " + " + ".join(
    [*(f"I(elev{k}/1000)" for k in range(1, 5)), "maxNDVI1", "seNDVI"]
)
RESPIRATORY = "y ~ trt + msex + age + center + baseline + past + (1 | patient)"
SCHIZOPHRENIA = "y ~ x1 + x2 + time + schiz + x1:schiz + x2:schiz + (1 | v1); phi ~ schiz"
SEEDS = "cbind(r, n - r) ~ seed * extract"
TRAIN = "y ~ x + offset(log(t))"

# The stem of a case's id: its suffixes, family and equations.
MODELS = {
    "bacteria": ("hl01 ml hl11 hl12 quadrature", "bernoulli", "y ~ trt + (1 | ID)"),
    "cake_gamma": ("hl01 ml", "gamma", "Angle" + CAKE),
    "cake_lmm": ("reml", "gaussian", "Angle" + CAKE),
    "cake_loglmm": ("reml", "gaussian", "log(Angle)" + CAKE),
    "circuit_phi": ("reml", "gaussian", CIRCUIT),
    "circuit_phi_lambda": ("reml", "gaussian", CIRCUIT + "; var(mu|Wafer) ~ C(E)"),
    "cpk": ("ml eql eql_reml", "gamma", "CPK ~ Age; phi ~ Age"),
    "epilepsy": ("glm", "poisson", EPILEPSY),
    "epilepsy_quasi": ("glm", "quasipoisson", EPILEPSY),
    "epilepsy_nb_gamma": ("hl01 ml hl11", "poisson", EPILEPSY + "+gamma(1|patient)+gamma(1|id)"),
    "epilepsy_nb_normal": ("hl01 ml hl11", "poisson", EPILEPSY + " + (1|patient) + gamma(1|id)"),
    "epilepsy_negbin_glmm": ("ml", "negative_binomial", EPILEPSY + " + (1 | patient)"),
    "epilepsy_poisson_normal": ("hl01 ml hl11", "poisson", EPILEPSY + " + (1 | patient)"),
    "epilepsy_poisson_normal_normal": ("hl01 ml", "poisson", EPILEPSY + " + (1|patient) + (1|id)"),
    "exchange_arch1": ("ml", "gaussian", "yt ~ 0; phi ~ yt12"),
    "fabric": ("glm", "poisson", "y ~ log(x)"),
    "fabric_negbin": ("ml", "negative_binomial", "y ~ log(x)"),
    "fabric_poisson_gamma": ("hl01 ml hl11 hl12", "poisson", "y ~ log(x) + gamma(1 | rf)"),
    "injection_identity": ("reml", "gaussian", "y" + INJECTION),
    "injection_loglink": ("reml", "gaussian", "y" + INJECTION),
    "injection_logy": ("reml", "gaussian", "log(y)" + INJECTION),
    "lip_iid": ("hl01 ml hl11", "poisson", "y ~ I(x/10) + offset(log(n)) + (1 | county)"),
    "loaloa_iid": ("hl01 ml hl11", "binomial", LOALOA + " + (1 | row)"),
    "lsat_independence": ("", "bernoulli", "y ~ 0 + item"),
    "poisons_additive": ("ml reml", "tweedie(4)", "time ~ C(poison) + treat; phi ~ p2"),
    "poisons_interaction": ("ml reml", "tweedie(4)", "time ~ C(poison) * treat; phi ~ p2"),
    "poisons_three_dispersions": ("reml", "tweedie(4)", "time ~ C(poison)*treat; phi ~ C(poison)"),
    "respiratory_const": ("hl01 ml", "bernoulli", RESPIRATORY),
    "respiratory_lambda_age": ("hl01 ml hl11", "bernoulli", RESPIRATORY + "; var(mu|patient)~age"),
    "salamander": ("hl01 ml hl11 hl12", "bernoulli", "Mate ~ TypeF*TypeM + (1|Female) + (1|Male)"),
    "schizophrenia_hglm": ("reml", "gaussian", SCHIZOPHRENIA),
    "schizophrenia_dhglm": ("ml laplace_reml", "gaussian", SCHIZOPHRENIA + " + (0 + schiz | v1)"),
    "schizophrenia_dhglm_all": ("ml laplace_reml", "gaussian", SCHIZOPHRENIA + " + (1 | v1)"),
    "seeds_beta": ("hl01 ml hl11", "binomial", SEEDS + " + beta(1 | plate)"),
    "seeds_normal": ("hl01 ml hl11", "binomial", SEEDS + " + (1 | plate)"),
    "semiconductor": ("hl01 ml hl11", "gamma", "y ~ x1+x3+x5+x6 + (1|Device); phi ~ x2 + x3"),
    "smoke_onset_cloglog": ("ml", "bernoulli", "y ~ 0 + C(t) + SexMale + cc + tv + (1 | school)"),
    "train": ("glm", "poisson", TRAIN),
    "train_negbin": ("ml", "negative_binomial", TRAIN),
    "train_poisson_gamma": ("hl01 ml hl11 hl12", "poisson", TRAIN + " + gamma(1 | id)"),
}
OPTIONS = {
    "epilepsy_quasi_glm": {"reml": True},
    "exchange_arch1_ml": {"link": {"phi": "identity"}},
    "injection_loglink_reml": {"link": "log", "method": "EQL"},
    "lsat_independence": ML,
    "smoke_onset_cloglog_ml": {"link": "cloglog"},
}
# These list the errors of MASS::glm.nb, from the expected information. hlik's are glmmTMB's.
EXPECTED_INFORMATION = ("fabric_negbin_ml", "train_negbin_ml")
CASES = {
    f"{stem}_{suffix}".rstrip("_"): (family, equations, METHOD_BY_SUFFIX.get(suffix, {}))
    for stem, (suffixes, family, equations) in MODELS.items()
    for suffix in suffixes.split(" ")
}
OPTIONS |= {name: {"method": "EQL"} for name in CASES if name.startswith("poisons")}


def person_periods(table):
    long = table.loc[table.index.repeat(table["smkonset"])]
    t = long.groupby(level=0).cumcount() + 1
    return long.assign(t=t, y=((t == long["smkonset"]) & (long["event"] == 1)).astype(int))


PREPARE = {
    "bacteria.csv": lambda d: d.assign(trt=pd.Categorical(d.trt, ["placebo", "drug", "drug+"])),
    "loaloa.csv": lambda d: d.assign(row=d.index),
    "lsat.csv": lambda d: d.melt("subject", [f"y{k}" for k in range(1, 7)], "item", "y"),
    "poisons.csv": lambda d: d.assign(p2=(d.poison == 2).astype(int)),
    "respiratory.csv": lambda d: d.assign(
        trt=(d.treatment != "placebo").astype(int), msex=(d.sex == "male").astype(int)
    ),
    "smoke_onset.csv": person_periods,
}


def r_name(term):
    """R's name for one of formulaic's columns."""
    term = re.sub(r"C\((\w+)\)", r"\1", term.replace("Intercept", "(Intercept)"))
    return re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", term).replace(" ", "").removeprefix("item")


def figures(fit):
    """Everything that a case may list, under the case's names."""
    found = {
        "m2_cond_loglik": -2 * fit.loglik("conditional"),
        "m2_h": -2 * fit.loglik("h"),
        "edf": fit.aic("conditional") / 2 + fit.loglik("conditional"),
        "cAIC": fit.aic("conditional"),
        "rAIC": fit.aic("restricted"),
        "AIC": fit.aic("marginal"),
        **dict.fromkeys(["m2_pv", "m2_loglik", "m2_Q"], -2 * fit.loglik("marginal")),
        **dict.fromkeys(["m2_pbv", "m2_pb"], -2 * fit.loglik("restricted")),
    }
    found["m2_sbv"] = found["m2_pbv"]
    published = fit.tidy(errors="conditional" if fit.reml else "model")
    for component, term, estimate, error in published.iloc[:, :4].itertuples(index=False):
        if component == "mu":
            found |= {f"beta.{r_name(term)}": estimate, f"se.{r_name(term)}": error}
            continue
        name = {"phi": "phi", "var(mu": "lambda", "var(phi": "alpha"}[component.split("|")[0]]
        found[f"log{name}.{r_name(term)}"] = estimate
        if term == "Intercept":
            found[name] = found[f"{name}.{component.partition('|')[2][:-1]}"] = np.exp(estimate)
    if "phi" in found and "lambda" not in found:  # a negative binomial's phi is a variance of u
        found["lambda"] = found["phi"]
    found["lambda_id"] = found.get("phi")
    return found | {"omega": found.get("logphi.(Intercept)"), "arch": found.get("logphi.yt12")}


@thorough
@pytest.mark.filterwarnings("ignore:The saddle-point")
@pytest.mark.parametrize("name", CASES)
def test_case(name, reference):
    [case] = [case for case in reference.cases("reference.json") if case["id"] == name]
    family, equations, options = CASES[name]
    table = PREPARE.get(case["data"], lambda d: d)(reference.table(case["data"]))
    options = {"method": "HL(1,1)"} | options | OPTIONS.get(name, {})
    found = figures(hlik.fit(equations, table, family=family, **options))
    for key, expected in case["values"].items():
        if key in ("deviance", "pearson", "lr_dispersion"):  # not results of a single fit
            continue
        if name.endswith("hl12") and key in ("m2_pv", "m2_pbv", "second_order_term"):
            continue  # the parts of m2_sbv
        if key.startswith("se.") and name in EXPECTED_INFORMATION:
            continue
        if key.startswith("m2") or key.endswith(("AIC", "edf")):
            assert found[key] == pytest.approx(expected, abs=2e-3), key
        else:
            assert found[key] == pytest.approx(expected, rel=1e-3, abs=1e-5), key


def test_negative_binomial_errors_are_those_of_glmmtmb(reference):
    """R: sqrt(diag(vcov(glmmTMB(y ~ log(x), fabric, family = nbinom2))$cond))."""
    fit = hlik.fit("y ~ log(x)", reference.table("fabric.csv"), family="negative_binomial", **ML)
    assert list(fit.se()) == pytest.approx([1.4209755, 0.2220838], rel=1e-4)


@pytest.mark.filterwarnings("ignore:The saddle-point")
@pytest.mark.parametrize(
    "name", ["cpk_ml", "cpk_eql", "poisons_additive_ml", "poisons_additive_reml"]
)
def test_dispersion_likelihood_ratio(name, reference):
    """The first and third are Smyth & Verbyla's printed 6.04 and 5.96."""
    [case] = [case for case in reference.cases("reference.json") if case["id"] == name]
    family, equations, options = CASES[name]
    table = PREPARE.get(case["data"], lambda d: d)(reference.table(case["data"]))
    small, large = (
        hlik.fit(lines, table, family=family, **options | OPTIONS.get(name, {}))
        for lines in (equations.split(";")[0], equations)
    )
    kind = "restricted" if large.reml else "marginal"
    statistic = 2 * (large.loglik(kind) - small.loglik(kind))
    assert statistic == pytest.approx(case["values"]["lr_dispersion"], abs=1e-4)


@pytest.mark.parametrize("stem", ["gas_model1", "gas_model2"])
def test_gas_models_from_terms(stem, reference):
    """Their series start at zero, so they are written as dense maps of independent shocks."""
    [case] = [case for case in reference.cases("reference.json") if case["id"] == f"{stem}_reml"]
    gas = reference.table("gas.csv")
    time, n = gas["time"].to_numpy(), len(gas)
    lag = np.subtract.outer(time, time)
    quarters = np.eye(4)[gas["quarter"] - 1][:, 1:]
    shocks = {"trend": np.maximum(lag + 1, 0)}
    X, G = np.column_stack([np.ones(n), time]), np.ones((n, 1))
    if stem == "gas_model1":
        shocks["season"] = np.linalg.inv((lag >= 0) & (lag < 4))
    else:
        angle = 2 * np.pi * time / 104
        more = [time == 43, time == 44, np.sin(angle), np.cos(angle), quarters * time[:, None]]
        X, G = np.column_stack([X, quarters, *more]), np.column_stack([G, quarters])

    def normal(y, mean, log_variance):
        return norm.logpdf(y, mean, jnp.exp(log_variance / 2))

    mean, terms = X @ hlik.fixed("beta", X.shape[1]), []
    for name, loadings in shocks.items():
        shock, log_variance = hlik.random(name, n), hlik.dispersion(f"log var({name})")
        mean = mean + loadings @ shock
        terms.append(hlik.EffectTerm(normal, y=shock, mean=0.0, log_variance=log_variance))
    log_phi = G @ hlik.dispersion("gamma", G.shape[1])
    fit = hlik.fit(
        hlik.Model(hlik.Term(normal, y=gas["y"], mean=mean, log_variance=log_phi), *terms)
    )
    expected = case["values"]
    assert -2 * fit.loglik("restricted") == pytest.approx(expected["m2_pbv"], abs=2e-3)
    assert fit.aic("conditional") == pytest.approx(expected["cAIC"], abs=2e-3)
    assert fit.coef("beta")[1] == pytest.approx(expected["beta.time"], rel=1e-3)
    trend = expected.get("lambda.trend") or expected["lambda"]
    assert np.exp(fit.coef("log var(trend)")[0]) == pytest.approx(trend, rel=1e-3)

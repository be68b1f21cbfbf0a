"""Expected values: the survival and multivariate cases of reference.json."""

import re

import lecture_models as notes
import numpy as np
import pytest
from dense import engine_point
from marks import thorough

import hlik

ML = {"method": "laplace", "reml": False}
FIXED = {
    "rats": "Surv(time, status) ~ rx",
    "kidney": "Surv(time, status) ~ sex + age",
    "cgd": "Surv(tstop - tstart, status) ~ treat",
    "bladder": "Surv(stop - start, event) ~ rx + number + size",
}
FRAILTIES = {
    **{f"{name}_cox": "1" for name in FIXED},
    "rats_lognormal": "(1 | litter)",
    "rats_gamma": "gamma(1 | litter)",
    "kidney_lognormal": "(1 | id)",
    "kidney_gamma": "gamma(1 | id)",
    "bladder_lognormal": "(1 | id)",
    "bladder_gamma": "gamma(1 | id)",
    "cgd_id_lognormal": "(1 | id)",
    "cgd_center_lognormal": "(1 | center)",
    "cgd_both_lognormal": "(1 | center) + (1 | id)",
}
SEVERAL = {
    **{
        f"ethylene_glycol_{tie}_{suffix}": (notes.ethylene_glycol, terms, options)
        for suffix, options in [("ml", ML), ("hl01", {"method": "HL(0,1)"})]
        for tie, terms in [
            ("independent", ("(1 | litter)", "(1 | litter)")),
            ("correlated", ()),
            ("shared", ("(1 |p| litter)", "shared(1 |p| litter)")),
        ]
    },
    "renal_joint_weibull_ml": (notes.renal, ("weibull",), ML),
    "aids_joint_weibull_ml": (notes.aids, ("weibull",), ML),
}


def case(reference, name):
    [found] = [each for each in reference.cases("reference.json") if each["id"] == name]
    return found["values"]


def frailty_fit(reference, stem, **options):
    name = stem.partition("_")[0]
    model = f"{FIXED[name]} + {FRAILTIES[stem]}"
    options = {"method": "HL(1,1)", "reml": True} | options
    return hlik.fit(model, reference.table(f"{name}.csv"), family="cox_breslow", **options)


def figures(fit):
    """Everything that a case may list, under the case's names."""
    found = {
        **dict.fromkeys(["m2_loglik", "m2_pv", "m2_sv"], -2 * fit.loglik("marginal")),
        **dict.fromkeys(["m2_pb", "m2_pbv", "m2_sbv"], -2 * fit.loglik("restricted")),
        **dict.fromkeys(["m2_h0", "m2_cond_loglik"], -2 * fit.loglik("conditional")),
        "m2_hp": -2 * fit.loglik("h"),
        "edf": fit.aic("conditional") / 2 + fit.loglik("conditional"),
        "cAIC": fit.aic("conditional"),
    }
    for component, term, estimate, error in fit.tidy().iloc[:, :4].itertuples(index=False):
        owner, kind = re.match(r"(?:var\()?(\w+\.)?(\w+)", component).groups("")
        term = re.sub(r"\[T\.(.*)\]", r"\1", term.replace("Intercept", "(Intercept)"))
        natural = np.exp(estimate)
        if component.startswith("var"):
            for name in ("", f".{owner[:-1]}", f".{component.partition('|')[2][:-1]}"):
                found |= {f"lambda{name}": natural, f"se_lambda{name}": natural * error}
        elif kind in ("mu", "hazard"):
            found |= {f"beta.{owner}{term}": estimate, f"se.{owner}{term}": error}
        else:
            found[kind], found[f"se.{kind}"] = natural, natural * error
            found |= {"cor": {"corr": np.tanh(estimate)}, "loading": {kind: estimate}}.get(kind, {})
    return found


def require_exact(found, expected):
    for key, value in expected.items():
        is_deviance = key.startswith("m2") or key in ("cAIC", "edf")
        tolerance = {"abs": 2e-3} if is_deviance else {"rel": 1e-3, "abs": 1e-5}
        assert found[key] == pytest.approx(value, **tolerance), key


@pytest.mark.parametrize("name", FIXED)
def test_cox(name, reference):
    require_exact(figures(frailty_fit(reference, f"{name}_cox")), case(reference, f"{name}_cox"))


@pytest.mark.parametrize(
    ("stem", "printed"),
    [
        ("rats_cox", "364.15"),
        ("rats_lognormal", "362.56"),
        ("cgd_cox", "707.48"),
        ("cgd_center_lognormal", "703.66"),
        ("cgd_id_lognormal", "692.99"),
        ("cgd_both_lognormal", "692.95"),
        ("bladder_cox", "1029.4"),
        ("bladder_lognormal", "1024.1"),
    ],
)
def test_printed_deviances(stem, printed, reference):
    deviance = -2 * frailty_fit(reference, stem).loglik("restricted")
    assert f"{deviance:.{len(printed.partition('.')[2])}f}" == printed


def test_the_printed_variance_of_the_rats(reference):
    assert f"{frailty_fit(reference, 'rats_lognormal').varcorr()['estimate'][0]:.4f}" == "0.4272"


@thorough
@pytest.mark.parametrize(
    "name",
    [
        *(f"{e}_lognormal_hl{k}1" for e in ("rats", "kidney", "bladder", "cgd_id") for k in "01"),
        *(f"{e}_gamma_hl{k}2" for e in ("rats", "kidney") for k in "01"),
        *("cgd_center_lognormal_hl11", "cgd_both_lognormal_hl11"),
    ],
)
def test_frailtyhl_within_a_tenth_of_an_error(name, reference):
    stem, _, (first, second) = name.rpartition("_hl")
    found = figures(frailty_fit(reference, stem, method=f"HL({first},{second})"))
    expected = case(reference, name)
    for key in (key for key in expected if key.startswith(("beta", "lambda"))):
        error = expected[key.replace("beta", "se").replace("lambda", "se_lambda")]
        assert abs(found[key] - expected[key]) < error / 10, key


@pytest.mark.parametrize("name", SEVERAL)
def test_several_responses(name, reference):
    model, arguments, options = SEVERAL[name]
    expected = case(reference, name)
    if name.startswith("renal"):  # see the next test
        expected = {key: each for key, each in expected.items() if not key.startswith("se.")}
    require_exact(figures(hlik.fit(**model(*arguments), **options)), expected)


@thorough
def test_the_renal_errors_are_those_of_a_coarse_difference(reference):
    """R's optimHess steps by 0.001, four standard errors of `month`. A finer step gives hlik's."""
    fit = hlik.fit(**notes.renal("weibull"), **ML)
    table, expected = fit.tidy(), case(reference, "renal_joint_weibull_ml")
    names = table["component"].unique()

    def score(vector):
        values = {name: vector[table["component"] == name] for name in names}
        return np.concatenate([engine_point(fit._fitted.method, values)[1][e] for e in names])

    def errors(step):
        x = table["estimate"].to_numpy()
        H = np.array([score(x - e) - score(x + e) for e in step * np.eye(len(x))]) / (2 * step)
        return np.sqrt(np.diag(np.linalg.inv((H + H.T) / 2)))

    listed = [each for key, each in expected.items() if key.startswith("se.")]
    np.testing.assert_allclose(errors(1e-3)[:7], listed[:7], rtol=1e-3)
    np.testing.assert_allclose(errors(1e-6), table["std_error"], rtol=1e-4)


def test_frailtyhl_stops_short_on_the_bladder(reference):
    """The two agree on p_v(h) at its estimates, which are not the maximum."""
    expected = case(reference, "bladder_gamma_hl12")
    hold = {"var(hazard|id)": np.log(expected["lambda"])}
    beta = {"hazard": [each for key, each in expected.items() if key.startswith("beta")]}
    theirs, own = (frailty_fit(reference, "bladder_gamma", hold=e) for e in (hold | beta, hold))
    assert -2 * theirs.loglik() == pytest.approx(expected["m2_pv"], abs=1e-5)
    assert own.loglik() > theirs.loglik() + 0.01


@thorough
@pytest.mark.parametrize("name", notes.JOINT)
def test_joint_models_beside_frailtyhl(name, reference):
    """Its mean coefficients agree, and its dispersions give a criterion that is no higher."""
    arguments, expected = notes.JOINT[name]() | {"method": "HL(0,1)"}, case(reference, name)
    found = figures(fit := hlik.fit(**arguments))
    for key in (key for key in expected if key.startswith("beta") and "transplant.male" not in key):
        assert abs(found[key] - expected[key]) < expected[key.replace("beta", "se")] / 10, key
    loadings = [each for key, each in expected.items() if key.startswith("loading")]
    if loadings:
        names = fit.tidy()["component"][lambda each: each.str.startswith("loading")]
        theirs = hlik.fit(**arguments, hold=dict(zip(names, loadings, strict=True)))
        assert 0 < fit.loglik("restricted") - theirs.loglik("restricted") < 0.2
    else:
        assert -0.02 < found["m2_pbv"] - expected["m2_pbv"] < 0


def test_smoking_onset_is_expanded_for_the_user(reference):
    model = "Surv(smkonset, event) ~ SexMale + cc + tv + (1 | school)"
    fit = hlik.fit(model, reference.table("smoke_onset.csv"), family="bernoulli", **ML)
    found = {re.sub(r"C\(smkonset\)\[(.)\]", r"t\1", k): e for k, e in figures(fit).items()}
    require_exact(found, case(reference, "smoke_onset_cloglog_ml"))


def test_lsat6(reference):
    fit = hlik.fit(**notes.lsat6(), method="quadrature", reml=False)
    table = fit.tidy().set_index("component")["estimate"]
    found = figures(fit) | {f"beta.item{k}": table[f"item{k}.mu"] for k in range(1, 6)}
    loadings = table[table.index.str.startswith("loading")]
    found |= {f"loading.item{k}": each for k, each in enumerate(loadings, 2)}
    require_exact(found, case(reference, "lsat6_one_factor_quadrature"))
    with pytest.warns(UserWarning, match="5 binary items.*quadrature"):
        first = hlik.fit(**notes.lsat6(), **ML, hold=table.to_dict())
    require_exact(figures(first), case(reference, "lsat6_one_factor_laplace_at_quadrature"))


@thorough
@pytest.mark.parametrize("name", [e for e in notes.MULTIVARIATE if "cognitive, " not in e])
def test_the_multivariate_models_converge(name, reference):
    """The two that have no root are in benchmarks/cognitive.py."""
    assert hlik.fit(**notes.MULTIVARIATE[name](), method="HL(1,1)").converged

"""The models of the folder `corpus` beside HLIK_REFERENCE_DATA, as arguments of `hlik.fit`."""

import json
import os
from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import hlik
from hlik.families import gaussian

FOLDER = Path(os.environ.get("HLIK_REFERENCE_DATA", ".")).resolve().parent / "corpus"
IS_THERE = "HLIK_REFERENCE_DATA" in os.environ and (FOLDER / "cases.json").exists()
LISTED = json.loads((FOLDER / "cases.json").read_text()) if IS_THERE else []
CASES = {case["name"]: case for case in LISTED}
# Each case is fitted as it is typed in R, except for these.
SEASONS = "follicles ~ sin(2*pi*Time) + cos(2*pi*Time) + (sin(2*pi*Time) || Mare)"
RESPELT = {
    "cake": {"model": "angle ~ recipe * ordered(temperature) + (1|recipe:replicate)"},
    "star": {"model": "math ~ ordered(gr) + sx + eth + cltype + (1|id) + (1|sch)"},
    "machines_doublebar_factor": {"model": "score ~ Machine + (1|Worker) + (0 + Machine|Worker)"},
    "bcg_rma": {"hold": {"phi": 0}},
    "ovary_ar1": {"model": f"{SEASONS} + residual(ar1(t | Mare))"},
    "ovary_arma11": {"model": f"{SEASONS} + ar1(t | Mare)"},
    "volcano_exp": {"model": "z ~ 1 + matern(x, y, nu=0.5)"},
    "wheat2_spherical": {"model": "yield ~ variety - 1 + matern(latitude, longitude, nu=0.5)"},
}
MEAN = hlik.Parameter("identity", mean=True)


@hlik.family(asymptote=MEAN, middle=MEAN, scale=MEAN, phi="log", covariates=("age",))
def logistic(y, age, asymptote, middle, scale, phi):
    return gaussian(y, asymptote / (1 + jnp.exp((middle - age) / scale)), phi)


@hlik.family(lke=MEAN, lka=MEAN, lcl=MEAN, phi="log", covariates=("Dose", "Time"))
def first_order(y, Dose, Time, lke, lka, lcl, phi):
    ke, ka = jnp.exp(lke), jnp.exp(lka)
    level = Dose * ke * ka / jnp.exp(lcl) / (ka - ke)
    return gaussian(y, level * (jnp.exp(-ke * Time) - jnp.exp(-ka * Time)), phi)


@hlik.family(mu="identity", phi="log", power="identity")
def power_normal(y, mu, phi, power):
    return gaussian(y, mu, phi * mu ** (2 * power))


OWN_FAMILIES = {
    "orange_nlmer": {"model": "circumference ~ (1 | Tree)", "family": logistic},
    "theoph_nlme": {
        "model": "conc ~ 1; lka ~ (1 | Subject); lcl ~ (1 | Subject)",
        "family": first_order,
    },
    "bodyweight_varpower": {"model": "weight ~ Time * Diet + (Time | Rat)", "family": power_normal},
}


def arguments(name):
    """With the peer's own approximation, which is of the first order unless the case says so."""
    case = CASES[name]
    typed = case["as_typed_in_r"]
    given = {"model": typed["model"], "data": pd.read_parquet(FOLDER / case["table"])}
    if name in OWN_FAMILIES:
        return given | typed["kwargs"] | OWN_FAMILIES[name]
    given |= {"method": "HL(1,1)", "reml": True, **typed["kwargs"]}
    if "ties='breslow'" in case["r_call"]:
        given["family"] = "cox_breslow"
    if name == "mcycle_gaulss":  # as in the peer's call with large bases
        given |= {"model": "accel ~ s(times); phi ~ s(times)", "method": "laplace"}
    if name == "cairo_cyclic":  # gamm takes the correlation as an argument
        given |= {"model": f"{given['model']} + residual(ar1(day.of.year | year))", "reml": False}
    return given | RESPELT.get(name, {})

"""Write the fixtures of the current format version. Those of earlier versions must stay."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import hlik
from hlik.storage.archive import VERSION

FOLDER = Path(__file__).parent.parent / "tests" / "saved"
sys.path.append(str(FOLDER.parent))
from saved_code import PASSED_BACK  # noqa: E402

growth, seizures = hlik.dataset("orthodont"), hlik.dataset("epilepsy")
patients = seizures.groupby("patient", as_index=False)[["T", "B", "y"]].max()
patients = patients.assign(time=1 / (1 + patients["y"]), status=np.arange(59) % 5 > 0)
CASES = {
    "double": (
        {
            "model": "distance ~ center(age) + Sex + (1 | Subject); phi ~ Sex + (1 | Subject)",
            "data": growth,
        },
        {"age": [9, 13], "Sex": ["Male", "Female"], "Subject": ["M01", "F02"]},
    ),
    "singular": (
        {
            "model": "distance ~ age + (age + I(age**2) | Subject)",
            "data": growth.query("Sex == 'Male'").head(32),
        },
        {"age": [9, 13], "Subject": ["M01", "M02"]},
    ),
    "structured": (
        {
            "model": "y ~ T + spline(B) + gamma(1 | patient)",
            "data": seizures,
            "family": "poisson",
            "method": "HL(2,2)",
        },
        {"T": [0, 1], "B": [1.0, 2.0], "patient": [1, 59]},
    ),
    "joint": (
        {
            "model": {
                "count": hlik.Response("y ~ V + (1 |p| patient)", family="poisson", data=seizures),
                "event": hlik.Response(
                    "Surv(time, status) ~ T + shared(1 |p| patient)", family="cox", data=patients
                ),
            },
            "hold": {"loading(p)": 0.5},
        },
        {"V": [-3, 3], "patient": [1, 59]},
    ),
    "zeros": (
        {
            "model": "y ~ factor(T) + s(B, k=5) + (1 | patient); zi ~ B",
            "data": seizures,
            "family": "hurdle(poisson)",
        },
        {"T": [0, 1], "B": [1.0, 2.0], "patient": [1, 59]},
    ),
    "ordinal": (
        {"model": "pmin(y, 3) ~ B + (1 | patient)", "data": seizures, "family": "ordinal"},
        {"B": [1.0, 2.0], "patient": [1, 59]},
    ),
    "errors": (
        {"model": "distance ~ Sex + age + residual(toep(0 + age | Subject))", "data": growth},
        {"age": [9, 13], "Sex": ["Male", "Female"]},
    ),
}

rng = np.random.default_rng(0)
few = seizures.head(80).assign(n=np.arange(80) % 3, w=lambda d: d["n"] + 1)
boys = growth.head(48).assign(visit=lambda d: "week " + d["age"].astype(str))
tied = patients.assign(time=patients["y"] // 4 + 1)
series = pd.DataFrame({"t": np.arange(60), "y": rng.normal(size=60) * np.repeat([1, 3, 1], 20)})
field = pd.DataFrame(rng.uniform(size=(12, 2)), columns=["east", "north"]).loc[np.arange(36) % 12]
field["y"] = np.sin(4 * field["east"]) + rng.normal(0, 0.2, 36)
kinship = 0.5 ** abs(np.arange(12) - np.arange(12)[:, None])
names = boys["Subject"].unique()
COUNTS = {"model": "y ~ B + (1 | patient)", "data": few, "family": "poisson"}
COX = {"model": "Surv(time, status) ~ T + B", "data": tied}
PATIENTS = {"B": [1.0, 2.0], "V": [-1, 3], "T": [0, 1], "patient": [1, 12]}
BOYS = {"age": [8, 14], "Subject": ["M01", "M10"], "visit": ["week 8", "week 14"]}
CASES |= {
    "quadrature": (COUNTS | {"method": "quadrature"}, PATIENTS),
    "propagation": (COUNTS | {"method": "EP"}, PATIENTS),
    "auto": (
        COUNTS | {"model": "I(y > 3) ~ V + (1 | patient)", "family": "bernoulli", "method": "auto"},
        PATIENTS,
    ),
    "laplace": (COUNTS | {"method": "laplace"}, PATIENTS),
    "joint_mode": (COUNTS | {"method": "HL(0,1)"}, PATIENTS),
    "extended": (COUNTS | {"method": "EQL"}, PATIENTS),
    "known_phi": (
        COUNTS | {"model": "y ~ B + gamma(1 | patient)", "family": "quasipoisson", "method": "EQL"},
        PATIENTS,
    ),
    "marginal": (COUNTS | {"reml": False}, PATIENTS),
    "breslow": (COX | {"family": "cox" if VERSION < 3 else "cox_breslow"}, PATIENTS),
    "efron": (COX | {"family": "cox_efron" if VERSION < 3 else "cox"}, PATIENTS),
    "weibull": (COX | {"family": "weibull"}, PATIENTS),
    "periods": (
        {"model": "Surv(time, status) ~ B", "data": tied.query("time < 5"), "family": "bernoulli"},
        PATIENTS | {"time": [1, 2]},
    ),
    "censored": (
        {
            "model": "cbind(pmin(distance, 27), ifelse(distance < 27, distance, Inf)) ~ age",
            "data": boys,
            "family": "censored(gaussian)",
        },
        BOYS,
    ),
    "weights": (
        {
            "model": "log1p(y) ~ B + (1 | patient)",
            "data": few,
            "frequency_weights": "n",
            "precision_weights": "w",
        },
        PATIENTS,
    ),
    "priors": (COUNTS, PATIENTS),
    "own": ({"model": "y ~ twice(B) + bell(1 | patient)", "data": few}, PATIENTS),
    "terms": ({}, None),
    "related": (
        {
            "model": "distance ~ age + related(Subject, cov=K)",
            "data": boys,
            "context": {"K": pd.DataFrame(kinship, names, names)},
        },
        BOYS,
    ),
    "matern": (
        {"model": "y ~ matern(east, north, nu=1.5)", "data": field},
        {"east": [0.2, 0.6], "north": [0.5, 0.1]},
    ),
    "series": ({"model": "distance ~ age + ar1(age | Subject)", "data": growth}, BOYS),
    "volatility": ({"model": "y ~ 1; phi ~ garch(t)", "data": series}, {"t": [59, 61]}),
    "failed": ({"model": "distance ~ age + (1 | Subject:age)", "data": boys}, BOYS),
}
WITHOUT_DATA = ("double", "structured", "zeros", "related", "efron")
CASES |= {f"{name}_without_data": CASES[name] for name in WITHOUT_DATA if VERSION > 2}
# Fits that the writer of version 2 read in a way that has since been mended.
MISREAD = {
    "visits": (
        {"model": "distance ~ age + residual(toep(0 + visit | Subject))", "data": boys},
        BOYS,
    ),
    "matrix": (
        {
            "model": "distance ~ age + related(Subject, cov=K)",
            "data": boys,
            "context": {"K": kinship},
        },
        BOYS,
    ),
    "percent": ({"model": "distance ~ I(2 * age %% 3) + (1 | Subject)", "data": boys}, BOYS),
    "scale": (
        {
            "model": "distance ~ scale(age) + (1 | Subject)",
            "data": boys.assign(distance=boys["distance"].where(boys["distance"] < 28)),
        },
        BOYS,
    ),
}
CASES |= {f"misread_{name}": each for name, each in MISREAD.items() if VERSION == 2}


def figures(fit, new):
    tables = {"tidy": fit.tidy()[["estimate", "std_error"]]}
    tables["varcorr"] = fit.varcorr()[["estimate", "conf_low", "conf_high"]]
    if new:
        tables["predictions"] = fit.predict(new, se=True)
    if "Effects:" in fit.summary():
        tables["ranef"] = fit.ranef()[["estimate", "std_error"]].head(3)
    kinds = ["marginal", "restricted", "conditional"]
    return {
        "new": new,
        **{key: table.to_numpy().tolist() for key, table in tables.items()},
        "loglik": {kind: fit.loglik(kind) for kind in [*kinds, "h"]},
        "aic": {kind: fit.aic(kind) for kind in kinds},
        "fit": [fit.method, fit.reml, fit.converged, fit.nobs],
    }


for name, (arguments, new) in CASES.items():
    path = FOLDER / f"v{VERSION}_{name}.hlik"
    if not path.exists():
        fit = hlik.fit(**arguments | PASSED_BACK.get(name, {}))
        fit.save(path, **{"data": False} if name.endswith("without_data") else {})
        path.with_suffix(".json").write_text(json.dumps(figures(fit, new)) + "\n")
        print(path.name, fit)

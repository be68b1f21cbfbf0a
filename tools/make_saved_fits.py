"""Write the fixtures of the current format version. Those of earlier versions must stay."""

import json
from pathlib import Path

import numpy as np

import hlik
from hlik.storage.archive import VERSION

FOLDER = Path(__file__).parent.parent / "tests" / "saved"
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

FOLDER.mkdir(exist_ok=True)
for name, (arguments, new) in CASES.items():
    path = FOLDER / f"v{VERSION}_{name}.hlik"
    if not path.exists():
        fit = hlik.fit(**arguments)
        fit.save(path)
        tables = {
            "tidy": fit.tidy()[["estimate", "std_error"]],
            "predictions": fit.predict(new, se=True),
        }
        expected = {"new": new} | {key: table.to_numpy().tolist() for key, table in tables.items()}
        path.with_suffix(".json").write_text(json.dumps(expected) + "\n")

"""The multivariate and joint models of the h-likelihood lecture notes, as arguments of `hlik.fit`.

Their tables are read from the folder that HLIK_REFERENCE_DATA names.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from hlik import Response


def table(name):
    return pd.read_csv(Path(os.environ["HLIK_REFERENCE_DATA"]) / f"{name}.csv")


def ethylene_glycol(first="(1 |p| litter)", second="(1 |p| litter)"):
    model = {
        "y1": Response(f"y1 ~ dose + dose2 + {first}"),
        "y2": Response(f"y2 ~ dose + dose2 + {second}", family="bernoulli"),
    }
    return {"model": model, "data": table("ethylene_glycol")}


def _joint(data, measured, events, first_rows, family):
    model = {"y": Response(measured)}
    model |= {name: Response(line, family=family, data=first_rows) for name, line in events.items()}
    return {"model": model, "data": data}


def renal(family="cox_breslow"):
    data, event = table("renal"), "Surv(sur_time, status) ~ sex + age + shared(1 |p| id)"
    measured = "icr ~ month + sex + age + (1 |p| id)"
    return _joint(data, measured, {"t": event}, data.query("first == 1"), family)


def aids(family="cox_breslow"):
    data, event = table("aids"), "Surv(Time, death) ~ drug + shared(1 |p| patient)"
    measured = "CD4 ~ obstime + drug + (1 |p| patient)"
    return _joint(data, measured, {"t": event}, data.drop_duplicates("patient"), family)


def pbcseq(family="cox_breslow"):
    data = table("pbcseq").assign(year=lambda d: d.day / 365.25, male=lambda d: 1 * (d.sex == "m"))
    events = {
        cause: f"Surv(futime, status == {code}) ~ male + trt + shared(1 |p| id)"
        for cause, code in [("death", 2), ("transplant", 1)]
    }
    measured = "log(bili) ~ year + male + trt + (1 |p| id)"
    return _joint(data, measured, events, data.drop_duplicates("id"), family)


def competing(name, first, second):
    left = {
        "competing_pairs": "Surv(ftime, fstatus == {})",
        "competing_sim": "Surv(time, status == {})",
    }
    model = {
        f"cause{code}": Response(f"{left[name].format(code)} ~ {right}", family="cox_breslow")
        for code, right in [(1, first), (2, second)]
    }
    return {"model": model, "data": table(name)}


def arthritis():
    data, fixed = table("arthritis"), "time + age + sex"
    haq, das28, radai = (data[data["outno"] == k] for k in (1, 2, 3))
    return {
        "model": {
            "das28": Response(f"outcome ~ {fixed} + (1 + time |p| id)", data=das28),
            "haq": Response(f"outbin ~ {fixed} + (1 |p| id)", family="bernoulli", data=haq),
            "radai": Response(f"outbin ~ {fixed} + (1 |p| id)", family="bernoulli", data=radai),
        }
    }


def twins():
    lines = "y{} ~ C(x1) + C(x2) + C(x3) + C(x4) + (1 |p| pairnum); phi ~ x5"
    return {
        "model": {f"y{k}": Response(lines.format(k)) for k in range(1, 5)},
        "data": table("nmsqt"),
    }


def cognitive(more=""):
    right = " + ".join(f"x{k}" for k in range(1, 21)) + " + (1 |p| id)" + more
    model = {f"y{k}": Response(f"y{k} ~ {right}") for k in range(1, 5)}
    return {"model": model, "data": table("cognitive")}


def mothers_stress(first="(1 |p| id)", second="(1 |p| id)"):
    data = table("mother_stress")
    fixed = " + ".join(data.columns.drop(["id", "stress", "illness"]))
    model = {
        name: Response(f"{name} ~ {fixed} + {term}", family="bernoulli")
        for name, term in [("stress", first), ("illness", second)]
    }
    return {"model": model, "data": data}


def liver(in_phi=""):
    right = "month + (1 |p| subject)"
    model = {y: Response(f"{y} ~ {right}; phi ~ month{in_phi}") for y in ("lbili", "platelet")}
    model["spiders"] = Response(f"spiders ~ {right}", family="bernoulli")
    return {"model": model, "data": table("pbc910")}


def lsat6():
    data = table("lsat6").rename(columns=lambda name: name.replace("Item ", "item"))
    terms = ["(1 |p| person)", *["shared(1 |p| person)"] * 4]
    model = {
        item: Response(f"{item} ~ {term}", family="bernoulli")
        for item, term in zip(data.columns, terms, strict=True)
    }
    return {"model": model, "data": data.assign(person=np.arange(len(data)))}


_COMMON = ("competing_sim", "x1 + x2 + (1 |p| id)", "x1 + x2 + shared(1 |p| id)")
JOINT = {
    "renal_joint_breslow": renal,
    "aids_joint_breslow": aids,
    "pbcseq_joint_competing": pbcseq,
    "competing_pairs_shared": lambda: competing(
        "competing_pairs", "z + (1 |p| ID)", "z + shared(1 |p| ID)"
    ),
    "competing_sim_bivariate": lambda: competing("competing_sim", *["x1 + x2 + (1 |p| id)"] * 2),
    "competing_sim_shared": lambda: competing(*_COMMON) | {"hold": {"loading(p)": 1.0}},
}
_HEAVY_PHI, _HEAVY_EFFECTS = "; phi ~ (1 | id)", "; var(mu|id) ~ (1 | id)"
_GLMS = {"method": "EQL", "solver": "iwls"}  # HL(1,1) has no root: see cognitive.py
MULTIVARIATE = {
    "arthritis": arthritis,
    "twins": twins,
    "cognitive": cognitive,
    "cognitive, effects in phi": lambda: cognitive(_HEAVY_PHI) | _GLMS,
    "cognitive, effects in phi and lam": lambda: cognitive(_HEAVY_PHI + _HEAVY_EFFECTS) | _GLMS,
    "stress, independent": lambda: mothers_stress("(1 | id)", "(1 | id)"),
    "stress, correlated": mothers_stress,
    "stress, shared": lambda: mothers_stress(second="shared(1 |p| id)"),
    "stress, effects in lam": lambda: mothers_stress(*["(1 |p| id)" + _HEAVY_EFFECTS] * 2),
    "liver": liver,
    "liver, effects in phi": lambda: liver(" + (1 | subject)"),
}

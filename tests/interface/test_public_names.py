"""What users may rely on. A released name, argument or column may be added to, never removed."""

import re
from pathlib import Path

import make_reference
import numpy as np
from simulated import event_times

import hlik
from hlik.cli.arguments import parser


def offered():
    yield "hlik: " + " ".join(hlik.__all__)
    yield "hlik.families: " + " ".join(hlik.families.__all__)
    for functions in make_reference.callables().values():
        yield from (name + make_reference.signature(each) for name, each in functions.items())
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        yield f"hlik {name}: " + " ".join(re.findall(r"--[a-z-]+", command.format_usage()))

    data = event_times(1)
    fit = hlik.fit("x ~ w + (1 | g)", data, hold={"var(mu|g)": -1})
    timed = hlik.fit("Surv(time, status) ~ x + strata(c)", data, family="cox")
    selection = hlik.select("x ~ w + time", data, folds=2)
    tests = hlik.multiple_test(differences=np.sinh(np.linspace(-2, 3, 50)), variances=1.0)
    check = fit.check_approximation()
    for result in (fit, selection, tests, check):
        yield f"{type(result).__name__}: " + " ".join(e for e in dir(result) if e[0] != "_")
    tables = {
        **{
            e: getattr(fit, e)()
            for e in ("tidy", "confint", "varcorr", "ranef", "wald_test", "verify")
        },
        "bootstrap": fit.bootstrap(1),
        **{e: getattr(fit, e)("w", at={"w": [0, 1]}) for e in ("means", "contrasts")},
        "predict": fit.predict(se=True),
        "predictive": fit.predictive(data[:1], method="normal"),
        "compare": hlik.compare(fit, fit),
        "baseline_hazard": timed.baseline_hazard(),
        "check_approximation": check.table,
        "select": selection.scores,
        "multiple_test": tests.table,
    }
    yield from (f"columns of {name}: " + " ".join(table) for name, table in tables.items())


def test_the_public_names_are_those_pinned():
    assert (
        list(offered()) == (Path(__file__).parents[1] / "public_names.txt").read_text().splitlines()
    )


def test_the_reference_is_current():
    assert make_reference.PAGE.read_text(encoding="utf-8") == make_reference.page()

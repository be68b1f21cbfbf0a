"""Expected values: criteria.json, an independent dense evaluation of each method's criteria."""

import pytest
from conftest import Reference
from marks import thorough

import hlik

CASES = [
    case
    for case in Reference().cases("criteria.json")
    if case["method"] != "importance sampling" and "rho" not in case
]


@thorough
@pytest.mark.parametrize("case", CASES, ids=[f"{c['id']}-{c['method']}-{c['reml']}" for c in CASES])
def test_case(case, reference):
    fit = hlik.fit(
        case["model"],
        reference.table(case["data"]),
        family=case["family"],
        method=case["method"],
        reml=case["reml"],
    )
    for component, expected in case["coef"].items():
        estimates = fit.coef(component).rename(lambda t: t.split("[T.")[1][:-1] if "C(" in t else t)
        assert estimates.to_dict() == pytest.approx(expected, abs=2e-3)
    for kind, deviance in case.get("deviance", {}).items():
        assert -2 * fit.loglik(kind) == pytest.approx(deviance, abs=2e-3)
    if "se_mu" in case:
        assert list(fit.se()[list(case["coef"]["mu"])]) == pytest.approx(case["se_mu"], abs=1e-4)

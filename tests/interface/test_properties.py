"""Seeded properties. Expected values: the same fit before a change that must not matter."""

import numpy as np
import pandas as pd
import pytest
from marks import thorough
from simulated import RESPONSES, WITH_PHI, left, simulate

import hlik

TERMS = [
    "(1 | g)",
    "(1 + x | g)",
    "(x || g)",
    "gamma(1 | g)",
    "(1 | top/g)",
    "ar1(t)",
    "spline(t)",
    "rw(t)",
]
METHODS = ["HL(1,1)", "HL(0,1)", "laplace"]


def random_case(seed):
    rng = np.random.default_rng(seed)
    family = list(RESPONSES)[seed % len(RESPONSES)]
    data = simulate(family, seed, groups=14, size=8).assign(
        t=lambda d: d["g"], c=lambda d: d["c"].astype(str)
    )
    lines = [
        f"{left(family)} ~ x + c + {TERMS[seed % len(TERMS)]}",
        *["phi ~ x"] * (family in WITH_PHI),
    ]
    return rng, data, lines, {"family": family, "method": str(rng.choice(METHODS))}


@thorough
@pytest.mark.parametrize("seed", range(12))
def test_order_and_units_change_only_labels_and_scales(seed):
    rng, data, lines, options = random_case(seed)
    scale, shift = (
        (10.0 ** rng.integers(-6, 7), 1e4 * rng.normal())
        if options["family"] == "gaussian" and "gamma" not in lines[0]  # which has its own scale
        else (1, 0)
    )
    changed = data.sample(frac=1, random_state=seed).assign(
        x=lambda d: (
            1e6 * d["x"] + 1e4 * ("||" not in lines[0])
        ),  # independence depends on the origin
        y=lambda d: scale * (d["y"] + shift),
        g=lambda d: pd.Categorical(d["g"], rng.permutation(14)),
        c=lambda d: pd.Categorical(d["c"], rng.permutation(list("0123"))),
    )
    first, second = (hlik.fit(lines, each, **options) for each in (data, changed))
    assert first.converged and second.converged
    assert ("boundary" in first.summary()) == ("boundary" in second.summary())
    expected, found = first.predict(se=True), second.predict(se=True).sort_index() / scale
    np.testing.assert_allclose(
        found["estimate"] - shift, expected["estimate"], rtol=1e-4, atol=1e-5
    )
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=2e-3)
    assert second.loglik() + len(data) * np.log(scale) == pytest.approx(first.loglik(), abs=1e-4)


@thorough
@pytest.mark.parametrize("seed", range(12, 20))
def test_any_subset_of_the_rows_predicts_its_fitted_values(seed):
    rng, data, lines, options = random_case(seed)
    transforms = rng.permutation(
        ["center(x)", "scale(x)", "poly(x, 2)", "bs(x, df=4)", "cr(x, df=3, constraints='center')"]
    )
    lines = [
        line.replace("~ x", f"~ {each}") for line, each in zip(lines, transforms, strict=False)
    ]
    fit = hlik.fit(lines, data, **options)
    for size in (1, 5, 40):
        rows = data.sample(size, random_state=rng).assign(
            c=lambda d: pd.Categorical(d["c"], list("3210"))
        )
        np.testing.assert_allclose(fit.predict(rows.drop(columns="y")), fit.fitted()[rows.index])
        if len(lines) > 1:
            np.testing.assert_allclose(
                fit.predict(rows[["x"]], "phi"), fit.fitted("phi")[rows.index]
            )
    with pytest.raises(ValueError, match="unseen"):
        fit.predict(data[:3].assign(c="unseen"))


PIECES = [
    *"()()()||~~++-*:/,;`'\"[]{}#=^.\n\\ 01",
    *["x", "y", "g", "c", "phi", "(1 | g)", "(1 |p| g)", "gamma", "var(mu|g)", "offset(", "cbind("],
    *[
        "ar1(g)",
        "spline(",
        "C(",
        "I(",
        "order=2",
        "shared",
        "Surv(",
        "strata(c)",
        "é",
        "\0",
        "1e999",
    ],
]
SEEDS = [
    "y ~ x + (1 + x |p| g) + (1 | c); phi ~ 1 + (1 |p| g)",
    "y ~ rw(g, order=2) + offset(x)",
    "y ~ C(c) * x + gamma(1 | top/g); var(mu|top) ~ 1",
]


@thorough
@pytest.mark.filterwarnings(
    "ignore:Dropped from", "ignore::SyntaxWarning", "ignore::DeprecationWarning"
)
def test_any_text_gives_a_model_or_a_clear_error(rng):
    data, built = simulate("gaussian", 1), 0
    for _ in range(2500):
        text = SEEDS[rng.integers(len(SEEDS))]
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(text) + 1)
            text = (
                text[:start]
                + PIECES[rng.integers(len(PIECES))] * rng.integers(2)
                + text[start + rng.integers(4) :]
            )
        try:
            built += isinstance(hlik.build_model(text, data), hlik.Model)
        except ValueError as error:
            assert 20 < len(str(error)) < 700 and "\n" not in str(error), text
    assert built > 100


@pytest.mark.parametrize(
    "right",
    [
        "x + " * 100_000 + "x",
        "(" * 5000 + "x" + ")" * 5000,
        "(1 | " + "g/" * 3000 + "g)",
        " * ".join(f"I(x + {k})" for k in range(40)),
        "(" + " + ".join(f"I(x + {k})" for k in range(30)) + ") ** 20",
        "(x + w) ^ 999999999",
        "I(" + "-" * 9000 + "x)",
        " + ".join(["(1 | g)"] * 1500),
    ],
    ids=lambda text: text[:12],
)
def test_huge_equations_are_refused_without_being_expanded(right, monkeypatch):
    monkeypatch.setattr(
        "hlik.formula.columns.design._columns", lambda *_: pytest.fail("It was evaluated.")
    )
    with pytest.raises(ValueError, match=r"longer than|deep|more than|Cannot evaluate"):
        hlik.build_model(f"y ~ {right}", simulate("gaussian", 1))

"""Where R's grammar is not Python's or formulaic's. Expected values: the terms written out, by the
rules in R's help pages for `formula` and `Syntax`."""

import numpy as np
import pandas as pd
import pytest

import hlik

RNG = np.random.default_rng(6)
DATA = pd.DataFrame(np.indices((3, 3, 2, 4)).reshape(4, -1).T + 1, columns=[*"abct"])
DATA = DATA.assign(f=DATA["a"].map("f{}".format), x=RNG.normal(size=72), k=RNG.integers(1, 9, 72))
DATA["y"] = RNG.normal(size=72)


def maps(model):
    """Each unknown's columns in the response's term."""
    built = hlik.build_model(model, DATA)
    shapes = [each.size for each in built.unknowns.values()]
    inputs = built.terms[0].expressions.values()
    return shapes, np.hstack(
        [a @ np.eye(a.shape[1]) for e in inputs for a in e.maps.values() if a.shape[0] > 1]
    )


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("I(2 * k %% 3)", "I(2 * (k % 3))"),
        ("I((2 * k) %% 3)", "I((2 * k) % 3)"),
        ("I(x / 2 * k %% 5 %/% 2 * t)", "I(x / 2 * ((k % 5) // 2) * t)"),
        ("I(3 * -k %/% 2^2)", "I(3 * ((-k) // 4))"),
        ("(f + 0)/x", "0 + f + f:x"),
        ("x + (f - 1)", "0 + x + f"),
        ("(1 + x):f", "x:f"),
        ("0 + I(k > 4)", "0 + factor(k > 4)"),
        ("x:I(k > 4)", "x:factor(k > 4)"),
        ("I(k > 4)/f", "factor(k > 4)/f"),
        ("x * I(k > 4)", "x * factor(k > 4)"),
        ("(0 + I(k > 4) | a)", "(0 + factor(k > 4) | a)"),
        ("0 + I((k > 4) * (x > 0))", "0 + I(1 * (k > 4 & x > 0))"),
        ("x - -k", "x + k"),
        ("x %in% f", "x:f"),
        ("((0 + f) | b)", "(0 + f | b)"),
        ("(1 | a * b)", "(1 | a) + (1 | b) + (1 | a:b)"),
        ("(1 | (a + b)/c)", "(1 | a) + (1 | b) + (1 | a:b:c)"),
        ("ar1(t | a/b/c)", "ar1(t | a) + ar1(t | a:b) + ar1(t | a:b:c)"),
        ("ou(t | a + b)", "ou(t | a) + ou(t | b)"),
        ("ar1(factor(t) - 1 | (a/b))", "ar1(t | a) + ar1(t | a:b)"),
        ("ar1(-1 + factor(t) | a)", "ar1(t | a)"),
        ("ar1(t | a // 2)", "ar1(t | I(a > 1))"),
        ("cs(0 + factor(t) | a/b)", "cs(0 + factor(t) | a) + cs(0 + factor(t) | a:b)"),
    ],
)
def test_the_same_model(typed, meant):
    (shapes, found), (expected_shapes, expected) = (maps(f"y ~ {e}") for e in (typed, meant))
    assert shapes == expected_shapes and np.array_equal(found, expected)


def test_errors_are_correlated_within_the_innermost_groups():
    found, meant = (hlik.fit(f"y ~ residual(ar1(t | {e}))", DATA) for e in ("a/(b/c)", "a:b:c"))
    assert found.loglik() == meant.loglik()


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("I(x - x[1])", r"x\[1\] is R's form"),
        ("x + y", "response 'y' is also a term"),
        ("C(a + 1, contr.treatment(base=2))", "level in place 2"),
        ("x %in% (f + k)", "%in%"),
        ("residual(ar1(t | a * b))", "one grouping"),
        ("ar1(t | a/b, tag='p')", "several terms"),
    ],
)
def test_what_is_refused(typed, message):
    with pytest.raises(ValueError, match=message):
        hlik.build_model(f"y ~ {typed}", DATA)

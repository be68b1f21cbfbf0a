"""Labels in two Unicode forms. Expected values: the fit with every label in one form."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import hlik

ROW, RNG = np.arange(72), np.random.default_rng(7)
DATA = pd.DataFrame({"t": ROW % 6, "y": RNG.normal(size=72) + RNG.normal(size=12)[ROW // 6]})
DATA["g"] = [f"Andr\u00e9 {k}" for k in ROW // 6]
DATA["f"] = np.array(["caf\u00e9", "cr\u00e8me", "th\u00e9"])[ROW % 3]
DATA["b"] = np.where(RNG.random(72) < 0.5, "gu\u00e9ri", "d\u00e9c\u00e9d\u00e9")


def decomposed(every, dtype):
    def respelt(column):
        return [e if k % every else unicodedata.normalize("NFD", e) for k, e in enumerate(column)]

    return DATA.assign(**{e: pd.Series(respelt(DATA[e]), dtype=dtype) for e in "gfb"})


@pytest.mark.parametrize("dtype", [object, "string[pyarrow]", "category"])
@pytest.mark.parametrize(
    ("model", "family"),
    [
        ("y ~ f + (1 | g); phi ~ I(f == 'the\u0301')", "gaussian"),
        ("y ~ C(f, Treatment('the\u0301')) + (1 | g:b)", "gaussian"),
        ("y ~ interaction(f, b) + residual(ar1(t | g))", "gaussian"),
        ("b ~ y", "bernoulli"),
        ("Surv(exp(y)) ~ t + strata(f)", "cox"),
    ],
)
def test_one_level(model, family, dtype):
    fit, plain = (hlik.fit(model, each, family=family) for each in (decomposed(2, dtype), DATA))
    assert fit.loglik() == pytest.approx(plain.loglik())
    assert list(plain.predict(decomposed(1, dtype))) == pytest.approx(list(plain.predict(DATA)))

"""What every fit must be able to do. The results must agree with one another."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hlik


def check_in_use(fit, data, folder, trials=1, **own):
    rows = data.iloc[::-29]
    assert list(fit.predict(rows)) == pytest.approx(list(fit.fitted()[::-29]))
    table = fit.predict(rows, effects="averaged", se=True)
    assert table.eval("conf_low < estimate < conf_high").all()

    for name in fit._glms.names:
        assert fit.leverage(name).between(0, 1).all()
        for kind in ("deviance", "pearson", "quantile", "response"):
            assert (
                np.isfinite(fit.resid(name, kind=kind)).mean() > 0.9 or "boundary" in fit.summary()
            )
    assert 0.7 < fit.resid(kind="quantile").std() < 1.35
    fit.plot(ax=Figure().subplots(2, 2))

    draws = fit.simulate(20, effects="given")
    if draws.columns.nlevels == 1:
        errors = draws.mean(axis=1) / trials - fit.predict(scale="mean")
        assert abs(errors.mean()) < 4 * errors.sem()
    again = fit.refit(fit.simulate(1)[0])
    assert again.converged and again.loglik() != fit.loglik()

    fit.save(folder / "fit.hlik")
    for back in (hlik.load(folder / "fit.hlik", **own), pickle.loads(pickle.dumps(fit))):
        assert repr(back.summary()) == repr(fit.summary())
        assert list(back.predict(rows)) == pytest.approx(list(fit.predict(rows)))


def check_alike(fit, other):
    """Two searches for nearly one root. Degrees of freedom compare by their ratio."""
    table, expected = fit.tidy(), other.tidy()
    assert list(table.pop("df")) == pytest.approx(list(expected.pop("df")), rel=1e-3, nan_ok=True)
    pd.testing.assert_frame_equal(table, expected, atol=1e-3)


def check_like(fit, loglik, slope, error):
    """Another program's log-likelihood, and its coefficient of x with that one's error."""
    assert fit.converged and fit.loglik() == pytest.approx(loglik, abs=1e-3)
    assert (fit.coef()["x"], fit.se()["x"]) == pytest.approx(
        (slope, error), abs=2e-3 * error + 1e-5
    )

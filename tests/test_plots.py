"""What the figures hold. Expected values: the tables of the same fit."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from simulated import simulate

import hlik

DATA = simulate("gaussian", 1)


def test_panels_hold_the_studentized_residuals():
    fit = hlik.fit("y ~ x + (1 | g); phi ~ x", DATA)
    level, spread, normal, histogram = fit.plot("phi")
    plt.close(level.figure)
    residuals = fit.resid("phi", kind="studentized")
    expected = np.c_[fit.predict(component="phi", scale="link"), residuals]
    np.testing.assert_allclose(level.lines[1].get_xydata(), expected)
    np.testing.assert_allclose(spread.lines[0].get_ydata(), abs(residuals))
    np.testing.assert_allclose(normal.lines[1].get_ydata(), np.sort(residuals))
    assert histogram.patches
    with pytest.raises(ValueError, match="must hold 4"):
        fit.plot(ax=Figure().subplots())


def test_a_smooth_has_the_band_of_predict():
    fit = hlik.fit("y ~ spline(g)", DATA)
    ax = fit.plot(kind="smooth", ax=Figure().subplots())
    expected = fit.predict({"g": np.arange(12)}, se=True)
    edge = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(ax.lines[1].get_ydata(), expected["estimate"])
    assert [edge[:, 1].min(), edge[:, 1].max()] == pytest.approx(
        [expected["conf_low"].min(), expected["conf_high"].max()]
    )


def test_a_profile_is_the_closed_form():
    ax = hlik.fit("y ~ 1", DATA).plot(kind="profile", ax=Figure().subplots())
    mean, deviance = ax.lines[1].get_data()
    t = stats.ttest_1samp(DATA["y"].to_numpy()[None], mean[:, None], axis=1).statistic
    np.testing.assert_allclose(deviance, 72 * np.log1p(t**2 / 71), atol=1e-6)


def test_labels_stay_text():
    data = DATA.assign(**{"$g$": [f"$\\oops{{{g}$" for g in DATA["g"]]})
    figure = Figure()
    ax = hlik.fit("y ~ x + (1 | `$g$`)", data).plot(kind="effects", ax=figure.subplots())
    figure.savefig(io.BytesIO())  # mathematics would fail to parse here
    assert ax.get_ylabel() == r"\$g\$"

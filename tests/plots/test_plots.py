"""What the figures hold. Expected values: the tables of the same fit."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from marks import thorough
from matplotlib.figure import Figure
from scipy import stats
from simulated import simulate

import hlik

DATA = simulate("gaussian", 1)


def test_panels_hold_the_residuals():
    fit = hlik.fit("y ~ x + (1 | g); phi ~ x", DATA)
    level, spread, normal, histogram = fit.plot()
    plt.close(level.figure)
    residuals = fit.resid(kind="studentized")  # which are the quantile ones, for a normal response
    expected = np.c_[fit.predict(effects="zero"), residuals]
    np.testing.assert_allclose(level.lines[1].get_xydata(), expected)
    np.testing.assert_allclose(spread.lines[0].get_ydata(), abs(residuals))
    np.testing.assert_allclose(normal.lines[1].get_ydata(), np.sort(residuals))
    assert histogram.patches
    with pytest.raises(ValueError, match="must hold 4"):
        fit.plot(ax=Figure().subplots())


def look_right(fit, component):
    """Whether the points pass for standard normal, with no trend, by SciPy's tests."""
    x, z = fit.plot(component, ax=Figure().subplots(2, 2))[0].lines[1].get_data()
    return min(stats.kstest(z, "norm").pvalue, stats.pearsonr(x, z).pvalue) > 0.001


@thorough
@pytest.mark.parametrize(
    ("family", "truth", "line"),
    [
        ("gaussian", "gaussian", "; phi ~ x + (1 | g)"),
        ("gamma", "gamma", ""),
        ("poisson", "poisson", ""),
        ("quasipoisson", "poisson", ""),
        ("negative_binomial", "negative_binomial", ""),
        ("bernoulli", "bernoulli", ""),
    ],
)
def test_the_panels_of_a_correct_model_look_correct(family, truth, line):
    data = simulate(truth, 1, groups=150, size=8, sd_phi=0.7 * bool(line))
    fit = hlik.fit("y ~ x + (1 | g)" + line, data, family=family, method="HL(1,1)")
    for component in [*fit.tidy()["component"].unique(), "mu|g"]:
        assert look_right(fit, component), component


def test_the_panels_of_a_wrong_model_look_wrong():
    data = simulate("negative_binomial", 1, groups=150, size=8)
    assert not look_right(
        hlik.fit("y ~ x + (1 | g)", data, family="poisson", method="HL(1,1)"), "mu"
    )
    data = simulate("gaussian", 1, groups=150, size=8, sd_phi=1.5)
    assert not look_right(hlik.fit("y ~ x + (1 | g)", data), "phi")


def test_an_outlier_keeps_its_size():
    data = simulate("gaussian", 1, groups=100)
    fit = hlik.fit("y ~ x", data.assign(y=data["y"] + 40 * (data.index == 7)))
    found = fit.plot(ax=Figure().subplots(2, 2))[0].lines[1].get_ydata()[7]
    assert found == pytest.approx(fit.resid(kind="studentized")[7]) and found > 15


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

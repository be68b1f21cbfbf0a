"""Saved and pickled fits. Expected values: the fit before it was saved."""

import datetime
import json
import pickle
import stat
import sys

import dateutil.tz
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from saved_code import bell, counts
from scipy import sparse
from simulated import simulate

import hlik
from hlik.storage.plain import Encoder, decoded

DATA = simulate("poisson", 1)


@pytest.fixture
def saved(tmp_path):
    hlik.fit("y ~ x + (1 | g)", DATA, family="poisson").save(path := tmp_path / "fit.hlik")
    return path


@pytest.mark.parametrize(
    "value",
    [
        {"W": {1: [2, (3, "a")]}, "none": None, "far": float("inf")},
        pd.Series(pd.cut([1, 5, np.nan], [0, 2, 9]), pd.period_range("2020", periods=3, freq="M")),
        pd.Series(pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"), [(1, 2), "a", None]),
        pd.DataFrame(
            {"a": ["x", None], 3: [0.5, np.nan]}, pd.MultiIndex.from_tuples([(1, "a"), (1, "a")])
        ),
    ],
)
def test_plain_data_comes_back(value):
    encode = Encoder()
    back = decoded(
        json.loads(json.dumps(encode(value), allow_nan=False)), encode.arrays.__getitem__
    )
    assert (
        back == value
        if isinstance(value, dict)
        else back.astype(object).equals(value.astype(object))
    )


def test_transforms_weights_holds_and_a_refit_are_kept(tmp_path):
    data = DATA.assign(n=np.arange(72) % 3, **{"my c": DATA["c"].astype(str).astype("string")})
    data.loc[3, "my c"] = None
    model = "y ~ bs(x, df=3) + `my c` + offset(np.log1p(n)) + related(g, precision=P)"
    options = {
        "family": "poisson",
        "frequency_weights": "n",
        "context": {"P": sparse.eye_array(12)},
    }
    fit = hlik.fit(model, data, hold={"var(mu|related(g))": -1}, **options).refit(data["y"] + 1)
    fit.save(tmp_path / "fit")
    back = hlik.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(back.tidy(), fit.tidy())
    pd.testing.assert_series_equal(back.resid(), fit.resid())
    pd.testing.assert_series_equal(back.predict(data[:5]), fit.predict(data[:5]))


def test_own_code_is_passed_back(tmp_path):
    own = {"family": counts, "effects": [bell], "context": {"twice": lambda x: 2 * x}}
    fit = hlik.fit("y ~ twice(x) + bell(1 | g)", DATA, **own)
    fit.save(path := tmp_path / "fit")
    for back in (hlik.load(path, **own), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_series_equal(back.predict(DATA), fit.fitted())
    for name in own:
        with pytest.raises(ValueError, match=rf"Pass it back: hlik.load\(path, {name}="):
            hlik.load(path, **{key: each for key, each in own.items() if key != name})
    with pytest.raises(ValueError, match="the very densities and functions"):
        hlik.load(path, **own | {"context": {"twice": lambda x: 3 * x}})


def test_a_model_of_terms(tmp_path):
    model = hlik.Model(
        hlik.Term(lambda y, eta: y * eta - jnp.exp(eta), y=DATA["y"], eta=hlik.fixed("beta"))
    )
    (fit := hlik.fit(model)).save(path := tmp_path / "fit")
    for back in (hlik.load(path, model=model), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(back.tidy(), fit.tidy())
    with pytest.raises(ValueError, match="model=model"):
        hlik.load(path)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match="known transforms"):
        hlik.fit("y ~ I(x.rank())", DATA).save(saved)
    monkeypatch.setattr(np, "save", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        hlik.fit("y ~ x", DATA).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    "zone",
    [
        "Asia/Kolkata",
        "UTC",
        dateutil.tz.gettz("Europe/Paris"),
        dateutil.tz.tzutc(),
        dateutil.tz.tzlocal(),
        dateutil.tz.tzoffset("mine", -12600),
        datetime.timezone(datetime.timedelta(hours=2), "summer"),
    ],
    ids=lambda zone: type(zone).__name__,
)
def test_times_in_any_zone_come_back(zone, tmp_path):
    days = pd.date_range("2024-03-01", periods=72, tz=zone)
    data = DATA.set_axis(days).assign(day=days)
    (fit := hlik.fit("y ~ rw(day)", data, hold={"var(mu|rw(day))": 0})).save(tmp_path / "fit")
    back = hlik.load(tmp_path / "fit")
    assert list(back.ranef().index) == list(days)
    np.testing.assert_allclose(back.predict(data[40:43]), fit.fitted()[40:43])


def test_a_fit_that_would_not_load_is_not_saved(tmp_path):
    rng = np.random.default_rng(0)
    fit = hlik.fit("y ~ jitter(x)", DATA, context={"jitter": lambda x: x + rng.normal(size=72)})
    with pytest.raises(ValueError, match="would not load"):
        fit.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_a_large_fit_is_given_a_file_that_allows_it(tmp_path, monkeypatch):
    fit = hlik.fit("y ~ C(g) * x", DATA)
    fit.save(short := tmp_path / "short")
    monkeypatch.setattr("hlik.storage.saving._FOR_ANY_FILE", 0)
    monkeypatch.setattr("hlik.storage.saving._FOR_EACH_BYTE", 1)
    with pytest.raises(ValueError, match=r"hlik.load\(path, memory="):
        hlik.load(short)
    fit.save(tmp_path / "long")
    for back in (hlik.load(tmp_path / "long"), hlik.load(short, memory=1e8)):
        pd.testing.assert_frame_equal(back.tidy(), fit.tidy())


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_saving_over_a_private_file_keeps_it_private(mode, saved):
    saved.chmod(mode)
    hlik.fit("y ~ x", DATA).save(saved)
    assert stat.S_IMODE(saved.stat().st_mode) == mode and not hlik.load(saved).varcorr().size

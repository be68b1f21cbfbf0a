"""Saved and pickled fits. Expected values: the fit before it was saved."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from simulated import simulate

import hlik
from hlik.storage.archive import VERSION
from hlik.storage.plain import Encoder, decoded

DATA = simulate("poisson", 1)
FIXTURES = Path(__file__).parent / "saved"


@pytest.fixture
def saved(tmp_path):
    hlik.fit("y ~ x + (1 | g)", DATA, family="poisson").save(path := tmp_path / "fit.hlik")
    return path


def rewritten(path, change, members=()):
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    content["fit.json"] = change(content["fit.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, each in (content | dict(members)).items():
            archive.writestr(name, each)
    return path


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_file_of_every_version_opens(version):
    """Beside each file stand the figures that the hlik which wrote it gave."""
    paths = sorted(FIXTURES.glob(f"v{version}_*.hlik"))
    for path in paths:
        fit, expected = hlik.load(path), json.loads(path.with_suffix(".json").read_text())
        found = fit.predict(expected["new"], se=True)
        np.testing.assert_allclose(found, expected["predictions"], rtol=1e-5)
        np.testing.assert_allclose(
            fit.tidy()[["estimate", "std_error"]], expected["tidy"], rtol=1e-5
        )
        assert fit.converged and "Converged" in fit.summary()
    assert paths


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
    @hlik.family(mu="log")
    def counts(y, mu):
        return y * jnp.log(mu) - mu

    @hlik.effect()
    def bell(u, lam):
        return -(u**2 / lam + jnp.log(lam)) / 2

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


@pytest.mark.parametrize(
    "term",
    [
        "I(open('ran', 'w').write('') + x)",
        "{open('ran', 'w').write('') + x}",
        "offset(np.save('ran', x))",
        "I(x.to_csv('ran'))",
        "(0 + I(x.to_csv('ran')) | g)",
        "ar1(x.to_csv('ran'))",
        "C(x, lambda: open('ran', 'w'))",
        "I([open('ran', 'w') for _ in x])",
        "I(9 ** 9 ** 9 ** 9)",
    ],
)
def test_a_file_cannot_run_code(term, saved, monkeypatch):
    monkeypatch.chdir(saved.parent)
    with pytest.raises(ValueError, match="only arithmetic and known transforms"):
        hlik.load(rewritten(saved, lambda text: text.replace("y ~ x", f"y ~ {term}")))
    assert list(saved.parent.iterdir()) == [saved]


def test_other_faults_of_a_file(saved):
    whole, pickled = saved.read_bytes(), io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object))
    for spoil, message in [
        (lambda: rewritten(saved, str, {"0.npy": pickled.getvalue()}), "damaged.*allow_pickle"),
        (
            lambda: rewritten(saved, lambda text: text.replace('"version": 1', '"version": 99')),
            "Upgrade",
        ),
        (lambda: rewritten(saved, lambda text: text.replace('"values"', '"other"')), "damaged"),
        (lambda: saved.write_bytes(whole[:-200]), "damaged"),
    ]:
        saved.write_bytes(whole)
        spoil()
        with pytest.raises(ValueError, match=message):
            hlik.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match="known transforms"):
        hlik.fit("y ~ I(x.rank())", DATA).save(saved)
    monkeypatch.setattr(np, "save", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        hlik.fit("y ~ x", DATA).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]

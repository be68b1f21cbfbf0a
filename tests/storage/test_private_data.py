"""What a file keeps of the user's frame. Expected values: the fit before it was saved."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from simulated import simulate

import hlik

DATA = simulate("gaussian", 1).assign(g=lambda d: "ward " + d["g"].astype(str))
SECRET, NUMBER = "Ada Lovelace", 1815.121
FIRST = {"method": "HL(1,1)", "reml": True}


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def holds_a_secret(path):
    secrets = SECRET.encode(), np.float64(NUMBER).tobytes(), str(NUMBER).encode()
    return any(each in contents(path) for each in secrets)


def with_row(**values):
    return pd.concat([DATA[:30], pd.DataFrame([values]), DATA[30:]], ignore_index=True)


def by_row(values, frame):
    return pd.Series(values, frame.index)


MODEL, LABELLED = "y ~ x + (1 | g)", DATA.set_axis([f"{SECRET} {k}" for k in DATA.index])
LEVELS = sorted({*DATA["g"]})
LEVELS = [SECRET + "!", *LEVELS[:4], SECRET, *LEVELS[4:], SECRET + "?"]
CASES = {
    "the index": (MODEL, LABELLED, {}),
    "the index's name": (MODEL, DATA.rename_axis(SECRET), {}),
    "an unused column": (MODEL, DATA.assign(name=SECRET), {}),
    "an incomplete row": (MODEL, with_row(x=NUMBER, g=SECRET), {}),
    "what is learnt from one": ("y ~ scale(x) + I(x > median(x))", with_row(x=NUMBER), {}),
    "its weight": (
        MODEL,
        with_row(x=1.0).assign(n=lambda d: np.where(d["y"].isna(), NUMBER, 2.0)),
        {"precision_weights": "n"},
    ),
    "a row of weight 0": (
        MODEL,
        with_row(y=NUMBER, x=0.0, g=SECRET),
        {"frequency_weights": np.arange(73) != 30},
    ),
    "a category": (MODEL, DATA.astype({"g": pd.CategoricalDtype(LEVELS)}), {}),
    "an ordered one": ("y ~ g", DATA.astype({"g": pd.CategoricalDtype(LEVELS, True)}), {}),
    "the context": (
        "y ~ x + spline(w, knots=4)",
        DATA,
        {"context": {"knots": SECRET, "x": SECRET, "other": SECRET}},
    ),
    "the labels of a vector": (
        "y ~ x + v",
        LABELLED,
        {
            "context": {"v": by_row(np.cos(np.arange(72)), LABELLED)},
            "precision_weights": by_row(1.0 + np.arange(72) % 2, LABELLED),
        },
    ),
    "another response": (
        {
            "a": hlik.Response("y ~ v", data=LABELLED),
            "b": hlik.Response("w ~ x", data=with_row(x=NUMBER)),
        },
        None,
        {"context": {"v": by_row(np.cos(np.arange(72)), LABELLED)}},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_file_holds_only_the_values_that_the_model_used(case, tmp_path):
    model, frame, options = CASES[case]
    fit, new = hlik.fit(model, frame, **FIRST, **options), DATA[:9].assign(v=0.5, n=1.0)
    for data in (False, True):
        fit.save(path := tmp_path / "fit", data=data)
        assert not holds_a_secret(path)
        np.testing.assert_allclose((back := hlik.load(path)).predict(new), fit.predict(new))
        assert repr(back.summary()) == repr(fit.summary())
    np.testing.assert_allclose(back.resid(), fit.resid(), atol=1e-9)


def test_a_secret_that_the_model_uses_would_be_found(tmp_path):
    for row in ({"x": NUMBER, "g": "ward 1"}, {"x": 0.0, "g": SECRET}):
        hlik.fit(MODEL, with_row(y=0.0, **row), **FIRST).save(tmp_path / "fit")
        assert holds_a_secret(tmp_path / "fit")


def test_a_value_that_depends_on_a_dropped_row_is_kept(tmp_path):
    context = {"ranked": lambda x: x.rank()}
    fit = hlik.fit("y ~ ranked(x)", with_row(x=0.0), context=context)
    fit.save(tmp_path / "fit")
    back = hlik.load(tmp_path / "fit", context=context)
    pd.testing.assert_series_equal(back.fitted(), fit.fitted())


def test_a_loaded_fit_takes_a_response_for_every_row_of_its_frame(tmp_path):
    frame = with_row(x=NUMBER, g=SECRET)
    (fit := hlik.fit(MODEL, frame, **FIRST)).save(tmp_path / "fit")
    first, second = (each.refit(frame["y"] ** 2) for each in (fit, hlik.load(tmp_path / "fit")))
    assert second.summary().header == first.summary().header
    pd.testing.assert_series_equal(second.coef(), first.coef())


def test_save_replaces_only_a_saved_fit(tmp_path):
    fit = hlik.fit("y ~ x", DATA)
    (table := tmp_path / "table.csv").write_text("y,x\n")
    with zipfile.ZipFile(book := tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("sheet.xml", "")
    with zipfile.ZipFile(other := tmp_path / "other.zip", "w") as archive:
        archive.writestr("fit.json", '{"format": "another"}')
    for path in (table, book, other):
        before = path.read_bytes()
        with pytest.raises(ValueError, match=f"{path.name}.*not a saved fit"):
            fit.save(path)
        assert path.read_bytes() == before
    (empty := tmp_path / "empty").touch()
    for _ in range(2):
        fit.save(empty)
    assert hlik.load(empty).converged

"""The code of the manual runs, and gives the figures that the pages show or quote.

What a page only prints is compared with hlik's earlier output in tests/stored_pages, which
HLIK_PAGES=write stores afresh. test_variants.py runs the page of recipes.
"""

import os
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from marks import exhaustive, further, thorough
from scipy import stats

import hlik

ROOT = Path(__file__).parents[2]
DOCS, OUTPUT = ROOT / "docs", ROOT / "tests" / "stored_pages"
CODE = re.compile(r"```(?:python|\{code-cell\})\n(.*?)```", re.DOTALL)
PAGES = [e for e in sorted(DOCS.glob("*.md")) if "```python" in e.read_text()]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run(path):
    names = {}
    for block in CODE.findall(path.read_text()):
        exec(block, names)
    assert all(each.converged for each in names.values() if isinstance(each, hlik.Fit))
    return SimpleNamespace(**names)


def figures(output):
    """Each decimal with its last place. The count of steps and of nodes is the solver's affair."""
    kept = re.sub(r"^.*(iteration|nodes).*$", "", output, flags=re.MULTILINE)
    found = re.findall(r"(-?\d+\.(\d+)(?:e([-+]\d+))?|-?\binf\b|\bNaN\b)", kept)
    places = [10.0 ** (int(power or 0) - len(decimals)) for _, decimals, power in found]
    return np.array([float(each[0]) for each in found]), np.array(places)


@pytest.mark.parametrize(
    "path",
    [ROOT / "README.md", *(further(each) for each in PAGES if each.name != "variants.md")],
    ids=lambda p: p.name,
)
def test_a_page_prints_what_it_did(path, capsys):
    """To its last digit, or to 1e-4, which is as far as quadrature settles."""
    with pd.option_context("display.width", 200, "display.max_columns", None):
        run(path)
    printed, file = capsys.readouterr().out, OUTPUT / f"{path.stem}.txt"
    if os.environ.get("HLIK_PAGES") == "write" and printed:
        file.write_text(printed)
    found = figures(printed)[0]
    expected, places = figures(file.read_text() if file.exists() else "")
    assert len(found) == len(expected), printed
    is_close = np.isclose(found, expected, 1e-4, np.maximum(1.5 * places, 1e-4), equal_nan=True)
    assert list(found[~is_close]) == list(expected[~is_close])


def test_the_readme_shows_the_summary_that_its_code_prints(capsys):
    text = (ROOT / "README.md").read_text()
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", text, re.DOTALL).groups()
    exec(code, {})
    assert re.sub(r"\d+ iter", "", capsys.readouterr().out) == re.sub(r"\d+ iter", "", shown)


def assert_quotes(name, *phrases):
    """The page's text has each phrase, and no decimal figure outside them."""
    text = " ".join(CODE.sub("", (DOCS / name).read_text()).split())
    for phrase in phrases:
        assert phrase in text
        text = text.replace(phrase, "")
    assert not re.findall(r".{0,30}\d\.\d.{0,30}", text)


@thorough
def test_a_first_mixed_model():
    page = run(DOCS / "first-model.md")
    fit, by_sex = page.fit, page.by_sex
    children = page.data.groupby("Sex")["Subject"].nunique()
    level, slope, gap, more = fit.coef()
    df, ratios = fit.tidy().query("component == 'mu'")["df"].round(), np.exp(by_sex.coef("phi"))
    phi, lam = (fit.coef(each).item() for each in ("phi", "var(mu|Subject)"))
    gaps = by_sex.contrasts("Sex", by="years", at=page.visits)
    assert_quotes(
        "first-model.md",
        f"{children['Female']} girls and {children['Male']} boys",
        f"`{fit.method}` is the [method]",
        f"at age 11, is {level:.1f} mm",
        f"Girls grow by {slope:.2f} mm",
        f"boys are {gap:.1f} mm above",
        f"Boys grow by {more:.2f} mm",
        f"the sexes has {df[2]:.0f}, since it compares {children.sum()} children",
        f"the slopes have {df[1]:.0f},",
        f"e^{{{phi:.2f}}} = {np.exp(phi):.2f}$",
        f"e^{{{lam:.2f}}} = {np.exp(lam):.2f}$",
        f"a girl is about {ratios.iloc[0]:.1f},",
        f"a boy is {ratios.iloc[1]:.1f} times",
        "a p-value under 0.01",
        f"At age 8 the boys are {-gaps['estimate'].iloc[0]:.1f} mm ahead",
        f"By 14 they are {-gaps['estimate'].iloc[1]:.1f} mm ahead",
    )
    assert fit.reml and df[1] == df[3] and (fit.resid(kind="studentized").abs() > 4).sum() == 2
    assert hlik.compare(fit, by_sex)["p_value"].iloc[1] < 1e-4
    assert by_sex.wald_test(df="kenward-roger").loc["years:Sex", "p_value"] < 0.01
    assert gaps["p_value"].iloc[0] > 0.05


@thorough
def test_a_double_hglm():
    page = run(DOCS / "double-hglm.md")
    double, variance = page.double, page.double.varcorr().iloc[1]
    slope, sd = double.coef()["crack0"], variance["estimate"] ** 0.5
    first, second = double.ranef("phi|specimen")["conf_low"].nlargest(2).index
    p_values = hlik.compare(*page.fits.values())["p_value"]
    assert_quotes(
        "double-hglm.md",
        f"loaded {page.data['specimen'].nunique()} metal specimens",
        f"`crack0` is {slope:.2f} on the log scale. A crack that is 0.1 inch longer",
        f"e^{{{slope / 10:.3f}}} = {np.exp(slope / 10):.2f}$",
        f"is {sd**2:.2f}, so their standard deviation is {sd:.2f}.",
        f"e^{{{sd:.2f}}} = {np.exp(sd):.1f}$",
        f"specimens {first} and {second} stand out",
        f"`{double.method}` is an approximation",
        f"about {np.expm1(slope / 10):.0%} faster for each 0.1 inch",
        f"a p-value near {p_values.iloc[2]:.4f}.",
    )
    errors = [fit.se()["crack0"] for fit in page.fits.values()]
    assert errors == sorted(errors, reverse=True) and p_values.iloc[1] < 0.01
    assert double.coef("phi")["cycle"] < 0 < variance["conf_low"] and page.check.adequate
    assert page.data["cycle"].nunique() == 12


@thorough
def test_a_new_variant():
    page = run(DOCS / "new-variant.md")
    table = page.table
    assert_quotes(
        "new-variant.md",
        f"With only {page.data['specimen'].nunique()} specimens",
        f"the smaller AIC, by about {page.fit.aic() - page.gamma.aic():.0f}.",
    )
    assert np.allclose(page.ours, stats.fisk.logpdf(page.y, c=5, scale=0.06))
    assert page.verified["agrees"].all() and page.check.adequate
    shifts = (table["median of refits"] - table["estimate"]) / table["std_error"]
    assert shifts[:5].abs().max() < 0.6 and shifts.iloc[5] < -0.2
    assert np.allclose(table["spread of refits"], table["std_error"], rtol=0.5)
    assert np.isinf(page.refits["estimate"]).any() and page.test["p_value"].iloc[1] < 0.01


@thorough
@pytest.mark.parametrize(
    "path", [e for e in EXAMPLES if e.stem != "diabetes"], ids=lambda p: p.name
)
def test_examples_run(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert re.search("Converged in|converged True", capsys.readouterr().out)


@thorough
def test_lee_and_nelders_tables_are_as_their_script_prints_them(capsys):
    runpy.run_path(str(ROOT / "benchmarks" / "printed_tables.py"))
    tables = capsys.readouterr().out.strip().split("\n\n")
    assert len(tables) == 2
    for table in tables:
        assert table in (DOCS / "published.md").read_text()


@exhaustive
def test_the_table_of_diabetes_is_that_of_its_example(capsys):
    coefficients = runpy.run_path(str(ROOT / "examples" / "diabetes.py"))["table"].drop("Intercept")
    totals = re.findall(r"(\d+) terms, CV (\d+), converged True", capsys.readouterr().out)
    expected = dict(zip(["terms", "CV error"], map(list, zip(*totals, strict=True)), strict=True))
    for term, row in coefficients.iterrows():
        expected[term] = [f"{each:.2f}" if each else "-" for each in row]
    section, shown = (DOCS / "published.md").read_text().partition("### Diabetes")[2], {}
    for label, cells in re.findall(r"^\| (.*?) \|(.*)$", section, re.MULTILINE)[1:]:
        term = re.sub(r"`(.*)`.*", r"I(\1 ** 2)" if "squared" in label else r"\1", label)
        shown[term] = re.findall(r"/ ([-.\d]+)", cells)
    kept = {term: row for term, row in expected.items() if term in shown or row != ["-"] * 3}
    assert shown == kept

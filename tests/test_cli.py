"""The command line. Expected values: `hlik.fit` on the same table in memory."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from simulated import simulate

import hlik
from hlik.cli.commands import main

DATA = simulate("gaussian", 1)[["y", "x", "g", "c"]].round(4)
DATA["c"] = np.array(["été", "hiver", "a b", "=1+1"])[DATA["c"]]
DATA.loc[4, "x"] = np.nan
MODEL = "y ~ x + c + (1 | g)"
CLEAN = DATA.to_csv(index=False)


def workbook(as_text=True):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in [
        ["My study"],
        [],
        list(DATA),
        *DATA.astype(object).where(DATA.notna(), None).to_numpy().tolist(),
    ]:
        sheet.append(row)
    for cell in sheet["D"] if as_text else ():
        cell.data_type = "s"
    book.save(file)
    return file.getvalue()


FILES = {
    "byte-order mark": lambda: CLEAN.encode("utf-8-sig"),
    "UTF-16": lambda: CLEAN.encode("utf-16"),
    "UTF-16 unmarked": lambda: CLEAN.encode("utf-16-le"),
    "Windows-1252": lambda: CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": lambda: DATA.to_csv(index=False, sep=";", decimal=",").encode(),
    "tabs": lambda: DATA.to_csv(sep="\t", na_rep="NA").encode(),
    "title": lambda: f"Weights, by group\nExported today,,,\n\n{CLEAN}".encode(),
    "blank rows": lambda: CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "padded": lambda: CLEAN.replace(",", " ,  ").encode(),
    "no-break space": lambda: CLEAN.replace("a b", "a\u00a0b", 1).encode(),
    "full stop": lambda: DATA.to_csv(index=False, na_rep=".").encode(),
    "xlsx": workbook,
    "Parquet": DATA.to_parquet,
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text(CLEAN, encoding="utf-8")

    def run(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(name, run, tmp_path):
    (tmp_path / "file").write_bytes(FILES[name]())
    status, out, _ = run("fit", "file", MODEL, "--format", "csv")
    assert status == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(out)), hlik.fit(MODEL, DATA).tidy(), check_dtype=False
    )


def test_fit_save_plot_and_predict(run, tmp_path):
    options = ["--family", "student_t", "--link", "phi=log", "--no-reml", "--method", "laplace"]
    status, out, _ = run(
        "fit", "data.csv", MODEL, "phi ~ x", *options, "--format=json", "--save=f", "--plot=p.png"
    )
    fit = hlik.fit([MODEL, "phi ~ x"], DATA, family="student_t", reml=False, method="laplace")
    assert status == 0 and json.loads(out)["loglik"]["marginal"] == pytest.approx(fit.loglik())
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    status, out, _ = run("predict", "f", "data.csv", "--se", "--format", "csv")
    table = pd.read_csv(io.StringIO(out))
    np.testing.assert_allclose(table.iloc[:, -4:], fit.predict(DATA, se=True), rtol=1e-6)
    assert "'=1+1" in set(table["c"]) and "=1+1" not in set(table["c"])
    assert "Converged" in run("fit", "data.csv", MODEL, "--save", "f")[1]
    assert "--family" in run("fit", "--help")[1]


def test_a_formula_without_a_value_is_not_read_as_missing(run, tmp_path):
    (tmp_path / "file").write_bytes(workbook(as_text=False))
    status, _, err = run("fit", "file", MODEL)
    assert status == 2 and "never computed" in err


def test_labels_that_differ_only_in_case_are_pointed_out(run, tmp_path):
    (tmp_path / "file").write_text(CLEAN.replace("hiver", "Hiver", 2), encoding="utf-8")
    assert "'Hiver' and 'hiver' as different levels" in run("fit", "file", MODEL)[2]


FIRST = CLEAN.split("\n")[1]


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (
            CLEAN.replace(FIRST, "oops," + FIRST.partition(",")[2]),
            [],
            "'oops' in line 2, among numbers",
        ),
        (CLEAN.replace(FIRST, FIRST.replace(".", ",", 1)), [], "Line 2 has 5 cells"),
        ("y\tx\tc\tg\n1,234\t1\ta\t1\n2,345\t2\tb\t2\n", [], "decimal mark is in doubt"),
        ("y,x,c,g\n1,01/02/2020,a,1\n2,03/02/2020,b,2\n", [], "day and month are ambiguous"),
        ("y,x,c,g\n1,1 Feb 2020,a,1\n2,3 Feb 2020,b,2\n", [], "no ISO date"),
        (CLEAN.replace("hiver", "hi\0ver", 1), [], "NUL character"),
        (CLEAN + "Total,1,2,3\n", [], "row of totals"),
        (CLEAN.replace("y,x,g", "y,x,x"), [], "2 columns named 'x'"),
        (CLEAN.replace("y,x", "y,xx"), [], "Did you mean 'xx'"),
        ("", [], "no rows of data"),
        (None, [], "No such file"),
        (CLEAN, ["--family", "poison"], "Did you mean 'poisson'"),
        (CLEAN, ["phi ~ (1 |"], "Missing ')'"),
        (CLEAN, ["--format", "xml"], "invalid choice"),
        (CLEAN, ["--save", "data.csv"], "is not a saved fit"),
        (CLEAN, ["--plot", "nowhere/p.png"], "does not exist"),
    ],
    ids=lambda each: each if isinstance(each, str) and len(each) < 40 and "\n" not in each else "",
)
def test_bad_input_is_brief_and_overwrites_nothing(content, arguments, message, run, tmp_path):
    if content is not None:
        (tmp_path / "bad.csv").write_text(content, encoding="utf-8")
    (tmp_path / "old.png").write_text("old")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(
        "fit", "--plot", "old.png", "--save", "new", "bad.csv", MODEL, *arguments
    )
    assert status == 2 and not out and message in err and err.count("\n") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before

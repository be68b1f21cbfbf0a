"""The command line. Expected values: `hlik.fit` on the same table in memory."""

import bz2
import gzip
import io
import json
import lzma
import os
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from marks import thorough
from simulated import simulate

import hlik
from hlik.cli import cells, formats
from hlik.cli.commands import main

DATA = simulate("gaussian", 1)[["y", "x", "g", "c"]].round(4)
DATA["c"] = np.array(["été", "hiver", "a b", "=1+1"])[DATA["c"]]
DATA.loc[4, "x"] = np.nan
MODEL = "y ~ x + c + (1 | g)"
CLEAN = DATA.to_csv(index=False)


def workbook(as_text=True, bold=None):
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
    if bold:
        sheet[bold].font = openpyxl.styles.Font(bold=True)
    book.save(file)
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def as_r_writes(separator, note):
    """As write.table does, with the row names of a subset in another order."""
    table = DATA.astype(object).where(DATA.notna(), "NA").assign(c='"' + DATA["c"] + '"', note=note)
    rows = [[f'"{200 - 2 * k}"', *map(str, row)] for k, row in enumerate(table.to_numpy())]
    header = [f'"{name}"' for name in table]
    return "".join(separator.join(row) + "\n" for row in [header, *rows]).encode()


FILES = {
    "byte-order mark": lambda: CLEAN.encode("utf-8-sig"),
    "UTF-16": lambda: CLEAN.encode("utf-16"),
    "UTF-16 unmarked": lambda: CLEAN.encode("utf-16-le"),
    "UTF-16 big-endian": lambda: CLEAN.encode("utf-16-be"),
    "UTF-32": lambda: CLEAN.encode("utf-32"),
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
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "bzip2": lambda: bz2.compress(CLEAN.encode()),
    "xz": lambda: lzma.compress(DATA.to_parquet()),
    "zip": lambda: zipped({"data/table.csv": CLEAN, "__MACOSX/._table.csv": ""}),
    "R": lambda: as_r_writes(" ", "NA"),
    "R, with an empty last column": lambda: as_r_writes("\t", ""),
    "R, with commas": lambda: as_r_writes(",", '""'),
    "R, with quotes in a cell": lambda: as_r_writes(" ", r'"a \"b c\" d"'),
    "R, unquoted": lambda: as_r_writes("\t", "NA").replace(b'"', b""),
    "a separator after each row": lambda: (
        CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1).encode()
    ),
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


@thorough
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
    found, expected = np.array(table.iloc[:, -4:]), np.array(fit.predict(DATA, se=True))
    for each in (found, expected):  # a limit near 0 has no relative precision, but its reach has
        each[:, 2:] -= each[:, :1]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert "'=1+1" in set(table["c"]) and "=1+1" not in set(table["c"])
    assert "Converged" in run("fit", "data.csv", MODEL, "--save", "f")[1]
    assert "--family" in run("fit", "--help")[1]


def test_a_fit_saved_without_data_predicts_alike(run, tmp_path):
    for name, options in {"with": [], "without": ["--without-data"]}.items():
        assert not run("fit", "data.csv", MODEL, "--save", name, *options)[0]
    found = [run("predict", e, "data.csv", "--se", "--format=csv")[1] for e in ("with", "without")]
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(each)) for each in found), atol=1e-6)
    with pytest.raises(ValueError, match="data"):
        hlik.load(tmp_path / "without").resid()
    assert "goes with --save" in run("fit", "data.csv", MODEL, "--without-data")[2]


@pytest.mark.parametrize(
    ("arguments", "chosen"),
    [
        ([], ["quadrature", True]),
        (["--no-reml"], ["quadrature", False]),
        (["--method", "HL(1,1)", "--reml"], ["HL(1,1)", True]),
    ],
)
def test_the_method_and_the_likelihood_are_chosen_unless_named(arguments, chosen, run, tmp_path):
    """Binary pairs are too few rows a cluster for the first order."""
    rng, g = np.random.default_rng(0), np.arange(200) // 2
    y = 1 * (rng.logistic(3 * rng.normal(size=100)[g]) > 0)
    pd.DataFrame({"y": y, "g": g}).to_csv(tmp_path / "file")
    arguments = ["y ~ (1 | g)", "--family", "bernoulli", "--format", "json", *arguments]
    report = json.loads(run("fit", "file", *arguments)[1])
    assert [report["method"], report["reml"]] == chosen and report["converged"]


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
        (CLEAN, ["--method", "fastest"], "'auto'"),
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


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (written(lambda file: DATA[["y"]].to_stata(file, version=114)), "Stata"),
        (gzip.compress(written(lambda file: DATA[["y"]].to_stata(file, version=118))), "Stata"),
        (written(DATA.to_feather), "Feather"),
        (b"$FL2@(#) SPSS DATA FILE" + bytes(200), "SPSS"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(200), "SAS"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!", "SAS"),
        (gzip.compress(b"X\n\0\0\0\3\0\4\4\1"), ".rds"),
        (zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}), ".ods"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "holds 2 files"),
        (gzip.compress(CLEAN.encode())[:-30], "gzip, but is damaged"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_other_formats_are_refused_by_name(content, name, run, tmp_path):
    (tmp_path / "file").write_bytes(content)
    status, _, err = run("fit", "file", MODEL)
    assert status == 2 and name in err


@pytest.mark.parametrize("name", ["tabs", "gzip", "bzip2", "zip", "xlsx", "Parquet"])
def test_a_file_past_the_memory_is_too_large_and_not_damaged(name, run, tmp_path, monkeypatch):
    (tmp_path / "file").write_bytes(content := FILES[name]())
    # There is room for the compressed file, and none for what it holds.
    monkeypatch.setattr(formats, "memory", lambda: 6.5 * len(content) / (1 + (name == "Parquet")))
    monkeypatch.setattr(openpyxl, "load_workbook", lambda *_, **__: np.empty(2**55))
    status, _, err = run("fit", "file", MODEL)
    assert status == 2 and "too large" in err and err.count("\n") == 1


@pytest.mark.parametrize("label", ["Zürich", "5 µg", "20°C", "€5", "Zoë", "Tromsø", "é"])
def test_one_accent_far_down_a_file_is_read_rightly(label):
    """Left to choose among all code pages, a detector takes these for Thai or Chinese."""
    text = "y,c\n" + "1.5,a\n" * 50_000 + f"2.5,{label}"
    assert cells._text(text.encode(), None) == text
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert cells._text(text.encode("cp1252"), None) == text


def test_another_code_page_is_named(run, tmp_path):
    (tmp_path / "file").write_bytes(CLEAN.replace("été", "Łódź").encode("cp1250"))
    assert "--encoding" in run("fit", "file", MODEL)[2]
    assert "Łódź" in run("fit", "file", MODEL, "--encoding", "cp1250")[1]


def test_the_version(run):
    assert run("--version") == (0, f"hlik {hlik.__version__}\n", "")


def test_row_names_that_could_be_data_need_a_word(run, tmp_path):
    (tmp_path / "file").write_bytes(as_r_writes("\t", "").replace(b'"', b""))
    status, _, err = run("fit", "file", MODEL)
    assert status == 2 and "--row-names" in err
    assert run("fit", "file", MODEL, "--row-names")[1] == run("fit", "data.csv", MODEL)[1]


@thorough
@pytest.mark.parametrize("term", ["(1 | g)", "C(g)", "(1 | c:g)", "icar(g, graph=W)", "ar1(t | g)"])
@pytest.mark.parametrize("spelt", ["{}.1{}", "{1}{0}"])
def test_grouping_labels_are_text(term, spelt, run, tmp_path):
    labels = [spelt.format(g // 2 + 1, "0" * (g % 2)) for g in range(12)]
    data = DATA.assign(g=np.array(labels)[DATA["g"]], t=np.arange(72) % 6)
    edges = pd.DataFrame({"from": labels[1:], "to": labels[:-1]})
    for name, table in {"file": data, "edges": edges, "new": data[6:9]}.items():
        table.to_csv(tmp_path / name, index=False)
    assert not run("fit", "file", f"y ~ {term}", "--context", "W=edges", "--save", "fit")[0]
    found = pd.read_csv(io.StringIO(run("predict", "fit", "new", "--format", "csv")[1]))
    expected = hlik.fit(f"y ~ {term}", data, context={"W": edges}).fitted()[6:9]
    np.testing.assert_allclose(found["estimate"], expected, rtol=1e-6)


def test_a_word_among_the_numbers_of_groups_is_pointed_out(run, tmp_path):
    DATA.assign(g=DATA["g"].astype(str).replace("3", "3a")).to_csv(tmp_path / "file")
    status, out, err = run("fit", "file", MODEL)
    assert not status and "mu|g 12" in out and "'3a' in line 20" in err


@pytest.mark.parametrize("step", ["D", "12h"])
@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata", "Europe/Paris"])
def test_a_time_with_a_zone_is_a_date(step, zone, run, tmp_path):
    days = pd.date_range("2024-03-27", periods=12, freq=step, tz=zone)[DATA["g"]]
    data = DATA.assign(day=[each.isoformat().replace("+00:00", "Z") for each in days])
    data.to_csv(tmp_path / "file")
    data[:2].to_csv(tmp_path / "new")
    assert not run("fit", "file", "y ~ ar1(day)", "--save", "fit")[0]
    found = pd.read_csv(io.StringIO(run("predict", "fit", "new", "--format", "csv")[1]))
    expected = hlik.fit("y ~ ar1(g)", DATA).fitted()[:2]
    np.testing.assert_allclose(found["estimate"], expected, rtol=1e-5)


@thorough
def test_a_formatted_cell_far_down_a_sheet_costs_nothing(run, tmp_path):
    (tmp_path / "file").write_bytes(workbook(bold="XFD1000000"))
    expected = run("fit", "data.csv", MODEL)
    tracemalloc.start()
    found, peak = run("fit", "file", MODEL), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == expected and peak < 30e6


@thorough
def test_output_is_utf_8_under_any_code_page():
    command = [sys.executable, "-m", "hlik", "fit", "-", "y ~ c"]
    text, environment = CLEAN.replace("hiver", "冬"), os.environ | {"PYTHONIOENCODING": "cp1252"}
    run = subprocess.run(command, input=text.encode(), capture_output=True, env=environment)
    assert "c[T.冬]" in run.stdout.decode() and "c[T.été]" in run.stdout.decode()

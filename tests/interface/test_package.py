"""The package as a whole: its layers, its manners towards JAX and its data."""

import ast
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from marks import thorough
from simulated import simulate

import hlik
from hlik.cli.commands import main

ROOT = Path(__file__).parents[2]
LAYERS = [
    "version",
    "errors",
    "limits",
    "labels",
    "ties",
    "progress",
    "cores",
    "backends",
    "families",
    "datasets",
    "terms",
    "derivatives",
    "distributions",
    "linalg",
    "criteria",
    "pure",
    "solvers",
    "results",
    "structures",
    "survival",
    "formula",
    "storage",
    "plots",
    "selection",
    "interface",
    "cli",
    "__main__",
    "__init__",
]


def test_layers_import_only_earlier_ones():
    for path in [*(ROOT / "hlik").rglob("*.py"), *(ROOT / "families").glob("*.py")]:
        parts = path.relative_to(ROOT).with_suffix("").parts
        own = LAYERS.index(parts[1] if parts[0] == "hlik" else parts[0])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "hlik":
                for layer in node.module.split(".")[1:2] or [name.name for name in node.names]:
                    assert LAYERS.index(layer) <= own, f"{path} imports {layer}"


def test_a_new_formula_compiles_nothing_and_jax_is_left_in_float32(caplog):
    first = "y ~ x + (1 | g); phi ~ 1 + (1 | g)"  # only two stages need the normal density
    options = {"family": "gamma", "method": "HL(1,1)", "reml": True}
    hlik.fit(first, simulate("gamma", 1, groups=20, sd_phi=0.9), **options)
    with jax.log_compiles():
        model = "y ~ x * w + (1 | top/g); phi ~ x + (1 | g)"
        hlik.fit(model, simulate("gamma", 2, groups=20, sd_phi=0.9), **options).summary()
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]
    assert jax.numpy.zeros(1).dtype == np.float32


@thorough
def test_large_models_equal_small_ones():
    """Large models take other chunks, hoisted constants and one-sided differences."""
    data = simulate("negative_binomial", 1)
    options = {"model": "y ~ x + (1 | g)", "family": "negative_binomial", "reml": False}
    options["method"] = "HL(1,1)"
    small = hlik.fit(data=data, frequency_weights=np.full(72, 400), **options).tidy()
    large = hlik.fit(data=data.loc[data.index.repeat(400)], **options).tidy()
    assert list(large["estimate"]) == pytest.approx(list(small["estimate"]), rel=1e-6)
    assert list(large["std_error"]) == pytest.approx(list(small["std_error"]), rel=1e-4)


def test_a_two_stage_model_that_shares_its_points_among_threads():
    """Expected: the same fit from frequency weights, which is too small for threads."""
    data, model = simulate("gaussian", 1, sd_phi=0.8), "y ~ x + (1 | g); phi ~ 1 + (1 | g)"
    options = {"method": "HL(1,1)", "reml": True}
    small = hlik.fit(model, data, frequency_weights=np.full(72, 1000), **options).tidy()
    large = hlik.fit(model, data.loc[data.index.repeat(1000)], **options).tidy()
    assert ((large["estimate"] - small["estimate"]) / small["std_error"]).abs().max() < 1e-3


def test_demo(capsys):
    """The estimate of cycle's effect on phi is that of criteria.json."""
    assert main(["demo"]) == 0
    assert re.search(r"cycle +-10\.32", capsys.readouterr().out)


@pytest.mark.parametrize("name", ["crack_growth", "diabetes", "epilepsy"])
def test_shipped_tables_equal_the_published_ones(name, reference):
    shipped, published = hlik.dataset(name), reference.table(f"{name}.csv")
    assert list(shipped.columns) == list(published.columns)
    np.testing.assert_allclose(shipped, published, atol=1e-5)

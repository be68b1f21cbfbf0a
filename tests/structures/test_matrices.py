"""Matrices meet their levels by label. Expected values: a dense normal density."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse, stats

import hlik

N, RNG = 12, np.random.default_rng(4)
ROOT = RNG.normal(size=(N, N)) + 2 * np.eye(N)
K, ROWS = ROOT @ ROOT.T / N, np.repeat(np.arange(N), 2)
Y, MIXED = RNG.normal(size=2 * N), RNG.permutation(N)
NAMES = np.array([f"g\u00e9nisse {k}" for k in range(1, N + 1)])
BOTH = pd.DataFrame(K, NAMES, NAMES)
EXPECTED = stats.multivariate_normal(cov=K[np.ix_(ROWS, ROWS)] + np.eye(2 * N)).logpdf(Y)


def loglik(ids, matrix, call="related(id, cov=K)", **context):
    hold = {"phi": 0.0, "var(mu|related(id))": 0.0}
    data = {"y": Y, "id": np.asarray(ids)[ROWS]}
    return hlik.fit(f"y ~ 0 + {call}", data, hold=hold, context={"K": matrix, **context}).loglik()


CASES = {
    "header": (NAMES, pd.DataFrame(K, columns=NAMES)),
    "index": (NAMES, pd.DataFrame(K, NAMES)),
    "axes in two orders": (NAMES, BOTH.iloc[::-1, MIXED]),
    "first column": (NAMES, BOTH.iloc[MIXED].reset_index()),
    "row numbers of R": (NAMES, pd.DataFrame(K, range(1, N + 1), NAMES)),
    "header of R": (MIXED + 5, pd.DataFrame(K, MIXED + 5, [f"X{k}" for k in MIXED + 5])),
    "header of R beside its row numbers": (
        MIXED + 1,
        pd.DataFrame(K, range(1, N + 1), [f"X{k}" for k in MIXED + 1]),
    ),
    "header of R alone": (MIXED + 5, pd.DataFrame(K, columns=[f"X{k}" for k in MIXED + 5])),
    "numbers beside row numbers": (MIXED + 1, pd.DataFrame(K, range(1, N + 1), MIXED + 1)),
    "numbers as text": (MIXED + 5, pd.DataFrame(K, MIXED + 5, (MIXED + 5).astype(str))[::-1]),
    "numbers in the header": (MIXED, pd.DataFrame(K, columns=MIXED)),
    "numbers in the index": (MIXED, pd.DataFrame(K, MIXED)),
    "columns moved": (range(N), pd.DataFrame(K).iloc[:, MIXED]),
    "polars": (NAMES, pl.DataFrame(K, list(NAMES), orient="row")),
    "decomposed": (NAMES, BOTH.rename(columns=lambda e: unicodedata.normalize("NFD", e))[::-1]),
    "from 0": (range(N), K),
    "from 1": (np.arange(1.0, N + 1), sparse.csr_array(K)),
    "from 1 with more rows": (range(2, N + 2), np.pad(K, (1, 0)) + np.diag([1] + [0] * N)),
}


@pytest.mark.parametrize("case", CASES)
def test_a_covariance(case):
    assert loglik(*CASES[case]) == pytest.approx(EXPECTED)


def test_a_precision_and_a_list_of_labels():
    precision = pd.DataFrame(np.linalg.inv(K), columns=NAMES)
    assert loglik(NAMES, precision, "related(id, precision=K)") == pytest.approx(EXPECTED)
    for matrix, labels in [(K, NAMES), (BOTH, NAMES[MIXED])]:
        found = loglik(NAMES, matrix, "related(id, cov=K, labels=L)", L=list(labels))
        assert found == pytest.approx(EXPECTED)


def test_a_graph():
    W, data = np.eye(N, k=1) + np.eye(N, k=-1), {"y": Y + ROWS, "id": NAMES[ROWS]}
    graphs = pd.DataFrame(W, columns=NAMES), np.column_stack([NAMES[1:], NAMES[:-1]])
    found, edges = (hlik.fit("y ~ icar(id, graph=W)", data, context={"W": e}) for e in graphs)
    assert found.loglik() == pytest.approx(edges.loglik())


@pytest.mark.parametrize(
    "call", ["related(id, cov=K)", "related(id, root=L)", "car(id, graph=W)", "icar(id, graph=W)"]
)
@pytest.mark.parametrize(
    "ids",
    [NAMES[ROWS], pd.Categorical(NAMES[ROWS], NAMES), 101 + ROWS, 1 + ROWS % 5],
    ids=["text", "categorical", "serial numbers", "from 0 or from 1"],
)
def test_ids_that_are_not_plainly_positions(call, ids):
    context = {"K": K, "L": lambda rho: ROOT + rho * np.eye(N), "W": 1 - np.eye(N)}
    with pytest.raises(ValueError, match="has no labels"):
        hlik.build_model(f"y ~ {call}", {"y": Y, "id": ids}, context=context)


def test_axes_that_disagree():
    with pytest.raises(ValueError, match="different labels"):
        loglik(NAMES, BOTH.iloc[:, MIXED].rename(columns={NAMES[0]: "other"}))

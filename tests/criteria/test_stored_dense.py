"""A stored reference value is read back only for what it was made from."""

import numpy as np
import pytest
import stored_dense
from dense import Dense, random_values
from simulated import simulate

import hlik


def test_a_value_is_read_back_until_its_model_changes(tmp_path, monkeypatch, float64, rng):
    def gradient(model, criterion=None):
        stored_dense._calls.clear()
        stored_dense._entries.cache_clear()
        return stored_dense.value_and_gradient(criterion, values, Dense(model).witness(values))

    first, second = (hlik.build_model("y ~ x + (1 | g)", simulate("gaussian", k)) for k in (1, 2))
    values = random_values(first, rng)
    monkeypatch.setattr(stored_dense, "FOLDER", tmp_path)
    monkeypatch.delenv("HLIK_DENSE", raising=False)
    with pytest.raises(pytest.fail.Exception, match="has no value"):
        gradient(first)
    monkeypatch.setenv("HLIK_DENSE", "write")
    gradient(first, lambda at: at["mu"] @ at["mu"] / 2)
    monkeypatch.delenv("HLIK_DENSE")
    np.testing.assert_array_equal(gradient(first)[1]["mu"], values["mu"])
    with pytest.raises(pytest.fail.Exception, match="is stale"):
        gradient(second)

"""h and its information among effects, in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hlik.derivatives.inputs import Input
from hlik.derivatives.likelihood import HLikelihood
from hlik.derivatives.row_term import RowTerm
from hlik.derivatives.vector_term import VectorTerm
from hlik.linalg.information import Information


def _input_arrays(mapped: Input) -> dict[str, Any]:
    mapped = mapped.densified()
    arrays: dict[str, Any] = {
        "columns": mapped.columns,
        "design": mapped.design.T,
        "offset": mapped.offset,
    }
    if mapped.effects is not None:
        entries = mapped.effects.tocoo()
        arrays["effects"] = (entries.row, entries.col, entries.data)
    return arrays


def _evaluate(arrays: dict[str, Any], x: Array, size: int) -> Array:
    z = arrays["design"] @ x[arrays["columns"]] + arrays["offset"]
    if "effects" in arrays:
        rows, columns, entries = arrays["effects"]
        z = z + jax.ops.segment_sum(entries * x[columns], rows, size, indices_are_sorted=True)
    return jnp.broadcast_to(z, size)


class PureLikelihood:
    """With several devices, the rows are shared among them."""

    def __init__(self, h: HLikelihood) -> None:
        self.h = h
        mesh = Mesh(np.array(jax.local_devices()), ("rows",))
        self.by_row = NamedSharding(mesh, PartitionSpec("rows")) if mesh.size > 1 else None
        self.arrays = [
            {
                "inputs": [_input_arrays(each) for each in term.inputs],
                "data": list(term.source.data.values()),
                "weights": np.ones(1) if term.source.weights is None else term.source.weights,
            }
            for term in h.terms
        ]

    def with_data(self, data: Any) -> list[Any]:
        """The arrays, with some data of the first terms replaced."""
        arrays = list(self.arrays)
        for t, new in enumerate(data):
            old = self.h.terms[t].source.data
            arrays[t] = arrays[t] | {"data": [new.get(key, each) for key, each in old.items()]}
        return arrays

    def _inputs(self, term: Any, arrays: Any, x: Array) -> tuple[list[Array], list[Array]]:
        if not isinstance(term, RowTerm):
            sized = zip(arrays["inputs"], term.sizes, strict=True)
            return [_evaluate(each, x, size) for each, size in sized], arrays["data"]
        z = [_evaluate(each, x, term.n_rows) for each in arrays["inputs"][: len(term.row_inputs)]]
        if self.by_row is not None and term.n_rows >= self.by_row.mesh.size:
            z = jax.lax.with_sharding_constraint(z, self.by_row)
        return z, [jnp.broadcast_to(d, (term.n_rows, *d.shape[1:])) for d in arrays["data"]]

    @staticmethod
    def _function(term: Any, arrays: Any, x: Array) -> Any:
        """Of what `_inputs` gives, or of one row of it."""
        if (own := getattr(term.source.function, "without_callbacks", None)) is None:
            is_shared = isinstance(term, VectorTerm)
            vector = [_evaluate(arrays["inputs"][-1], x, term.sizes[-1])] if is_shared else []
            return lambda z, data: term.traced.function(*z, *vector, *data)
        names = list(term.traced.types)
        return lambda z, data: jnp.sum(own(**dict(zip(names, [*z, *data], strict=True)))) * 1.0

    def value(self, arrays: Any, x: Array, of_measure: bool = False) -> Array:
        total = jnp.zeros(())
        for term, own in zip(self.h.terms, arrays, strict=True):
            if of_measure and not term.source.measure:
                continue
            weights = term.source.measure if of_measure else own["weights"]
            function = self._function(term, own, x)
            if isinstance(term, RowTerm):
                function = jax.vmap(function, axis_size=term.n_rows)
            total += jnp.sum(weights * function(*self._inputs(term, own, x)))
        return total

    def information(self, arrays: Any, among: Information, assembly: Any, x: Array) -> Array:
        """The stored entries. `assembly` is that of `assembly_arrays`."""
        values = jnp.asarray(assembly["constant"])
        for term, own, keys, scatters in zip(
            self.h.terms, arrays, among.assembly, assembly["terms"], strict=True
        ):
            if not keys:
                continue
            z, data = self._inputs(term, own, x)
            if isinstance(term, RowTerm):
                hessian = jax.vmap(jax.hessian(self._function(term, own, x)))(z, data)
                pieces = [-own["weights"] * hessian[a][b] for a, b in keys]
            else:
                pieces = [term.kernels.pure_information(z, data, e.maps).ravel() for e in keys]
            for piece, (positions, rows, products) in zip(pieces, scatters, strict=True):
                values = values.at[positions].add(products * piece[rows])
        return values


def assembly_arrays(among: Information) -> dict[str, Any]:
    constant = np.zeros(among.plan.size)
    constant[among.constraints[0]] = among.constraints[1]
    entries = [[each.tocoo() for each in by_key.values()] for by_key in among.assembly]
    return {
        "constant": constant,
        "terms": [[(e.row, e.col, e.data) for e in own] for own in entries],
    }

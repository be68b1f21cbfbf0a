"""The JAX backend on the default device beside the NumPy backend, compilation included."""

import jax
from timing import fit_in_fresh_process

print(f"| workload | numpy, s | jax on {jax.default_backend()} / numpy |")
for workload, rows in [("poisson", 200_000), ("poisson", 1_000_000), ("crossed_binary", 200_000)]:
    host, there = (fit_in_fresh_process(workload, rows, backend=b) for b in ("numpy", "jax"))
    assert abs(host["loglik"] - there["loglik"]) < 1e-4
    ratio = there["seconds"] / host["seconds"]
    print(f"| {workload}, {rows:,} | {host['seconds']:.1f} | {ratio:.1f} |")

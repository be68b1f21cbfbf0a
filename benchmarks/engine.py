"""Start-up, and the reuse of compiled kernels. Run it on an otherwise idle machine."""

import statistics
import sys

import jax
import workloads
from timing import wall_seconds

import hlik


def demo_against_imports():
    commands = [("-m", "hlik", "demo"), ("-c", "import jax, pandas, scipy.sparse, formulaic")]
    pairs = [[wall_seconds(sys.executable, *command) for command in commands] for _ in range(5)]
    demo, imports = map(statistics.median, zip(*pairs, strict=True))
    print(f"hlik demo {demo:.2f} s, imports alone {imports:.2f} s: {demo / imports:.1f} times")


def compilations_for_a_second_formula():
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for rows, model in [(50_000, "y ~ x1 + (1 | g)"), (70_000, "y ~ x1 * x2 + (1|g) + (0+x3|g)")]:
        events.clear()
        hlik.fit(model, workloads.poisson(rows)["data"], family="poisson").summary()
        print(
            f"{model} on {rows:,} rows: {sum('backend_compile' in e for e in events)} compilations"
        )


if __name__ == "__main__":
    demo_against_imports()
    compilations_for_a_second_formula()

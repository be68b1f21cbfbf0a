"""How time and memory grow with the size of each structure. Run it on an idle machine."""

import sys

from timing import fit_in_fresh_process

SIZES = {
    "ar1": (100_000, 1_000_000),
    "rw": (100_000, 1_000_000),
    "spline": (100_000, 1_000_000),
    "lattice": (100, 200),
    "pedigree": (25_000, 100_000),
    "field": (500, 2000),
}

print("| workload | sizes | seconds | ratio | peak MB | ratio |")
for workload, sizes in SIZES.items():
    if sys.argv[1:] and workload not in sys.argv[1:]:
        continue
    small, large = (fit_in_fresh_process(workload, size) for size in sizes)
    cells = [
        f"{small[key]:.{digits}f}, {large[key]:.{digits}f} | {large[key] / small[key]:.1f}"
        for key, digits in [("seconds", 1), ("megabytes", 0)]
    ]
    print(f"| {workload} | {sizes[0]:,}, {sizes[1]:,} |", " | ".join(cells), "|", flush=True)
